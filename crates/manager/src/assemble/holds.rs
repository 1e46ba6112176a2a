//! Marks what must not move, or should not move yet. The marks go into the snapshot, so a plan can be replayed from it.

use std::collections::{HashMap, HashSet};

use model::{HostState, Sentence, Snapshot, Trial, VmId};

use super::view::ClusterView;
use crate::reasons::HoldObstacle;
use crate::records::{Action, DuplicateVm, Hold, HoldCause, Holds, Subject};

/// What earlier plans mean for the next one.
#[derive(Default)]
pub(crate) struct Restrictions {
    pub(crate) holds: Holds,
    /// The VMs and disks that have moved of late, and move again only if they must.
    pub(crate) in_cooldown: HashSet<Subject>,
    /// While this is set, no quota changes unless it must.
    pub(crate) are_quotas_in_cooldown: bool,
    /// The latencies that were measured under earlier quotas, oldest first.
    pub(crate) trials: Vec<(VmId, Trial)>,
}

pub(crate) fn add_restrictions(view: &mut ClusterView, restrictions: &Restrictions) {
    for (vm, domain) in view.vms_mut() {
        vm.resting = restrictions.in_cooldown.contains(&Subject::Vm(domain.id));
    }
    for (disk, details) in view.disks_mut() {
        disk.resting = restrictions.in_cooldown.contains(&details.subject());
    }
    add_holds(view, &restrictions.holds);
    restrict_quotas(view, restrictions);
}

fn restrict_quotas(view: &mut ClusterView, restrictions: &Restrictions) {
    let held = restrictions.holds.subjects();
    let running_twice: HashSet<VmId> = view.duplicates.iter().map(|twice| twice.vm).collect();
    let mut trials: HashMap<VmId, Vec<Trial>> = HashMap::new();
    for (vm, trial) in &restrictions.trials {
        trials.entry(*vm).or_default().push(*trial);
    }
    for (vm, domain) in view.vms_mut() {
        let Some(reads) = &mut vm.reads else { continue };
        reads.resting = restrictions.are_quotas_in_cooldown
            || running_twice.contains(&domain.id)
            || held.contains(&Subject::Quota(domain.id));
        reads.trials = trials.remove(&domain.id).unwrap_or_default();
    }
}

/// An obstacle that libvirt shows comes first, so a hold is named only where there is no other.
pub(crate) fn add_holds(view: &mut ClusterView, holds: &Holds) {
    let by_subject: HashMap<&Subject, &Hold> =
        holds.0.iter().map(|hold| (&hold.subject, hold)).collect();
    // A VM that may still be on its way takes its disks along, so all of them are held.
    let unsettled = holds.0.iter().filter(|hold| hold.cause == HoldCause::Unsettled);
    let unsettled: HashMap<VmId, &Hold> = unsettled.map(|hold| (hold.subject.vm(), hold)).collect();
    let obstacle_for = |subject: Subject| {
        let hold = unsettled.get(&subject.vm()).or(by_subject.get(&subject))?;
        Some(obstacle(hold))
    };
    for (vm, domain) in view.vms_mut().filter(|(vm, _)| vm.immovable.is_none()) {
        vm.set_immovable(obstacle_for(Subject::Vm(domain.id)));
    }
    for (disk, details) in view.disks_mut().filter(|(disk, _)| disk.immovable.is_none()) {
        disk.set_immovable(obstacle_for(details.subject()));
    }
    for hold in holds.0.iter().filter(|hold| !hold.subject.is_known()) {
        hold_by_name(&mut view.snapshot, hold);
    }
    cool_down_substitutes(&mut view.snapshot, holds);
    view.snapshot.update_version();
}

fn obstacle(hold: &Hold) -> Sentence {
    let plan = hold.step.plan;
    let time_left = hold.time_left;
    Sentence::of(&match hold.cause {
        HoldCause::Rejected => HoldObstacle::MoveRejected { plan, time_left },
        HoldCause::Cancelled => HoldObstacle::MoveCancelled { plan, time_left },
        HoldCause::Failed => HoldObstacle::MoveFailed { time_left },
        HoldCause::Unsettled => HoldObstacle::MoveUnsettled { plan },
    })
}

/// Where the id of a step's VM was damaged, the name in its plan is all that is left to go by.
fn hold_by_name(snapshot: &mut Snapshot, hold: &Hold) {
    match &hold.action {
        Some(Action::Migrate(planned)) => {
            let vm = snapshot.vms.iter_mut().find(|vm| vm.name == planned.vm);
            if let Some(vm) = vm.filter(|vm| vm.immovable.is_none()) {
                vm.set_immovable([obstacle(hold)]);
            }
        }
        Some(Action::MoveDisk(planned)) => {
            let disk = snapshot.disks.iter_mut().find(|disk| disk.name == planned.disk);
            if let Some(disk) = disk.filter(|disk| disk.immovable.is_none()) {
                disk.set_immovable([obstacle(hold)]);
            }
        }
        Some(Action::SetQuota(_) | Action::ChangeCache(_)) | None => {}
    }
}

/// If an operator refuses to move A to B's host, the planner would move B to A's host instead. If one disk is refused,
/// it would take the next. So those go into cooldown, and move only if they must.
fn cool_down_substitutes(snapshot: &mut Snapshot, holds: &Holds) {
    let online = snapshot.hosts.iter().filter(|host| host.state == HostState::Online);
    let online: HashSet<_> = online.map(|host| &host.name).collect();
    // A move off a host that is drained or offline was required, and has no such substitute.
    let optional_moves = holds
        .refused_migrations()
        .filter(|planned| planned.from.as_ref().is_some_and(|from| online.contains(from)));
    let targets: HashSet<_> = optional_moves.map(|planned| &planned.to).collect();
    let sources: HashSet<_> = holds.refused_disk_moves().flat_map(|it| &it.from).collect();
    for vm in &mut snapshot.vms {
        vm.resting |= vm.host.as_ref().is_some_and(|host| targets.contains(host));
    }
    for disk in &mut snapshot.disks {
        disk.resting |= disk.datastore.as_ref().is_some_and(|store| sources.contains(store));
    }
}

/// Keeps the VMs that run twice, and their disks, out of every plan.
pub(super) fn add_duplicates(view: &mut ClusterView, duplicates: Vec<DuplicateVm>) {
    let snapshot = &mut view.snapshot;
    for DuplicateVm { vm: id, hosts, .. } in &duplicates {
        let position = view.domains.iter().position(|domain| domain.id == *id);
        let Some(position) = position else { continue };
        let vm = &mut snapshot.vms[position];
        vm.set_immovable([Sentence::of(&HoldObstacle::RunsTwice { hosts: hosts.clone() })]);
        // It is not migrating, but it does take memory on the other hosts.
        vm.moving_to = None;
        for host in &mut snapshot.hosts {
            if hosts.contains(&host.name) && vm.host.as_ref() != Some(&host.name) {
                host.reserved_memory += vm.memory.min(host.ordinary_memory());
            }
        }
        for disk in snapshot.disks.iter_mut().filter(|disk| disk.vm.as_ref() == Some(&vm.name)) {
            disk.set_immovable([Sentence::of(&HoldObstacle::VmRunsTwice { hosts: hosts.clone() })]);
            disk.movable_by_hand = false;
        }
    }
    view.duplicates = duplicates;
}
