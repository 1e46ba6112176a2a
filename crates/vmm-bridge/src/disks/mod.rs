//! The disks of a host's VMs: where their images lie, what they do, and how they move.

pub(crate) mod block_job;
mod description;
mod files;
mod limits;
mod meters;
mod places;
mod relocation;

use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use files::uri;
use model::images::{DiskObstacle, ExportFolders, HostDisk, HostStorage, Image, Location};
use model::{Bytes, VmId};
use virt::domain::Domain;
use virt::sys;

pub(crate) use self::description::DiskDescription;
pub use self::places::CacheNames;
use self::places::Places;
use crate::hypervisor::recall;
use crate::session::{Session, definition};
use crate::storage::Source;
use crate::{Definition, Hypervisor, LibvirtError, mounts};

/// By the disks' targets.
type Capacities = HashMap<String, Bytes>;

/// One look at a host's storage.
pub struct Storage {
    hypervisor: Hypervisor,
    places: Arc<Places>,
}

/// The same, for one call that is under a deadline.
pub struct Disks<'a> {
    session: &'a Session,
    places: &'a Places,
}

impl Hypervisor {
    pub fn storage(&self, cache: CacheNames, folders: ExportFolders) -> Storage {
        let places = Places::new(self.settings(), cache, folders);
        Storage { hypervisor: self.clone(), places: places.into() }
    }
}

impl Storage {
    /// As [`Hypervisor::change`].
    pub fn change<T: Send + 'static>(
        &self,
        vm: VmId,
        change: impl FnOnce(Disks) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T, LibvirtError> {
        let places = self.places.clone();
        self.hypervisor.change(vm, move |session| change(Disks { session, places: &places }))
    }

    /// Without the kindred-stores, of which the cache knows more.
    pub fn survey(&self) -> Result<HostStorage, LibvirtError> {
        let hypervisor = &self.hypervisor;
        let (opens_nbd, version) = hypervisor.ask_host(|session| {
            Ok((session.abilities.opens_nbd, session.connection.hyp_version().unwrap_or(0)))
        })?;
        // From 9.1 on, QEMU makes no holes in the copy of a disk that may not discard.
        let may_fill_holes = version >= 9_001_000;
        let (places, capacities) = (self.places.clone(), self.capacities()?);
        let answers = hypervisor.read_each(hypervisor.vms(0)?, move |session, domain| {
            let capacities = capacities.get(&VmId(domain.uuid()?));
            Disks { session, places: &places }.of_domain(domain, capacities, may_fill_holes)
        })?;
        let mut storage = HostStorage { lacks_nbd: !opens_nbd, ..HostStorage::default() };
        for (vm, found) in recall(&hypervisor.last_known.storage, answers) {
            match found {
                Some(found) => {
                    storage.disks.extend(found.disks);
                    storage.in_use.extend(found.in_use);
                }
                None => storage.unread.push(vm),
            }
        }
        let locations = storage.disks.iter().map(|disk| &disk.image.location);
        storage.datastores = self.places.datastores(hypervisor.pools(), locations);
        Ok(storage)
    }

    /// Of the active VMs. Only its QEMU knows them, so they are as last known while that cannot answer.
    fn capacities(&self) -> Result<HashMap<VmId, Capacities>, LibvirtError> {
        let read = |session: &Session, domain: &Domain| {
            let mut drives = definition(domain, 0)?.drives;
            // libvirtd would look at the file while it holds the VM's lock, which listing all VMs needs too.
            let hangs = |drive: &DiskDescription| matches!(&drive.source, Source::File(path) if !mounts::answers(path));
            if drives.iter().any(hangs) {
                return Ok(None);
            }
            drives.retain(|drive| session.abilities.copies_disks && !drive.is_removable);
            let capacities = drives.into_iter().filter_map(|drive| {
                let capacity = domain.block_info(&drive.target, 0).ok()?.capacity;
                Some((drive.target, Bytes::new(capacity)))
            });
            Ok(Some(capacities.collect()))
        };
        let memory = &self.hypervisor.last_known.capacities;
        let mut all = HashMap::new();
        for vm in self.hypervisor.vms(sys::VIR_CONNECT_LIST_DOMAINS_ACTIVE)? {
            let answer = self.hypervisor.ask_monitor(vm, read)?.flatten();
            let known = answer.or_else(|| memory.lock().get(&vm).cloned());
            all.extend(known.map(|capacities| (vm, capacities)));
        }
        memory.lock().clone_from(&all);
        Ok(all)
    }
}

impl Disks<'_> {
    fn image(&self, source: &Source) -> Image {
        self.places.image(self.session, source)
    }

    /// Whether an attach or a detach waits for the VM's next start. A pivot would undo it.
    fn has_switch_pending(&self, live: &Definition, saved: &Definition, target: &str) -> bool {
        let is_cached = |definition| self.session.has_cached_layer(definition, target);
        saved.chain(target).next().is_some() && is_cached(live) != is_cached(saved)
    }

    /// What the disk's XML or the hypervisor has against a block copy.
    fn copy_obstacle(&self, drive: &DiskDescription) -> Option<DiskObstacle> {
        let cannot_copy = !self.session.abilities.copies_disks;
        drive.obstacle.clone().or(cannot_copy.then_some(DiskObstacle::NoBlockCopy))
    }

    fn of_domain(
        &self,
        domain: &Domain,
        capacities: Option<&Capacities>,
        may_fill_holes: bool,
    ) -> Result<HostStorage, LibvirtError> {
        let (vm, live, is_active) =
            (VmId(domain.uuid()?), definition(domain, 0)?, domain.is_active()?);
        let saved = definition(domain, sys::VIR_DOMAIN_XML_INACTIVE)?;
        let has_snapshots = self.session.has_snapshots(domain);
        let disks = live.drives.iter().filter(|drive| !drive.is_removable).map(|drive| {
            let image = self.image(&drive.source);
            let next = saved.drives.iter().find(|same| same.target == drive.target);
            let has_pending_change = next.is_some_and(|next| self.image(&next.source) != image)
                || self.has_switch_pending(&live, &saved, &drive.target);
            let is_unsupported = matches!(image.location, Location::Other(_));
            let obstacles = [
                self.copy_obstacle(drive),
                is_unsupported.then_some(DiskObstacle::UnsupportedStorage),
                (!is_active).then_some(DiskObstacle::VmStopped),
                has_snapshots.then_some(DiskObstacle::VmHasSnapshots),
                has_pending_change.then_some(DiskObstacle::PendingImageChange),
            ];
            let capacity = capacities.and_then(|known| known.get(&drive.target)).copied();
            let size = self
                .places
                .file(&image)
                .and_then(|path| files::allocated(&path))
                .or(capacity)
                .or_else(|| files::device_size(&drive.source))
                .unwrap_or_default();
            let disk = HostDisk {
                vm,
                target: drive.target.clone(),
                image,
                size,
                filled_size: capacity.filter(|_| may_fill_holes && !drive.copies_sparsely),
                is_writable: drive.is_writable,
                obstacle: None,
                immovable: None,
                takes_limits: self.session.abilities.limits_io
                    && !drive.limits.as_ref().is_some_and(limits::is_the_operators),
                is_movable_by_hand: drive.obstacle.is_none()
                    && !self.session.abilities.copies_disks,
            };
            disk.with_obstacle(obstacles.into_iter().flatten().next())
        });
        let managed_save = self.session.managed_save(domain)?.definition();
        let definitions = [&live, &saved].into_iter().chain(&managed_save);
        let layers = definitions.flat_map(|each| &each.sources).map(|layer| &layer.source);
        let copies = live.drives.iter().filter_map(|drive| drive.mirror.as_ref()?.source.as_ref());
        let mut in_use: Vec<_> =
            layers.chain(copies).map(|source| (vm, self.image(source))).collect();
        in_use.sort();
        in_use.dedup();
        Ok(HostStorage { disks: disks.collect(), in_use, ..HostStorage::default() })
    }
}
