//! What one VM's socket offers, and as whom its clients claim their images.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use model::inventory::{CacheExports, CachedDisk};
use parking_lot::Mutex;
use protocol::cache::Startup;
use protocol::claims::{Arrival, Refusal};
use protocol::store::{Fault, Owner};

use super::claims::{Client, LocalClaim};
use super::connection;
use super::disk::Export;
use super::host::{Host, Opening};
use super::open_files::OpenFiles;
use super::peer::{Emulator, Process};
use super::reader::Reader;
use crate::nbd::handshake::Catalogue;

/// libvirt may give a migration up without another call of its hook.
const ANNOUNCEMENT_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Vm {
    host: Arc<Host>,
    pub(super) offer: Mutex<CacheExports>,
    pub(super) reader: Arc<Reader>,
    open_files: Arc<OpenFiles>,
    /// What libvirt's hook last said of the coming QEMU, and when.
    announced: Mutex<Option<(Startup, Instant)>>,
    /// Of its connections, by image.
    claims: Mutex<Vec<(String, Weak<LocalClaim>)>>,
    /// Each QEMU that was refused an image which it had before the cache restarted.
    locked_out: Mutex<Vec<(Process, String, Fault)>>,
}

/// One connection to its socket.
struct Visitor<'a> {
    vm: &'a Vm,
    emulator: Option<Emulator>,
}

fn is_fence(fault: &Fault) -> bool {
    matches!(fault, Fault::Refused(Refusal::Fenced { .. }))
}

impl Vm {
    pub(super) fn new(
        host: Arc<Host>,
        offer: CacheExports,
        reader: Reader,
        open_files: Arc<OpenFiles>,
    ) -> Self {
        Self {
            host,
            offer: offer.into(),
            reader: reader.into(),
            open_files,
            announced: Mutex::default(),
            claims: Mutex::default(),
            locked_out: Mutex::default(),
        }
    }

    /// Each of its connections holds the reader.
    pub(super) fn is_connected(&self) -> bool {
        Arc::strong_count(&self.reader) > 1
    }

    pub(super) fn serve(&self, stream: UnixStream) {
        let emulator = Emulator::at(&stream);
        connection::serve(stream, &Visitor { vm: self, emulator });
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
    fn arrival(&self, emulator: Option<&Emulator>) -> Arrival {
        let is_migration = match (emulator, *self.announced.lock()) {
            (_, Some((Startup::Restore, _))) => false,
            (Some(emulator), _) => emulator.is_incoming,
            (None, announced) => {
                announced.is_some_and(|(_, at)| at.elapsed() < ANNOUNCEMENT_TIMEOUT)
            }
        };
        if is_migration { Arrival::Migration } else { Arrival::Start }
    }

    /// The images that have passed from a QEMU here to another, and why.
    pub(super) fn losses(&self) -> Vec<(String, Refusal)> {
        let mut losses = Vec::new();
        for (image, fault) in self.lockouts() {
            if let Fault::Refused(why @ Refusal::Fenced { .. }) = fault {
                losses.push((image, why));
            }
        }
        for (image, claim) in &*self.claims.lock() {
            let why = claim.upgrade().and_then(|claim| claim.lost().cloned());
            losses.extend(why.map(|why| (image.clone(), why)));
        }
        losses.dedup();
        losses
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

    /// `fault` is `None` once it has the image.
    fn note_lockout(&self, process: Process, name: &str, fault: Option<Fault>) {
        let is_its = |known: &Process, image: &str| *known == process && image == name;
        let mut locked_out = self.locked_out.lock();
        // A fence is for good, whatever else goes wrong later.
        locked_out.retain(|(known, image, old)| !is_its(known, image) || is_fence(old));
        if !locked_out.iter().any(|(known, image, _)| is_its(known, image)) {
            locked_out.extend(fault.map(|fault| (process, name.to_owned(), fault)));
        }
    }

    fn client(offer: &CacheExports, image: &str) -> Result<Client, String> {
        let disks = offer.disks.iter().filter(|disk| disk.image == image);
        let CachedDisk { read_only, is_shareable, .. } = disks
            .min_by_key(|disk| (disk.read_only, disk.is_shareable))
            .ok_or_else(|| format!("\"{image:.300}\" is not a disk of {}", offer.name))?;
        Ok(Client {
            vm: Owner::of(offer.vm),
            name: offer.name.to_string(),
            process: None,
            arrival: Arrival::Start,
            writes: !read_only,
            // Release 0.1.0 did not say, and let any VMs share.
            is_shared: is_shareable.unwrap_or(true),
            claims_by_writing: false,
        })
    }

    fn open_as(&self, offer: &CacheExports, name: &str, client: Client) -> Result<Export, String> {
        let process = client.process;
        let awaited = process.and_then(|process| self.open_files.awaited(process, name));
        let opening = Opening { name, tenant: offer.tenant.as_ref(), client, awaited };
        let outcome = self.host.open(opening);
        if let Some(process) = process {
            let fault = outcome.as_ref().err().map(|error| error.fault.clone());
            // A refused start or hot-plug leaves no VM waiting.
            let fault = fault.filter(|fault| awaited.is_some() || is_fence(fault));
            self.note_lockout(process, name, fault);
        }
        let mut export = outcome.map_err(|error| error.to_string())?;
        export.reader = Some(self.reader.clone());
        export.open_file = process.map(|process| self.open_files.note(process, name, &export));
        let mut claims = self.claims.lock();
        claims.retain(|(_, claim)| claim.strong_count() > 0);
        claims.extend(export.claim.iter().map(|claim| (name.to_owned(), Arc::downgrade(claim))));
        Ok(export)
    }
}

/// For its block devices. They are there on every host that has or expects the VM, whether it runs there or not.
impl Catalogue for Vm {
    fn names(&self) -> Vec<String> {
        self.offer.lock().disks.iter().map(|disk| disk.image.clone()).collect()
    }

    fn open(&self, name: &str) -> Result<Export, String> {
        let offer = self.offer.lock().clone();
        let client = Self::client(&offer, name)?;
        let client = Client { arrival: Arrival::Unknown, claims_by_writing: true, ..client };
        self.open_as(&offer, name, client)
    }
}

impl Catalogue for Visitor<'_> {
    fn names(&self) -> Vec<String> {
        self.vm.names()
    }

    fn open(&self, name: &str) -> Result<Export, String> {
        let offer = self.vm.offer.lock().clone();
        let mut client = Vm::client(&offer, name)?;
        client.arrival = self.vm.arrival(self.emulator.as_ref());
        if let Some(emulator) = &self.emulator {
            client.process = Some(emulator.process);
            // A clone may still name its original's socket.
            if let Some(clone) = emulator.vm.filter(|vm| *vm != offer.vm) {
                client.vm = Owner::of(clone);
                client.name = emulator.name.clone().unwrap_or(clone.to_string());
            }
        }
        self.vm.open_as(&offer, name, client)
    }
}
