//! Plans and their steps.

use jiff::Timestamp;
use model::inventory::Progress;
use model::{Bytes, Code, DatastoreName, MeasuredStorm, Service};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::records::{Action, PlanState, StepState};

/// A plan that was offered for approval, and what came of it.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Plan {
    pub(crate) id: i64,
    pub(crate) epoch: u64,
    pub(crate) state: PlanState,
    pub(crate) made_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    pub(crate) decided_by: Option<String>,
    pub(crate) cancelled_by: Option<String>,
    #[serde(flatten)]
    pub(crate) planned: model::Plan,
    /// One for each move, then each disk move, then each change of quota.
    pub(crate) steps: Vec<Step>,
    pub(crate) measured: Option<MeasuredEpoch>,
    #[serde(default)]
    pub(crate) measured_storm: Option<MeasuredStorm>,
    pub(crate) measured_datastores: Vec<MeasuredDatastore>,
    pub(crate) measured_quotas: Option<MeasuredQuotas>,
}

impl Plan {
    pub(crate) fn steps_in(&self, state: StepState) -> impl Iterator<Item = &Step> {
        self.steps.iter().filter(move |step| step.state == state)
    }

    pub(crate) fn steps_done(&self) -> usize {
        self.steps_in(StepState::Done).count()
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Step {
    /// It counts from 1 within its plan, as in what the commands print.
    pub(crate) number: u32,
    /// What the step does. It is null only if the plan's record was damaged.
    pub(crate) action: Option<Action>,
    /// The numbers of the steps that must end before this one starts.
    pub(crate) after: Vec<u32>,
    pub(crate) state: StepState,
    /// Why it was skipped or failed, or why its plan was superseded.
    pub(crate) detail: Option<String>,
    pub(crate) detail_code: Option<Code>,
    pub(crate) started_at: Option<Timestamp>,
    pub(crate) ended_at: Option<Timestamp>,
    pub(crate) progress: Option<Progress>,
    /// What it waits for, where that is something else than other steps.
    pub(crate) waits_for: Option<String>,
    pub(crate) waits_for_code: Option<Code>,
    /// Only for a migration that will not end before then at its present rate.
    pub(crate) times_out_in_seconds: Option<u64>,
}

/// What the caches fetched in the plan's own epoch, and in the second one after it had run.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Measured")]
pub(crate) struct MeasuredEpoch {
    pub(crate) before_bytes: Bytes,
    pub(crate) after_bytes: Bytes,
}

/// What a datastore served over ten intervals before the plan's first copy, and over ten after its last.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct MeasuredDatastore {
    pub(crate) name: DatastoreName,
    /// It identifies the datastore even if that is renamed.
    pub(crate) key: String,
    pub(crate) before: Service,
    pub(crate) after: Option<Service>,
}

/// How the trial of a plan's quotas ended.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, JsonSchema)]
pub(crate) struct MeasuredQuotas {
    pub(crate) ended_at: Timestamp,
    /// The weighted mean of the reads, before and after. It is null if no VM was busy at both times.
    pub(crate) latency_ms: Option<[f64; 2]>,
    pub(crate) undone: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
pub(crate) enum Proposal {
    Open(Box<Plan>),
    NothingToApprove(Box<SettledEpoch>),
}

impl Proposal {
    /// The open plan, if it has been approved.
    pub(crate) fn approved(&self) -> Option<&Plan> {
        match self {
            Self::Open(plan) if plan.state == PlanState::Running => Some(plan),
            _ => None,
        }
    }
}

/// An epoch with nothing to approve.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct SettledEpoch {
    /// Always null.
    pub(crate) id: (),
    pub(crate) epoch: u64,
    #[serde(flatten)]
    pub(crate) planned: model::Plan,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Plans")]
pub(crate) struct PlanSummaries {
    /// Newest first.
    pub(crate) plans: Vec<PlanSummary>,
}

/// A plan without its steps, of which there may be thousands.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct PlanSummary {
    pub(crate) id: i64,
    pub(crate) state: PlanState,
    pub(crate) made_at: Timestamp,
    pub(crate) decided_by: Option<String>,
    pub(crate) step_count: usize,
    pub(crate) steps_done: usize,
    pub(crate) fetched_bytes_per_epoch: Bytes,
    pub(crate) saved_bytes_per_epoch: Bytes,
    pub(crate) moved_bytes: Bytes,
    pub(crate) measured: Option<MeasuredEpoch>,
    pub(crate) measured_storm: Option<MeasuredStorm>,
    /// Of the storm on which it saves most.
    pub(crate) storm_saving: Option<StormSaving>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct StormSaving {
    pub(crate) saved_bytes: Bytes,
    /// What each later storm still fetches.
    pub(crate) later_bytes: Bytes,
}

model::keywords! {
    pub(crate) enum EventKind as "event" {
        PlanWaiting = "plan_waiting",
        PlanFailed = "plan_failed",
    }
}

/// What the webhook is sent.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Event")]
pub(crate) struct WebhookEvent {
    pub(crate) version: u32,
    pub(crate) event: EventKind,
    /// One line for a chat, with no name that a user chose.
    pub(crate) text: String,
    pub(crate) plan: Plan,
}
