//! Offers a fresh plan for approval, in place of the open one if that must give way. In automatic mode it also
//! approves it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;

use super::amendment::{Amendment, DrainChange};
use crate::db::{Drains, HoldTable, Plans, SharingHistory, Transactions};
use crate::executor::{Disturbance, ExecutorHandle};
use crate::fleet::Fleet;
use crate::lifecycle::{self, FreshPlan, PlanEvent, Succession};
use crate::records::{Actor, EpochRecord, Holds, PlanRecord, PlanState, Subject};
use crate::service::Wiring;
use crate::service::decisions::apply_event;

/// Counts the drains and retries that have been stored.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::service) struct Generation(u64);

pub(super) struct Offer<'a> {
    /// It has the plan, and the snapshot that the plan was made from.
    pub(super) epoch: &'a EpochRecord,
    pub(super) subjects: Vec<Subject>,
    pub(super) generation: Generation,
    pub(super) amendment: &'a Amendment,
}

pub(super) struct Offers {
    is_automatic: bool,
    plan_expiry: Duration,
    hold_duration: Duration,
    fleet: Arc<Fleet>,
    executor: Arc<ExecutorHandle>,
    disturbance: Arc<Disturbance>,
    drains: Drains,
    history: SharingHistory,
    holds: HoldTable,
    plans: Plans,
    transactions: Transactions,
    generation: AtomicU64,
    /// Held while a plan is offered, so that only one is ever open.
    offering: Mutex<()>,
}

impl Offers {
    pub(super) fn new(wiring: &Wiring) -> Self {
        let database = wiring.database;
        Self {
            is_automatic: wiring.config.automatic,
            plan_expiry: wiring.config.plan_expiry(),
            hold_duration: wiring.config.moves.hold_duration(),
            fleet: wiring.fleet.clone(),
            executor: wiring.executor.clone(),
            disturbance: wiring.disturbance.clone(),
            drains: database.drains(),
            history: database.sharing_history(),
            holds: database.holds(),
            plans: database.plans(),
            transactions: database.transactions(),
            generation: AtomicU64::new(0),
            offering: Mutex::default(),
        }
    }

    pub(super) fn generation(&self) -> Generation {
        Generation(self.generation.load(SeqCst))
    }

    /// The holds as they will be once the amendment is stored.
    pub(super) fn holds(&self, amendment: &Amendment) -> Result<Holds> {
        Ok(self.holds.in_force(self.hold_duration)?.without(&amendment.lifted))
    }

    /// Stores the amendment in any case, and returns the plan that is open afterwards.
    pub(super) fn offer(&self, offer: Offer) -> Result<Option<PlanRecord>> {
        let _offering = self.offering.lock();
        // While this plan was being made, an operator may have turned one of its moves down.
        let holds = self.holds(offer.amendment)?;
        let held = holds.subjects();
        let is_held = offer.subjects.iter().any(|subject| held.contains(subject));
        // Or they may have drained a host, whose plan this one would then take for unwanted.
        let is_outdated = offer.generation != self.generation();
        if is_held || is_outdated {
            return self.commit(offer.amendment, || self.plans.open());
        }
        let succession = self.succession(&offer)?;
        let (offered, approved, open) = self.commit(offer.amendment, || {
            let offered = self.store(&offer, succession.as_ref())?;
            let approved = self.approve_automatically(&holds)?;
            Ok((offered, approved, self.plans.open()?))
        })?;
        if let Some((_, Succession::Replace(PlanEvent::Preempted))) = succession {
            self.executor.wake();
        }
        if let Some(id) = offered {
            tracing::info!(plan = id, "a plan waits for approval");
        }
        if let Some(id) = approved {
            let by = Actor::AutomaticMode.to_string();
            tracing::info!(plan = id, state = %PlanState::Running, by, "decided");
            self.disturbance.disturb_epoch();
            self.executor.wake();
        }
        Ok(open)
    }

    /// The open plan's id and what is to become of it, if there is one. This may take long, so it needs no transaction.
    fn succession(&self, offer: &Offer) -> Result<Option<(i64, Succession)>> {
        let Some(open) = self.plans.open()? else { return Ok(None) };
        let fresh = FreshPlan {
            plan: &offer.epoch.plan,
            snapshot: &offer.epoch.snapshot,
            is_for_drain: offer.amendment.drain.is_some(),
        };
        let is_blocked = self.executor.is_blocked(&open);
        Ok(Some((open.id, lifecycle::succession(&open, is_blocked, &fresh))))
    }

    /// Returns the fresh plan's id, if it is offered.
    fn store(&self, offer: &Offer, succession: Option<&(i64, Succession)>) -> Result<Option<i64>> {
        let is_way_clear = match succession {
            None => true,
            Some((_, Succession::Keep)) => false,
            Some((open, Succession::Replace(event))) => apply_event(&self.plans, *open, event)?,
        };
        if !is_way_clear || offer.subjects.is_empty() {
            return Ok(None);
        }
        self.plans.offer(offer.epoch, &offer.subjects, self.plan_expiry).map(Some)
    }

    /// Returns the id of the plan that it has approved.
    fn approve_automatically(&self, holds: &Holds) -> Result<Option<i64>> {
        if self.is_automatic
            && let Some(open) = self.plans.open()?
            && !lifecycle::needs_operator(&open.plan, holds)
            && apply_event(&self.plans, open.id, &PlanEvent::Approved(Actor::AutomaticMode))?
        {
            return Ok(Some(open.id));
        }
        Ok(None)
    }

    /// Stores the amendment and the other changes in one transaction. Memory follows only if that succeeds.
    fn commit<T>(
        &self,
        amendment: &Amendment,
        other_changes: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let mut history = self.history.lock();
        let amended_history = amendment.amend_history(&history);
        let result = self.transactions.atomically(|| {
            match &amendment.drain {
                Some(DrainChange::Host { name, drained }) => {
                    self.drains.set_host(name, *drained)?
                }
                Some(DrainChange::Datastore { key, drained }) => {
                    self.drains.set_datastore(key, *drained)?;
                }
                None => {}
            }
            self.holds.lift(&amendment.lifted)?;
            if let Some(amended) = &amended_history {
                self.history.save(amended)?;
            }
            other_changes()
        })?;
        if let Some(amended) = amended_history {
            *history = amended;
        }
        if let Some(DrainChange::Host { name, drained }) = &amendment.drain {
            self.fleet.set_drained(name, *drained);
        }
        if amendment.changes_anything() {
            self.generation.fetch_add(1, SeqCst);
        }
        Ok(result)
    }
}
