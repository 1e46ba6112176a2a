//! When a step may start: after the steps that it depends on, within the limits, and inside its window.

use std::collections::HashSet;

use model::text::list;
use model::{DiskMove, HostName, Move, Snapshot, VmId, VmName};

use crate::config::Config;
use crate::state::Subject;
use crate::views::{PlanRecord, StepState};

/// After so many, the cause is unlikely to lie with one VM.
const MAX_FAILURES: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Change<'a> {
    Vm(&'a Move),
    Disk(&'a DiskMove),
    Quota(&'a model::QuotaChange),
}

/// What a step occupies while it runs.
#[derive(Clone, Copy, PartialEq)]
enum Place<'a> {
    Host(&'a HostName),
    Datastore(&'a str),
    /// They change one at a time, in their order.
    Quotas,
}

pub(super) struct Task<'a> {
    pub(super) number: u32,
    pub(super) change: Change<'a>,
    pub(super) vm: VmId,
    pub(super) state: StepState,
    /// It still runs as far as is known, and the plan no longer waits for it.
    pub(super) is_left_open: bool,
    /// It moves a VM for its storms, and so belongs in the quiet between them.
    pub(super) is_for_storms: bool,
    from: Option<Place<'a>>,
    to: Place<'a>,
    /// The host through which a disk is copied.
    via: Option<Place<'a>>,
}

pub(super) enum Turn {
    Now,
    /// With the cause, where that is not just other steps.
    Later(Option<String>),
    Never(String),
}

impl<'a> Task<'a> {
    pub(super) fn all(
        record: &'a PlanRecord,
        planned: &'a Snapshot,
        subjects: Vec<Subject>,
    ) -> Vec<Self> {
        let (plan, host) = (&record.plan, Place::Host);
        let last_host = |vm: &VmName| {
            let moved = plan.moves.iter().rfind(|step| step.vm == *vm).map(|step| &step.to);
            moved.or_else(|| planned.vms.iter().find(|known| known.name == *vm)?.host.as_ref())
        };
        let for_storms: HashSet<&VmName> =
            plan.storms.iter().flat_map(|storm| &storm.moved).collect();
        let changes = plan
            .moves
            .iter()
            .map(Change::Vm)
            .chain(plan.disk_moves.iter().map(Change::Disk))
            .chain(plan.quota_changes.iter().map(Change::Quota));
        let tasks = changes.zip(subjects).zip(&record.steps).zip(0..).map(
            |(((change, (vm, _)), step), number)| {
                let (from, to, via) = match change {
                    Change::Vm(step) => (step.from.as_ref().map(host), host(&step.to), None),
                    Change::Quota(_) => (Some(Place::Quotas), Place::Quotas, None),
                    Change::Disk(step) => {
                        let owner = planned
                            .disks
                            .iter()
                            .find(|disk| disk.name == step.disk)
                            .and_then(|disk| disk.vm.as_ref());
                        let from = step.from.as_ref().map(|name| Place::Datastore(name.as_str()));
                        (
                            from,
                            Place::Datastore(step.to.as_str()),
                            owner.and_then(last_host).map(host),
                        )
                    }
                };
                let is_for_storms =
                    matches!(change, Change::Vm(step) if for_storms.contains(&step.vm));
                let state = step.state;
                Self {
                    number,
                    change,
                    vm,
                    state,
                    is_left_open: false,
                    is_for_storms,
                    from,
                    to,
                    via,
                }
            },
        );
        tasks.collect()
    }

    pub(super) fn name(&self) -> String {
        match self.change {
            Change::Vm(step) => step.vm.to_string(),
            Change::Disk(step) => step.disk.to_string(),
            Change::Quota(change) => format!("{}'s quota", change.vm),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self.state, StepState::Waiting | StepState::Running) && !self.is_left_open
    }

    /// The host on which its VM is to be when it starts.
    pub(super) fn host(&self) -> Option<&'a HostName> {
        match self.via.or(self.from)? {
            Place::Host(host) => Some(host),
            _ => None,
        }
    }

    fn places(&self) -> impl Iterator<Item = Place<'a>> {
        [self.from, Some(self.to), self.via].into_iter().flatten()
    }
}

/// A step waits for each earlier one that is of its VM, or that leaves its target. Whether it needed that room is then
/// for the check before the step to find.
pub(super) fn turn(config: &Config, tasks: &[Task], task: &Task) -> Turn {
    let earlier = &tasks[..task.number as usize];
    let is_undone = |other: &&Task| matches!(other.state, StepState::Failed | StepState::Skipped);
    let is_needed = |other: &&Task| {
        other.vm == task.vm && (other.state == StepState::Failed || other.name() == task.name())
    };
    if let Some(other) = earlier.iter().find(|other| other.is_left_open && other.vm == task.vm) {
        return Turn::Never(format!(
            "how the move of {} before it ended is not known",
            other.name()
        ));
    }
    if let Some(other) = earlier.iter().filter(is_undone).find(is_needed) {
        return Turn::Never(format!("the move of {} before it was not made", other.name()));
    }
    if tasks.iter().filter(|other| other.state == StepState::Failed).count() >= MAX_FAILURES {
        return Turn::Never(format!("{MAX_FAILURES} other moves have failed"));
    }
    let windows = match task.change {
        Change::Vm(_) => &config.moves.vm_windows,
        Change::Disk(_) => &config.moves.disk_windows,
        Change::Quota(_) => &Vec::new(),
    };
    if !windows.is_empty()
        && !windows.iter().any(|window| window.contains(jiff::Zoned::now().datetime()))
    {
        return Turn::Later(Some(format!("its window, {}", list(windows, 3))));
    }
    let running =
        || tasks.iter().filter(|other| other.state == StepState::Running && other.is_open());
    let is_full = |place: Place| {
        running().filter(|other| other.places().any(|theirs| theirs == place)).count()
            >= config.moves.per_host as usize
    };
    let must_wait = running().count() >= config.moves.per_cluster as usize
        || task.places().any(is_full)
        || earlier
            .iter()
            .any(|other| other.is_open() && (other.vm == task.vm || other.from == Some(task.to)));
    if must_wait { Turn::Later(None) } else { Turn::Now }
}
