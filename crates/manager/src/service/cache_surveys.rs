//! Surveys the cluster's disks for `kindred cache`, for plans and for `status`, and attaches the clones that follow.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use backing::survey::{DigestState, SwitchOrder, SwitchState};
use model::{Need, VmId};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::observer::Observer;
use crate::assemble::{CacheSurvey, ClusterView, SurveyedDisk};
use crate::config::Config;
use crate::fleet::Fleet;
use crate::reasons::StatusNote;
use crate::records::HostInventory;

const TICK: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A survey reads every image's header, so `status` takes one that is this old.
const MAX_AGE_FOR_STATUS: Duration = Duration::from_secs(30);
const STATUS_TIMEOUT: Duration = Duration::from_secs(1);

struct KeptSurvey {
    survey: Arc<CacheSurvey>,
    began_at: Instant,
    generation: u64,
}

pub(super) struct CacheSurveys {
    config: Arc<Config>,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    last: Mutex<Option<KeptSurvey>>,
    /// Held during a survey whose result is kept.
    surveying: tokio::sync::Mutex<()>,
}

impl CacheSurveys {
    pub(super) fn new(config: Arc<Config>, fleet: Arc<Fleet>, observer: Arc<Observer>) -> Self {
        Self { config, fleet, observer, last: Mutex::default(), surveying: Default::default() }
    }

    /// Asks all hosts now.
    pub(super) async fn survey(
        &self,
        finds_clones: bool,
    ) -> Result<(Vec<HostInventory>, ClusterView, CacheSurvey)> {
        let (hosts, answers) =
            tokio::join!(self.fleet.fetch_inventories(), self.fleet.survey_disks(finds_clones));
        let view = self.observer.view(&hosts)?;
        let survey = CacheSurvey::new(&view, answers);
        Ok((hosts, view, survey))
    }

    /// The last survey, unless it is older than that or Kindred has changed a disk since.
    pub(super) fn recent(&self, max_age: Duration) -> Option<Arc<CacheSurvey>> {
        let last = self.last.lock();
        let is_current = |kept: &&KeptSurvey| {
            kept.began_at.elapsed() < max_age && kept.generation == self.fleet.switch_generation()
        };
        last.as_ref().filter(is_current).map(|kept| kept.survey.clone())
    }

    async fn renew(&self, max_age: Duration) -> Result<Arc<CacheSurvey>> {
        let _surveying = self.surveying.lock().await;
        if let Some(survey) = self.recent(max_age) {
            return Ok(survey);
        }
        let (began_at, generation) = (Instant::now(), self.fleet.switch_generation());
        let (_, _, survey) = self.survey(self.config.cache.affects_plans()).await?;
        let survey = Arc::new(survey);
        *self.last.lock() = Some(KeptSurvey { survey: survey.clone(), began_at, generation });
        Ok(survey)
    }

    /// The survey runs on a task of its own, so that a slow one is there the next time.
    pub(super) async fn notes(self: &Arc<Self>, view: &ClusterView) -> Vec<StatusNote> {
        let mut needs = view.vms().flat_map(|(_, domain)| &domain.requirements);
        if !needs.any(|need| matches!(need, Need::Relay { .. })) {
            return Vec::new();
        }
        if self.surveying.try_lock().is_ok() {
            let surveys = self.clone();
            let renewal = tokio::spawn(async move { surveys.renew(MAX_AGE_FOR_STATUS).await });
            timeout(STATUS_TIMEOUT, renewal).await.ok();
        }
        self.recent(2 * MAX_AGE_FOR_STATUS).map(|survey| notes_on(&survey)).unwrap_or_default()
    }

    /// Keeps a survey ready for plans, and applies `cache.follow`. It never ends.
    pub(super) async fn run(self: Arc<Self>) {
        let config = &self.config.cache;
        if !config.affects_plans() && config.follow.is_empty() {
            return std::future::pending().await;
        }
        self.fleet.wait_for_nodes().await;
        let mut known_vms = BTreeSet::new();
        let mut failed_at = HashMap::new();
        loop {
            // Only the hosts on which something has happened are asked.
            let hosts = self.fleet.refresh_inventories(|_| false).await;
            let vms =
                hosts.iter().flat_map(HostInventory::domains).map(|domain| domain.id).collect();
            let max_age = if vms == known_vms { self.config.epoch() } else { Duration::ZERO };
            known_vms = vms;
            match self.renew(max_age).await {
                Ok(survey) => self.attach_followers(&survey, &mut failed_at).await,
                Err(error) => tracing::error!("cannot survey the disks: {error:#}"),
            }
            sleep(TICK).await;
        }
    }

    async fn attach_followers(&self, survey: &CacheSurvey, failed_at: &mut HashMap<VmId, Instant>) {
        failed_at.retain(|_, at| at.elapsed() < self.config.moves.hold_duration());
        for (disk, order) in survey.followers(&self.config.cache) {
            if failed_at.contains_key(&order.vm) {
                continue;
            }
            let (vm, target) = (&disk.vm, &disk.survey.target);
            match self.attach(disk, order).await {
                Ok(SwitchState::Done) => {
                    tracing::info!(%vm, disk = target, "cache.follow has attached it")
                }
                Ok(SwitchState::Failed(cause)) => {
                    tracing::warn!(%vm, disk = target, "cache.follow could not attach it: {cause}");
                    failed_at.insert(disk.survey.vm, Instant::now());
                }
                // The node goes on by itself, or the next survey shows what is in the way.
                _ => {}
            }
        }
    }

    async fn attach(&self, disk: &SurveyedDisk, order: SwitchOrder) -> Result<SwitchState> {
        let mut state = self.fleet.switch_disk(&disk.host, order.clone(), false).await?;
        while matches!(state, SwitchState::Running(_)) {
            sleep(POLL_INTERVAL).await;
            state = self.fleet.switch_disk(&disk.host, order.clone(), true).await?;
        }
        Ok(state)
    }
}

fn notes_on(survey: &CacheSurvey) -> Vec<StatusNote> {
    let vms_of = |is_meant: fn(&SurveyedDisk) -> bool| {
        let vms: BTreeSet<_> =
            survey.disks.iter().filter(|disk| is_meant(disk)).map(|disk| disk.vm.clone()).collect();
        (!vms.is_empty()).then(|| Vec::from_iter(vms))
    };
    let overlays = survey.disks.iter().filter_map(|disk| disk.survey.overlay);
    let size = overlays.filter(|it| it.is_worth_refreshing()).map(|it| it.overlay_bytes).sum();
    let grown = vms_of(|disk| disk.survey.overlay.is_some_and(|it| it.is_worth_refreshing()));
    let building = vms_of(|disk| matches!(disk.survey.digests, Some(DigestState::Building(_))));
    let notes = [
        grown.map(|vms| StatusNote::RefreshWorthwhile { vms, size }),
        building.map(|vms| StatusNote::DigestsIncomplete { vms }),
    ];
    notes.into_iter().flatten().collect()
}
