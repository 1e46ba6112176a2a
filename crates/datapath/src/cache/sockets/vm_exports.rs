//! What one VM's socket exports, and under which claims its clients open their images.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use model::VmName;
use model::inventory::{CacheExports, CachedDisk};
use parking_lot::Mutex;
use protocol::cache::Startup;
use protocol::store::claims::{Arrival, ImageRefusal};
use protocol::store::{Fault, Owner};

use crate::cache::host::{HostCache, OpenRequest};
use crate::cache::monitor::VmMonitor;
use crate::cache::open_files::OpenFiles;
use crate::cache::qemu::{Process, Qemu};
use crate::cache::store_client::claims::{Claimant, LocalClaim};
use crate::nbd;
use crate::nbd::export::{ExportError, ExportList, NbdExport};

/// libvirt may give a migration up without another call of its hook.
const ANNOUNCEMENT_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct VmExports {
    host: Arc<HostCache>,
    pub(super) exports: Mutex<CacheExports>,
    pub(super) monitor: Arc<VmMonitor>,
    open_files: Arc<OpenFiles>,
    /// What libvirt's hook last said of the coming QEMU, and when.
    announced: Mutex<Option<(Startup, Instant)>>,
    /// The claims of its connections, by image.
    claims: Mutex<Vec<(String, Weak<LocalClaim>)>>,
    /// Each QEMU that was refused an image which it had before the cache restarted.
    locked_out: Mutex<Vec<(Process, String, Fault)>>,
}

/// One connection to its socket.
struct VmConnection<'a> {
    vm: &'a VmExports,
    qemu: Option<Qemu>,
}

#[derive(Debug, thiserror::Error)]
#[error("\"{image:.300}\" is not a disk of {vm}")]
struct NotItsDisk {
    image: String,
    vm: VmName,
}

fn is_fence(fault: &Fault) -> bool {
    matches!(fault, Fault::Refused(ImageRefusal::Fenced { .. }))
}

impl VmExports {
    pub(super) fn new(
        host: Arc<HostCache>,
        exports: CacheExports,
        monitor: VmMonitor,
        open_files: Arc<OpenFiles>,
    ) -> Self {
        Self {
            host,
            exports: exports.into(),
            monitor: monitor.into(),
            open_files,
            announced: Mutex::default(),
            claims: Mutex::default(),
            locked_out: Mutex::default(),
        }
    }

    /// Each of its connections holds a reference to the monitor.
    pub(super) fn is_connected(&self) -> bool {
        Arc::strong_count(&self.monitor) > 1
    }

    pub(super) fn serve(&self, stream: UnixStream) {
        let qemu = Qemu::at(&stream);
        nbd::server::serve(stream, &VmConnection { vm: self, qemu });
    }

    pub(super) fn announce(&self, startup: Startup) {
        if startup == Startup::StorageCopy {
            let claims = self.claims.lock();
            let open = claims.iter().filter_map(|(_, claim)| claim.upgrade());
            open.for_each(|claim| claim.expect_copy());
        }
        let mut announced = self.announced.lock();
        match startup {
            Startup::Migration | Startup::Restore => *announced = Some((startup, Instant::now())),
            Startup::Launch => {}
            Startup::Over | Startup::StorageCopy => *announced = None,
        }
    }

    /// QEMU's command line tells a start from a migration, and libvirt's hook a migration from a restore.
    fn arrival(&self, qemu: Option<&Qemu>) -> Arrival {
        let is_migration = match (qemu, *self.announced.lock()) {
            (_, Some((Startup::Restore, _))) => false,
            (Some(qemu), _) => qemu.is_incoming,
            (None, announced) => {
                announced.is_some_and(|(_, at)| at.elapsed() < ANNOUNCEMENT_TIMEOUT)
            }
        };
        if is_migration { Arrival::Migration } else { Arrival::Start }
    }

    /// The images that have passed from a QEMU here to another, and why.
    pub(super) fn fenced_images(&self) -> Vec<(String, ImageRefusal)> {
        let mut fenced_images = Vec::new();
        for (image, fault) in self.lockouts() {
            if let Fault::Refused(why @ ImageRefusal::Fenced { .. }) = fault {
                fenced_images.push((image, why));
            }
        }
        for (image, claim) in &*self.claims.lock() {
            let why = claim.upgrade().and_then(|claim| claim.lost().cloned());
            fenced_images.extend(why.map(|why| (image.clone(), why)));
        }
        fenced_images.dedup();
        fenced_images
    }

    /// The images that a QEMU here has not lost, but cannot open again for now.
    pub(super) fn missing(&self) -> Vec<(String, Fault)> {
        let mut missing = self.lockouts();
        missing.retain(|(_, fault)| !is_fence(fault));
        missing
    }

    fn lockouts(&self) -> Vec<(String, Fault)> {
        let mut locked_out = self.locked_out.lock();
        locked_out.retain(|(process, ..)| process.is_alive());
        locked_out.iter().map(|(_, image, fault)| (image.clone(), fault.clone())).collect()
    }

    /// Notes why a QEMU cannot open an image, or with `None` that it now has it.
    fn note_lockout(&self, process: Process, name: &str, fault: Option<Fault>) {
        let is_its = |known: &Process, image: &str| *known == process && image == name;
        let mut locked_out = self.locked_out.lock();
        // A fence is for good, whatever else goes wrong later.
        locked_out.retain(|(known, image, old)| !is_its(known, image) || is_fence(old));
        if !locked_out.iter().any(|(known, image, _)| is_its(known, image)) {
            locked_out.extend(fault.map(|fault| (process, name.to_owned(), fault)));
        }
    }

    fn client(exports: &CacheExports, image: &str) -> Result<Claimant, NotItsDisk> {
        let disks = exports.disks.iter().filter(|disk| disk.image == image);
        let CachedDisk { read_only, is_shareable, .. } = disks
            .min_by_key(|disk| (disk.read_only, disk.is_shareable))
            .ok_or_else(|| NotItsDisk { image: image.to_owned(), vm: exports.name.clone() })?;
        Ok(Claimant {
            vm: Owner::of(exports.vm),
            name: exports.name.to_string(),
            process: None,
            arrival: Arrival::Start,
            writes: !read_only,
            // Release 0.1.0 did not say, and let any VMs share.
            is_shared: is_shareable.unwrap_or(true),
            claims_by_writing: false,
        })
    }

    fn open_as(
        &self,
        exports: &CacheExports,
        name: &str,
        client: Claimant,
    ) -> Result<Box<dyn NbdExport>, ExportError> {
        let process = client.process;
        let previous_open =
            process.and_then(|process| self.open_files.previous_open(process, name));
        let request = OpenRequest { name, tenant: exports.tenant.as_ref(), client, previous_open };
        let outcome = self.host.open(request);
        if let Some(process) = process {
            let fault = outcome.as_ref().err().map(|error| error.fault.clone());
            // A refused start or hot-plug leaves no VM waiting.
            let fault = fault.filter(|fault| previous_open.is_some() || is_fence(fault));
            self.note_lockout(process, name, fault);
        }
        let mut export = outcome?;
        export.monitor = Some(self.monitor.clone());
        export.open_file = process
            .map(|process| self.open_files.note(process, name, export.file, !export.read_only));
        let mut claims = self.claims.lock();
        claims.retain(|(_, claim)| claim.strong_count() > 0);
        claims.extend(export.claim.iter().map(|claim| (name.to_owned(), Arc::downgrade(claim))));
        Ok(Box::new(export))
    }
}

/// For the VM's block devices. These exist on every host that has or expects the VM, so opening one claims nothing
/// until its first write.
impl ExportList for VmExports {
    fn names(&self) -> Vec<String> {
        self.exports.lock().disks.iter().map(|disk| disk.image.clone()).collect()
    }

    fn open(&self, name: &str) -> Result<Box<dyn NbdExport>, ExportError> {
        let exports = self.exports.lock().clone();
        let client = Self::client(&exports, name)?;
        let client = Claimant { arrival: Arrival::Unknown, claims_by_writing: true, ..client };
        self.open_as(&exports, name, client)
    }
}

impl ExportList for VmConnection<'_> {
    fn names(&self) -> Vec<String> {
        self.vm.names()
    }

    fn open(&self, name: &str) -> Result<Box<dyn NbdExport>, ExportError> {
        let exports = self.vm.exports.lock().clone();
        let mut client = VmExports::client(&exports, name)?;
        client.arrival = self.vm.arrival(self.qemu.as_ref());
        if let Some(qemu) = &self.qemu {
            client.process = Some(qemu.process);
            // A clone may still name its original's socket.
            if let Some(clone) = qemu.vm.filter(|vm| *vm != exports.vm) {
                client.vm = Owner::of(clone);
                client.name = qemu.name.clone().unwrap_or(clone.to_string());
            }
        }
        self.vm.open_as(&exports, name, client)
    }
}
