//! How the executor and the rest of the manager tell each other of what is not in the journal.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use model::inventory::Progress;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::reasons::WaitCause;
use crate::records::{PlanRecord, PlanState, StepId, StepRecord, StepState};

/// What an open step is doing.
#[derive(Clone, Default)]
pub(crate) struct StepActivity {
    pub(crate) progress: Option<Progress>,
    pub(crate) waits_for: Option<WaitCause>,
    /// This is set only for a migration that will not end before its time-out at its present rate.
    pub(crate) times_out_in: Option<Duration>,
}

/// Wakes the executor, and shows what its steps are doing.
#[derive(Default)]
pub(crate) struct ExecutorHandle {
    pub(super) plan_changed: Notify,
    pub(super) step_left_open: Notify,
    pub(super) activities: Mutex<HashMap<StepId, StepActivity>>,
}

impl ExecutorHandle {
    /// Call this when a plan has been approved, cancelled or replaced.
    pub(crate) fn wake(&self) {
        self.plan_changed.notify_one();
    }

    /// A repair of the database may have ended a plan, or left a step to be settled.
    pub(crate) fn reread_journal(&self) {
        self.plan_changed.notify_one();
        self.step_left_open.notify_one();
    }

    /// A step that is not open has none.
    pub(crate) fn activity(&self, plan: &PlanRecord, step: &StepRecord) -> StepActivity {
        let is_open = step.state == StepState::Running
            || step.state == StepState::Waiting && plan.state == PlanState::Running;
        let activity = is_open.then(|| self.activities.lock().get(&step.id).cloned());
        activity.flatten().unwrap_or_default()
    }

    /// Whether no step of the plan runs, and one waits for something outside the plan, such as a window.
    pub(crate) fn is_blocked(&self, plan: &PlanRecord) -> bool {
        !plan.has_step(StepState::Running)
            && plan.steps.iter().any(|step| self.activity(plan, step).waits_for.is_some())
    }
}

/// Tells whether moves have disturbed the open epoch. Its reads then say little about any placement.
#[derive(Default)]
pub(crate) struct Disturbance {
    is_moving: AtomicBool,
    is_epoch_disturbed: AtomicBool,
    ended: Notify,
}

impl Disturbance {
    /// Whether a step runs. A running plan may also be waiting for its window.
    pub(crate) fn is_moving(&self) -> bool {
        self.is_moving.load(SeqCst)
    }

    pub(super) fn set_moving(&self, is_moving: bool) {
        self.is_moving.store(is_moving, SeqCst);
    }

    pub(crate) fn is_epoch_disturbed(&self) -> bool {
        self.is_epoch_disturbed.load(SeqCst)
    }

    pub(crate) fn disturb_epoch(&self) {
        self.is_epoch_disturbed.store(true, SeqCst);
    }

    /// Discards the open epoch, and asks for a fresh one at once.
    pub(crate) fn restart_epoch(&self) {
        self.disturb_epoch();
        self.ended.notify_one();
    }

    /// Returns whether the epoch that this closes was disturbed.
    pub(crate) fn start_epoch(&self) -> bool {
        let is_moving = self.is_moving();
        self.is_epoch_disturbed.swap(is_moving, SeqCst) || is_moving
    }

    pub(super) fn note_end_of_plan(&self) {
        self.set_moving(false);
        self.ended.notify_one();
    }

    /// Returns once the open epoch is disturbed and the cause is over, so that a fresh one can start.
    pub(crate) async fn wait_for_end(&self) {
        loop {
            self.ended.notified().await;
            if self.is_epoch_disturbed() {
                return;
            }
        }
    }
}
