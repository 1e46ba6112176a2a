//! Has the planner plan a snapshot, and adds what only the manager knows.

use std::collections::{BTreeMap, HashMap, HashSet};

use jiff::Timestamp;
use model::{CacheAction, Plan, Sentence, Snapshot, Unmet, UnmetSubject, VmId, VmName};

use crate::assemble::ClusterView;
use crate::reasons::{PlanNote, UnmetDrain};
use crate::records::{
    Action, EpochRecord, Hold, HoldCause, Holds, HostInventory, PlanRecord, Subject,
};

/// The snapshot must have been marked with these `holds`. If it cannot be planned, the plan is empty and says why.
pub(crate) fn make_plan(
    snapshot: &Snapshot,
    holds: &Holds,
    hosts: &[HostInventory],
    is_automatic: bool,
) -> Plan {
    let mut notes = Vec::new();
    let mut plan = checked_plan(snapshot).unwrap_or_else(|error| {
        notes.push(PlanNote::PlanningFailed(error));
        Plan::default()
    });
    notes.extend(notes_on_holds(holds));
    if freezes(&plan) {
        notes.push(PlanNote::ImagesFrozen);
    } else if is_automatic && needs_operator(&plan, holds) {
        notes.push(PlanNote::LeftToOperator);
    }
    for note in &notes {
        plan.add_note(Sentence::of(note));
    }
    plan.unmet.extend(hosts.iter().filter_map(drain_out_of_reach));
    plan
}

fn checked_plan(snapshot: &Snapshot) -> anyhow::Result<Plan> {
    snapshot.validate()?;
    Ok(planner::plan(snapshot)?)
}

/// One for each plan that an operator has turned down.
fn notes_on_holds(holds: &Holds) -> impl Iterator<Item = PlanNote> {
    let by_plan: BTreeMap<i64, &Hold> =
        holds.by_operator().map(|hold| (hold.step.plan, hold)).collect();
    by_plan.into_iter().map(|(plan, &Hold { cause, time_left, .. })| match cause {
        HoldCause::Rejected => PlanNote::RejectedMovesHeld { plan, time_left },
        _ => PlanNote::CancelledMovesHeld { plan, time_left },
    })
}

/// A drained host that does not answer has no moves. Without this, that would look as if it were empty.
fn drain_out_of_reach(host: &HostInventory) -> Option<Unmet> {
    let problem = host.problem.clone().filter(|_| host.drained)?;
    let reason = Sentence::of(&UnmetDrain::DrainedHostOutOfReach(problem));
    Some(Unmet::new(UnmetSubject::Host(host.name.clone()), reason))
}

/// Whether automatic mode must leave the plan to an operator.
///
/// The planner may keep a rule by moving another VM off the same host. Whoever stopped the first would want to be asked.
pub(crate) fn needs_operator(plan: &Plan, holds: &Holds) -> bool {
    let sources: HashSet<_> = holds.refused_migrations().map(|refused| &refused.from).collect();
    plan.moves.iter().any(|planned| sources.contains(&planned.from)) || freezes(plan)
}

/// Freezing changes what a copy of an image holds, so it always takes an operator's yes.
fn freezes(plan: &Plan) -> bool {
    plan.cache_changes.iter().any(|change| change.action == CacheAction::Freeze)
}

/// What each step changes. The plan must have been made from this view.
pub(crate) fn subjects(plan: &Plan, view: &ClusterView) -> Vec<Subject> {
    let vms: HashMap<&VmName, VmId> =
        view.vms().map(|(vm, domain)| (&vm.name, domain.id)).collect();
    let disks: HashMap<_, _> = view.disks().map(|(disk, details)| (&disk.name, details)).collect();
    let subjects = Action::all_of(plan).map(|action| match action {
        Action::Migrate(planned) => Subject::Vm(vms[&planned.vm]),
        Action::MoveDisk(planned) => disks[&planned.disk].subject(),
        Action::SetQuota(change) => Subject::Quota(vms[&change.vm]),
        Action::ChangeCache(change) => Subject::Cache(vms[&change.vm]),
    });
    subjects.collect()
}

/// What there is to show while no plan is open: the last epoch's findings, unless the `latest` plan has outdated them.
pub(crate) fn standing_plan(
    epoch: &EpochRecord,
    latest: Option<&PlanRecord>,
    now: Timestamp,
) -> Plan {
    let outdates_epoch = |latest: &&PlanRecord| {
        let is_later = latest.made_at > epoch.ended_at && latest.made_at <= now;
        is_later || epoch.plan.step_count() > 0
    };
    let Some(latest) = latest.filter(outdates_epoch) else { return epoch.plan.clone() };
    let note = PlanNote::NothingPlannedSince { plan: latest.id, state: latest.state.as_str() };
    let mut plan = Plan::default();
    plan.add_note(Sentence::of(&note));
    plan
}

/// Names the VMs that are still on drained hosts. A drain may have begun, or its plan ended, since the plan was made.
pub(crate) fn add_vms_left_behind(plan: &mut Plan, now: &Snapshot, drained: &[HostInventory]) {
    for vm in &now.vms {
        let host = drained.iter().find(|host| vm.host.as_ref() == Some(&host.name));
        if let Some(host) = host
            && !plan.unmet.iter().any(|unmet| unmet.is_about_vm(&vm.name))
        {
            let reason = UnmetDrain::VmNotDrained {
                host: host.name.clone(),
                immovable: vm.immovable.clone(),
            };
            plan.unmet.push(Unmet::new(UnmetSubject::Vm(vm.name.clone()), Sentence::of(&reason)));
        }
    }
}

#[cfg(test)]
mod tests {
    use model::{Bytes, Code, Host, HostState, Vm};

    use super::*;
    use crate::reasons::HostProblem;
    use crate::records::PlanState;
    use crate::records::examples::{hold, host, migration};

    /// h1 is drained, and runs b.
    fn draining() -> Snapshot {
        let mut hosts = ["h1", "h2"].map(|name| Host::new(name.parse().unwrap(), Bytes::gib(4), 4));
        hosts[0].state = HostState::Maintenance;
        let vm = Vm::new("b".parse().unwrap(), "h1".parse().ok(), Bytes::mib(256), 1);
        Snapshot::new(hosts.into(), vec![vm])
    }

    fn codes(plan: &Plan) -> Vec<&str> {
        plan.note_codes.iter().map(Code::as_str).collect()
    }

    #[test]
    fn automatic_mode_leaves_a_move_off_the_same_host_to_whoever_refused_one() {
        let plan = |from, cause, is_automatic| {
            let holds = Holds(vec![hold(migration("a", from, "h3"), cause)]);
            make_plan(&draining(), &holds, &[], is_automatic)
        };
        let rejected = HoldCause::Rejected;
        assert_eq!(codes(&plan("h1", rejected, true)), ["rejected_moves_held", "left_to_operator"]);
        assert_eq!(codes(&plan("h2", rejected, true)), ["rejected_moves_held"]);
        assert_eq!(codes(&plan("h1", HoldCause::Cancelled, false)), ["cancelled_moves_held"]);
        assert!(codes(&plan("h1", HoldCause::Failed, true)).is_empty());
    }

    #[test]
    fn a_snapshot_that_is_invalid_gives_no_move_and_a_silent_drained_host_is_named() {
        let mut snapshot = draining();
        snapshot.vms.push(snapshot.vms[0].clone());
        let mut silent = host("h1", &[]);
        silent.drained = true;
        silent.problem = Some(HostProblem::NotAnsweredYet);
        let plan = make_plan(&snapshot, &Holds::default(), &[silent, host("h2", &[])], false);
        assert_eq!((plan.step_count(), codes(&plan)), (0, vec!["planning_failed"]));
        let unmet: Vec<_> = plan.unmet.iter().map(|unmet| unmet.code.as_str()).collect();
        assert_eq!(unmet, ["drained_host_out_of_reach"]);
    }

    #[test]
    fn an_epochs_moves_are_not_shown_again_once_their_plan_has_ended() {
        let snapshot = draining();
        let plan = planner::plan(&snapshot).unwrap();
        let ended = PlanRecord::pending(plan.clone()).with_states(PlanState::Rejected, &[]);
        let (ended_at, samples) = Default::default();
        let epoch = EpochRecord { number: 1, ended_at, snapshot, samples, plan };
        let mut shown = standing_plan(&epoch, Some(&ended), Timestamp::MAX);
        assert_eq!((shown.step_count(), codes(&shown)), (0, vec!["nothing_planned_since"]));
        for _ in 0..2 {
            add_vms_left_behind(&mut shown, &epoch.snapshot, &[host("h1", &[])]);
        }
        assert!(matches!(&shown.unmet[..], [unmet] if unmet.is_about_vm(&"b".parse().unwrap())));
    }
}
