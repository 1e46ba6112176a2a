//! What one VM's socket offers, and as whom its clients claim their images.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use model::inventory::{CachedDisk, Offer};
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
    pub(super) offer: Mutex<Offer>,
    pub(super) reader: Arc<Reader>,
    open_files: Arc<OpenFiles>,
    /// What libvirt's hook last said of the coming QEMU, and when.
    announced: Mutex<Option<(Startup, Instant)>>,
    /// Of its connections, by image.
    claims: Mutex<Vec<(String, Weak<LocalClaim>)>>,
    /// Each QEMU that was refused an image which it had before the cache restarted.
    locked_out: Mutex<Vec<(Process, String, Refusal)>>,
}

/// One connection to its socket.
struct Visitor<'a> {
    vm: &'a Vm,
    emulator: Option<Emulator>,
}

impl Vm {
    pub(super) fn new(
        host: Arc<Host>,
        offer: Offer,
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
        let mut locked_out = self.locked_out.lock();
        locked_out.retain(|(process, ..)| process.is_alive());
        let mut losses: Vec<_> =
            locked_out.iter().map(|(_, image, why)| (image.clone(), why.clone())).collect();
        drop(locked_out);
        for (image, claim) in &*self.claims.lock() {
            let why = claim.upgrade().and_then(|claim| claim.lost().cloned());
            losses.extend(why.map(|why| (image.clone(), why)));
        }
        losses.dedup();
        losses
    }

    fn client(offer: &Offer, image: &str) -> Result<Client, String> {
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

    fn open_as(&self, offer: &Offer, name: &str, client: Client) -> Result<Export, String> {
        let process = client.process;
        let file = process.and_then(|process| self.open_files.awaited(process, name));
        let opening = Opening { name, tenant: offer.tenant.as_ref(), client, file };
        let mut export = self.host.open(opening).map_err(|error| {
            if let (Some(process), Fault::Refused(why @ Refusal::Fenced { .. })) =
                (process, &error.fault)
            {
                let mut locked_out = self.locked_out.lock();
                locked_out.retain(|(known, image, _)| *known != process || image != name);
                locked_out.push((process, name.to_owned(), why.clone()));
            }
            error.to_string()
        })?;
        export.reader = Some(self.reader.clone());
        export.open_file = process.map(|process| self.open_files.note(process, name, export.file));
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
