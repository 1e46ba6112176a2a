//! An operator reads plans, and approves, rejects or cancels one.

use std::sync::Arc;

use tokio::task::block_in_place;

use super::{Wiring, views};
use crate::api::{self, Error, SnapshotDocument};
use crate::db::{Plans, Transactions};
use crate::executor::{Disturbance, ExecutorHandle};
use crate::lifecycle::{self, PlanEvent};
use crate::records::{Actor, PlanRecord};

pub(super) struct Decisions {
    plans: Plans,
    transactions: Transactions,
    executor: Arc<ExecutorHandle>,
    disturbance: Arc<Disturbance>,
}

impl Decisions {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self {
            plans: wiring.database.plans(),
            transactions: wiring.database.transactions(),
            executor: wiring.executor.clone(),
            disturbance: wiring.disturbance.clone(),
        }
    }

    fn find(&self, id: i64) -> Result<PlanRecord, Error> {
        self.plans.get(id)?.ok_or(Error::NoSuchPlan(id))
    }

    pub(super) fn plan(&self, id: i64) -> Result<api::Plan, Error> {
        Ok(views::plan(self.find(id)?, &self.executor))
    }

    pub(super) fn snapshot(&self, id: i64) -> Result<SnapshotDocument, Error> {
        self.find(id)?;
        self.plans.snapshot(id)?.map(SnapshotDocument).ok_or(Error::SnapshotDamaged(id))
    }

    pub(super) fn history(&self, count: u32) -> Result<Vec<api::Plan>, Error> {
        let records = block_in_place(|| self.plans.latest(count))?;
        Ok(records.into_iter().map(|record| views::plan(record, &self.executor)).collect())
    }

    pub(super) fn summaries(&self, count: u32) -> Result<api::PlanSummaries, Error> {
        let records = block_in_place(|| self.plans.latest(count))?;
        Ok(api::PlanSummaries { plans: records.into_iter().map(views::plan_summary).collect() })
    }

    pub(super) fn approve(&self, id: i64, by: &Actor) -> Result<api::Plan, Error> {
        self.find(id)?;
        // A plan whose snapshot is damaged could not be carried out. Reading the snapshot ends such a plan.
        self.plans.snapshot(id)?;
        let record = self.decide(id, PlanEvent::Approved(by.clone()), by)?;
        self.disturbance.disturb_epoch();
        self.executor.wake();
        Ok(views::plan(record, &self.executor))
    }

    pub(super) fn reject(&self, id: i64, by: &Actor) -> Result<api::Plan, Error> {
        let record = self.decide(id, PlanEvent::Rejected(by.clone()), by)?;
        Ok(views::plan(record, &self.executor))
    }

    /// The steps that wait are skipped, and those that run are stopped where that is still safe.
    pub(super) fn cancel(&self, id: i64, by: &Actor) -> Result<api::Plan, Error> {
        let (is_applied, record) = self.apply(id, &PlanEvent::Cancelled(by.clone()))?;
        if !is_applied {
            return Err(Error::PlanNotRunning { id, state: record.state });
        }
        tracing::info!(plan = id, by = by.to_string(), "cancelled");
        self.executor.wake();
        Ok(views::plan(record, &self.executor))
    }

    fn decide(&self, id: i64, decision: PlanEvent, by: &Actor) -> Result<PlanRecord, Error> {
        let (is_applied, record) = self.apply(id, &decision)?;
        if !is_applied {
            let supersession = record.supersession().cloned();
            return Err(Error::PlanNotWaiting { id, state: record.state, supersession });
        }
        tracing::info!(plan = id, state = %record.state, by = by.to_string(), "decided");
        Ok(record)
    }

    /// Returns whether the plan's state allowed the event, and the plan as it is then.
    fn apply(&self, id: i64, event: &PlanEvent) -> Result<(bool, PlanRecord), Error> {
        // This repairs any damage outside the transaction, so that the repair stays even if the change fails.
        self.find(id)?;
        // The change is stored only if the plan can be read afterwards.
        let change = || Ok((apply_event(&self.plans, id, event)?, self.find(id)?));
        Ok(self.transactions.atomically(change)?)
    }
}

/// Call this within a transaction. Returns whether the plan's state allowed the event.
pub(super) fn apply_event(plans: &Plans, id: i64, event: &PlanEvent) -> anyhow::Result<bool> {
    match plans.get(id)?.and_then(|record| lifecycle::transition(&record, event)) {
        Some(transition) => plans.apply(id, &transition),
        None => Ok(false),
    }
}
