//! What libvirt alone tells of a host, over a read-only connection from anywhere.

use std::path::{Path, PathBuf};

use model::inventory::{Activity, Inventory};
use model::{Bytes, Need, VmId};

use crate::definition::child;
use crate::monitor::is_monitor_stuck;
use crate::session::{Session, Settings, definition};
use crate::storage::shared_pool_folder;
use crate::{Hypervisor, LibvirtError};

pub struct ReadOnlyInventory {
    pub host_name: String,
    pub uuid: Option<String>,
    /// Without the needs that only a node can check.
    pub inventory: Inventory,
    pub clones: Vec<LinkedClone>,
}

/// A running VM with a backing file.
pub struct LinkedClone {
    pub vm: VmId,
    /// What the backing file holds, if it is in a storage pool.
    pub image_size: Option<Bytes>,
    /// From that disk, since the VM started on this host.
    pub read: Option<Bytes>,
    /// Whether the backing file is read through the host's page cache.
    pub is_paged: bool,
}

/// `shared_paths` are what the operator declares to be the same on every host.
pub fn read_only_inventory(
    uri: &str,
    shared_paths: &[PathBuf],
) -> Result<ReadOnlyInventory, LibvirtError> {
    let settings = Settings { uri: uri.to_owned(), is_afar: true, ..Settings::default() };
    let hypervisor = Hypervisor::with_settings(settings);
    let host_name = hypervisor.host_name()?;
    let folders = hypervisor.pools().into_iter().filter_map(|pool| shared_pool_folder(&pool.xml));
    let shared_paths = shared_paths.iter().cloned().chain(folders).collect();
    let hypervisor = hypervisor.with_storage(shared_paths, PathBuf::new());

    let mut inventory = hypervisor.inventory()?;
    let mut clones = Vec::new();
    for domain in &mut inventory.domains {
        // Only a node can check a CPU model or list the host's interfaces.
        domain.cpu = None;
        let needs = std::mem::take(&mut domain.requirements).into_iter();
        domain.add_requirements(
            needs.filter(|need| !matches!(need, Need::CpuModel { .. } | Need::Interface { .. })),
        );
        if let Some((path, _)) = &domain.image
            && domain.activity != Activity::Stopped
        {
            let (vm, image) = (domain.id, PathBuf::from(path));
            // One that has stopped meanwhile is no clone that runs.
            clones
                .extend(hypervisor.read(vm, move |session| session.linked_clone(vm, &image)).ok());
        }
    }
    Ok(ReadOnlyInventory { host_name, uuid: hypervisor.identity()?.uuid, inventory, clones })
}

/// What tells hosts apart, and must agree between them for a migration.
#[derive(Debug, PartialEq)]
pub struct HostIdentity {
    pub uuid: Option<String>,
    /// QEMU's or Xen's, as "7.2".
    pub hypervisor_version: String,
}

impl Session {
    fn linked_clone(&self, vm: VmId, image: &Path) -> Result<LinkedClone, LibvirtError> {
        let (domain, path) = (self.domain(vm)?, image.to_string_lossy());
        let layers = definition(&domain, 0)?.sources;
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
            is_paged: layer.is_some_and(|layer| layer.is_paged_backing),
        })
    }
}

impl Hypervisor {
    pub fn identity(&self) -> Result<HostIdentity, LibvirtError> {
        let (xml, version) = self.ask_host(|Session { connection, .. }| {
            Ok((connection.capabilities()?, connection.hyp_version()?))
        })?;
        let document = roxmltree::Document::parse(&xml).map_err(crate::DefinitionError::from)?;
        let uuid = child(document.root_element(), "host").and_then(|host| child(host, "uuid"));
        Ok(HostIdentity {
            uuid: uuid.and_then(|uuid| uuid.text()).map(str::to_owned),
            hypervisor_version: format!("{}.{}", version / 1_000_000, version / 1000 % 1000),
        })
    }

    /// Connects to another host as a migration would, and changes nothing there.
    pub fn reach(&self, migration_uri: &str) -> Result<HostIdentity, LibvirtError> {
        let abilities = self.ask_host(|session| Ok(session.abilities))?;
        Self::new(abilities.own_uri(migration_uri)).identity()
    }
}
