//! Lets the last VMs of a group go along with the rest.
//!
//! When the others leave a crowded cache, one that stays behind may come to fit there, and its move then saves nothing
//! in a warm epoch. But the group would still fetch its data twice after every restart and every change of that data.
//! So a VM that misses today is also judged as in SMIO, by what it saves from cold caches.

use std::collections::BTreeSet;

use super::payback::SharingMoves;
use crate::vms::cluster::{MIN_COST, reads};
use crate::vms::placement::{Purpose, VmPlacement};
use crate::vms::scoring::ScoredPlacement;
use crate::vms::stages::failover;
use crate::vms::traffic;

const MAX_PARTNERS: usize = 8;

/// Adds their steps, as long as all the moves together still pay.
pub(crate) fn add(start: &VmPlacement, sharing: &mut SharingMoves, max_moves: usize) {
    let cluster = start.cluster;
    let crowded: Vec<usize> =
        start.online_hosts().filter(|&host| traffic::is_crowded(start, host)).collect();
    if sharing.steps.is_empty() || crowded.is_empty() {
        return;
    }
    let mut scored = ScoredPlacement::new(start);
    for step in &sharing.steps {
        scored.relocate(&[step.vm], step.to);
    }
    let shortfall = failover::shortfall(&mut scored.placement);
    let targets: BTreeSet<usize> = sharing.steps.iter().map(|step| step.to).collect();
    for (home, unit) in
        crowded.into_iter().flat_map(|host| start.units_on(host).map(move |unit| (host, unit)))
    {
        let placement = &scored.placement;
        if placement.common_host(unit) != Some(home)
            || !cluster.is_free(unit)
            || sharing.steps.len() + unit.len() > max_moves
        {
            continue;
        }
        let cost =
            |to: usize| unit.iter().map(|&vm| cluster.move_cost(vm, Some(home), to)).sum::<f64>();
        let best = reads::partners(cluster, unit[0], MAX_PARTNERS)
            .into_iter()
            .filter_map(|partner| placement.host_of(partner))
            .filter(|&to| to != home && targets.contains(&to) && placement.fits(unit, to))
            .map(|to| (traffic::saved_when_cold_by_moving(placement, unit, to) - cost(to), to))
            .max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, to)) = best.filter(|&(gain, _)| gain > MIN_COST) else { continue };
        let checkpoint = scored.checkpoint();
        let saved = scored.saved();
        let steps = scored.step(unit, to, Purpose::Following);
        let benefit = sharing.benefit + scored.saved() - saved - cost(to);
        if scored.saved() > saved - MIN_COST / 2.0
            && benefit > MIN_COST
            && failover::shortfall(&mut scored.placement) <= shortfall
        {
            sharing.steps.extend(steps);
            sharing.benefit = benefit;
        } else {
            scored.roll_back(checkpoint);
        }
    }
}
