//! Answers `kindred status` and `kindred plan`: hosts and VMs as libvirt shows them now, with the last epoch's figures.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use model::{Bytes, HostName, Sentence, Snapshot};

use super::cache_surveys::CacheSurveys;
use super::observer::Observer;
use super::{Wiring, views};
use crate::api::{self, Error, HostStatus, Proposal, Status, VmStatus};
use crate::assemble::{self, ClusterView};
use crate::config::Config;
use crate::db::{DamageLog, Epochs, HoldTable, OldImages, Plans, StoredClock};
use crate::executor::ExecutorHandle;
use crate::fleet::Fleet;
use crate::lifecycle;
use crate::reasons::{HostProblem, Problem, StatusNote};
use crate::records::{EpochRecord, HostInventory, PlanRecord};

/// A host that takes longer to answer is shown as it last was.
const HOST_TIMEOUT: Duration = Duration::from_secs(1);

/// How long to wait for the review of VMs that seem to run twice. A later result shows the next time.
const REVIEW_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct StatusReports {
    config: Arc<Config>,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    surveys: Arc<CacheSurveys>,
    executor: Arc<ExecutorHandle>,
    clock: StoredClock,
    damage: DamageLog,
    epochs: Epochs,
    holds: HoldTable,
    old_images: OldImages,
    plans: Plans,
}

/// The cluster as far as it could be seen without waiting long for any host.
struct QuickLook {
    hosts: Vec<HostInventory>,
    /// For each host that was too slow, the age of its inventory.
    stale: HashMap<HostName, Duration>,
    view: ClusterView,
}

impl StatusReports {
    pub(super) fn new(wiring: &Wiring) -> Self {
        let database = wiring.database;
        Self {
            config: wiring.config.clone(),
            fleet: wiring.fleet.clone(),
            observer: wiring.observer.clone(),
            surveys: wiring.surveys.clone(),
            executor: wiring.executor.clone(),
            clock: database.clock(),
            damage: database.damage(),
            epochs: database.epochs(),
            holds: database.holds(),
            old_images: database.old_images(),
            plans: database.plans(),
        }
    }

    pub(super) async fn status(&self) -> Result<Status> {
        let look = self.quick_look().await?;
        let epoch = self.epochs.last()?;
        let epoch = epoch.as_deref();
        let measurement = epoch.and_then(|epoch| epoch.snapshot.measurement.as_ref());
        let mut notes: Vec<Sentence> = measurement.iter().flat_map(|it| it.coded_notes()).collect();
        notes.extend(self.notes(&look.view)?.iter().map(Sentence::of));
        notes.extend(self.surveys.notes(&look.view).await.iter().map(Sentence::of));
        let serve = |record: PlanRecord| views::plan(record, &self.executor);
        let plan = self.plans.open()?.map(serve);
        let last_plan = self.plans.last_run()?.map(serve);
        let duplicates = look.view.duplicates.iter().map(|duplicate| duplicate.problem());
        let faults = duplicates.chain(self.damage.file().map(Problem::StateFileDamaged));
        Ok(Status {
            epoch: epoch.map(|epoch| epoch.number),
            epoch_ended_at: epoch.map(|epoch| epoch.ended_at),
            epoch_seconds: self.config.epoch().as_secs(),
            automatic: self.config.automatic,
            hosts: hosts(&look, epoch.map(|epoch| &epoch.snapshot)),
            vms: vms(&look, epoch),
            plan,
            last_plan,
            notes: notes.into_iter().collect(),
            faults: faults.map(api::Finding::from).collect(),
        })
    }

    pub(super) async fn proposal(&self) -> Result<Proposal, Error> {
        if let Some(open) = self.plans.open()? {
            return Ok(Proposal::Open(views::plan(open, &self.executor).into()));
        }
        let epoch_seconds = self.config.epoch().as_secs();
        let epoch = self.epochs.last()?.ok_or(Error::NoEpochYet { epoch_seconds })?;
        let latest = self.plans.latest(1)?.pop();
        let mut plan = lifecycle::standing_plan(&epoch, latest.as_ref(), self.clock.now());
        let mut drained = self.fleet.last_inventories();
        drained.retain(|host| host.drained);
        if !drained.is_empty() {
            let look = self.quick_look().await?;
            lifecycle::add_vms_left_behind(&mut plan, &look.view.snapshot, &drained);
        }
        Ok(views::nothing_to_approve(epoch.number, plan))
    }

    async fn quick_look(&self) -> Result<QuickLook> {
        let names = self.fleet.host_names();
        let answers =
            names.iter().map(|name| self.fleet.fetch_inventory_within(name, HOST_TIMEOUT));
        let answers = join_all(answers).await;
        let mut hosts = Vec::new();
        let mut stale = HashMap::new();
        for (name, answer) in names.into_iter().zip(answers) {
            let is_stale = answer.is_none();
            let host = answer.unwrap_or_else(|| self.fleet.last_inventory(&name));
            if is_stale && let Some(asked_at) = host.asked_at {
                stale.insert(name, asked_at.elapsed());
            }
            hosts.push(host);
        }
        self.review_duplicates(hosts.clone()).await;
        let mut view = self.observer.view(&hosts)?;
        assemble::add_holds(&mut view, &self.holds.in_force(self.config.moves.hold_duration())?);
        Ok(QuickLook { hosts, stale, view })
    }

    /// The review runs on a task of its own, so that it goes on after the time-out.
    async fn review_duplicates(&self, hosts: Vec<HostInventory>) {
        let fleet = self.fleet.clone();
        let review = tokio::spawn(async move { fleet.review_duplicates_unless_busy(&hosts).await });
        tokio::time::timeout(REVIEW_TIMEOUT, review).await.ok();
    }

    fn notes(&self, view: &ClusterView) -> Result<Vec<StatusNote>> {
        let mut notes = view.config_notes(&self.config);
        notes.extend(view.storage_notes());
        let old_images = self.old_images.all()?;
        if !old_images.is_empty() {
            let size = old_images.iter().map(|record| record.orphan.size_bytes).sum();
            notes.push(StatusNote::OldImagesKept { count: old_images.len(), size });
        }
        let rows = self.damage.rows()?;
        if !rows.is_empty() {
            let tables: BTreeSet<_> = rows.iter().map(|row| row.table.clone()).collect();
            let tables = tables.into_iter().collect();
            notes.push(StatusNote::RowsDamaged { count: rows.len(), tables });
        }
        Ok(notes)
    }
}

fn hosts(look: &QuickLook, measured: Option<&Snapshot>) -> Vec<HostStatus> {
    let snapshot = &look.view.snapshot;
    let measured_hosts = || measured.iter().flat_map(|measured| &measured.hosts);
    let fetched: HashMap<_, _> = measured_hosts().map(|host| (&host.name, host.fetched)).collect();
    let valid = measured.filter(|measured| measured.validate().is_ok());
    let savings = valid.map(planner::worth_of_twice_the_cache).unwrap_or_default();
    let savings: HashMap<_, Bytes> = measured_hosts().map(|host| &host.name).zip(savings).collect();
    let hosts = snapshot.hosts.iter().zip(&look.hosts).map(|(host, reported)| {
        let own_vms = || snapshot.vms.iter().filter(|vm| vm.host.as_ref() == Some(&host.name));
        let slowness = look.stale.get(&host.name).map(|&age| HostProblem::SlowToAnswer { age });
        let problem = gravest_problem(reported).or(slowness);
        let (problem, problem_code) = views::split(problem.as_ref().map(Sentence::of));
        HostStatus {
            name: host.name.clone(),
            driver: reported.inventory.as_ref().map(|inventory| inventory.driver),
            state: host.state,
            problem,
            problem_code,
            fetched_bytes: fetched.get(&host.name).copied().flatten(),
            cpus: host.cpus,
            cpu_used: own_vms().fold(0.0, |sum, vm| sum + vm.cpu_used),
            used_bytes: own_vms().map(|vm| vm.memory).sum(),
            usable_bytes: host.memory - host.reserved_memory,
            cache: host.cache,
            cache_bytes: host.cache_size,
            twice_the_cache_saves_bytes: savings.get(&host.name).copied().unwrap_or_default(),
        }
    });
    hosts.collect()
}

fn gravest_problem(host: &HostInventory) -> Option<HostProblem> {
    let Some(inventory) = host.current() else { return host.problem.clone() };
    if let Some(path) = inventory.hung_mounts.first() {
        return Some(HostProblem::MountHangs { path: path.clone() });
    }
    inventory.cache.as_ref()?.problems.first().cloned().map(HostProblem::CacheProblem)
}

fn vms(look: &QuickLook, epoch: Option<&EpochRecord>) -> Vec<VmStatus> {
    let hosts: HashMap<_, _> = look.hosts.iter().map(|host| (&host.name, host)).collect();
    let measured_vms = epoch.iter().flat_map(|epoch| &epoch.snapshot.vms);
    let measured_vms: HashMap<_, _> = measured_vms.map(|vm| (&vm.name, vm)).collect();
    let vms = look.view.vms().filter_map(|(vm, domain)| {
        let host = hosts.get(vm.host.as_ref()?)?;
        let measured = measured_vms.get(&vm.name);
        Some(VmStatus {
            name: vm.name.clone(),
            host: host.name.clone(),
            state: host.answers().then_some(domain.activity),
            memory_bytes: vm.memory,
            vcpus: vm.vcpus,
            enrolled: domain.has_channel,
            cached: domain.is_cached,
            immovable: vm.immovable.clone(),
            immovable_codes: vm.immovable_codes.clone(),
            samples: epoch.and_then(|epoch| epoch.samples.get(&vm.name)).map(views::samples),
            quota: vm.quota,
            read_latency_ms: measured.and_then(|vm| Some(vm.reads.as_ref()?.latency_ms)),
            miss_ratios: measured.map(|vm| vm.miss_ratios.clone()).unwrap_or_default(),
        })
    });
    vms.collect()
}
