//! One step of a plan: which it is, what it does, and which steps it waits for.

use std::collections::HashMap;

use jiff::Timestamp;
use model::{
    CacheChange, Code, DatastoreName, DiskMove, HostName, Move, Plan, QuotaChange, Sentence, VmId,
};
use protocol::peer::OrderId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct StepId {
    pub(crate) plan: i64,
    /// Counts from 0. People are shown the [`ordinal`](Self::ordinal).
    pub(crate) number: u32,
}

impl StepId {
    pub(crate) fn ordinal(self) -> u32 {
        self.number + 1
    }
}

impl From<StepId> for OrderId {
    fn from(id: StepId) -> Self {
        Self { plan: id.plan, step: id.number }
    }
}

model::keywords! {
    pub(crate) enum StepState as "state" {
        Waiting = "waiting",
        Running = "running",
        Done = "done",
        Skipped = "skipped",
        Failed = "failed",
    }
}

/// What a step changes. It goes by the VM's UUID, because a name can pass to another VM.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Subject {
    Vm(VmId),
    Disk { vm: VmId, target: String },
    Quota(VmId),
    Cache(VmId),
}

impl Subject {
    /// Stands in for the VM of a step whose row was damaged.
    pub(crate) fn unknown_vm() -> VmId {
        0.into()
    }

    pub(crate) fn vm(&self) -> VmId {
        match self {
            Self::Vm(vm) | Self::Disk { vm, .. } | Self::Quota(vm) | Self::Cache(vm) => *vm,
        }
    }

    pub(crate) fn is_known(&self) -> bool {
        self.vm() != Self::unknown_vm()
    }
}

/// What a step does.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub(crate) enum Action {
    Migrate(Move),
    MoveDisk(DiskMove),
    SetQuota(QuotaChange),
    ChangeCache(CacheChange),
}

/// Where a step can free room that a later step needs.
#[derive(PartialEq, Eq, Hash)]
enum Site<'a> {
    Host(&'a HostName),
    Datastore(&'a DatastoreName),
}

impl Action {
    /// The plan's actions, in the order that gives the steps their numbers.
    pub(crate) fn all_of(plan: &Plan) -> impl Iterator<Item = Self> {
        let migrations = plan.moves.iter().cloned().map(Self::Migrate);
        let disk_moves = plan.disk_moves.iter().cloned().map(Self::MoveDisk);
        let quota_changes = plan.quota_changes.iter().cloned().map(Self::SetQuota);
        let cache_changes = plan.cache_changes.iter().cloned().map(Self::ChangeCache);
        migrations.chain(disk_moves).chain(quota_changes).chain(cache_changes)
    }

    /// Why the planner chose it.
    pub(crate) fn reason(&self) -> &str {
        match self {
            Self::Migrate(planned) => &planned.reason,
            Self::MoveDisk(planned) => &planned.reason,
            Self::SetQuota(change) => &change.reason,
            Self::ChangeCache(change) => &change.reason,
        }
    }

    /// The code of its reason.
    pub(crate) fn code(&self) -> &Code {
        match self {
            Self::Migrate(planned) => &planned.code,
            Self::MoveDisk(planned) => &planned.code,
            Self::SetQuota(change) => &change.code,
            Self::ChangeCache(change) => &change.code,
        }
    }

    /// Whether both change the same VM, disk or quota.
    pub(crate) fn has_same_subject(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Migrate(one), Self::Migrate(other)) => one.vm == other.vm,
            (Self::MoveDisk(one), Self::MoveDisk(other)) => one.disk == other.disk,
            (Self::SetQuota(one), Self::SetQuota(other)) => one.vm == other.vm,
            _ => false,
        }
    }

    fn source(&self) -> Option<Site<'_>> {
        match self {
            Self::Migrate(planned) => planned.from.as_ref().map(Site::Host),
            Self::MoveDisk(planned) => planned.from.as_ref().map(Site::Datastore),
            Self::SetQuota(_) | Self::ChangeCache(_) => None,
        }
    }

    fn target(&self) -> Option<Site<'_>> {
        match self {
            Self::Migrate(planned) => Some(Site::Host(&planned.to)),
            Self::MoveDisk(planned) => Some(Site::Datastore(&planned.to)),
            Self::SetQuota(_) | Self::ChangeCache(_) => None,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct StepRecord {
    pub(crate) id: StepId,
    pub(crate) subject: Subject,
    /// `None` if the record of the plan was damaged. Such a plan starts no step.
    pub(crate) action: Option<Action>,
    /// The numbers of the earlier steps that must end before this one starts.
    pub(crate) after: Vec<u32>,
    pub(crate) state: StepState,
    /// Why the step was skipped or failed, or why its plan was superseded.
    pub(crate) detail: Option<Sentence>,
    pub(crate) started_at: Option<Timestamp>,
    pub(crate) ended_at: Option<Timestamp>,
}

impl StepRecord {
    /// Gives the steps of a plan their actions, and works out which steps each one waits for.
    pub(crate) fn link(steps: &mut [Self], plan: &Plan) {
        let mut actions: HashMap<u32, Action> = (0..).zip(Action::all_of(plan)).collect();
        for step in steps.iter_mut() {
            step.action = actions.remove(&step.id.number);
        }
        let dependencies = dependencies(steps);
        for (step, after) in steps.iter_mut().zip(dependencies) {
            step.after = after;
        }
    }
}

/// A step waits for each earlier step of its VM, and for each one that leaves its target. Whether it needed that room
/// is found by the check before the step. Quotas change one at a time.
fn dependencies(steps: &[StepRecord]) -> Vec<Vec<u32>> {
    let mut of_vm: HashMap<VmId, Vec<u32>> = HashMap::new();
    let mut leaving: HashMap<Site, Vec<u32>> = HashMap::new();
    let mut last_quota_change = None;
    let mut all = Vec::new();
    for step in steps {
        let number = step.id.number;
        let same_vm = of_vm.entry(step.subject.vm()).or_default();
        let mut after = same_vm.clone();
        same_vm.push(number);
        if let Some(action) = &step.action {
            let making_room = action.target().and_then(|target| leaving.get(&target));
            after.extend(making_room.into_iter().flatten());
            if let Some(source) = action.source() {
                leaving.entry(source).or_default().push(number);
            }
            if matches!(action, Action::SetQuota(_)) {
                after.extend(last_quota_change);
                last_quota_change = Some(number);
            }
        }
        after.sort_unstable();
        after.dedup();
        all.push(after);
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::PlanRecord;
    use crate::records::examples::{migration, quota_change};

    fn after(record: &PlanRecord) -> Vec<&[u32]> {
        record.steps.iter().map(|step| &step.after[..]).collect()
    }

    #[test]
    fn a_step_waits_for_those_of_its_vm_and_those_that_leave_its_target() {
        let moves = [("a", "h1", "h3"), ("b", "h2", "h1"), ("a", "h3", "h2"), ("c", "h4", "h5")];
        let moves = moves.map(|(vm, from, to)| migration(vm, from, to)).into();
        let record = PlanRecord::pending(Plan { moves, ..Plan::default() });
        assert_eq!(after(&record), [&[][..], &[0], &[0, 1], &[]]);
    }

    #[test]
    fn quotas_change_one_at_a_time() {
        let quota_changes = ["a", "b", "c"].map(quota_change).into();
        let record = PlanRecord::pending(Plan { quota_changes, ..Plan::default() });
        assert_eq!(after(&record), [&[][..], &[0], &[1]]);
    }

    #[test]
    fn a_missing_step_shifts_no_action() {
        let moves = vec![migration("a", "h1", "h2"), migration("b", "h1", "h2")];
        let mut record = PlanRecord::pending(Plan { moves, ..Plan::default() });
        record.steps.remove(0);
        StepRecord::link(&mut record.steps, &record.plan);
        assert_eq!(record.steps[0].action, Some(Action::Migrate(migration("b", "h1", "h2"))));
    }
}
