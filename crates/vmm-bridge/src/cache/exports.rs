//! Which disks are behind the host cache, and what it must export for them.

use std::collections::BTreeMap;

use model::VmId;
use model::inventory::{CacheExports, CachedDisk};
use virt::domain::Domain;
use virt::sys;

use crate::connection::hypervisor::{
    ALL_VMS, Hypervisor, Lane, SHORT_TIMEOUT, fill_from_last_known,
};
use crate::connection::session::{CURRENT_XML, Session, read_definition};
use crate::error::LibvirtError;
use crate::xml::definition::Definition;
use crate::xml::source::Source;

/// Disks by the VM on whose socket they are read.
type DisksBySocket = BTreeMap<VmId, Vec<CachedDisk>>;

fn add_disks(disks: &mut Vec<CachedDisk>, more: impl IntoIterator<Item = CachedDisk>) {
    disks.extend(more);
    disks.sort();
    disks.dedup();
}

impl Hypervisor {
    /// What the cache must export to the VMs that are defined here. The cache keeps a socket that is in use, so a VM
    /// that libvirt cannot describe now loses nothing.
    ///
    /// A copy of a VM may run on that VM's socket, which is then exported even if the VM itself has gone.
    pub fn cache_exports(&self) -> Result<Vec<CacheExports>, LibvirtError> {
        let answers = self.read_each(self.vms(ALL_VMS)?, Session::cache_exports)?;
        let (mut own, mut borrowed) = (Vec::new(), Vec::new());
        for (vm, sockets) in fill_from_last_known(&self.last_known.cache_exports, answers) {
            for exports in sockets.into_iter().flatten() {
                if exports.vm == vm {
                    own.push(exports);
                } else {
                    borrowed.push(exports);
                }
            }
        }
        // The first entry gives a socket its name and tenant, and those should be its own VM's.
        let mut by_socket = BTreeMap::new();
        for exports in own.into_iter().chain(borrowed) {
            let disks = exports.disks.clone();
            let merged = by_socket.entry(exports.vm).or_insert(exports);
            add_disks(&mut merged.disks, disks);
        }
        Ok(by_socket.into_values().collect())
    }

    /// Each VM's own exports, for a caller that must know whether the list is whole. It also returns the VMs that
    /// libvirt cannot describe now, by name or else by UUID.
    pub fn cache_exports_and_unread_vms(
        &self,
    ) -> Result<(Vec<CacheExports>, Vec<String>), LibvirtError> {
        let (mut own, mut unread) = (Vec::new(), Vec::new());
        for (vm, answer) in self.read_each(self.vms(ALL_VMS)?, Session::cache_exports_and_bases)? {
            match answer {
                Some(sockets) => own.extend(sockets.into_iter().find(|exports| exports.vm == vm)),
                None => unread.push(self.name_or_uuid(vm)),
            }
        }
        Ok((own, unread))
    }

    fn name_or_uuid(&self, vm: VmId) -> String {
        let name = move |session: &Session| Ok(session.domain(vm)?.name()?);
        self.call(Lane::State(vm), SHORT_TIMEOUT, name).unwrap_or_else(|_| vm.to_string())
    }
}

impl Session {
    /// Whether the source is this host's cache, on the socket of any VM.
    pub(crate) fn is_cached(&self, source: &Source) -> bool {
        source.owner_in(&self.settings.cache_folder).is_some()
    }

    pub(crate) fn has_cached_layer(&self, definition: &Definition, target: &str) -> bool {
        definition.chain(target).any(|layer| self.is_cached(&layer.source))
    }

    /// The disks of the current definition, and those that a later start will use.
    pub(crate) fn cached_disks(
        &self,
        domain: &Domain,
        current: &Definition,
    ) -> Result<Vec<CachedDisk>, LibvirtError> {
        let mut disks = Vec::new();
        add_disks(&mut disks, self.disks_by_socket(domain, current)?.into_values().flatten());
        Ok(disks)
    }

    fn disks_by_socket(
        &self,
        domain: &Domain,
        current: &Definition,
    ) -> Result<DisksBySocket, LibvirtError> {
        let mut by_socket = DisksBySocket::new();
        for definition in self.other_definition(domain)?.iter().chain([current]) {
            self.add_disks_of(definition, &mut by_socket);
        }
        Ok(by_socket)
    }

    /// What a later start will use, where that may differ from the current definition.
    fn other_definition(&self, domain: &Domain) -> Result<Option<Definition>, LibvirtError> {
        Ok(match domain.is_active()? {
            true => Some(read_definition(domain, sys::VIR_DOMAIN_XML_INACTIVE)?),
            false => self.managed_save(domain)?.definition(),
        })
    }

    fn add_disks_of(&self, definition: &Definition, by_socket: &mut DisksBySocket) {
        let mut add = |source: &Source, read_only: bool, is_shareable: bool| {
            let Some(owner) = source.owner_in(&self.settings.cache_folder) else { return };
            let disk = CachedDisk {
                image: source.name(),
                read_only,
                is_device: matches!(source, Source::CacheDevice { .. }),
                is_shareable: Some(is_shareable),
            };
            add_disks(by_socket.entry(owner).or_default(), [disk]);
        };
        for layer in &definition.layers {
            add(&layer.source, layer.is_exported_read_only(), layer.is_shareable);
        }
        for destination in definition.copy_destinations() {
            add(destination, false, false);
        }
    }

    fn cache_exports(&self, domain: &Domain) -> Result<Vec<CacheExports>, LibvirtError> {
        let current = read_definition(domain, CURRENT_XML)?;
        let vm = VmId(domain.uuid()?);
        let mut by_socket = self.disks_by_socket(domain, &current)?;
        // The cache takes a VM that it is not told of for one that has left.
        if !current.relays.is_empty() {
            by_socket.entry(vm).or_default();
        }
        Ok(exports_by_socket(vm, &current, by_socket))
    }

    /// The same with the bases behind its relay, now or at its next start, by their paths. That is for showing only.
    fn cache_exports_and_bases(&self, domain: &Domain) -> Result<Vec<CacheExports>, LibvirtError> {
        let current = read_definition(domain, CURRENT_XML)?;
        let vm = VmId(domain.uuid()?);
        let mut by_socket = DisksBySocket::new();
        for definition in self.other_definition(domain)?.iter().chain([&current]) {
            self.add_disks_of(definition, &mut by_socket);
            for target in definition.relays.keys() {
                let base = definition.chain(target).last().map(|layer| layer.source.name());
                let disk = CachedDisk {
                    image: base.unwrap_or_default(),
                    read_only: true,
                    is_device: false,
                    is_shareable: None,
                };
                add_disks(by_socket.entry(vm).or_default(), [disk]);
            }
        }
        Ok(exports_by_socket(vm, &current, by_socket))
    }

    /// What the VM's own socket must export once it has the saved definition `next`.
    pub(crate) fn exports_with(
        &self,
        domain: &Domain,
        next: &Definition,
    ) -> Result<Option<CacheExports>, LibvirtError> {
        let vm = VmId(domain.uuid()?);
        let current = read_definition(domain, CURRENT_XML)?;
        let mut by_socket = self.disks_by_socket(domain, &current)?;
        self.add_disks_of(next, &mut by_socket);
        Ok(exports_by_socket(vm, &current, by_socket).into_iter().find(|exports| exports.vm == vm))
    }
}

/// The VM's own socket exports all its disks, so that it is ready when the definition comes to name it.
fn exports_by_socket(
    vm: VmId,
    current: &Definition,
    mut by_socket: DisksBySocket,
) -> Vec<CacheExports> {
    let Some(name) = current.name.as_ref().filter(|_| !by_socket.is_empty()) else {
        return Vec::new();
    };
    let all: Vec<CachedDisk> = by_socket.values().flatten().cloned().collect();
    add_disks(by_socket.entry(vm).or_default(), all);
    let exports = |(vm, disks)| CacheExports {
        vm,
        name: name.clone(),
        tenant: current.tenant.clone(),
        disks,
    };
    by_socket.into_iter().map(exports).collect()
}
