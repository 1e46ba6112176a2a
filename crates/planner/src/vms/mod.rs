//! Plans the moves of VMs.
//!
//! `cluster` prepares the snapshot, and `placement` assigns its VMs to hosts. The `stages` change a placement, and
//! `explain` turns their steps into a plan. The other modules are tools that the stages share.

pub(crate) mod cache_changes;
mod cluster;
mod explain;
mod order;
mod overlap;
mod placement;
mod scoring;
mod stages;
mod traffic;

use model::{Bytes, Plan, Sentence, Snapshot, StormForecast};

use self::cluster::Cluster;
pub use self::explain::questions::{explain_vm, find_host};
use self::explain::{missing_caches, storm_forecast, storm_notes};
use self::placement::VmPlacement;

/// A plan with the moves of VMs and their notes.
pub(crate) fn plan(snapshot: &Snapshot) -> Plan {
    let mut plan = draft(snapshot);
    for note in snapshot.measurement.iter().flat_map(|measurement| measurement.coded_notes()) {
        plan.add_note(note);
    }
    if let Some(note) = missing_caches::note(snapshot, &plan, draft) {
        plan.add_note(Sentence::of(&note));
    }
    plan
}

fn draft(snapshot: &Snapshot) -> Plan {
    let cluster = Cluster::new(snapshot);
    let start = VmPlacement::current(&cluster);
    let outcome = stages::run(&start);
    let steps = order::shortened(&start, &outcome.end, outcome.steps);
    let mut plan = explain::plan(&start, &steps);

    let mut notes = Vec::from_iter(outcome.unprofitable);
    notes.extend(storm_notes::tight_caches(&outcome.end, &plan));
    notes.extend(storm_notes::all(&cluster));
    for note in &notes {
        plan.add_note(Sentence::of(note));
    }
    plan
}

/// What the plan's moves would save in each epoch, were they made on this snapshot.
pub fn saving(snapshot: &Snapshot, plan: &Plan) -> Bytes {
    let cluster = Cluster::new(snapshot);
    let start = VmPlacement::current(&cluster);
    Bytes::new((traffic::total(&start) - traffic::total(&start.after_plan(plan))) as u64)
}

/// What the plan's moves would save in each recurring storm, were they made on this snapshot.
pub fn storm_savings(snapshot: &Snapshot, plan: &Plan) -> Vec<StormForecast> {
    let cluster = Cluster::new(snapshot);
    let start = VmPlacement::current(&cluster);
    storm_forecast::forecasts(&start, &start.after_plan(plan), &[])
}

/// For each host, how much less it would fetch in an epoch with a cache of twice the size.
pub fn worth_of_twice_the_cache(snapshot: &Snapshot) -> Vec<Bytes> {
    let cluster = Cluster::new(snapshot);
    let placement = VmPlacement::current(&cluster);
    (0..snapshot.hosts.len())
        .map(|host| Bytes::new(traffic::saved_by_twice_the_cache(&placement, host) as u64))
        .collect()
}
