//! What all kinds of step have in common while they run.

use std::time::Duration;

use anyhow::Result;
use model::inventory::{Availability, Progress};
use model::{HostName, Sentence};
use tokio::time::Instant;

use super::Executor;
use super::signals::StepActivity;
use crate::fleet::Fleet;
use crate::reasons::{StepDetail, WaitCause};
use crate::records::{OrphanedImage, StepId, StepState};

/// How long a plan waits for a step whose hosts say nothing. The step is then [followed without it](super::unsettled).
const SILENCE_TIMEOUT: Duration = Duration::from_secs(600);
const SILENCE_TIMEOUT_ONCE_CANCELLED: Duration = Duration::from_secs(15);

pub(super) struct StepOutcome {
    pub(super) state: StepState,
    pub(super) detail: Option<StepDetail>,
    pub(super) orphan: Option<OrphanedImage>,
}

impl StepOutcome {
    pub(super) fn done(remark: Option<StepDetail>) -> Self {
        Self { state: StepState::Done, detail: remark, orphan: None }
    }

    pub(super) fn skipped(cause: StepDetail) -> Self {
        Self { state: StepState::Skipped, detail: Some(cause), orphan: None }
    }

    pub(super) fn failed(cause: StepDetail) -> Self {
        Self { state: StepState::Failed, detail: Some(cause), orphan: None }
    }
}

pub(super) enum StepEnd {
    Ended(Box<StepOutcome>),
    /// Nothing was started, because something else occupies the VM.
    Postponed(Availability),
    /// Its hosts have been silent for so long that the plan goes on without it.
    LeftOpen,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StepStart {
    New,
    /// An earlier run of the manager has begun the step.
    Resumed,
    /// The step was left open, and its plan has ended.
    Unsettled,
}

#[derive(Clone, Copy)]
pub(super) struct StepContext<'a> {
    pub(super) executor: &'a Executor,
    pub(super) id: StepId,
    pub(super) start: StepStart,
}

impl<'a> StepContext<'a> {
    pub(super) fn fleet(&self) -> &'a Fleet {
        &self.executor.fleet
    }

    pub(super) fn show(&self, activity: StepActivity) {
        self.executor.handle.activities.lock().insert(self.id, activity);
    }

    pub(super) fn show_progress(&self, progress: Progress) {
        self.show(StepActivity { progress: Some(progress), ..StepActivity::default() });
    }

    pub(super) fn show_waiting(&self, waits_for: Option<WaitCause>) {
        self.show(StepActivity { waits_for, ..StepActivity::default() });
    }

    pub(super) fn clear_activity(&self) {
        self.executor.handle.activities.lock().remove(&self.id);
    }

    pub(super) fn cancelled_by(&self) -> Result<Option<String>> {
        self.executor.journal.cancelled_by(self.id.plan)
    }

    /// A host that has been revoked will never show how the step ended.
    pub(super) fn revoked_host(&self, hosts: &[&HostName]) -> Option<StepDetail> {
        let joined = self.fleet().host_names();
        let revoked = hosts.iter().find(|host| !joined.contains(host))?;
        Some(StepDetail::HostRevoked((*revoked).clone()))
    }

    /// Whether the plan should stop waiting for this step, of which nothing has been learnt since `heard_at`.
    pub(super) fn is_silent_too_long(&self, heard_at: Instant) -> Result<bool> {
        let is_cancelled = self.cancelled_by()?.is_some();
        let timeout = if is_cancelled { SILENCE_TIMEOUT_ONCE_CANCELLED } else { SILENCE_TIMEOUT };
        Ok(self.start != StepStart::Unsettled && heard_at.elapsed() > timeout)
    }

    pub(super) fn end(&self, StepOutcome { state, detail, orphan }: StepOutcome) -> Result<()> {
        let detail = detail.as_ref().map(Sentence::of);
        self.executor.journal.end_step(self.id, state, detail.as_ref(), orphan.as_ref())?;
        self.clear_activity();
        let detail = detail.map(|detail| detail.text);
        tracing::info!(plan = self.id.plan, step = self.id.ordinal(), %state, detail, "a step has ended");
        Ok(())
    }
}
