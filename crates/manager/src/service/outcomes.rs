//! Measures what plans have brought, and undoes quotas that did harm. `lifecycle` has the rules.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use model::history::EndedStorm;
use model::{Snapshot, VmId};

use super::Wiring;
use super::observer::Observer;
use crate::assemble::{self, ClusterView, MIN_INTERVALS};
use crate::db::{Journal, Plans, Quotas, StoredClock};
use crate::executor::Disturbance;
use crate::lifecycle;
use crate::records::{DatastoreOutcome, PlanRecord, QuotaGrant, StepJob, StepState};

pub(super) struct Outcomes {
    /// How long new quotas are in force before an epoch is measured against them, that epoch included.
    trial_duration: Duration,
    io_interval: Duration,
    observer: Arc<Observer>,
    disturbance: Arc<Disturbance>,
    clock: StoredClock,
    journal: Journal,
    plans: Plans,
    quotas: Quotas,
}

impl Outcomes {
    pub(super) fn new(wiring: &Wiring) -> Self {
        let Wiring { config, database, .. } = wiring;
        Self {
            trial_duration: config.quotas.trial_duration() + config.epoch(),
            io_interval: config.storage.sample_interval(),
            observer: wiring.observer.clone(),
            disturbance: wiring.disturbance.clone(),
            clock: database.clock(),
            journal: database.journal(),
            plans: database.plans(),
            quotas: database.quotas(),
        }
    }

    /// Call this for every epoch that is planned.
    pub(super) fn measure_epoch(&self, now: &Snapshot) -> Result<()> {
        if let Some(last) = self.plans.last_run()?
            && lifecycle::awaits_epoch_saving(&last)
            && !lifecycle::has_burst(now)
            && lifecycle::is_saving_due(self.plans.count_epoch_since(last.id)?)
            && let Some(before) = self.plans.snapshot(last.id)?
            && let Some(saving) = lifecycle::epoch_saving(&last.plan, &before, now)
        {
            self.plans.save_epoch_saving(last.id, saving)?;
        }
        Ok(())
    }

    pub(super) fn measure_storm(&self, storm: &EndedStorm) -> Result<()> {
        let began_at = self.clock.now().checked_sub(storm.age)?;
        if let Some(last) = self.plans.last_that_moved_vms()?
            && let Some(saving) = lifecycle::storm_saving(&last, storm, began_at)
        {
            self.plans.save_storm_saving(last.id, saving)?;
        }
        Ok(())
    }

    /// Notes what the plan's datastores serve now. Only the first call for a plan counts.
    pub(super) fn measure_datastores_before(&self, plan: i64, view: &ClusterView) -> Result<()> {
        let record = self.plans.get(plan)?.filter(|record| record.datastore_outcomes.is_empty());
        let Some(record) = record else { return Ok(()) };
        let mut outcomes = Vec::new();
        for (datastore, details) in view.datastores() {
            if record.plan.datastores.iter().any(|change| change.name == datastore.name) {
                outcomes.push(DatastoreOutcome {
                    name: datastore.name.clone(),
                    key: details.key.clone(),
                    before: self.observer.io().service(&details.key),
                    after: None,
                });
            }
        }
        self.plans.save_datastore_outcomes(plan, &outcomes)
    }

    /// Measures the last plan's datastores again, once enough intervals have passed since its last step.
    pub(super) fn measure_datastores_after(&self) -> Result<()> {
        let Some(mut last) = self.plans.last_run()? else { return Ok(()) };
        let settling_time = self.io_interval * (MIN_INTERVALS as u32 + 1);
        let has_settled = last.ended_at().is_some_and(|end| self.clock.age(end) >= settling_time);
        let is_measured = last.datastore_outcomes.iter().all(|outcome| outcome.after.is_some());
        if !has_settled || is_measured || self.disturbance.is_moving() {
            return Ok(());
        }
        for outcome in &mut last.datastore_outcomes {
            outcome.after = Some(self.observer.io().service(&outcome.key));
        }
        self.plans.save_datastore_outcomes(last.id, &last.datastore_outcomes)
    }

    /// Call this for an epoch whose reads are in the view. If quotas are undone, the view gets the earlier ones.
    pub(super) fn review_quota_trial(&self, view: &mut ClusterView) -> Result<()> {
        let now = self.clock.now();
        let is_over =
            |record: &PlanRecord| lifecycle::is_trial_over(record, self.trial_duration, now);
        let Some(record) = self.plans.last_that_changed_quotas()?.filter(is_over) else {
            return Ok(());
        };
        let before = self.plans.snapshot(record.id)?;
        let vms = view.vms().map(|(vm, domain)| (domain.id, vm));
        let (outcome, trials) = lifecycle::judge_trial(&record.plan, before.as_ref(), vms, now);
        let restored = if outcome.undone { self.grants_before(&record)? } else { Vec::new() };
        self.quotas.end_trial(record.id, outcome, &trials, &restored)?;
        tracing::info!(plan = record.id, latency_ms = ?outcome.latency_ms, undone = outcome.undone, "its quotas have been measured");
        assemble::add_grants(view, &self.quotas.grants()?);
        Ok(())
    }

    fn grants_before(&self, record: &PlanRecord) -> Result<Vec<(VmId, Option<QuotaGrant>)>> {
        let mut grants = Vec::new();
        for step in record.steps_in(StepState::Done) {
            if let Some(StepJob::Quota(job)) = self.journal.job(step.id)? {
                grants.push((job.vm, job.from));
            }
        }
        Ok(grants)
    }
}
