//! The disks of a host's VMs: where their images lie, what they do, and how they move.

mod block_job;
mod description;
mod files;
mod limits;
mod meters;
mod places;
mod relocation;

pub(crate) use files::uri;
use model::images::{ExportFolders, HostStorage, Location, SeenDisk};
use model::{Bytes, VmId};
use virt::domain::Domain;
use virt::sys;

pub(crate) use self::description::DiskDescription;
pub use self::places::CacheNames;
use self::places::Places;
use crate::driver::Abilities;
use crate::hypervisor::{definition, each};
use crate::{Hypervisor, LibvirtError};

/// One look at a host's storage.
pub struct Disks<'a> {
    hypervisor: &'a Hypervisor,
    abilities: &'static Abilities,
    places: Places<'a>,
    /// From 9.1 on, QEMU makes no holes in the copy of a disk that may not discard.
    may_fill_holes: bool,
}

impl Hypervisor {
    pub fn disks(
        &self,
        cache: CacheNames,
        folders: ExportFolders,
    ) -> Result<Disks<'_>, LibvirtError> {
        let connection = self.connection()?;
        Ok(Disks {
            hypervisor: self,
            may_fill_holes: connection.hyp_version().is_ok_and(|version| version >= 9_001_000),
            places: Places::new(self, connection, cache, folders),
            abilities: self.abilities()?,
        })
    }
}

impl Disks<'_> {
    /// Without the kindred-stores, of which the cache knows more.
    pub fn survey(&self) -> Result<HostStorage, LibvirtError> {
        let domains = each(self.hypervisor.domains(0)?, |domain| self.of_domain(domain).map(Some))?;
        let (disks, in_use): (Vec<_>, Vec<_>) =
            domains.into_iter().map(|found| (found.disks, found.in_use)).unzip();
        let disks = disks.concat();
        let datastores = self.places.datastores(disks.iter().map(|disk| &disk.image.location));
        Ok(HostStorage {
            datastores,
            disks,
            in_use: in_use.concat(),
            lacks_nbd: !self.abilities.opens_nbd,
        })
    }

    fn lack_of_copying(&self) -> Option<&'static str> {
        (!self.abilities.copies_disks).then_some("Xen has no live block copy")
    }

    fn of_domain(&self, domain: &Domain) -> Result<HostStorage, LibvirtError> {
        let (vm, live, is_active) =
            (VmId(domain.uuid()?), definition(domain, 0)?, domain.is_active()?);
        let saved = definition(domain, sys::VIR_DOMAIN_XML_INACTIVE)?;
        let has_snapshots = self.hypervisor.has_snapshots(domain)?;
        let disks = live.drives.iter().filter(|drive| !drive.is_removable).map(|drive| {
            let image = self.places.image(vm, &drive.source);
            let next = saved.drives.iter().find(|same| same.target == drive.target);
            let obstacles = [
                (
                    matches!(image.location, Location::Other(_)),
                    "only files, NBD exports and a kindred-store's images can move",
                ),
                (!is_active, "its VM is stopped, and a disk is copied through its running VM"),
                (has_snapshots, "its VM has snapshots, which name its image"),
                (
                    next.is_some_and(|next| self.places.image(vm, &next.source) != image),
                    "its saved definition names another image for the next start",
                ),
            ];
            let immovable = drive
                .obstacle
                .or(self.lack_of_copying())
                .or(obstacles.into_iter().find(|(applies, _)| *applies).map(|(_, why)| why));
            let capacity = (is_active && self.abilities.copies_disks)
                .then(|| domain.block_info(&drive.target, 0).ok())
                .flatten()
                .map(|info| Bytes::new(info.capacity));
            let size = self
                .places
                .file(&image)
                .and_then(|path| files::allocated(&path))
                .or(capacity)
                .or_else(|| files::device_size(&drive.source))
                .unwrap_or_default();
            SeenDisk {
                vm,
                target: drive.target.clone(),
                image,
                size,
                filled_size: capacity.filter(|_| self.may_fill_holes && !drive.copies_sparsely),
                is_writable: drive.is_writable,
                immovable: immovable.map(str::to_owned),
                takes_limits: self.abilities.limits_io
                    && !drive.limits.as_ref().is_some_and(limits::is_the_operators),
                is_movable_by_hand: drive.obstacle.is_none() && !self.abilities.copies_disks,
            }
        });
        let layers = live.sources.iter().chain(&saved.sources).map(|layer| &layer.source);
        let copies = live.drives.iter().filter_map(|drive| drive.mirror.as_ref()?.source.as_ref());
        let mut in_use: Vec<_> =
            layers.chain(copies).map(|source| (vm, self.places.image(vm, source))).collect();
        in_use.sort();
        in_use.dedup();
        Ok(HostStorage { disks: disks.collect(), in_use, ..HostStorage::default() })
    }
}
