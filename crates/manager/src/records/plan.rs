//! A plan that was offered for approval, and what came of it.

use jiff::Timestamp;
use model::{Bytes, DatastoreName, MeasuredStorm, Plan, Sentence, Service};
use serde::{Deserialize, Serialize};

use super::step::{Action, StepRecord, StepState};
use super::storage::DatastoreKey;

model::keywords! {
    pub(crate) enum PlanState as "state" {
        Pending = "pending",
        Running = "running",
        Done = "done",
        /// Some steps were skipped, and none failed.
        Incomplete = "incomplete",
        Failed = "failed",
        /// An operator stopped it, and no step failed.
        Cancelled = "cancelled",
        Rejected = "rejected",
        Expired = "expired",
        Superseded = "superseded",
    }
}

#[derive(Debug, Clone)]
pub(crate) struct PlanRecord {
    pub(crate) id: i64,
    pub(crate) epoch: u64,
    pub(crate) state: PlanState,
    pub(crate) made_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    pub(crate) decided_by: Option<String>,
    pub(crate) cancelled_by: Option<String>,
    pub(crate) plan: Plan,
    pub(crate) steps: Vec<StepRecord>,
    pub(crate) epoch_saving: Option<EpochSaving>,
    pub(crate) storm_saving: Option<MeasuredStorm>,
    pub(crate) datastore_outcomes: Vec<DatastoreOutcome>,
    pub(crate) quota_outcome: Option<QuotaOutcome>,
}

impl PlanRecord {
    pub(crate) fn steps_in(&self, state: StepState) -> impl Iterator<Item = &StepRecord> {
        self.steps.iter().filter(move |step| step.state == state)
    }

    pub(crate) fn has_step(&self, state: StepState) -> bool {
        self.steps_in(state).next().is_some()
    }

    pub(crate) fn has_moved_vms(&self) -> bool {
        self.steps_in(StepState::Done).any(|step| matches!(step.action, Some(Action::Migrate(_))))
    }

    /// Why the plan was superseded, if it was. Release 0.1.0 kept no reason.
    pub(crate) fn supersession(&self) -> Option<&Sentence> {
        self.steps.last()?.detail.as_ref().filter(|_| self.state == PlanState::Superseded)
    }

    /// When the last of its steps ended.
    pub(crate) fn ended_at(&self) -> Option<Timestamp> {
        self.steps.iter().filter_map(|step| step.ended_at).max()
    }
}

/// A change to a plan's record. `lifecycle` decides it, and `db` stores it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Transition {
    pub(crate) from: PlanState,
    pub(crate) to: PlanState,
    pub(crate) decided_by: Option<String>,
    pub(crate) cancelled_by: Option<String>,
    pub(crate) steps: StepEffect,
}

impl Transition {
    /// Changes only the state.
    pub(crate) fn new(from: PlanState, to: PlanState) -> Self {
        Self { from, to, decided_by: None, cancelled_by: None, steps: StepEffect::None }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum StepEffect {
    None,
    /// The steps that have not been made are kept out of new plans for a while.
    Hold,
    /// Every step gets this detail.
    Explain(Sentence),
    /// The steps that wait are skipped, with this detail.
    Skip(Sentence),
}

/// What the hosts' caches fetched in the plan's own epoch, and in the second epoch after it had run.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct EpochSaving {
    pub(crate) before_bytes: Bytes,
    pub(crate) after_bytes: Bytes,
}

/// How a datastore performed over ten intervals before the plan's first copy, and over ten after its last.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct DatastoreOutcome {
    pub(crate) name: DatastoreName,
    pub(crate) key: DatastoreKey,
    pub(crate) before: Service,
    pub(crate) after: Option<Service>,
}

/// How the trial of a plan's quotas ended.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct QuotaOutcome {
    pub(crate) ended_at: Timestamp,
    /// The weighted mean, before and after. `None` if no VM was busy at both times.
    pub(crate) latency_ms: Option<[f64; 2]>,
    pub(crate) undone: bool,
}
