//! The host's disks, from what libvirt, the cache and the agents each know of them. It also carries out the orders to move
//! and delete images.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use model::VmId;
use model::images::{
    DiskMeter, DiskState, ExportFolders, HostDatastore, HostStorage, Image, Location, MeterCaveat,
    Relocation,
};
use model::inventory::store_export;
use protocol::cache::{ImageMeter, Request, Response, Sockets};
use protocol::peer::DiskAction;
use vmm_bridge::{CacheNames, CallbackError, Storage};

use crate::cache::LocalCache;
use crate::guests::disk_counts::GuestDisks;

/// The cache asks its stores, whose mounts may hang.
const SPACE_TIMEOUT: Duration = Duration::from_secs(5);

fn storage(cache: &LocalCache, folders: ExportFolders) -> Storage {
    let names = cache.sockets.status().map(|status| CacheNames {
        first_store: status.stores.first().cloned().flatten(),
        read_only_images: status.images.into_iter().map(|(name, _)| name).collect(),
    });
    cache.hypervisor.storage(names.unwrap_or_default(), folders)
}

/// What each image behind the cache has asked of its store.
fn store_meters(cache: &LocalCache) -> HashMap<Image, ImageMeter> {
    let Ok(Response::Meters(meters)) = cache.sockets.ask(&Request::Meters) else {
        return HashMap::new();
    };
    meters.into_iter().map(|meter| (meter.image.clone(), meter)).collect()
}

pub(crate) fn inventory(cache: &LocalCache, folders: ExportFolders) -> Result<HostStorage> {
    let mut storage = storage(cache, folders).inventory()?;
    let meters = store_meters(cache);
    if let Ok(Response::Space(stores)) = cache.sockets.ask_within(&Request::Space, SPACE_TIMEOUT) {
        storage.datastores.extend(stores.into_iter().map(|(identity, space)| HostDatastore {
            location: Location::Store(identity),
            shared_as: Some(String::new()),
            pool: None,
            space: Some(space),
        }));
    }
    for disk in &mut storage.disks {
        if let Some(meter) = meters.get(&disk.image) {
            disk.size = meter.allocated;
        }
    }
    Ok(storage)
}

pub(crate) fn meters(cache: &LocalCache, guests: &GuestDisks) -> Result<Vec<DiskMeter>> {
    let mut meters = storage(cache, Vec::new()).meters()?;
    let mut at_stores = store_meters(cache);
    let mut targets: HashMap<VmId, Vec<String>> = HashMap::new();
    for meter in &meters {
        targets.entry(meter.vm).or_default().push(meter.target.clone());
    }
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
                meter.clock = span;
                meter.served = counts;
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

fn send_to_cache(sockets: &Sockets, request: &Request) -> Result<(), CallbackError> {
    sockets.ask(request)?;
    Ok(())
}

pub(crate) fn log_pause(vm: VmId, disk: &str, length: Duration) {
    let paused_ms = length.as_millis();
    tracing::info!(%vm, disk, paused_ms, "it was paused, so that its copy could catch up");
}

/// Does one part of a disk's move, and returns how the disk then stands.
pub(crate) fn relocate(
    cache: &LocalCache,
    relocation: &Relocation,
    action: DiskAction,
) -> Result<DiskState> {
    let storage = storage(cache, relocation.folders.clone());
    let copy = storage.block_copy(relocation);
    match (action, export(&relocation.new)) {
        (DiskAction::Query, _) => {}
        (DiskAction::Create, export) => {
            let sockets = cache.sockets.clone();
            let export = export.unwrap_or_default();
            copy.create_image(move |size| {
                send_to_cache(&sockets, &Request::Create { export, size })
            })?
        }
        (DiskAction::Copy(bandwidth), None) => copy.start(bandwidth)?,
        (DiskAction::Copy(bandwidth), Some(export)) => {
            cache.with_extra_export(relocation.vm, export, || Ok(copy.start(bandwidth)?))?
        }
        (DiskAction::Cancel, _) => copy.cancel()?,
        (DiskAction::Pivot, _) => {
            if let Some(length) = copy.pivot()? {
                log_pause(relocation.vm, &relocation.target, length);
            }
        }
        (DiskAction::UpdateDefinition, _) => copy.update_definition()?,
    }
    Ok(copy.state()?)
}

pub(crate) fn remove(cache: &LocalCache, image: &Image, folders: ExportFolders) -> Result<()> {
    let request = Request::Remove { export: export(image).unwrap_or_default() };
    storage(cache, folders).remove(image, || send_to_cache(&cache.sockets, &request))?;
    tracing::info!(%image, "deleted");
    Ok(())
}
