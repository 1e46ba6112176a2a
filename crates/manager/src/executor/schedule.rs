//! When a step may start: after the steps that it waits for, within the limits, and inside its window.

use std::collections::HashSet;

use jiff::civil::DateTime;
use model::{DatastoreName, DiskMove, HostName, Plan, Snapshot, VmId, VmName};

use crate::config::{MovesConfig, Window};
use crate::reasons::{StepDetail, StepName, WaitCause};
use crate::records::{Action, PlanRecord, StepRecord, StepState};

/// After so many failed steps, the cause is unlikely to lie with one VM.
const MAX_FAILURES: usize = 3;

/// Only `moves.per_host` running steps may use one of these at a time.
#[derive(Clone, Copy, PartialEq)]
enum Resource<'a> {
    Host(&'a HostName),
    Datastore(&'a DatastoreName),
}

/// A step of the plan that runs.
pub(super) struct Task<'a> {
    pub(super) number: u32,
    pub(super) action: &'a Action,
    pub(super) vm: VmId,
    pub(super) state: StepState,
    /// It still runs as far as is known, and the plan no longer waits for it.
    pub(super) is_left_open: bool,
    /// It moves a VM for its storms, and so belongs in the quiet between them.
    pub(super) is_for_storms: bool,
    /// The host on which the VM is to be when a migration or a copy starts.
    pub(super) host: Option<&'a HostName>,
    after: &'a [u32],
}

#[derive(Debug, PartialEq)]
pub(super) enum Turn {
    Now,
    /// There is no cause if the step waits only for other steps.
    Later(Option<WaitCause>),
    Never(StepDetail),
}

impl<'a> Task<'a> {
    /// `None` if a step lacks its action, which means that the plan's record is damaged.
    pub(super) fn all(record: &'a PlanRecord, planned: &'a Snapshot) -> Option<Vec<Self>> {
        let plan = &record.plan;
        let moved_for_storms: HashSet<&VmName> =
            plan.storms.iter().flat_map(|storm| &storm.moved).collect();
        let task = |step: &'a StepRecord| {
            let action = step.action.as_ref()?;
            let (host, is_for_storms) = match action {
                Action::Migrate(it) => (it.from.as_ref(), moved_for_storms.contains(&it.vm)),
                Action::MoveDisk(it) => (host_of_disk(it, plan, planned), false),
                Action::SetQuota(_) => (None, false),
                Action::ChangeCache(it) => {
                    let vm = planned.vms.iter().find(|vm| vm.name == it.vm);
                    (vm.and_then(|vm| vm.host.as_ref()), false)
                }
            };
            Some(Self {
                number: step.id.number,
                action,
                vm: step.subject.vm(),
                state: step.state,
                is_left_open: false,
                is_for_storms,
                host,
                after: &step.after,
            })
        };
        record.steps.iter().map(task).collect()
    }

    pub(super) fn name(&self) -> StepName {
        match self.action {
            Action::Migrate(planned) => StepName::Vm(planned.vm.clone()),
            Action::MoveDisk(planned) => StepName::Disk(planned.disk.clone()),
            Action::SetQuota(change) => StepName::Quota(change.vm.clone()),
            Action::ChangeCache(change) => StepName::Vm(change.vm.clone()),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self.state, StepState::Waiting | StepState::Running) && !self.is_left_open
    }

    fn resources(&self) -> impl Iterator<Item = Resource<'a>> {
        let others = match self.action {
            Action::Migrate(planned) => [None, Some(Resource::Host(&planned.to))],
            Action::MoveDisk(planned) => {
                [planned.from.as_ref(), Some(&planned.to)].map(|it| it.map(Resource::Datastore))
            }
            Action::SetQuota(_) | Action::ChangeCache(_) => [None, None],
        };
        self.host.map(Resource::Host).into_iter().chain(others.into_iter().flatten())
    }
}

/// Disks move after all migrations, so this is where the plan leaves the disk's VM.
fn host_of_disk<'a>(
    step: &DiskMove,
    plan: &'a Plan,
    planned: &'a Snapshot,
) -> Option<&'a HostName> {
    let owner = planned.disks.iter().find(|disk| disk.name == step.disk)?.vm.as_ref()?;
    match plan.moves.iter().rfind(|migration| migration.vm == *owner) {
        Some(migration) => Some(&migration.to),
        None => planned.vms.iter().find(|vm| vm.name == *owner)?.host.as_ref(),
    }
}

/// `now` is the local time.
pub(super) fn turn(config: &MovesConfig, tasks: &[Task], task: &Task, now: DateTime) -> Turn {
    if let Some(cause) = why_never(tasks, task) {
        return Turn::Never(cause);
    }
    let windows: &[Window] = match task.action {
        Action::Migrate(_) => &config.vm_windows,
        Action::MoveDisk(_) | Action::ChangeCache(_) => &config.disk_windows,
        Action::SetQuota(_) => &[],
    };
    if !windows.is_empty() && !windows.iter().any(|window| window.contains(now)) {
        let windows = windows.iter().map(Window::to_string).collect();
        return Turn::Later(Some(WaitCause::Window(windows)));
    }
    let must_wait = earlier(tasks, task).any(Task::is_open)
        || follows_open_quota_change(tasks, task)
        || is_at_a_limit(config, tasks, task);
    if must_wait { Turn::Later(None) } else { Turn::Now }
}

/// A change of quota names only the one before it, which may have been skipped ahead of its turn.
fn follows_open_quota_change(tasks: &[Task], task: &Task) -> bool {
    let is_quota_change = |task: &Task| matches!(task.action, Action::SetQuota(_));
    let mut before = tasks.iter().take(task.number as usize);
    is_quota_change(task) && before.any(|other| is_quota_change(other) && other.is_open())
}

/// The steps that this one waits for.
fn earlier<'t, 'a>(tasks: &'t [Task<'a>], task: &'t Task) -> impl Iterator<Item = &'t Task<'a>> {
    task.after.iter().filter_map(|&number| tasks.get(number as usize))
}

/// A step that was to make room for this one does not count here. The check before the step finds whether it was needed.
fn why_never(tasks: &[Task], task: &Task) -> Option<StepDetail> {
    let of_same_vm = || earlier(tasks, task).filter(|other| other.vm == task.vm);
    if let Some(other) = of_same_vm().find(|other| other.is_left_open) {
        return Some(StepDetail::EarlierStepUnsettled(other.name()));
    }
    let is_missed = |other: &&Task| match other.state {
        StepState::Failed => true,
        StepState::Skipped => other.action.has_same_subject(task.action),
        _ => false,
    };
    if let Some(other) = of_same_vm().find(is_missed) {
        return Some(StepDetail::EarlierStepNotMade(other.name()));
    }
    let failures = tasks.iter().filter(|other| other.state == StepState::Failed).count();
    (failures >= MAX_FAILURES).then_some(StepDetail::TooManyFailures(MAX_FAILURES))
}

fn is_at_a_limit(config: &MovesConfig, tasks: &[Task], task: &Task) -> bool {
    let running = || tasks.iter().filter(|it| it.state == StepState::Running && it.is_open());
    let is_full = |resource: Resource| {
        let users = running().filter(|other| other.resources().any(|used| used == resource));
        users.count() >= config.per_host as usize
    };
    running().count() >= config.per_cluster as usize || task.resources().any(is_full)
}

#[cfg(test)]
mod tests {
    use StepState::{Done, Failed, Running, Skipped, Waiting};

    use super::*;
    use crate::config::Config;
    use crate::records::PlanState;
    use crate::records::examples::{migration, quota_change};

    /// The turn of the last move, at noon, while the ones before are in these states.
    fn last_turn(config: &str, moves: &[[&str; 3]], states: &[StepState]) -> Turn {
        let moves = moves.iter().map(|[vm, from, to]| migration(vm, from, to)).collect();
        last_turn_in(config, Plan { moves, ..Plan::default() }, states)
    }

    fn last_turn_in(config: &str, plan: Plan, states: &[StepState]) -> Turn {
        let record = PlanRecord::pending(plan).with_states(PlanState::Running, states);
        let snapshot = Snapshot::new(Vec::new(), Vec::new());
        let tasks = Task::all(&record, &snapshot).unwrap();
        let config = Config::with(config).moves;
        turn(&config, &tasks, tasks.last().unwrap(), jiff::civil::date(2024, 1, 1).at(12, 0, 0, 0))
    }

    #[test]
    fn a_step_waits_for_room_and_is_skipped_only_for_its_own_vm() {
        let after = |first, state| last_turn("", &[first, ["b", "h2", "h1"]], &[state]);
        let makes_room = ["a", "h1", "h3"];
        assert_eq!(after(makes_room, Waiting), Turn::Later(None));
        assert_eq!([Done, Failed].map(|state| after(makes_room, state)), [Turn::Now, Turn::Now]);
        assert_eq!(after(["a", "h3", "h4"], Waiting), Turn::Now);
        let missed = StepDetail::EarlierStepNotMade(StepName::Vm("b".parse().unwrap()));
        assert_eq!(after(["b", "h3", "h2"], Skipped), Turn::Never(missed));
    }

    #[test]
    fn a_quota_waits_for_every_earlier_one() {
        let quota_changes = ["a", "b", "c"].map(quota_change).into();
        let plan = Plan { quota_changes, ..Plan::default() };
        assert_eq!(last_turn_in("", plan.clone(), &[Running, Skipped]), Turn::Later(None));
        assert_eq!(last_turn_in("", plan, &[Done, Skipped]), Turn::Now);
    }

    #[test]
    fn limits_and_windows_hold_a_step_back() {
        let moves = [["a", "h1", "h2"], ["b", "h1", "h3"]];
        let turn = |config| last_turn(config, &moves, &[Running]);
        assert_eq!(turn("moves.vm_windows = ['11:00-13:00']"), Turn::Now);
        assert_eq!(turn("moves.per_host = 1"), Turn::Later(None));
        assert_eq!(turn("moves.per_cluster = 1"), Turn::Later(None));
        let night = WaitCause::Window(vec!["22:00-06:00".to_owned()]);
        assert_eq!(turn("moves.vm_windows = ['22:00-06:00']"), Turn::Later(Some(night)));
    }
}
