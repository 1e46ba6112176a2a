//! The host's datastores, and the disks of its VMs with what keeps each from moving.

use std::collections::HashMap;

use backing::Format;
use model::images::{DiskObstacle, HostDisk, HostStorage, Location};
use model::{Bytes, VmId};
use virt::domain::Domain;
use virt::sys;

use super::{Storage, StorageSession, image_files, limits};
use crate::connection::hypervisor::{ALL_VMS, fill_from_last_known};
use crate::connection::session::{CURRENT_XML, Session, read_definition};
use crate::error::LibvirtError;
use crate::host::mounts;
use crate::xml::disk::DiskDescription;
use crate::xml::source::Source;

/// A VM's disks' virtual sizes, by target.
type Capacities = HashMap<String, Bytes>;

impl Storage {
    /// It lists no kindred-store as a datastore. The node adds those, since only its cache knows them.
    pub fn inventory(&self) -> Result<HostStorage, LibvirtError> {
        let hypervisor = &self.hypervisor;
        let (opens_nbd, version) = hypervisor.query_host(|session| {
            Ok((session.features.opens_nbd, session.connection.hyp_version().unwrap_or(0)))
        })?;
        // From 9.1 on, QEMU makes no holes in the copy of a disk that may not discard.
        let may_fill_holes = version >= 9_001_000;
        let datastore_map = self.datastore_map.clone();
        let capacities = self.capacities()?;
        let answers = hypervisor.read_each(hypervisor.vms(ALL_VMS)?, move |session, domain| {
            let capacities = capacities.get(&VmId(domain.uuid()?));
            StorageSession { session, datastore_map: &datastore_map }.of_domain(
                domain,
                capacities,
                may_fill_holes,
            )
        })?;
        let mut storage = HostStorage { lacks_nbd: !opens_nbd, ..HostStorage::default() };
        for (vm, found) in fill_from_last_known(&hypervisor.last_known.storage, answers) {
            match found {
                Some(found) => {
                    storage.disks.extend(found.disks);
                    storage.in_use.extend(found.in_use);
                }
                None => storage.unread.push(vm),
            }
        }
        let locations = storage.disks.iter().map(|disk| &disk.image.location);
        storage.datastores = self.datastore_map.datastores(hypervisor.pools(), locations);
        Ok(storage)
    }

    /// The capacities of the active VMs' disks. Only QEMU knows them, so the last known ones stand in while it is busy.
    fn capacities(&self) -> Result<HashMap<VmId, Capacities>, LibvirtError> {
        let read = |session: &Session, domain: &Domain| {
            let mut drives = read_definition(domain, CURRENT_XML)?.drives;
            // libvirtd would look at the file while it holds the VM's lock, which listing all VMs needs too.
            let hangs = |drive: &DiskDescription| match &drive.source {
                Source::File(path) => !mounts::is_responsive(path),
                _ => false,
            };
            if drives.iter().any(hangs) {
                return Ok(None);
            }
            drives.retain(|drive| session.features.copies_disks && !drive.is_removable);
            let capacities = drives.into_iter().filter_map(|drive| {
                let capacity = domain.block_info(&drive.target, 0).ok()?.capacity;
                Some((drive.target, Bytes::new(capacity)))
            });
            Ok(Some(capacities.collect()))
        };
        let memory = &self.hypervisor.last_known.capacities;
        let mut all = HashMap::new();
        for vm in self.hypervisor.vms(sys::VIR_CONNECT_LIST_DOMAINS_ACTIVE)? {
            let answer = self.hypervisor.query_monitor(vm, read)?.flatten();
            let known = answer.or_else(|| memory.lock().get(&vm).cloned());
            all.extend(known.map(|capacities| (vm, capacities)));
        }
        memory.lock().clone_from(&all);
        Ok(all)
    }
}

impl StorageSession<'_> {
    fn of_domain(
        &self,
        domain: &Domain,
        capacities: Option<&Capacities>,
        may_fill_holes: bool,
    ) -> Result<HostStorage, LibvirtError> {
        let vm = VmId(domain.uuid()?);
        let live = read_definition(domain, CURRENT_XML)?;
        let is_active = domain.is_active()?;
        let saved = read_definition(domain, sys::VIR_DOMAIN_XML_INACTIVE)?;
        let has_snapshots = self.session.has_snapshots(domain);
        let disks = live.drives.iter().filter(|drive| !drive.is_removable).map(|drive| {
            let written = self.image(&drive.source);
            // A frozen image moves together with its overlay, as the one image that they were.
            let frozen = live.frozen_image(&drive.target);
            let frozen = frozen.map(|image| self.image(&Source::File(image.path.clone())));
            let next = saved.drives.iter().find(|same| same.target == drive.target);
            let has_pending_change = next.is_some_and(|next| self.image(&next.source) != written)
                || self.has_switch_pending(&live, &saved, &drive.target);
            let is_unsupported = matches!(written.location, Location::Other(_));
            let is_in_change = saved.disks_in_change().any(|target| *target == drive.target);
            let obstacles = [
                is_in_change.then_some(DiskObstacle::CacheChangeUnderWay),
                self.copy_obstacle(drive),
                is_unsupported.then_some(DiskObstacle::UnsupportedStorage),
                (!is_active).then_some(DiskObstacle::VmStopped),
                has_snapshots.then_some(DiskObstacle::VmHasSnapshots),
                has_pending_change.then_some(DiskObstacle::PendingImageChange),
            ];
            let capacity = capacities.and_then(|known| known.get(&drive.target)).copied();
            let allocated = |image| image_files::allocated(&self.datastore_map.file(image)?);
            let size = allocated(&written)
                .map(|size| size + frozen.as_ref().and_then(allocated).unwrap_or_default())
                .or(capacity)
                .or_else(|| image_files::device_size(&drive.source))
                .unwrap_or_default();
            let is_frozen_raw =
                live.frozen_image(&drive.target).is_some_and(|it| it.format == Format::Raw);
            let copies_sparsely = drive.copies_sparsely && !is_frozen_raw;
            let disk = HostDisk {
                vm,
                target: drive.target.clone(),
                image: frozen.unwrap_or(written),
                size,
                filled_size: capacity.filter(|_| may_fill_holes && !copies_sparsely),
                is_writable: drive.is_writable,
                obstacle: None,
                immovable: None,
                takes_limits: self.session.features.limits_io
                    && !drive.limits.as_ref().is_some_and(limits::is_set_by_operator),
                is_movable_by_hand: drive.obstacle.is_none() && !self.session.features.copies_disks,
            };
            disk.with_obstacle(obstacles.into_iter().flatten().next())
        });
        let managed_save = self.session.managed_save(domain)?.definition();
        let definitions = [&live, &saved].into_iter().chain(&managed_save);
        let layers = definitions.flat_map(|each| &each.layers).map(|layer| &layer.source);
        let mut in_use: Vec<_> =
            layers.chain(live.copy_destinations()).map(|source| (vm, self.image(source))).collect();
        in_use.sort();
        in_use.dedup();
        Ok(HostStorage { disks: disks.collect(), in_use, ..HostStorage::default() })
    }
}
