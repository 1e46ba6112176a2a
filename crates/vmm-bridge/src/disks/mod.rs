//! The disks of a host's VMs: where their images lie, what they do, and how they move.

mod block_job;
mod description;
mod files;
mod places;
mod relocation;

use std::sync::Arc;
use std::time::Duration;

use model::images::{DiskMeter, ExportFolders, HostStorage, Location, SeenDisk};
use model::io::{Flow, IoCounts};
use model::{Bytes, VmId};
use rustix::time::{ClockId, clock_gettime};
use virt::connect::Connect;
use virt::domain::Domain;
use virt::sys;

pub(crate) use self::description::DiskDescription;
pub use self::places::CacheNames;
use self::places::Places;
use crate::hypervisor::{definition, each};
use crate::{Hypervisor, LibvirtError};

/// One look at a host's storage.
pub struct Disks<'a> {
    hypervisor: &'a Hypervisor,
    connection: Arc<Connect>,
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
            places: Places::new(self, connection.clone(), cache, folders),
            connection,
        })
    }
}

impl Disks<'_> {
    /// Without the kindred-stores, of which the cache knows more.
    pub fn survey(&self) -> Result<HostStorage, LibvirtError> {
        let domains =
            each(self.connection.list_all_domains(0)?, |domain| self.of_domain(domain).map(Some))?;
        let (disks, in_use): (Vec<_>, Vec<_>) =
            domains.into_iter().map(|found| (found.disks, found.in_use)).unzip();
        let disks = disks.concat();
        let datastores = self.places.datastores(disks.iter().map(|disk| &disk.image.location));
        Ok(HostStorage { datastores, disks, in_use: in_use.concat() })
    }

    fn of_domain(&self, domain: &Domain) -> Result<HostStorage, LibvirtError> {
        let (vm, live, is_active) =
            (VmId(domain.uuid()?), definition(domain, 0)?, domain.is_active()?);
        let saved = definition(domain, sys::VIR_DOMAIN_XML_INACTIVE)?;
        let has_snapshots =
            domain.list_all_snapshots(0).is_ok_and(|snapshots| !snapshots.is_empty());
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
                .or(obstacles.into_iter().find(|(applies, _)| *applies).map(|(_, why)| why));
            let capacity = is_active
                .then(|| domain.block_info(&drive.target, 0).ok())
                .flatten()
                .map(|info| Bytes::new(info.capacity));
            let size = self
                .places
                .file(&image)
                .and_then(|path| files::allocated(&path))
                .or(capacity)
                .unwrap_or_default();
            SeenDisk {
                vm,
                target: drive.target.clone(),
                image,
                size,
                filled_size: capacity.filter(|_| self.may_fill_holes && !drive.copies_sparsely),
                is_writable: drive.is_writable,
                immovable: immovable.map(str::to_owned),
            }
        });
        let layers = live.sources.iter().chain(&saved.sources).map(|layer| &layer.source);
        let copies = live.drives.iter().filter_map(|drive| drive.mirror.as_ref()?.source.as_ref());
        let mut in_use: Vec<_> =
            layers.chain(copies).map(|source| (vm, self.places.image(vm, source))).collect();
        in_use.sort();
        in_use.dedup();
        Ok(HostStorage { datastores: Vec::new(), disks: disks.collect(), in_use })
    }

    /// Of the running VMs, by libvirt's statistics alone.
    pub fn meters(&self) -> Result<Vec<DiskMeter>, LibvirtError> {
        let meters = each(
            self.connection.list_all_domains(sys::VIR_CONNECT_LIST_DOMAINS_RUNNING)?,
            |domain| {
                let (vm, live) = (VmId(domain.uuid()?), definition(domain, 0)?);
                let meters =
                    live.drives.iter().filter(|drive| !drive.is_removable).filter_map(|drive| {
                        let statistics = block_job::statistics(domain, &drive.target)?;
                        let clock = Duration::try_from(clock_gettime(ClockId::Monotonic)).ok()?;
                        let flow = |way: &str| {
                            let figure = |name: &str| {
                                statistics.get(&format!("{way}_{name}")).copied().unwrap_or(0)
                            };
                            Flow {
                                requests: figure("operations"),
                                bytes: Bytes::new(figure("bytes")),
                                nanoseconds: figure("total_times"),
                            }
                        };
                        let (image, counts) = (
                            self.places.image(vm, &drive.source),
                            IoCounts {
                                reads: flow("rd"),
                                writes: flow("wr"),
                                ..IoCounts::default()
                            },
                        );
                        let mut chain =
                            live.sources.iter().filter(|layer| layer.target == drive.target);
                        Some(DiskMeter {
                            clock,
                            vm,
                            target: drive.target.clone(),
                            asked: counts,
                            served: counts,
                            is_blurred: drive.is_paged
                                || chain.any(|layer| {
                                    self.places.image(vm, &layer.source).location != image.location
                                }),
                            is_being_copied: drive.mirror.is_some(),
                            limits: drive.limits.clone(),
                            image,
                        })
                    });
                Ok(Some(meters.collect::<Vec<_>>()))
            },
        );
        Ok(meters?.concat())
    }
}
