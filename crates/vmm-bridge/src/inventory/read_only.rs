//! What libvirt alone tells of a host, over a read-only connection from anywhere.

use std::path::{Path, PathBuf};

use backing::Image;
use model::inventory::{Activity, Inventory};
use model::{Bytes, Need, VmId};

use crate::connection::hypervisor::Hypervisor;
use crate::connection::monitor::is_monitor_stuck;
use crate::connection::session::{CURRENT_XML, ConnectionSettings, Session, read_definition};
use crate::error::LibvirtError;
use crate::xml::pool::shared_pool_folder;
use crate::xml::source::Source;

pub struct ReadOnlyInventory {
    pub host_name: String,
    pub uuid: Option<String>,
    /// Without the needs that only a node can check.
    pub inventory: Inventory,
    pub clones: Vec<LinkedClone>,
    pub images: Vec<DiskImage>,
}

/// A raw or qcow2 file that a running VM writes, by its path on the host.
pub struct DiskImage {
    pub vm: VmId,
    pub image: Image,
    /// What the VM has read from that disk since it started on this host.
    pub read: Option<Bytes>,
}

/// A running VM with a backing file.
pub struct LinkedClone {
    pub vm: VmId,
    /// What the backing file holds, if it is in a storage pool.
    pub image_size: Option<Bytes>,
    /// What the VM has read from that disk since it started on this host.
    pub read: Option<Bytes>,
    /// Whether the backing file is read through the host's page cache.
    pub uses_page_cache: bool,
}

/// `shared_paths` are what the operator declares to be the same on every host.
pub fn read_only_inventory(
    uri: &str,
    shared_paths: &[PathBuf],
) -> Result<ReadOnlyInventory, LibvirtError> {
    let settings = ConnectionSettings {
        uri: uri.to_owned(),
        is_remote: true,
        ..ConnectionSettings::default()
    };
    let hypervisor = Hypervisor::with_settings(settings);
    let host_name = hypervisor.host_name()?;
    let folders = hypervisor.pools().into_iter().filter_map(|pool| shared_pool_folder(&pool.xml));
    let shared_paths = shared_paths.iter().cloned().chain(folders).collect();
    let hypervisor = hypervisor.with_storage(shared_paths, PathBuf::new());

    let mut inventory = hypervisor.inventory()?;
    let mut clones = Vec::new();
    let mut images = Vec::new();
    for domain in &mut inventory.domains {
        // Only a node can check a CPU model or list the host's interfaces.
        domain.cpu = None;
        let needs = std::mem::take(&mut domain.requirements).into_iter();
        domain.add_requirements(needs.filter(|need| {
            !matches!(need, Need::CpuModel { .. } | Need::Interface { .. } | Need::Relay { .. })
        }));
        if domain.activity != Activity::Stopped {
            let vm = domain.id;
            images.extend(
                hypervisor.read(vm, move |session| session.disk_images(vm)).unwrap_or_default(),
            );
        }
        if let Some((path, _)) = &domain.image
            && domain.activity != Activity::Stopped
        {
            let vm = domain.id;
            let image = PathBuf::from(path);
            // The call fails for a VM that has gone meanwhile, which is then no running clone.
            if let Ok(clone) = hypervisor.read(vm, move |session| session.linked_clone(vm, &image))
            {
                clones.push(clone);
            }
        }
    }
    Ok(ReadOnlyInventory {
        host_name,
        uuid: hypervisor.identity()?.uuid,
        inventory,
        clones,
        images,
    })
}

impl Session {
    fn disk_images(&self, vm: VmId) -> Result<Vec<DiskImage>, LibvirtError> {
        let domain = self.domain(vm)?;
        let can_answer = !is_monitor_stuck(self, &domain);
        let drives = read_definition(&domain, CURRENT_XML)?.drives.into_iter();
        let images =
            drives.filter(|drive| drive.is_writable && !drive.is_removable).filter_map(|drive| {
                let path = match drive.source {
                    Source::File(path) => path,
                    Source::Volume { pool, volume } => {
                        let pool = self.connection.lookup_storage_pool_by_name(&pool).ok()?;
                        pool.lookup_storage_vol_by_name(&volume).ok()?.path().ok()?.into()
                    }
                    _ => return None,
                };
                let counts = can_answer.then(|| domain.block_stats(&drive.target).ok()).flatten();
                Some(DiskImage {
                    vm,
                    image: Image { path, format: drive.format.parse().ok()? },
                    read: counts.and_then(|counts| counts.rd_bytes.try_into().ok()).map(Bytes::new),
                })
            });
        Ok(images.collect())
    }

    fn linked_clone(&self, vm: VmId, image: &Path) -> Result<LinkedClone, LibvirtError> {
        let domain = self.domain(vm)?;
        let path = image.to_string_lossy();
        let layers = read_definition(&domain, CURRENT_XML)?.layers;
        let layer = layers.iter().find(|layer| layer.source.name() == path);
        let volume = self.connection.lookup_storage_vol_by_path(&path);
        let can_answer = !is_monitor_stuck(self, &domain);
        let counts =
            layer.filter(|_| can_answer).and_then(|layer| domain.block_stats(&layer.target).ok());
        Ok(LinkedClone {
            vm,
            image_size: volume
                .and_then(|found| found.info())
                .ok()
                .map(|v| Bytes::new(v.allocation)),
            read: counts.and_then(|counts| counts.rd_bytes.try_into().ok()).map(Bytes::new),
            uses_page_cache: layer.is_some_and(|layer| layer.is_page_cached_backing),
        })
    }
}
