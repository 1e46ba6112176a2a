//! A plan's notes on bursts that it does not count, storms that it waits for, and uncertain forecasts.

use std::collections::BTreeSet;

use model::{Blocks, Plan, Snapshot, Storm};

use crate::reasons::Note;
use crate::vms::cluster::Cluster;
use crate::vms::cluster::reads::cache_footprint;
use crate::vms::cluster::storm_cache::fitting_share;
use crate::vms::cluster::storms::readers;
use crate::vms::placement::VmPlacement;

/// A cache counts as tight unless it is this much larger than its data, because sampling may understate the data.
const HEADROOM: f64 = 1.1;

pub(crate) fn all(cluster: &Cluster) -> Vec<Note> {
    let Some(history) = &cluster.snapshot.history else { return Vec::new() };
    let storms = &cluster.storms;
    let names = |vms: &[usize]| cluster.vm_names(vms.iter().copied());

    let single = history.storms.iter().filter(|storm| !storm.comes_back());
    let mut notes: Vec<Note> = single.filter_map(|burst| single_burst(cluster, burst)).collect();
    let mut waiting = storms.awaiting_stop.clone();
    waiting.retain(|vm| storms.placed.binary_search(vm).is_err());
    if !storms.bursting.is_empty() {
        notes.push(Note::BurstUnderWay { vms: names(&storms.bursting) });
    } else if !waiting.is_empty() {
        notes.push(Note::AwaitingStop { vms: names(&waiting) });
    }
    if let Some(uncached) = storms.recurring.iter().find(|storm| storm.storm.agents_only) {
        notes.push(Note::StormSeenOnlyByAgents { vms: names(&uncached.vms) });
    }
    notes
}

/// A warning for a plan that saves on storms, and still leaves their caches with little or no room to spare.
pub(crate) fn tight_caches(end: &VmPlacement, plan: &Plan) -> Option<Note> {
    let cluster = end.cluster;
    let numbers = cluster.snapshot.vm_numbers();
    let moved = plan.storms.iter().flat_map(|storm| &storm.moved);
    let targets: BTreeSet<usize> =
        moved.filter_map(|vm| end.host_of(*numbers.get(vm)? as usize)).collect();
    let is_tight = |&host: &usize| {
        let needed = HEADROOM * cache_footprint(cluster, host, end.residents(host));
        fitting_share(&cluster.snapshot.hosts[host], needed)
            .is_some_and(|fitting_share| fitting_share < 1.0)
    };
    let hosts: Vec<_> =
        targets.into_iter().filter(is_tight).map(|host| cluster.host_name(host)).collect();
    (!hosts.is_empty()).then_some(Note::TightCaches { hosts })
}

fn single_burst(cluster: &Cluster, burst: &Storm) -> Option<Note> {
    let mut shared = cluster.snapshot.storm_classes(&burst.sharing).classes;
    shared.retain(|class| class.readers.len() > 1);
    let repeated = shared
        .iter()
        .map(|class| Blocks::new(class.count.saturating_mul(class.readers.len() as u64 - 1)));
    (!shared.is_empty()).then(|| Note::SingleBurst {
        age_seconds: burst.age_seconds,
        vms: cluster.vm_names(readers(&shared)),
        shared: repeated.sum::<Blocks>().bytes(),
        partly_seen: burst.partly_seen,
    })
}

pub(super) fn was_in_single_burst(snapshot: &Snapshot, vm: usize) -> bool {
    let storms = snapshot.history.iter().flat_map(|history| &history.storms);
    let mut classes = storms.filter(|storm| !storm.comes_back()).flat_map(|burst| &burst.sharing);
    classes.any(|class| class.vms.len() > 1 && class.vms.contains(&snapshot.vms[vm].name))
}
