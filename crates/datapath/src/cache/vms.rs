//! One socket for each VM. It offers that VM's disks alone, and tells the cache whose reads these are.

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
use protocol::store::Owner;
use serde::{Deserialize, Serialize};

use super::devices::Devices;
use super::host::Host;
use super::open_files::OpenFiles;
use super::reader::Reader;
use super::vm::Vm;
use crate::daemon;

/// Long enough for a VM that has been announced to arrive.
const KEPT_UNUSED: Duration = Duration::from_secs(600);
const DEVICE_PATIENCE: Duration = Duration::from_secs(10);
const SAVED_VERSION: u32 = 1;

/// Kept in a file, so that a cache that restarts needs no node to serve its VMs.
#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    offers: Vec<CacheExports>,
}

struct Offered {
    vm: Arc<Vm>,
    listener: UnixListener,
    devices: Devices,
    named_at: Instant,
}

impl Offered {
    fn is_forgotten(&self) -> bool {
        self.named_at.elapsed() > KEPT_UNUSED
    }

    fn tend_devices(&mut self) {
        let CacheExports { vm, disks, .. } = self.vm.offer.lock().clone();
        let wanted = disks.iter().filter(|disk| disk.is_device && !self.is_forgotten());
        let images: Vec<&String> = wanted.map(|disk| &disk.image).collect();
        self.devices.offer(vm, &images, &self.vm);
    }
}

pub(super) struct Vms {
    host: Arc<Host>,
    sockets: Sockets,
    group: Option<u32>,
    rate: Level,
    offered: Mutex<BTreeMap<VmId, Offered>>,
}

impl Vms {
    pub(super) fn restore(
        host: Arc<Host>,
        sockets: Sockets,
        group: Option<u32>,
        rate: Level,
    ) -> Result<Self> {
        let vms = Self { host, sockets, group, rate, offered: Mutex::default() };
        if let Ok(file) = File::open(vms.file()) {
            let saved: Saved = model::document::read(file, Bytes::mib(64), SAVED_VERSION)
                .with_context(|| {
                    format!(
                        "cannot read {}; if you delete it, the node offers its VMs again",
                        vms.file().display()
                    )
                })?;
            vms.offer(saved.offers)?;
        }
        Ok(vms)
    }

    fn file(&self) -> std::path::PathBuf {
        self.sockets.folder().join("offers.json")
    }

    /// For all the VMs that the host has now. Any other that is not connected has left.
    pub(super) fn offer_all(&self, offers: Vec<CacheExports>) -> Result<()> {
        let named: BTreeSet<VmId> = offers.iter().map(|offer| offer.vm).collect();
        self.offer(offers)?;
        let departed: Vec<Owner> = {
            let offered = self.offered.lock();
            let others = offered.iter().filter(|(vm, _)| !named.contains(vm));
            let unused = others.filter(|(_, known)| !known.vm.is_connected());
            unused.map(|(_, known)| known.vm.reader.owner).collect()
        };
        for owner in departed {
            self.host.content().note_departure(owner);
        }
        Ok(())
    }

    fn offer(&self, offers: Vec<CacheExports>) -> Result<()> {
        let mut offered = self.offered.lock();
        let all = |offered: &BTreeMap<VmId, Offered>| {
            offered.values().map(|known| known.vm.offer.lock().clone()).collect::<Vec<_>>()
        };
        let before = all(&offered);
        for offer in offers {
            match offered.get_mut(&offer.vm) {
                Some(known) => (*known.vm.offer.lock(), known.named_at) = (offer, Instant::now()),
                None => drop(offered.insert(offer.vm, self.listen(offer)?)),
            }
        }
        offered.values_mut().for_each(Offered::tend_devices);
        for (id, unused) in
            offered.extract_if(.., |_, known| known.is_forgotten() && !known.vm.is_connected())
        {
            rustix::net::shutdown(&unused.listener, rustix::net::Shutdown::Both).ok();
            fs::remove_file(self.sockets.of_vm(id)).ok();
            self.host.content().note_departure(unused.vm.reader.owner);
        }
        let offers = all(&offered);
        if offers != before {
            let (draft, text) = (
                self.file().with_extension("new"),
                serde_json::to_vec(&Saved { version: SAVED_VERSION, offers })?,
            );
            let saved = fs::write(&draft, text)
                .and_then(|()| File::open(&draft)?.sync_all())
                .and_then(|()| fs::rename(&draft, self.file()));
            saved.unwrap_or_else(|error| {
                tracing::warn!("cannot save {}: {error}", self.file().display())
            });
        }
        Ok(())
    }

    fn listen(&self, offer: CacheExports) -> Result<Offered> {
        let listener = daemon::listen(&self.sockets.of_vm(offer.vm), self.group)?;
        let reader = Reader::new(offer.vm, self.rate, self.host.size());
        let open_files = OpenFiles::load(self.sockets.of_vm(offer.vm).with_extension("open"));
        let vm = Arc::new(Vm::new(self.host.clone(), offer, reader, open_files));
        let (accepting, served) = (listener.try_clone()?, vm.clone());
        daemon::accept_each(move || accepting.accept(), move |(stream, _)| served.serve(stream));
        Ok(Offered { vm, listener, devices: Devices::default(), named_at: Instant::now() })
    }

    /// Returns once its devices are there, too.
    pub(super) fn prepare(&self, offer: CacheExports) -> Result<()> {
        let deadline = Instant::now() + DEVICE_PATIENCE;
        loop {
            self.offer(vec![offer.clone()])?;
            match self
                .offered
                .lock()
                .get(&offer.vm)
                .and_then(|known| known.devices.problems().next())
            {
                None => return Ok(()),
                Some(problem) => ensure!(Instant::now() < deadline, problem),
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// So a VM finds its socket also where no node or manager has prepared for it.
    pub(super) fn announce(&self, offer: CacheExports, startup: Startup) -> Result<()> {
        let id = offer.vm;
        let opens_socket = match startup {
            Startup::Migration => true,
            // A store of release 0.1.0 would let it run twice.
            Startup::Restore | Startup::Launch => self.host.knows_claims(),
            Startup::Over | Startup::StorageCopy => false,
        };
        if opens_socket {
            self.offer(vec![offer])?;
        }
        self.offered.lock().get(&id).iter().for_each(|known| known.vm.announce(startup));
        Ok(())
    }

    pub(super) fn fenced(&self) -> Vec<VmId> {
        let offered = self.offered.lock();
        offered
            .iter()
            .filter(|(_, known)| !known.vm.losses().is_empty())
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn set_quotas(&self, quotas: Vec<VmQuota>) -> Result<()> {
        self.host.set_quotas(&quotas)?;
        let shares: BTreeMap<VmId, f64> =
            quotas.iter().map(|quota| (quota.vm, quota.disk_percent / 100.0)).collect();
        for (vm, known) in &*self.offered.lock() {
            known.vm.reader.set_disk_share(
                shares.get(vm).copied().filter(|share| *share > 0.0),
                self.host.size(),
            );
        }
        Ok(())
    }

    pub(super) fn take_use(&self) -> Vec<VmUsage> {
        let offered = self.offered.lock();
        let all =
            offered.values().map(|known| (known.vm.reader.take_use(), known.vm.is_connected()));
        all.filter(|(used, is_connected)| *is_connected || used.reads.requests > 0)
            .map(|(used, _)| used)
            .collect()
    }

    pub(super) fn holdings(&self) -> Vec<(VmId, Bytes)> {
        let vms: Vec<VmId> = self.offered.lock().keys().copied().collect();
        let held = |vm: VmId| Some((vm, self.host.content().held_for(Owner::of(vm))?));
        vms.into_iter().filter_map(held).collect()
    }

    pub(super) fn problems(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for known in self.offered.lock().values() {
            problems.extend(known.devices.problems());
            let name = known.vm.offer.lock().name.clone();
            problems.extend(known.vm.losses().iter().map(|(image, why)| {
                format!("{name} has lost the image {image} and cannot go on here, as {why}; end it with `virsh destroy`")
            }));
            for (image, fault) in known.vm.missing() {
                problems.push(format!("{name} cannot open its image {image} again: {fault}"));
            }
        }
        problems
    }

    /// Also the last reads of a VM that has stopped since the call before.
    pub(super) fn collect(&self) -> Vec<(VmId, Vec<Report>)> {
        let offered = self.offered.lock();
        let collected = offered
            .iter()
            .map(|(&id, known)| (id, known.vm.reader.collect(), known.vm.is_connected()));
        let has_samples = |report: &Report| !report.samples.is_empty();
        collected
            .filter(|(_, reports, is_connected)| *is_connected || reports.iter().any(has_samples))
            .map(|(id, reports, _)| (id, reports))
            .collect()
    }
}
