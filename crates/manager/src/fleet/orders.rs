//! The orders that the manager gives to a node, each with the type of its answer.

use std::sync::atomic::Ordering;

use backing::survey::{HostSurvey, SwitchOrder, SwitchState};
use futures::future::join_all;
use model::images::{DiskMeter, DiskState, Image, ReadLimit, Relocation};
use model::inventory::{Activity, Availability, CacheExports, Enrolment, Repair};
use model::sampling::{ContentSample, Level};
use model::sharing::RangeClasses;
use model::{HostName, Need, VmId};
use protocol::cache::{SwitchResult, Usage, VmQuota};
use protocol::peer::{
    Attachment, Command, DiskAction, Epoch, EpochReport, HostDiagnostics, MigrationOrder,
    MigrationRef, MigrationStatus, OrderId, RequestError, Response,
};

use super::Fleet;
use crate::records::HostInventory;

type Answer<T> = Result<T, RequestError>;

/// Takes the value out of the one variant of [`Response`] that answers the order.
macro_rules! expect {
    ($response:expr, $variant:ident) => {
        match $response {
            Response::$variant(value) => Ok(value),
            _ => Err(RequestError::Unexpected),
        }
    };
}

/// Epochs and measurements.
impl Fleet {
    /// Opens an epoch, and gives the report of the one before. There is none if the node was not in that one.
    pub(crate) async fn advance_epoch(
        &self,
        host: &HostName,
        epoch: Epoch,
    ) -> Answer<Option<EpochReport>> {
        match self.send(host, Command::Advance(epoch)).await? {
            Response::Closed(report) => Ok(report),
            _ => Ok(None),
        }
    }

    pub(crate) async fn sharing_classes(
        &self,
        host: &HostName,
        epoch: u64,
        rate: Level,
        vm_counts: Vec<u32>,
    ) -> Answer<RangeClasses> {
        expect!(self.send(host, Command::Classes { epoch, rate, vm_counts }).await?, Classes)
    }

    pub(crate) async fn content_samples(
        &self,
        host: &HostName,
        epoch: u64,
        vms: Vec<VmId>,
        max_keys: u32,
    ) -> Answer<Vec<(VmId, ContentSample)>> {
        let command = Command::ContentSamples { epoch, vms, max_keys };
        expect!(self.send(host, command).await?, ContentSamples)
    }

    pub(crate) async fn disk_meters(&self, host: &HostName) -> Answer<Vec<DiskMeter>> {
        expect!(self.send(host, Command::Meters).await?, Meters)
    }

    /// How the VMs have used the host's cache since this was last asked.
    pub(crate) async fn take_cache_usage(&self, host: &HostName) -> Answer<Usage> {
        expect!(self.send(host, Command::Usage).await?, Usage)
    }

    /// The host also tries to connect to each of these libvirt URIs.
    pub(crate) async fn diagnose(
        &self,
        host: &HostName,
        uris: Vec<String>,
    ) -> Answer<HostDiagnostics> {
        expect!(self.send(host, Command::Diagnose(uris)).await?, Diagnostics)
    }
}

/// Migrations.
impl Fleet {
    pub(crate) async fn availability(&self, host: &HostName, vm: VmId) -> Answer<Availability> {
        expect!(self.send(host, Command::Availability(vm)).await?, Availability)
    }

    /// If the VM is not free, nothing is started, and the answer says what occupies it.
    pub(crate) async fn start_migration(
        &self,
        id: OrderId,
        vm: VmId,
        source: &HostName,
        target: &HostName,
    ) -> Answer<Option<Availability>> {
        let order = MigrationOrder { id, vm, uri: self.migration_uri(target) };
        match self.send(source, Command::Migrate(order)).await? {
            Response::Availability(availability) => Ok(Some(availability)),
            _ => Ok(None),
        }
    }

    pub(crate) async fn migration_status(
        &self,
        host: &HostName,
        migration: MigrationRef,
    ) -> Answer<MigrationStatus> {
        expect!(self.send(host, Command::Watch(migration)).await?, Migration)
    }

    pub(crate) async fn abort_migration(
        &self,
        host: &HostName,
        migration: MigrationRef,
    ) -> Answer<()> {
        self.send(host, Command::Abort(migration)).await.map(drop)
    }

    pub(crate) async fn persistent_xml(&self, host: &HostName, vm: VmId) -> Answer<String> {
        expect!(self.send(host, Command::Definition(vm)).await?, Definition)
    }

    pub(crate) async fn repair(&self, host: &HostName, vm: VmId, repair: Repair) -> Answer<()> {
        self.send(host, Command::Repair(vm, repair)).await.map(drop)
    }

    pub(crate) async fn enable_autostart(&self, host: &HostName, vm: VmId) -> Answer<()> {
        self.send(host, Command::EnableAutostart(vm)).await.map(drop)
    }
}

/// Disks and quotas.
impl Fleet {
    pub(crate) async fn act_on_disk(
        &self,
        host: &HostName,
        relocation: &Relocation,
        action: DiskAction,
    ) -> Answer<DiskState> {
        expect!(self.send(host, Command::Relocate(relocation.clone(), action)).await?, Disk)
    }

    /// `folders` are those of the move that made the image, or else the configured ones.
    pub(crate) async fn remove_image(
        &self,
        host: &HostName,
        image: &Image,
        folders: model::images::ExportFolders,
    ) -> Answer<()> {
        self.send(host, Command::Remove(image.clone(), folders)).await.map(drop)
    }

    /// These replace all the quotas that the host had.
    pub(crate) async fn set_quotas(
        &self,
        host: &HostName,
        cached: Vec<VmQuota>,
        limits: Vec<ReadLimit>,
    ) -> Answer<()> {
        self.send(host, Command::Quotas { cached, limits }).await.map(drop)
    }
}

/// A VM's channel, and its disks behind the cache.
impl Fleet {
    pub(crate) async fn enroll(&self, host: &HostName, vm: VmId) -> Answer<Enrolment> {
        expect!(self.send(host, Command::Enroll(vm)).await?, Enrolled)
    }

    /// Gives the name under which the cache exports the image.
    pub(crate) async fn attach_disk(
        &self,
        host: &HostName,
        attachment: Attachment,
    ) -> Answer<SwitchResult<String>> {
        match self.send(host, Command::Attach(attachment)).await? {
            Response::Attached(image) => Ok(SwitchResult::Done(image)),
            Response::Comparing(progress) => Ok(SwitchResult::Comparing(progress)),
            _ => Err(RequestError::Unexpected),
        }
    }

    pub(crate) async fn detach_disk(
        &self,
        host: &HostName,
        vm: VmId,
        target: String,
        unchecked: bool,
    ) -> Answer<SwitchResult<()>> {
        match self.send(host, Command::Detach { vm, target, unchecked }).await? {
            Response::Comparing(progress) => Ok(SwitchResult::Comparing(progress)),
            _ => Ok(SwitchResult::Done(())),
        }
    }

    /// Has the host's cache export a VM's disks before the VM arrives.
    pub(crate) async fn prepare_cache(
        &self,
        host: &HostName,
        exports: CacheExports,
        needs: Vec<Need>,
    ) -> Answer<()> {
        self.send(host, Command::Prepare { exports, needs }).await.map(drop)
    }
}

/// Attaching, refreshing and detaching.
impl Fleet {
    /// Asks all hosts at once.
    pub(crate) async fn survey_disks(
        &self,
        finds_clones: bool,
    ) -> Vec<(HostName, Answer<HostSurvey>)> {
        let ask = async |host: &HostName| {
            expect!(self.send(host, Command::SurveyDisks { finds_clones }).await?, Survey)
        };
        let hosts = self.host_names();
        let answers = join_all(hosts.iter().map(ask)).await;
        hosts.into_iter().zip(answers).collect()
    }

    /// With `watches`, it starts nothing.
    pub(crate) async fn switch_disk(
        &self,
        host: &HostName,
        order: SwitchOrder,
        watches: bool,
    ) -> Answer<SwitchState> {
        let command = if watches { Command::WatchSwitch(order) } else { Command::Switch(order) };
        let response = self.send(host, command).await;
        self.switch_answers.fetch_add(1, Ordering::SeqCst);
        expect!(response?, Switch)
    }

    /// The same, and `host` becomes the one to ask next. The journal migrates with its VM, whose new node finishes it.
    pub(crate) async fn follow_switch(
        &self,
        host: &mut HostName,
        order: SwitchOrder,
        watches: bool,
    ) -> Answer<SwitchState> {
        let vm = order.vm;
        let answer = self.switch_disk(host, order, watches).await;
        if watches && matches!(answer, Ok(SwitchState::Waiting(_)) | Err(_)) {
            let running = self.hosts_running(vm).await;
            if let Some(other) = running.first().filter(|_| !running.contains(host)) {
                *host = other.clone();
            }
        }
        answer
    }

    /// There are two while it migrates.
    async fn hosts_running(&self, vm: VmId) -> Vec<HostName> {
        let runs_it = |host: &HostInventory| {
            host.domains().iter().any(|it| it.id == vm && it.activity != Activity::Stopped)
        };
        let hosts = self.refresh_inventories(|_| false).await.into_iter();
        hosts.filter(|host| host.problem.is_none()).filter(runs_it).map(|host| host.name).collect()
    }

    /// A survey that began at another value of this may be out of date.
    pub(crate) fn switch_generation(&self) -> u64 {
        self.switch_answers.load(Ordering::SeqCst)
    }
}
