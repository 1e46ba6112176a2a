//! The cache's sockets. Each VM has its own, which exports only that VM's disks and tells the cache whose reads these
//! are. The administrator's socket, the control socket and the one for relays are in `admin`, `control` and `relays`.

pub(crate) mod admin;
mod block_devices;
pub(crate) mod control;
pub(crate) mod relays;
mod vm_exports;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use model::inventory::CacheExports;
use model::sampling::Level;
use model::{Bytes, VmId};
use parking_lot::Mutex;
use protocol::cache::{Sockets, Startup, VmQuota, VmUsage};
use protocol::guest::Report;
use protocol::relay::Reader;
use protocol::store::Owner;
use serde::{Deserialize, Serialize};

use self::block_devices::BlockDevices;
use self::vm_exports::VmExports;
use super::host::HostCache;
use super::monitor::VmMonitor;
use super::open_files::OpenFiles;
use super::problem::Problem;
use crate::daemon;

/// How long the socket of a VM that the node no longer names is kept. It is long enough for an announced VM to arrive.
const KEPT_UNUSED: Duration = Duration::from_secs(600);
const DEVICE_TIMEOUT: Duration = Duration::from_secs(10);
const SAVED_VERSION: u32 = 1;

/// Kept in a file, so that a cache that restarts needs no node to serve its VMs.
#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    #[serde(rename = "offers")]
    all_exports: Vec<CacheExports>,
}

struct VmSocket {
    vm: Arc<VmExports>,
    listener: UnixListener,
    devices: BlockDevices,
    /// When the node or libvirt's hook last named the VM.
    named_at: Instant,
}

impl VmSocket {
    fn has_expired(&self) -> bool {
        self.named_at.elapsed() > KEPT_UNUSED
    }

    fn update_devices(&mut self) {
        let CacheExports { vm, disks, .. } = self.vm.exports.lock().clone();
        let wanted = disks.iter().filter(|disk| disk.is_device && !self.has_expired());
        let images: Vec<&String> = wanted.map(|disk| &disk.image).collect();
        self.devices.update(vm, &images, &self.vm);
    }
}

pub(super) struct VmSockets {
    host: Arc<HostCache>,
    sockets: Sockets,
    group: Option<u32>,
    rate: Level,
    by_vm: Mutex<BTreeMap<VmId, VmSocket>>,
}

impl VmSockets {
    pub(super) fn restore(
        host: Arc<HostCache>,
        sockets: Sockets,
        group: Option<u32>,
        rate: Level,
    ) -> Result<Self> {
        let vms = Self { host, sockets, group, rate, by_vm: Mutex::default() };
        if let Ok(file) = File::open(vms.file()) {
            let saved: Saved = model::document::read(file, Bytes::mib(64), SAVED_VERSION)
                .with_context(|| {
                    format!(
                        "cannot read {}; if you delete it, the node offers its VMs again",
                        vms.file().display()
                    )
                })?;
            vms.update(saved.all_exports)?;
        }
        Ok(vms)
    }

    fn file(&self) -> std::path::PathBuf {
        self.sockets.folder().join("offers.json")
    }

    /// Takes the exports of all the VMs that the host has now. Any other VM that is not connected has left.
    pub(super) fn set_exports(&self, all_exports: Vec<CacheExports>) -> Result<()> {
        let named: BTreeSet<VmId> = all_exports.iter().map(|exports| exports.vm).collect();
        self.update(all_exports)?;
        let departed: Vec<Owner> = {
            let by_vm = self.by_vm.lock();
            let others = by_vm.iter().filter(|(vm, _)| !named.contains(vm));
            let unused = others.filter(|(_, known)| !known.vm.is_connected());
            unused.map(|(_, known)| known.vm.monitor.owner).collect()
        };
        for owner in departed {
            self.host.content().note_departure(owner);
        }
        Ok(())
    }

    /// Opens or updates these VMs' sockets, and closes those that have long been unused.
    fn update(&self, all_exports: Vec<CacheExports>) -> Result<()> {
        let mut by_vm = self.by_vm.lock();
        let all = |by_vm: &BTreeMap<VmId, VmSocket>| {
            by_vm.values().map(|known| known.vm.exports.lock().clone()).collect::<Vec<_>>()
        };
        let before = all(&by_vm);
        for exports in all_exports {
            match by_vm.get_mut(&exports.vm) {
                Some(known) => {
                    *known.vm.exports.lock() = exports;
                    known.named_at = Instant::now();
                }
                None => {
                    by_vm.insert(exports.vm, self.listen(exports)?);
                }
            }
        }
        by_vm.values_mut().for_each(VmSocket::update_devices);
        for (id, unused) in
            by_vm.extract_if(.., |_, known| known.has_expired() && !known.vm.is_connected())
        {
            rustix::net::shutdown(&unused.listener, rustix::net::Shutdown::Both).ok();
            fs::remove_file(self.sockets.of_vm(id)).ok();
            fs::remove_file(self.confined_socket(id)).ok();
            self.host.content().note_departure(unused.vm.monitor.owner);
        }
        let all_exports = all(&by_vm);
        if all_exports != before {
            let draft = self.file().with_extension("new");
            let text = serde_json::to_vec(&Saved { version: SAVED_VERSION, all_exports })?;
            let saved = fs::write(&draft, text)
                .and_then(|()| File::open(&draft)?.sync_all())
                .and_then(|()| fs::rename(&draft, self.file()));
            saved.unwrap_or_else(|error| {
                tracing::warn!("cannot save {}: {error}", self.file().display())
            });
        }
        Ok(())
    }

    /// Definitions name a link to this. AppArmor goes by the real path, and opens that to this VM alone.
    ///
    /// It ends in `.sock`, because operators' own rules for release 0.1.0 allow only such names.
    fn confined_socket(&self, vm: VmId) -> std::path::PathBuf {
        let confined = backing::names::confined_socket(&self.sockets.folder(), vm, "disks.sock");
        let fits = std::os::unix::net::SocketAddr::from_pathname(&confined).is_ok();
        if fits { confined } else { self.sockets.of_vm(vm) }
    }

    fn listen(&self, exports: CacheExports) -> Result<VmSocket> {
        let socket = self.confined_socket(exports.vm);
        let listener = daemon::listen(&socket, self.group)?;
        let link = self.sockets.of_vm(exports.vm);
        if link != socket {
            fs::remove_file(&link).ok();
            std::os::unix::fs::symlink(socket.file_name().unwrap_or_default(), &link)
                .with_context(|| format!("cannot create {}", link.display()))?;
        }
        let monitor = VmMonitor::new(exports.vm, self.rate, self.host.size());
        let open_files = OpenFiles::load(self.sockets.of_vm(exports.vm).with_extension("open"));
        let vm = Arc::new(VmExports::new(self.host.clone(), exports, monitor, open_files));
        let accepting = listener.try_clone()?;
        let served = vm.clone();
        daemon::accept_each(move || accepting.accept(), move |(stream, _)| served.serve(stream));
        Ok(VmSocket { vm, listener, devices: BlockDevices::default(), named_at: Instant::now() })
    }

    /// What measures the VM's reads, whether they come through its relay or its socket.
    fn monitor(&self, Reader { vm, name, tenant }: Reader) -> Result<Arc<VmMonitor>> {
        let mut by_vm = self.by_vm.lock();
        let known = match by_vm.entry(vm) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => {
                slot.insert(self.listen(CacheExports { vm, name, tenant, disks: Vec::new() })?)
            }
        };
        Ok(known.vm.monitor.clone())
    }

    /// Opens the VM's socket, and waits until its block devices are there too.
    pub(super) fn prepare(&self, exports: CacheExports) -> Result<()> {
        let deadline = Instant::now() + DEVICE_TIMEOUT;
        loop {
            self.update(vec![exports.clone()])?;
            let problem = self
                .by_vm
                .lock()
                .get(&exports.vm)
                .and_then(|known| known.devices.problems().next());
            let Some(problem) = problem else { return Ok(()) };
            ensure!(Instant::now() < deadline, "{problem}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Takes a call from libvirt's hook, so that a VM finds its socket even where no node or manager has prepared for
    /// it.
    pub(super) fn announce(&self, exports: CacheExports, startup: Startup) -> Result<()> {
        let id = exports.vm;
        let opens_socket = match startup {
            Startup::Migration => true,
            // A store of release 0.1.0 would let it run twice.
            Startup::Restore | Startup::Launch => self.host.knows_claims(),
            Startup::Over | Startup::StorageCopy => false,
        };
        if opens_socket {
            self.update(vec![exports])?;
        }
        if let Some(known) = self.by_vm.lock().get(&id) {
            known.vm.announce(startup);
        }
        Ok(())
    }

    pub(super) fn fenced(&self) -> Vec<VmId> {
        let by_vm = self.by_vm.lock();
        by_vm
            .iter()
            .filter(|(_, known)| !known.vm.fenced_images().is_empty())
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn set_quotas(&self, quotas: Vec<VmQuota>) -> Result<()> {
        self.host.set_quotas(&quotas)?;
        let shares: BTreeMap<VmId, f64> =
            quotas.iter().map(|quota| (quota.vm, quota.disk_percent / 100.0)).collect();
        for (vm, known) in &*self.by_vm.lock() {
            known.vm.monitor.set_disk_share(
                shares.get(vm).copied().filter(|share| *share > 0.0),
                self.host.size(),
            );
        }
        Ok(())
    }

    pub(super) fn take_usage(&self) -> Vec<VmUsage> {
        let by_vm = self.by_vm.lock();
        let all =
            by_vm.values().map(|known| (known.vm.monitor.take_usage(), known.vm.is_connected()));
        all.filter(|(used, is_connected)| *is_connected || used.reads.requests > 0)
            .map(|(used, _)| used)
            .collect()
    }

    pub(super) fn holdings(&self) -> Vec<(VmId, Bytes)> {
        let vms: Vec<VmId> = self.by_vm.lock().keys().copied().collect();
        let held = |vm: VmId| Some((vm, self.host.content().held_for(Owner::of(vm))?));
        vms.into_iter().filter_map(held).collect()
    }

    pub(super) fn problems(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        for known in self.by_vm.lock().values() {
            problems.extend(known.devices.problems());
            let name = known.vm.exports.lock().name.clone();
            for (image, refusal) in known.vm.fenced_images() {
                problems.push(Problem::Fenced { vm: name.clone(), image, refusal });
            }
            for (image, fault) in known.vm.missing() {
                problems.push(Problem::CannotReopen { vm: name.clone(), image, fault });
            }
        }
        problems
    }

    /// The samples of each connected VM, and the last ones of a VM that has stopped since the call before.
    pub(super) fn collect(&self) -> Vec<(VmId, Vec<Report>)> {
        let by_vm = self.by_vm.lock();
        let collected = by_vm
            .iter()
            .map(|(&id, known)| (id, known.vm.monitor.collect(), known.vm.is_connected()));
        let has_samples = |report: &Report| !report.samples.is_empty();
        collected
            .filter(|(_, reports, is_connected)| *is_connected || reports.iter().any(has_samples))
            .map(|(id, reports, _)| (id, reports))
            .collect()
    }
}
