//! What a plan says of bursts that it does not count, of storms that it waits for, and of doubtful forecasts.

use std::collections::BTreeSet;

use model::text::{list, span};
use model::{Blocks, Bytes, Plan, Snapshot, Storm};

use super::cache::held;
use super::{StormHold, classes, readers};
use crate::cluster::Cluster;
use crate::layout::Layout;
use crate::traffic;

/// Data that seems to fill a cache but for a tenth may overflow it, by the error of sampling.
const ROOM_TO_SPARE: f64 = 1.1;

pub(crate) fn notes(cluster: &Cluster) -> Vec<String> {
    let Some(history) = &cluster.snapshot.history else { return Vec::new() };
    let storms = &cluster.storms;
    let single = history.storms.iter().filter(|storm| !storm.comes_back());
    let mut notes: Vec<String> = single.filter_map(|burst| single_burst(cluster, burst)).collect();
    if !storms.bursting.is_empty() {
        notes.push(format!(
            "A burst of reads is under way on {}. Moves for that are planned in the quiet after it.",
            names(cluster, &storms.bursting)
        ));
    }
    let unplaced =
        storms.awaiting_stop.iter().filter(|vm| storms.placed.binary_search(vm).is_err());
    let waiting: Vec<usize> = unplaced.copied().collect();
    if storms.bursting.is_empty() && !waiting.is_empty() {
        notes.push(format!(
            "Moves for the storms of {} are planned once those are stopped, as they were before their last storm.",
            names(cluster, &waiting)
        ));
    }
    let unserved = storms.recurring.iter().filter(|storm| storm.storm.agents_only);
    notes.extend(unserved.take(1).map(|storm| {
        format!(
            "Only agents have seen the storm of {}. They miss what a guest reads before they start, so it may be larger.",
            names(cluster, &storm.vms)
        )
    }));
    notes
}

/// A warning for a plan that saves on storms, and still leaves their caches with little or no room to spare.
pub(crate) fn tight_caches(end: &Layout, plan: &Plan) -> Option<String> {
    let cluster = end.cluster;
    let numbers = cluster.snapshot.vm_numbers();
    let moved = plan.storms.iter().flat_map(|storm| &storm.moved);
    let targets: BTreeSet<usize> =
        moved.filter_map(|vm| end.host_of(*numbers.get(vm)? as usize)).collect();
    let is_tight = |&host: &usize| {
        let needed = ROOM_TO_SPARE * traffic::footprint(cluster, host, end.residents(host));
        held(&cluster.snapshot.hosts[host], needed).is_some_and(|held| held < 1.0)
    };
    let tight = targets.into_iter().filter(is_tight);
    let tight: Vec<_> = tight.map(|host| &cluster.snapshot.hosts[host].name).collect();
    (!tight.is_empty()).then(|| {
        format!(
            "Even after the plan, what the VMs on {} come back to barely fits the cache, or does not. The storms may then fetch several times the forecast, which a larger cache would prevent.",
            list(tight, 4)
        )
    })
}

fn single_burst(cluster: &Cluster, burst: &Storm) -> Option<String> {
    let mut shared = classes(cluster.snapshot, &burst.sharing);
    shared.retain(|class| class.readers.len() > 1);
    let repeated = shared
        .iter()
        .map(|class| Blocks::new(class.count.saturating_mul(class.readers.len() as u64 - 1)));
    let repeated: Bytes = repeated.sum::<Blocks>().bytes();
    let outlook = match burst.partly_seen {
        true => {
            "It has come twice, but Kindred missed part of it. Nothing moves for it unless it comes again."
        }
        false => "Nothing moves for it unless it comes back.",
    };
    (!shared.is_empty()).then(|| {
        format!(
            "One burst of shared reads was seen {} ago: {} read {repeated} that another of them read too. {outlook}",
            span(burst.age_seconds as f64),
            names(cluster, &readers(&shared))
        )
    })
}

pub(crate) fn was_in_single_burst(snapshot: &Snapshot, vm: usize) -> bool {
    let storms = snapshot.history.iter().flat_map(|history| &history.storms);
    let mut classes = storms.filter(|storm| !storm.comes_back()).flat_map(|burst| &burst.sharing);
    classes.any(|class| class.vms.len() > 1 && class.vms.contains(&snapshot.vms[vm].name))
}

fn names(cluster: &Cluster, vms: &[usize]) -> String {
    list(vms.iter().map(|&vm| &cluster.snapshot.vms[vm].name), 4)
}

pub(crate) fn why_held(hold: StormHold) -> &'static str {
    match hold {
        StormHold::UnderWay => {
            "A burst of reads is under way, and it waits for the quiet after that."
        }
        StormHold::AwaitingStop => {
            "It or its class was stopped before its last storm. It waits for that to happen again, as it then moves for free."
        }
        StormHold::Placed => {
            "It has been placed for its storms, and does not move for them again until `kindred retry`."
        }
    }
}
