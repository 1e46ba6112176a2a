//! An operator's questions about one disk: where to put it, and why it stays.

use model::{DiskMove, Plan, Sentence, Snapshot};

use super::{moves, unmet};
use crate::reasons::{DiskExplanation, NoDatastoreCause};
use crate::storage::facts::StorageFacts;
use crate::storage::placement::{DiskPlacement, Purpose};
use crate::storage::stages::basil::{self, MIN_QUEUE_DEPTH};
use crate::storage::stages::required::{self, Aim};
use crate::{Placed, render};

/// The best datastore for `snapshot.disks[disk]`, which has none, with nothing else moved. The error says why there is none.
pub fn find_datastore(snapshot: &Snapshot, disk: usize) -> Result<Placed<DiskMove>, Sentence> {
    let facts = StorageFacts::new(snapshot, &[]);
    let start = DiskPlacement::current(&facts, usize::MAX);
    let unit_datastore = facts.unit_of(disk).iter().find_map(|&other| start.datastore_of(other));
    let mut targets =
        (0..facts.stores.len()).filter(|&store| unit_datastore.is_none_or(|only| only == store));
    let Some(target) = required::best_target(&start, &[disk], &mut targets, Aim::Latency) else {
        return Err(Sentence::of(&unmet::obstacle(&start, &[disk])));
    };
    let mut end = start.clone();
    end.shift(&[disk], target, Purpose::FirstPlacement);
    let Some(step) = end.steps().first() else {
        return Err(Sentence::of(&NoDatastoreCause::AlreadyPlaced));
    };
    Ok(Placed {
        step: moves::describe(&start, &end, step, None),
        merit: Sentence::of(&moves::merit(&end, step)),
    })
}

/// Why `snapshot.disks[disk]` stays where it is under this plan, as a whole sentence.
pub fn explain_disk(snapshot: &Snapshot, plan: &Plan, disk: usize) -> Sentence {
    let name = &snapshot.disks[disk].name;
    if let Some(advice) = plan.advice.iter().rfind(|advice| advice.disk == *name) {
        return render::advised_disk_move(advice);
    }
    if let Some(unmet) = plan.unmet.iter().find(|unmet| unmet.is_about_disk(name)) {
        return render::unmet_of_disk(name, unmet);
    }
    let facts = StorageFacts::new(snapshot, &plan.moves);
    let end = DiskPlacement::current(&facts, usize::MAX).after_plan(plan);
    render::disk_stays(name, &why_it_stays(&end, disk))
}

fn why_it_stays(end: &DiskPlacement, disk: usize) -> DiskExplanation {
    let facts = end.facts;
    let snapshot = facts.snapshot;
    let unit = facts.unit_of(disk);
    let Some(store) = end.datastore_of(disk) else {
        return DiskExplanation::Blocked(unmet::obstacle(end, unit));
    };
    if let Some(obstacle) = unmet::blocker(end, unit) {
        DiskExplanation::Blocked(obstacle)
    } else if snapshot.disks[disk].resting {
        DiskExplanation::Cooldown
    } else if snapshot.disks[disk].outstanding_ios.is_none() {
        DiskExplanation::Unmeasured
    } else if facts.performance(store).is_none() {
        DiskExplanation::DatastoreUnmeasured { datastore: facts.datastore_name(store) }
    } else if let Some(new) = basil::being_measured(end) {
        DiskExplanation::MeasuringDatastore { datastore: facts.datastore_name(new) }
    } else if end.used(store).outstanding < MIN_QUEUE_DEPTH {
        DiskExplanation::NoQueue { datastore: facts.datastore_name(store) }
    } else if basil::imbalance(end) <= snapshot.policy.imbalance_threshold {
        DiskExplanation::Balanced
    } else {
        DiskExplanation::MoveUnprofitable
    }
}
