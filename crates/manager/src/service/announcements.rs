//! The plans that the webhook has yet to tell of. That is kept in the database, so a restart loses no event.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;

use super::{Wiring, views};
use crate::api;
use crate::db::Plans;
use crate::executor::ExecutorHandle;

pub(crate) struct Announcements {
    plans: Plans,
    executor: Arc<ExecutorHandle>,
    is_failing: AtomicBool,
}

impl Announcements {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self {
            plans: wiring.database.plans(),
            executor: wiring.executor.clone(),
            is_failing: AtomicBool::new(false),
        }
    }

    /// The oldest plan that has come to wait, or has failed, and has not been announced.
    pub(crate) fn next(&self) -> Result<Option<api::Plan>> {
        Ok(self.plans.next_unannounced()?.map(|record| views::plan(record, &self.executor)))
    }

    /// Whether the plan is still in that state.
    pub(crate) fn is_current(&self, plan: &api::Plan) -> Result<bool> {
        Ok(self.plans.get(plan.id)?.is_some_and(|now| now.state == plan.state))
    }

    pub(crate) fn mark_announced(&self, plan: &api::Plan) -> Result<()> {
        self.plans.mark_announced(plan.id, plan.state)
    }

    pub(crate) fn set_failing(&self, is_failing: bool) {
        self.is_failing.store(is_failing, Relaxed);
    }

    /// Whether the last call of the webhook failed.
    pub(super) fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }
}
