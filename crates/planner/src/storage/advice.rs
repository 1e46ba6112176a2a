//! Moves that are worth making, of disks that Kindred cannot copy and an operator can.

use std::collections::HashSet;

use model::{DiskMove, Plan, Snapshot};

use super::facts::Facts;
use super::placement::Placement;
use super::{explain, order, settled};

/// They are planned as any others, from where the plan leaves things, and with all other disks held still.
pub(super) fn after(plan: &Plan, end: &Placement) -> Vec<DiskMove> {
    let snapshot = end.facts.snapshot;
    if !snapshot.disks.iter().any(|disk| disk.movable_by_hand) {
        return Vec::new();
    }
    let freed = with_hands(snapshot, end);
    let facts = Facts::new(&freed, &plan.moves);
    let start = Placement::current(&facts, usize::MAX);
    let advised = order::shortened(&start, settled(start.clone()));
    let steps = advised.steps().iter().filter(|step| snapshot.disks[step.disk].movable_by_hand);
    let advice = steps.map(|step| {
        let described = explain::describe(&start, &advised, step);
        let obstacle = snapshot.disks[step.disk].immovable.iter();
        let reason = obstacle.fold(described.reason, |reason, why| {
            format!("{reason}. Kindred cannot move it, as {why}")
        });
        DiskMove { reason, ..described }
    });
    advice.collect()
}

fn with_hands(snapshot: &Snapshot, end: &Placement) -> Snapshot {
    let (mut freed, vms, mut in_use) = (snapshot.clone(), snapshot.vm_numbers(), HashSet::new());
    for (number, disk) in freed.disks.iter_mut().enumerate() {
        let place = end.place_of(number);
        disk.datastore = place.map(|store| snapshot.datastores[store].name.clone());
        disk.immovable = (!disk.movable_by_hand).then(String::new);
        let vm =
            disk.vm.as_ref().and_then(|name| vms.get(name)).map(|&vm| &snapshot.vms[vm as usize]);
        in_use.extend(
            place.filter(|_| disk.movable_by_hand && vm.is_some_and(|vm| vm.immovable.is_none())),
        );
    }
    // Kindred makes no volume in a shared volume group, say. Whoever put a movable VM's disk there can.
    in_use.into_iter().for_each(|store| freed.datastores[store].closed = None);
    freed
}
