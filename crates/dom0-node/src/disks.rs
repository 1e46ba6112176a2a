//! The host's disks, from what libvirt, the cache and the agents each know of them.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use model::VmId;
use model::images::{
    DiskMeter, DiskState, ExportFolders, HostDatastore, HostStorage, Image, Location, MeterCaveat,
    NamedImage, Relocation,
};
use model::inventory::store_export;
use protocol::cache::{ImageMeter, Request, Response, Sockets};
use protocol::peer::DiskAction;
use vmm_bridge::{CacheNames, Disks, LibvirtError, Storage};

use crate::cache::LocalCache;
use crate::guest_disks::GuestDisks;

const PIVOT_WAIT: Duration = Duration::from_secs(10);
/// The cache asks its stores, whose mounts may hang.
const SPACE_TIMEOUT: Duration = Duration::from_secs(5);

fn storage(cache: &LocalCache, folders: ExportFolders) -> Storage {
    let names = cache.sockets.status().map(|status| CacheNames {
        first_store: status.stores.first().cloned().flatten(),
        read_only_images: status.images.into_iter().map(|(name, _)| name).collect(),
    });
    cache.hypervisor.storage(names.unwrap_or_default(), folders)
}

fn at_stores(cache: &LocalCache) -> HashMap<Image, ImageMeter> {
    let Ok(Response::Meters(meters)) = cache.sockets.ask(&Request::Meters) else {
        return HashMap::new();
    };
    meters.into_iter().map(|meter| (meter.image.clone(), meter)).collect()
}

pub(crate) fn survey(cache: &LocalCache, folders: ExportFolders) -> Result<HostStorage> {
    let (mut storage, meters) = (storage(cache, folders).survey()?, at_stores(cache));
    if let Ok(Response::Space(stores)) = cache.sockets.ask_within(&Request::Space, SPACE_TIMEOUT) {
        storage.datastores.extend(stores.into_iter().map(|(identity, space)| HostDatastore {
            location: Location::Store(identity),
            shared_as: Some(String::new()),
            pool: None,
            space: Some(space),
        }));
    }
    for disk in &mut storage.disks {
        disk.size = meters.get(&disk.image).map_or(disk.size, |meter| meter.allocated);
    }
    Ok(storage)
}

pub(crate) fn meters(cache: &LocalCache, guests: &GuestDisks) -> Result<Vec<DiskMeter>> {
    let mut meters = storage(cache, Vec::new()).meters()?;
    let mut at_stores = at_stores(cache);
    let mut targets: HashMap<VmId, Vec<String>> = HashMap::new();
    meters.iter().for_each(|meter| targets.entry(meter.vm).or_default().push(meter.target.clone()));
    for meter in &mut meters {
        if let Location::Store(_) = meter.image.location {
            // An image that several VMs read counts once.
            meter.served =
                at_stores.remove(&meter.image).map(|at_store| at_store.counts).unwrap_or_default();
        } else {
            let targets: Vec<&str> = targets[&meter.vm].iter().map(String::as_str).collect();
            // Without an agent the clock stands still, and the disk is not measured.
            let (span, counts) = guests.of(meter.vm, &meter.target, &targets).unwrap_or_default();
            meter.served.seeks = counts.seeks;
            if meter.blur == Some(MeterCaveat::GuestsWord) {
                (meter.clock, meter.served) = (span, counts);
            }
        }
    }
    Ok(meters)
}

/// Its name at the cache, if it lies in a store.
fn export(image: &Image) -> Option<String> {
    let Location::Store(store) = &image.location else { return None };
    Some(store_export(store, &image.name))
}

fn tell(sockets: &Sockets, request: &Request) -> Result<(), String> {
    sockets.ask(request).map(drop).map_err(|error| error.to_string())
}

/// Each part of one disk's move runs under a deadline, and none while an earlier one is late.
struct Mover<'a> {
    storage: Storage,
    job: &'a Relocation,
}

impl Mover<'_> {
    fn run<T: Send + 'static>(
        &self,
        part: impl FnOnce(Disks, &Relocation) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T> {
        let job = self.job.clone();
        Ok(self.storage.change(job.vm, move |disks| part(disks, &job))?)
    }

    fn state(&self) -> Result<DiskState> {
        self.run(|disks, job| disks.state(job))
    }

    fn mend(&self) -> Result<()> {
        self.run(|disks, job| disks.mend(job))?;
        self.storage.refresh_pools(&self.job.new);
        Ok(())
    }

    fn pivot(&self) -> Result<()> {
        let was_unpinned = self.run(|disks, job| disks.is_unpinned(job))?;
        self.run(|disks, job| disks.end_copy(job, true))?;
        let deadline = Instant::now() + PIVOT_WAIT;
        while self.state()?.copy.is_some() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
        }
        // At once, whatever becomes of the manager: until then a restart of the VM would go back to the old image.
        if self.state()?.live == Some(NamedImage::New) {
            self.mend()?;
            if was_unpinned {
                self.run(|disks, job| disks.unpin(job))?;
            }
        }
        Ok(())
    }
}

pub(crate) fn relocate(
    cache: &LocalCache,
    job: &Relocation,
    action: DiskAction,
) -> Result<DiskState> {
    let mover = Mover { storage: storage(cache, job.folders.clone()), job };
    let copy = |bandwidth| mover.run(move |disks, job| disks.copy(job, bandwidth));
    match (action, export(&job.new)) {
        (DiskAction::Query, _) => {}
        (DiskAction::Create, export) => {
            let (sockets, export) = (cache.sockets.clone(), export.unwrap_or_default());
            let in_store = move |size| tell(&sockets, &Request::Create { export, size });
            mover.run(|disks, job| disks.create(job, in_store))?
        }
        (DiskAction::Copy(bandwidth), None) => copy(bandwidth)?,
        (DiskAction::Copy(bandwidth), Some(export)) => {
            cache.offering_also(Some((job.vm, export)), || copy(bandwidth))?
        }
        (DiskAction::Cancel, _) => mover.run(|disks, job| disks.end_copy(job, false))?,
        (DiskAction::Pivot, _) => mover.pivot()?,
        (DiskAction::UpdateDefinition, _) => mover.mend()?,
    }
    mover.state()
}

pub(crate) fn remove(cache: &LocalCache, image: &Image, folders: ExportFolders) -> Result<()> {
    let request = Request::Remove { export: export(image).unwrap_or_default() };
    storage(cache, folders).remove(image, || tell(&cache.sockets, &request))?;
    tracing::info!(%image, "deleted");
    Ok(())
}
