//! Moves that are worth making, of disks that Kindred cannot copy and an operator can.

use std::collections::HashSet;

use model::{DiskMove, Plan, Snapshot};

use super::moves;
use crate::storage::facts::StorageFacts;
use crate::storage::placement::DiskPlacement;
use crate::storage::{order, stages};

/// They are planned like any other moves, from where the plan ends, with all other disks held still.
pub(super) fn after(plan: &Plan, end: &DiskPlacement) -> Vec<DiskMove> {
    let disks = &end.facts.snapshot.disks;
    if !disks.iter().any(|disk| disk.movable_by_hand) {
        return Vec::new();
    }
    let snapshot = operators_view(end);
    let facts = StorageFacts::new(&snapshot, &plan.moves);
    let start = DiskPlacement::current(&facts, usize::MAX);
    let advised = order::shortened(&start, stages::run(start.clone()));
    let steps = advised.steps().iter().filter(|step| disks[step.disk].movable_by_hand);
    steps
        .map(|step| moves::describe(&start, &advised, step, disks[step.disk].immovable.clone()))
        .collect()
}

/// The snapshot after the plan, in which only the disks that an operator can move are movable.
fn operators_view(end: &DiskPlacement) -> Snapshot {
    let snapshot = end.facts.snapshot;
    let vm_numbers = snapshot.vm_numbers();
    let mut view = snapshot.clone();
    let mut open_to_operator = HashSet::new();
    for (number, disk) in view.disks.iter_mut().enumerate() {
        let store = end.datastore_of(number);
        disk.datastore = store.map(|store| end.facts.datastore_name(store));
        disk.immovable = (!disk.movable_by_hand).then(String::new);
        let vm = disk.vm.as_ref().and_then(|name| vm_numbers.get(name));
        let has_movable_vm = vm.is_some_and(|&vm| snapshot.vms[vm as usize].immovable.is_none());
        if disk.movable_by_hand && has_movable_vm {
            open_to_operator.extend(store);
        }
    }
    // Kindred cannot create a volume in a shared volume group, for example, but whoever put a disk there can.
    for store in open_to_operator {
        view.datastores[store].set_closed(None);
    }
    view
}
