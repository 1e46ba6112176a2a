//! The check just before a step: does libvirt still show what the plan was made for?

use std::collections::HashMap;

use anyhow::Result;
use model::images::{Image, Relocation};
use model::inventory::Availability;
use model::{Bytes, CacheAction, DiskMove, HostName, Move, QuotaChange, Snapshot, VmId};
use vmm_bridge::recovery::CopyPhase;

use super::image_name::new_name;
use super::schedule::Task;
use super::step::StepContext;
use crate::assemble::{CacheSurvey, ClusterView, Prospect};
use crate::reasons::{StepDetail, WaitCause};
use crate::records::{
    Action, CacheJob, DatastoreKey, DiskMoveJob, HostInventory, MigrationJob, QuotaGrant, QuotaJob,
    StepJob, StepState,
};

pub(super) enum Readiness {
    Ready(StepJob),
    NotYet(WaitCause),
    Refused(StepDetail),
}

/// The error says why the step is refused.
type Checked<T> = Result<T, Box<StepDetail>>;

/// One step that is about to start.
struct Preflight<'a> {
    step: StepContext<'a>,
    /// The snapshot from which the plan was made.
    planned: &'a Snapshot,
    tasks: &'a [Task<'a>],
    task: &'a Task<'a>,
}

pub(super) async fn check(
    step: StepContext<'_>,
    planned: &Snapshot,
    tasks: &[Task<'_>],
) -> Result<Readiness> {
    let task = &tasks[step.id.number as usize];
    let preflight = Preflight { step, planned, tasks, task };
    if let Some(readiness) = preflight.check_vm_is_free().await {
        return Ok(readiness);
    }
    let checked = match task.action {
        Action::Migrate(planned) => {
            let (hosts, view) = preflight.observe(Some(&planned.to)).await?;
            preflight.check_migration(planned, &hosts, view).await
        }
        Action::MoveDisk(planned) => {
            let (_, view) = preflight.observe(None).await?;
            let checked = preflight.check_disk_move(planned, &view);
            if let Ok(Readiness::Ready(_)) = checked {
                step.executor.cluster.before_disk_move(step.id.plan, &view)?;
            }
            checked
        }
        Action::ChangeCache(change) => {
            let (_, view) = preflight.observe(None).await?;
            let survey = CacheSurvey::new(&view, step.fleet().survey_disks(true).await);
            check_cache_change(&survey, task.vm, change.action)
        }
        Action::SetQuota(change) => {
            let in_force = step.executor.quotas.grant(task.vm)?;
            preflight.check_quota_change(change, in_force).await
        }
    };
    Ok(checked.unwrap_or_else(|detail| Readiness::Refused(*detail)))
}

impl Preflight<'_> {
    /// `None` if nothing is known to be in the way.
    async fn check_vm_is_free(&self) -> Option<Readiness> {
        let fleet = self.step.fleet();
        if !fleet.have_nodes_connected() {
            return Some(Readiness::NotYet(WaitCause::NodesToConnect));
        }
        if let Action::Migrate(planned) = self.task.action
            && self.task.is_for_storms
            && self.step.executor.cluster.is_bursting(&planned.vm)
        {
            return Some(Readiness::NotYet(WaitCause::BurstToEnd));
        }
        match fleet.availability(self.task.host?, self.task.vm).await.ok()? {
            Availability::Unresponsive => Some(Readiness::Refused(StepDetail::QemuUnresponsive)),
            availability => WaitCause::of(availability, false).map(Readiness::NotYet),
        }
    }

    /// Asks the step's hosts afresh. The others count too, since a definition on the target may be of a VM on a third.
    async fn observe(
        &self,
        target: Option<&HostName>,
    ) -> Result<(Vec<HostInventory>, ClusterView)> {
        let involved = [self.task.host, target];
        let is_involved = |host: &HostName| involved.contains(&Some(host));
        let hosts = self.step.fleet().refresh_inventories(is_involved).await;
        let mut view = self.step.executor.cluster.view(&hosts)?;
        for task in self.tasks.iter().filter(|task| task.state == StepState::Running) {
            reserve_target(&mut view.snapshot, task.action);
        }
        Ok((hosts, view))
    }

    async fn check_migration(
        &self,
        planned: &Move,
        hosts: &[HostInventory],
        mut view: ClusterView,
    ) -> Checked<Readiness> {
        let from = planned.from.as_ref().ok_or(StepDetail::NoHost)?;
        let to = &planned.to;
        hosts.iter().filter(|host| [from, to].contains(&&host.name)).try_for_each(check_answers)?;
        use_planned_load(&mut view.snapshot, self.planned);
        let now = view.find_vm(&planned.vm).filter(|(_, domain)| domain.id == self.task.vm);
        let then = self.planned.vms.iter().find(|vm| vm.name == planned.vm);
        let Some(((now, domain), then)) = now.zip(then) else {
            return Err(StepDetail::VmLeftHost(from.clone()).into());
        };
        if now.state != then.state {
            return Err(StepDetail::VmStateChanged(now.state).into());
        }
        if now.memory != then.memory || now.tenant != then.tenant {
            return Err(StepDetail::MemoryOrTenantChanged.into());
        }
        planner::check_move(&view.snapshot, planned).map_err(StepDetail::NoLongerFits)?;
        if let Some(exports) = domain.cache_exports() {
            let needs = domain.requirements.clone();
            let prepared = self.step.fleet().prepare_cache(to, exports, needs).await;
            prepared.map_err(|error| StepDetail::CacheNotPrepared { host: to.clone(), error })?;
        }
        let target = hosts.iter().filter(|host| host.name == *to);
        let was_defined_on_target =
            target.flat_map(HostInventory::domains).any(|other| other.id == domain.id);
        Ok(Readiness::Ready(StepJob::Migration(MigrationJob {
            vm: domain.id,
            from: from.clone(),
            to: to.clone(),
            activity: domain.activity,
            autostart: domain.autostart,
            was_defined_on_target,
        })))
    }

    fn check_disk_move(&self, planned: &DiskMove, view: &ClusterView) -> Checked<Readiness> {
        let snapshot = &view.snapshot;
        planner::check_disk_move(snapshot, planned).map_err(StepDetail::NoLongerFits)?;
        let (_, details) = view
            .disks()
            .find(|(disk, details)| {
                disk.name == planned.disk && details.reported.vm == self.task.vm
            })
            .ok_or(StepDetail::NameTakenByOtherVm)?;
        let disk = &details.reported;
        let (datastore, target) = view
            .datastores()
            .find(|(datastore, _)| datastore.name == planned.to)
            .ok_or(StepDetail::TargetGone)?;

        // The plan counts old images as free, and cannot know how much the copy of a sparse image takes.
        let needed = disk.filled_size.unwrap_or(disk.size);
        let on_target =
            snapshot.disks.iter().filter(|it| it.datastore.as_ref() == Some(&planned.to));
        let used: Bytes = on_target.map(|other| other.size).sum();
        let limit = datastore.capacity.scaled(snapshot.policy.space_limit_percent / 100.0);
        let room = limit - datastore.other_used - used;
        if needed > room {
            return Err(
                StepDetail::NoRoomForCopy { needed, datastore: planned.to.clone(), room }.into()
            );
        }
        if needed + target.old_image_bytes > room {
            return Ok(Readiness::NotYet(WaitCause::OldImagesToClean {
                size: target.old_image_bytes,
                datastore: planned.to.clone(),
            }));
        }

        let file_name = new_name(&disk.image, self.step.id.plan, rand::random());
        let name = match target.folder.as_str() {
            "" => file_name,
            folder => format!("{folder}/{file_name}"),
        };
        let source = planned.from.clone().ok_or(StepDetail::NoDatastore)?;
        Ok(Readiness::Ready(StepJob::DiskMove(Box::new(DiskMoveJob {
            host: details.host.clone(),
            disk: planned.disk.clone(),
            datastores: [source, planned.to.clone()],
            size: disk.size,
            phase: CopyPhase::Copying,
            relocation: Relocation {
                vm: disk.vm,
                target: disk.target.clone(),
                old: disk.image.clone(),
                new: Image { location: target.location.clone(), name },
                folders: self.step.fleet().export_folders(),
            },
        }))))
    }

    async fn check_quota_change(
        &self,
        change: &QuotaChange,
        in_force: Option<QuotaGrant>,
    ) -> Checked<Readiness> {
        let then = self.planned.vms.iter().find(|vm| vm.name == change.vm);
        let then = then.ok_or(StepDetail::NoHost)?;
        let host = then.host.clone().ok_or(StepDetail::NoHost)?;
        if in_force.as_ref().map(|grant| grant.quota) != change.from {
            return Err(StepDetail::QuotaChanged.into());
        }
        let mut to = None;
        if let Some(quota) = change.to {
            to = Some(QuotaGrant { quota, datastore: self.main_datastore(then, &host).await? });
        }
        Ok(Readiness::Ready(StepJob::Quota(QuotaJob {
            vm: self.task.vm,
            host,
            from: in_force,
            to,
        })))
    }

    /// Where the disk lies now from whose datastore the VM read most when the plan was made.
    async fn main_datastore(&self, vm: &model::Vm, host: &HostName) -> Checked<DatastoreKey> {
        let datastore = vm.reads.as_ref().map(|reads| &reads.datastore);
        let mut own_disks = self.planned.disks.iter().filter(|it| it.vm.as_ref() == Some(&vm.name));
        let main_disk = own_disks.find(|disk| disk.datastore.as_ref() == datastore);
        // A disk is named VM/TARGET.
        let target = main_disk.and_then(|disk| disk.name.as_str().rsplit('/').next());
        let reported = self.step.fleet().fetch_inventory(host).await;
        check_answers(&reported)?;
        let key = reported.inventory.and_then(|inventory| {
            let mut disks = inventory.storage.disks.iter();
            let disk = disks.find(|it| it.vm == self.task.vm && Some(&*it.target) == target)?;
            Some(DatastoreKey::new(host, &disk.image.location, &inventory.storage.datastores))
        });
        key.ok_or_else(|| StepDetail::QuotaDiskGone { host: host.clone() }.into())
    }
}

fn check_cache_change(survey: &CacheSurvey, vm: VmId, action: CacheAction) -> Checked<Readiness> {
    let disks = || survey.disks.iter().filter(|disk| disk.survey.vm == vm);
    let mut orders = survey.orders(vm, action);
    survey.mark_last_detachments(&mut orders.iter_mut().collect::<Vec<_>>());
    if let Some(disk) = disks().next().filter(|_| !orders.is_empty()) {
        return Ok(Readiness::Ready(StepJob::Cache(CacheJob { host: disk.host.clone(), orders })));
    }
    let obstacle = disks().find_map(|disk| match survey.prospect(disk, action) {
        Prospect::Left(obstacle) => Some(obstacle),
        _ => None,
    });
    Err(obstacle.map_or(StepDetail::NoDiskToChange, StepDetail::CacheChangeRefused).into())
}

fn check_answers(host: &HostInventory) -> Checked<()> {
    match host.problem.clone() {
        Some(problem) => Err(StepDetail::HostProblem { host: host.name.clone(), problem }.into()),
        None => Ok(()),
    }
}

/// A running step takes room at its target before libvirt shows it there.
fn reserve_target(snapshot: &mut Snapshot, action: &Action) {
    match action {
        Action::Migrate(planned) => {
            if let Some(vm) = snapshot.vms.iter_mut().find(|vm| vm.name == planned.vm) {
                vm.moving_to = Some(planned.to.clone());
            }
        }
        Action::MoveDisk(planned) => {
            if let Some(disk) = snapshot.disks.iter_mut().find(|disk| disk.name == planned.disk) {
                disk.datastore = Some(planned.to.clone());
            }
        }
        Action::SetQuota(_) | Action::ChangeCache(_) => {}
    }
}

/// CPU and network use change all the time. The plan was approved on the figures that it was made with, so those count.
fn use_planned_load(now: &mut Snapshot, planned: &Snapshot) {
    let planned_vms: HashMap<_, _> = planned.vms.iter().map(|vm| (&vm.name, vm)).collect();
    for vm in &mut now.vms {
        if let Some(then) = planned_vms.get(&vm.name) {
            vm.cpu_used = then.cpu_used;
            vm.network_used = then.network_used;
        }
    }
}
