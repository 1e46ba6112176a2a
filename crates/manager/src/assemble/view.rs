//! A snapshot, with what the manager knows of each VM, disk and datastore beyond it.

use std::collections::{HashMap, HashSet};

use model::history::History;
use model::images::{HostDisk, Location};
use model::inventory::{Domain, Obstacle};
use model::{
    Bytes, CacheResidency, Datastore, DatastoreName, Disk, DiskName, HostName, SharingClass,
    Snapshot, Vm, VmName,
};
use workload::device::Fit;

use crate::config::Config;
use crate::reasons::{StatusNote, UnknownName};
use crate::records::{DatastoreKey, DiskKey, DuplicateVm, Subject};

/// A plan looks at three epochs, so that a burst in one is outvoted by the other two.
const EARLIER_EPOCHS: usize = 2;

pub(crate) struct ClusterView {
    pub(crate) snapshot: Snapshot,
    /// This and the next two lists are in the order of the snapshot's. [`vms`](Self::vms) and its like pair them up.
    pub(super) domains: Vec<Domain>,
    pub(super) disk_details: Vec<DiskDetails>,
    pub(super) datastore_details: Vec<DatastoreDetails>,
    pub(crate) duplicates: Vec<DuplicateVm>,
    /// This and the next two lists have what kindred.toml names and the cluster lacks.
    pub(super) unknown_vms: Vec<VmName>,
    pub(super) unknown_disks: Vec<DiskName>,
    pub(super) unknown_datastores: Vec<DatastoreName>,
}

pub(crate) struct DiskDetails {
    pub(crate) host: HostName,
    pub(crate) reported: HostDisk,
}

impl DiskDetails {
    pub(crate) fn key(&self) -> DiskKey {
        (self.reported.vm, self.reported.target.clone())
    }

    pub(crate) fn subject(&self) -> Subject {
        Subject::Disk { vm: self.reported.vm, target: self.reported.target.clone() }
    }
}

pub(crate) struct DatastoreDetails {
    pub(crate) key: DatastoreKey,
    pub(crate) location: Location,
    /// The folder for new images, relative to the location.
    pub(crate) folder: String,
    /// The snapshot counts the space of old images as free.
    pub(crate) old_image_bytes: Bytes,
    pub(crate) fit: Option<Fit>,
}

impl ClusterView {
    pub(super) fn new(snapshot: Snapshot, domains: Vec<Domain>) -> Self {
        Self {
            snapshot,
            domains,
            disk_details: Vec::new(),
            datastore_details: Vec::new(),
            duplicates: Vec::new(),
            unknown_vms: Vec::new(),
            unknown_disks: Vec::new(),
            unknown_datastores: Vec::new(),
        }
    }

    pub(crate) fn vms(&self) -> impl Iterator<Item = (&Vm, &Domain)> + Clone {
        self.snapshot.vms.iter().zip(&self.domains)
    }

    pub(super) fn vms_mut(&mut self) -> impl Iterator<Item = (&mut Vm, &Domain)> {
        self.snapshot.vms.iter_mut().zip(&self.domains)
    }

    pub(crate) fn disks(&self) -> impl Iterator<Item = (&Disk, &DiskDetails)> {
        self.snapshot.disks.iter().zip(&self.disk_details)
    }

    pub(super) fn disks_mut(&mut self) -> impl Iterator<Item = (&mut Disk, &DiskDetails)> {
        self.snapshot.disks.iter_mut().zip(&self.disk_details)
    }

    pub(crate) fn datastores(&self) -> impl Iterator<Item = (&Datastore, &DatastoreDetails)> {
        self.snapshot.datastores.iter().zip(&self.datastore_details)
    }

    pub(crate) fn find_vm(&self, name: &VmName) -> Option<(&Vm, &Domain)> {
        self.vms().find(|(vm, _)| vm.name == *name)
    }

    pub(crate) fn vms_with_unshared_disks(&self) -> Vec<VmName> {
        let is_unshared = |obstacle: &Obstacle| matches!(obstacle, Obstacle::UnsharedDisk { .. });
        let vms = self.vms().filter(|(_, domain)| domain.obstacles.iter().any(is_unshared));
        vms.map(|(vm, _)| vm.name.clone()).collect()
    }

    /// Notes on the hosts and VMs that kindred.toml names and the cluster lacks.
    pub(crate) fn config_notes(&self, config: &Config) -> Vec<StatusNote> {
        let hosts = || self.snapshot.hosts.iter().map(|host| host.name.as_str());
        let vms = || self.snapshot.vms.iter().map(|vm| vm.name.as_str());
        let mut notes = Vec::new();
        for name in config.hosts.keys().map(HostName::as_str) {
            if hosts().all(|joined| joined != name) {
                notes.push(StatusNote::UnknownHostInConfig(UnknownName::new(name, hosts())));
            }
        }
        for name in &self.unknown_vms {
            notes.push(StatusNote::UnknownVmInRule(UnknownName::new(name.as_str(), vms())));
        }
        notes
    }

    /// Notes on the datastores and disks that kindred.toml names and the cluster lacks.
    pub(crate) fn storage_notes(&self) -> Vec<StatusNote> {
        let disks = || self.snapshot.disks.iter().map(|disk| disk.name.as_str());
        let of_disk = |name: &DiskName| {
            StatusNote::UnknownDiskInRule(UnknownName::new(name.as_str(), disks()))
        };
        let datastores = self.unknown_datastores.iter().cloned();
        let datastores = datastores.map(StatusNote::UnknownDatastoreInConfig);
        datastores.chain(self.unknown_disks.iter().map(of_disk)).collect()
    }

    /// Adds the sharing of the epochs before this one. With no `previous` epoch, no sharing is known to last.
    pub(crate) fn add_earlier_sharing(&mut self, previous: Option<&Snapshot>) {
        self.snapshot.earlier_sharing = match previous {
            None => vec![Vec::new()],
            Some(previous) => std::iter::once(&previous.sharing)
                .chain(&previous.earlier_sharing)
                .take(EARLIER_EPOCHS)
                .map(|sharing| self.without_gone_vms(sharing))
                .collect(),
        };
    }

    pub(crate) fn is_first_epoch(&self) -> bool {
        self.snapshot.earlier_sharing.len() < EARLIER_EPOCHS
    }

    fn without_gone_vms(&self, sharing: &[SharingClass]) -> Vec<SharingClass> {
        let known = self.snapshot.vm_numbers();
        let mut sharing = sharing.to_vec();
        for class in &mut sharing {
            class.vms.retain(|vm| known.contains_key(vm));
        }
        sharing.retain(|class| !class.vms.is_empty());
        sharing
    }

    /// Takes over what an earlier epoch measured, as far as it still holds.
    pub(crate) fn reuse_measurements(&mut self, measured: &Snapshot) {
        self.snapshot.sharing = self.without_gone_vms(&measured.sharing);
        let earlier = measured.earlier_sharing.iter();
        self.snapshot.earlier_sharing = earlier.map(|then| self.without_gone_vms(then)).collect();
        let snapshot = &mut self.snapshot;
        snapshot.measurement = measured.measurement.clone();
        let datastores: HashSet<_> = snapshot.datastores.iter().map(|store| &store.name).collect();
        let measured_vms: HashMap<_, _> = measured.vms.iter().map(|vm| (&vm.name, vm)).collect();
        let mut has_any_vm_moved = false;
        for vm in &mut snapshot.vms {
            let Some(then) = measured_vms.get(&vm.name) else { continue };
            let has_moved = vm.host != then.host;
            has_any_vm_moved |= has_moved;
            vm.unmeasured = then.unmeasured;
            vm.fresh_percent = then.fresh_percent;
            vm.miss_ratios = then.miss_ratios.clone();
            let reads = then.reads.clone();
            vm.reads = reads.filter(|reads| !has_moved && datastores.contains(&reads.datastore));
        }
        for store in &mut snapshot.datastores {
            let then = measured.datastores.iter().find(|then| then.name == store.name);
            store.cache_size = then.map_or(Bytes::ZERO, |then| then.cache_size);
        }
        // What a cache fetched says nothing about another placement.
        if !has_any_vm_moved {
            for host in &mut snapshot.hosts {
                let then = measured.hosts.iter().find(|then| then.name == host.name);
                host.fetched = then.and_then(|then| then.fetched);
            }
        }
        snapshot.update_version();
    }

    /// Adds the storms, and what the caches hold for their VMs.
    pub(crate) fn add_storms(&mut self, history: &History) {
        history.add_to(&mut self.snapshot);
        let Some(summary) = &mut self.snapshot.history else { return };
        let vms = self.snapshot.vms.iter().zip(&self.domains);
        summary.set_held(vms.filter_map(|(vm, domain)| {
            Some(CacheResidency { vm: vm.name.clone(), size: domain.held_in_cache? })
        }));
    }
}
