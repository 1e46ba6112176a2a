//! Lets the last VMs of a group go along with the rest.
//!
//! When the others leave a crowded cache, one that stays behind may come to fit there, and its move then saves nothing
//! in a warm epoch. But the group would still fetch its data twice after every restart and every change of that data.
//! So a VM that misses today is also judged as in SMIO, by what it saves from cold caches.

use std::collections::BTreeSet;

use crate::cluster::MIN_COST;
use crate::gate::Verdict;
use crate::layout::{Layout, Purpose};
use crate::ledger::Ledger;
use crate::{spare, traffic};

const PARTNERS: usize = 8;

/// Adds their steps, as long as the verdict as a whole still pays.
pub(crate) fn add(start: &Layout, verdict: &mut Verdict, most_moves: usize) {
    let cluster = start.cluster;
    let crowded: Vec<usize> =
        start.online_hosts().filter(|&host| traffic::is_crowded(start, host)).collect();
    if verdict.steps.is_empty() || crowded.is_empty() {
        return;
    }
    let mut ledger = Ledger::new(start);
    verdict.steps.iter().for_each(|step| ledger.relocate(&[step.vm], step.to));
    let shortfall = spare::shortfall(&mut ledger.layout);
    let targets: BTreeSet<usize> = verdict.steps.iter().map(|step| step.to).collect();
    for (home, unit) in
        crowded.into_iter().flat_map(|host| start.units_on(host).map(move |unit| (host, unit)))
    {
        let layout = &ledger.layout;
        if layout.common_host(unit) != Some(home)
            || !cluster.is_free(unit)
            || verdict.steps.len() + unit.len() > most_moves
        {
            continue;
        }
        let cost =
            |to: usize| unit.iter().map(|&vm| cluster.move_cost(vm, Some(home), to)).sum::<f64>();
        let best = traffic::partners(cluster, unit[0], PARTNERS)
            .into_iter()
            .filter_map(|partner| layout.host_of(partner))
            .filter(|&to| to != home && targets.contains(&to) && layout.fits(unit, to))
            .map(|to| (traffic::saved_when_cold_by_moving(layout, unit, to) - cost(to), to))
            .max_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, to)) = best.filter(|&(gain, _)| gain > MIN_COST) else { continue };
        let (mark, saved) = (ledger.mark(), ledger.saved());
        let steps = ledger.step(unit, to, Purpose::Following);
        let benefit = verdict.benefit + ledger.saved() - saved - cost(to);
        if ledger.saved() > saved - MIN_COST / 2.0
            && benefit > MIN_COST
            && spare::shortfall(&mut ledger.layout) <= shortfall
        {
            verdict.steps.extend(steps);
            verdict.benefit = benefit;
        } else {
            ledger.go_back(mark);
        }
    }
}
