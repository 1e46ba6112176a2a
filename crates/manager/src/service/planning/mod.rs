//! Makes plans: after each measured epoch, and at once for a drain or a retry.

mod amendment;
mod offers;

use std::sync::Arc;

use anyhow::Result;
use model::{Plan, Sentence, Snapshot};

use self::amendment::Amendment;
pub(super) use self::offers::Generation;
use self::offers::{Offer, Offers};
use super::cache_surveys::CacheSurveys;
use super::observer::Observer;
use super::outcomes::Outcomes;
use super::{Wiring, views};
use crate::api::{self, Error, Proposal};
use crate::assemble::{self, ClusterView, Restrictions};
use crate::config::Config;
use crate::db::{Drains, Epochs, Plans, Quotas, SharingHistory, StoredClock};
use crate::executor::{Disturbance, ExecutorHandle};
use crate::fleet::Fleet;
use crate::lifecycle;
use crate::reasons::PlanNote;
use crate::records::{Actor, EpochRecord, Holds, SampleSummaries, Subject};

/// The disks are surveyed once in an epoch, and that may take this long.
const MAX_SURVEY_DELAY: std::time::Duration = std::time::Duration::from_secs(60);

pub(super) struct Planning {
    surveys: Arc<CacheSurveys>,
    config: Arc<Config>,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    outcomes: Arc<Outcomes>,
    executor: Arc<ExecutorHandle>,
    disturbance: Arc<Disturbance>,
    offers: Offers,
    clock: StoredClock,
    drains: Drains,
    epochs: Epochs,
    history: SharingHistory,
    plans: Plans,
    quotas: Quotas,
    /// A drain or a retry holds this from its planning to its commit, so that each plans with the one before.
    amending: tokio::sync::Mutex<()>,
}

impl Planning {
    pub(super) fn new(wiring: &Wiring, outcomes: Arc<Outcomes>) -> Self {
        let database = wiring.database;
        Self {
            surveys: wiring.surveys.clone(),
            config: wiring.config.clone(),
            fleet: wiring.fleet.clone(),
            observer: wiring.observer.clone(),
            outcomes,
            executor: wiring.executor.clone(),
            disturbance: wiring.disturbance.clone(),
            offers: Offers::new(wiring),
            clock: database.clock(),
            drains: database.drains(),
            epochs: database.epochs(),
            history: database.sharing_history(),
            plans: database.plans(),
            quotas: database.quotas(),
            amending: Default::default(),
        }
    }

    /// Take this before looking at the cluster. A plan from that look is dropped if a drain or a retry has come since.
    pub(super) fn generation(&self) -> Generation {
        self.offers.generation()
    }

    /// Plans a measured epoch, saves it, and offers its plan if that has steps. Returns how many it has.
    pub(super) fn plan_epoch(
        &self,
        number: u64,
        generation: Generation,
        mut view: ClusterView,
        samples: SampleSummaries,
    ) -> Result<usize> {
        let previous = self.epochs.last()?;
        view.add_earlier_sharing(previous.as_ref().map(|epoch| &epoch.snapshot));
        let amendment = &Amendment::default();
        let mut plan = self.plan(&mut view, amendment)?;
        if view.is_first_epoch() {
            plan.add_note(Sentence::of(&PlanNote::FirstEpoch));
        }
        let subjects = lifecycle::subjects(&plan, &view);
        let ended_at = self.clock.now();
        let epoch =
            Arc::new(EpochRecord { number, ended_at, snapshot: view.snapshot, samples, plan });
        self.epochs.save(&epoch)?;
        self.outcomes.measure_epoch(&epoch.snapshot)?;
        // A plan may have been approved, and even finished, while this epoch was being measured.
        if !self.disturbance.is_epoch_disturbed() {
            self.offers.offer(Offer { epoch: &epoch, subjects, generation, amendment })?;
        }
        Ok(epoch.plan.step_count())
    }

    /// The cluster as libvirt shows it now, with what the last epoch measured.
    pub(super) async fn current_snapshot(&self) -> Result<Snapshot> {
        self.fleet.wait_for_nodes().await;
        let mut view = self.observer.observe().await?;
        let amendment = &Amendment::default();
        self.add_last_measurements(&mut view, amendment)?;
        self.restrict(&mut view, amendment)?;
        Ok(view.snapshot)
    }

    pub(super) async fn drain(&self, call: &api::Drain, by: &Actor) -> Result<Proposal, Error> {
        self.fleet.wait_for_nodes().await;
        let view = self.observer.observe().await?;
        let _amending = self.amending.lock().await;
        let target = call.target(&view.snapshot)?;
        let holds = self.offers.holds(&Amendment::default())?;
        let proposal = self.replan(&Amendment::drain(target, call.drained, &view, &holds))?;
        tracing::info!(
            name = call.name,
            drained = call.drained,
            by = by.to_string(),
            "maintenance"
        );
        Ok(proposal)
    }

    pub(super) async fn retry(&self, plan: Option<i64>, by: &Actor) -> Result<Proposal, Error> {
        let record = match plan {
            Some(id) => Some(self.plans.get(id)?.ok_or(Error::NoSuchPlan(id))?),
            None => None,
        };
        self.fleet.wait_for_nodes().await;
        self.observer.observe().await?;
        let _amending = self.amending.lock().await;
        let holds = self.offers.holds(&Amendment::default())?;
        let proposal = self.replan(&Amendment::retry(record, &holds))?;
        tracing::info!(plan, by = by.to_string(), "holds lifted");
        Ok(proposal)
    }

    /// Plans from what the hosts said last, as if the amendment were made. Then it stores both or neither.
    fn replan(&self, amendment: &Amendment) -> Result<Proposal> {
        let generation = self.generation();
        let hosts = amendment.amend_hosts(self.fleet.last_inventories());
        let drained = amendment.amend_drained(self.drains.datastores()?);
        let mut view = self.observer.view_with_drained(&hosts, &drained)?;
        let number = self.add_last_measurements(&mut view, amendment)?;
        let plan = tokio::task::block_in_place(|| self.plan(&mut view, amendment))?;
        let subjects = lifecycle::subjects(&plan, &view);
        let epoch = EpochRecord {
            number,
            ended_at: self.clock.now(),
            snapshot: view.snapshot,
            samples: SampleSummaries::new(),
            plan,
        };
        Ok(match self.offers.offer(Offer { epoch: &epoch, subjects, generation, amendment })? {
            Some(open) => Proposal::Open(views::plan(open, &self.executor).into()),
            None => views::nothing_to_approve(number, epoch.plan),
        })
    }

    /// Returns the number of the last epoch, or 0 if there is none.
    fn add_last_measurements(&self, view: &mut ClusterView, amendment: &Amendment) -> Result<u64> {
        let last = self.epochs.last()?;
        if let Some(last) = &last {
            view.reuse_measurements(&last.snapshot);
        }
        let history = self.history.lock();
        let amended = amendment.amend_history(&history);
        view.add_storms(amended.as_ref().unwrap_or(&history));
        Ok(last.map_or(0, |last| last.number))
    }

    fn plan(&self, view: &mut ClusterView, amendment: &Amendment) -> Result<Plan> {
        let holds = self.restrict(view, amendment)?;
        let hosts = amendment.amend_hosts(self.fleet.last_inventories());
        Ok(lifecycle::make_plan(&view.snapshot, &holds, &hosts, self.config.automatic))
    }

    /// Marks what is held or in cooldown, and returns the holds.
    fn restrict(&self, view: &mut ClusterView, amendment: &Amendment) -> Result<Holds> {
        let config = &self.config;
        let mut vms = self.plans.changed_within(config.vm_cooldown())?;
        vms.retain(|subject| matches!(subject, Subject::Vm(_)));
        let mut disks = self.plans.changed_within(config.storage.disk_cooldown())?;
        disks.retain(|subject| matches!(subject, Subject::Disk { .. }));
        let quota_cooldown = config.moves.hold_duration() + config.epoch();
        let are_quotas_in_cooldown = self.plans.last_that_changed_quotas()?.is_some_and(|last| {
            lifecycle::are_quotas_in_cooldown(&last, quota_cooldown, self.clock.now())
        });
        let restrictions = Restrictions {
            holds: self.offers.holds(amendment)?,
            in_cooldown: vms.into_iter().chain(disks).collect(),
            are_quotas_in_cooldown,
            trials: self.quotas.trials()?,
        };
        assemble::add_restrictions(view, &restrictions);
        if let Some(survey) = self.surveys.recent(config.epoch() + MAX_SURVEY_DELAY) {
            survey.add_cache_actions(view, &config.cache, &restrictions.holds.subjects());
        }
        Ok(restrictions.holds)
    }
}
