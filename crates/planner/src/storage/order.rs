//! Finds an order in which every move of a disk fits.

use super::placement::{DiskPlacement, Purpose, Step};
use crate::resources::DatastoreResource;

/// Bandwidth is left aside: it is the end that must be within that limit.
fn fits(placement: &DiskPlacement, disk: usize, store: usize) -> bool {
    placement.steps_left() > 0
        && placement.fixed_refusal(&[disk], store).is_none()
        && !placement.lacks(&[disk], store, DatastoreResource::Space)
}

/// Makes all the moves, or none. With `may_detour`, a disk may wait on a third datastore.
pub(super) fn make_all(
    placement: &mut DiskPlacement,
    mut wanted: Vec<Step>,
    may_detour: bool,
) -> bool {
    let facts = placement.facts;
    let kept = placement.steps().len();
    let mut detoured = Vec::new();
    while !wanted.is_empty() {
        let waiting = wanted.len();
        wanted.retain(|step| {
            let is_possible = fits(placement, step.disk, step.to);
            if is_possible {
                placement.shift(&[step.disk], step.to, step.purpose);
            }
            !is_possible
        });
        if wanted.len() < waiting {
            continue;
        }
        let detours = wanted
            .iter()
            .filter(|step| may_detour && !detoured.contains(&step.disk))
            .filter_map(|step| {
                let from = placement.datastore_of(step.disk)?;
                let can_wait_there = |&store: &usize| {
                    placement.is_open_route(from, store) && fits(placement, step.disk, store)
                };
                Some((step.disk, (0..facts.stores.len()).find(can_wait_there)?))
            });
        let Some((disk, via)) = detours.min_by_key(|&(disk, _)| facts.disks[disk].demand.space)
        else {
            placement.rewind(kept);
            return false;
        };
        placement.shift(&[disk], via, Purpose::Detour);
        detoured.push(disk);
    }
    true
}

/// The same end with each disk moved once, if that can be done.
pub(super) fn shortened<'a>(
    start: &DiskPlacement<'a>,
    end: DiskPlacement<'a>,
) -> DiskPlacement<'a> {
    let mut is_listed = vec![false; start.facts.disks.len()];
    let mut direct = Vec::new();
    for step in end.steps().iter().filter(|step| step.purpose != Purpose::Detour) {
        if !is_listed[step.disk]
            && let Some(to) = end.datastore_of(step.disk)
            && start.datastore_of(step.disk) != Some(to)
        {
            direct.push(Step { to, ..*step });
        }
        is_listed[step.disk] = true;
    }
    let mut short = start.clone();
    if direct.len() < end.steps().len() && make_all(&mut short, direct, false) {
        short
    } else {
        end
    }
}
