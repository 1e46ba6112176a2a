//! The host's disks, from what libvirt, the cache and the agents each know of them.

use std::collections::HashMap;

use std::time::{Duration, Instant};

use anyhow::Result;
use model::VmId;
use model::images::{
    Blur, DiskMeter, DiskState, ExportFolders, HostStorage, Image, Location, Relocation,
    SeenDatastore, Side,
};
use model::inventory::store_export;
use protocol::cache::{ImageMeter, Request, Response};
use protocol::peer::DiskAction;
use vmm_bridge::{CacheNames, Disks};

use crate::cache::LocalCache;
use crate::guest_disks::GuestDisks;

const PIVOT_WAIT: Duration = Duration::from_secs(10);

fn disks(cache: &LocalCache, folders: ExportFolders) -> Result<Disks<'_>> {
    let names = cache.sockets.status().map(|status| CacheNames {
        first_store: status.stores.first().cloned().flatten(),
        read_only_images: status.images.into_iter().map(|(name, _)| name).collect(),
    });
    Ok(cache.hypervisor.disks(names.unwrap_or_default(), folders)?)
}

fn at_stores(cache: &LocalCache) -> HashMap<Image, ImageMeter> {
    let Ok(Response::Meters(meters)) = cache.sockets.ask(&Request::Meters) else {
        return HashMap::new();
    };
    meters.into_iter().map(|meter| (meter.image.clone(), meter)).collect()
}

pub(crate) fn survey(cache: &LocalCache, folders: ExportFolders) -> Result<HostStorage> {
    let (mut storage, meters) = (disks(cache, folders)?.survey()?, at_stores(cache));
    if let Ok(Response::Space(stores)) = cache.sockets.ask(&Request::Space) {
        storage.datastores.extend(stores.into_iter().map(|(identity, space)| SeenDatastore {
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
    let mut meters = disks(cache, Vec::new())?.meters()?;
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
            if meter.blur == Some(Blur::GuestsWord) {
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

fn tell(cache: &LocalCache, request: &Request) -> Result<(), String> {
    cache.sockets.ask(request).map(drop).map_err(|error| error.to_string())
}

pub(crate) fn relocate(
    cache: &LocalCache,
    job: &Relocation,
    action: DiskAction,
) -> Result<DiskState> {
    let disks = disks(cache, job.folders.clone())?;
    match (action, export(&job.new)) {
        (DiskAction::Look, _) => {}
        (DiskAction::Create, export) => disks.create(job, |size| {
            tell(cache, &Request::Create { export: export.unwrap_or_default(), size })
        })?,
        (DiskAction::Copy(bandwidth), None) => disks.copy(job, bandwidth)?,
        (DiskAction::Copy(bandwidth), Some(export)) => {
            cache.offering_also(Some((job.vm, export)), || Ok(disks.copy(job, bandwidth)?))?
        }
        (DiskAction::Cancel, _) => disks.end_copy(job, false)?,
        (DiskAction::Pivot, _) => {
            disks.end_copy(job, true)?;
            let deadline = Instant::now() + PIVOT_WAIT;
            while disks.state(job)?.copy.is_some() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(20));
            }
            // At once, whatever becomes of the manager: until then a restart of the VM would go back to the old image.
            if disks.state(job)?.live == Some(Side::New) {
                disks.mend(job)?;
            }
        }
        (DiskAction::Mend, _) => disks.mend(job)?,
    }
    Ok(disks.state(job)?)
}

pub(crate) fn remove(cache: &LocalCache, image: &Image, folders: ExportFolders) -> Result<()> {
    let in_store = || tell(cache, &Request::Remove { export: export(image).unwrap_or_default() });
    disks(cache, folders)?.remove(image, in_store)?;
    tracing::info!(%image, "deleted");
    Ok(())
}
