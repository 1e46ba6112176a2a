//! The second half of Displace and Swap: where no target has the space, busy disks change places with quiet ones.

use crate::resources::DatastoreResource;
use crate::storage::facts::Demand;
use crate::storage::order;
use crate::storage::placement::{DiskPlacement, Purpose, Step};

/// So many of each datastore's units are considered, in the order of bandwidth per byte.
const MAX_UNITS: usize = 32;
/// Besides single units, runs of so many neighbours in that order are tried.
const MAX_RUN_LENGTH: usize = 4;
/// Of the swaps that would fit in the end, so many are tried for an order that fits at every step.
const MAX_ORDERED: usize = 256;

type DiskSet = (Vec<usize>, Demand);

fn sets(
    placement: &DiskPlacement,
    [from, to]: [usize; 2],
    since: usize,
    busiest_first: bool,
) -> Vec<DiskSet> {
    let facts = placement.facts;
    let mut units = placement.movable_units(from);
    // Disks that have moved stay, or swaps would pass them back and forth.
    let has_moved = |&disk: &usize| placement.steps()[since..].iter().any(|step| step.disk == disk);
    units.retain(|unit| !unit.iter().any(has_moved) && placement.fixed_refusal(unit, to).is_none());
    units.sort_by_cached_key(|unit| {
        let demand = facts.demand(unit.iter().copied());
        (demand.bandwidth as f64 / demand.space.max(1) as f64).to_bits()
    });
    if busiest_first {
        units.reverse();
    }
    units.truncate(MAX_UNITS);
    let runs = (1..=MAX_RUN_LENGTH).flat_map(|length| units.windows(length)).map(<[_]>::concat);
    runs.map(|disks| (disks.clone(), facts.demand(disks))).collect()
}

/// Makes the swap that takes the most bandwidth off `hot` per byte moved. Returns whether there was one.
/// Disks that have moved from step `since` on are left alone.
pub(super) fn best(placement: &mut DiskPlacement, hot: usize, since: usize) -> bool {
    let excess = -placement.spare(hot, DatastoreResource::Bandwidth);
    let room = |store: usize, resource: DatastoreResource| placement.spare(store, resource).max(0);
    let is_partner = |&store: &usize| {
        placement.is_open_route(hot, store) && room(store, DatastoreResource::Bandwidth) > 0
    };
    let mut swaps: Vec<(f64, usize, Vec<usize>, Vec<usize>)> = Vec::new();
    for partner in (0..placement.facts.stores.len()).filter(is_partner) {
        let leaving = sets(placement, [hot, partner], since, true);
        let coming = sets(placement, [partner, hot], since, false);
        let mut fitting = Vec::new();
        for ((busy, out), (quiet, back)) in
            leaving.iter().flat_map(|out| coming.iter().map(move |back| (out, back)))
        {
            let relief = out.bandwidth - back.bandwidth;
            let growth = out.space - back.space;
            if (1..=room(partner, DatastoreResource::Bandwidth)).contains(&relief)
                && (-room(hot, DatastoreResource::Space)..=room(partner, DatastoreResource::Space))
                    .contains(&growth)
            {
                fitting.push((
                    relief.min(excess) as f64 / (out.space + back.space).max(1) as f64,
                    busy,
                    quiet,
                ));
            }
        }
        fitting.sort_by(|a, b| b.0.total_cmp(&a.0));
        swaps.extend(
            fitting
                .iter()
                .take(MAX_ORDERED)
                .map(|&(worth, busy, quiet)| (worth, partner, busy.clone(), quiet.clone())),
        );
        swaps.sort_by(|a, b| b.0.total_cmp(&a.0));
        swaps.truncate(MAX_ORDERED);
    }
    // A detour copies a disk twice, so it is the last resort.
    [false, true].into_iter().any(|may_detour| {
        swaps.iter().any(|(_, partner, busy, quiet)| {
            let step =
                |disk: usize, to: usize, purpose: Purpose| Step { disk, from: None, to, purpose };
            let out = busy.iter().map(|&disk| {
                step(disk, *partner, Purpose::Relief(DatastoreResource::Bandwidth, hot))
            });
            let back = quiet.iter().map(|&disk| step(disk, hot, Purpose::MakingRoom(hot)));
            order::make_all(placement, out.chain(back).collect(), may_detour)
        })
    })
}
