//! A snapshot's disks.

use std::collections::{HashMap, HashSet};

use model::images::{DiskObstacle, HostDisk, Image};
use model::{Disk, DiskName, Sentence, Vm, VmId};

use crate::assemble::io_history::IoHistory;
use crate::assemble::view::{ClusterView, DiskDetails};
use crate::records::{DatastoreKey, HostInventory};

/// Every image that a VM's definition names, by its file name.
struct ImageUsers<'a>(HashMap<&'a str, Vec<(VmId, &'a Image, DatastoreKey)>>);

impl<'a> ImageUsers<'a> {
    fn new(hosts: &'a [HostInventory]) -> Self {
        let mut users: HashMap<_, Vec<_>> = HashMap::new();
        for host in hosts {
            let Some(inventory) = &host.inventory else { continue };
            for (vm, image) in &inventory.storage.in_use {
                let key =
                    DatastoreKey::new(&host.name, &image.location, &inventory.storage.datastores);
                users.entry(image.file_name()).or_default().push((*vm, image, key));
            }
        }
        Self(users)
    }

    fn is_named_by_another_vm(&self, disk: &HostDisk, datastore: &DatastoreKey) -> bool {
        let mut users = self.0.get(disk.image.file_name()).into_iter().flatten();
        users.any(|(vm, image, their_datastore)| {
            // One path on two hosts' own storage is two images.
            let is_elsewhere = **image == disk.image && their_datastore != datastore;
            *vm != disk.vm && image.may_be(&disk.image) && !is_elsewhere
        })
    }
}

/// The disks have no datastore yet. Returns the key of each one's.
pub(super) fn add(
    view: &mut ClusterView,
    hosts: &[HostInventory],
    io: &IoHistory,
) -> Vec<DatastoreKey> {
    let vms: HashMap<VmId, &Vm> =
        view.domains.iter().map(|domain| domain.id).zip(&view.snapshot.vms).collect();
    let users = ImageUsers::new(hosts);
    let mut keys = Vec::new();
    for host in hosts {
        let Some(inventory) = &host.inventory else { continue };
        let mut listed = HashSet::new();
        for reported in &inventory.storage.disks {
            // A node speaks only for the VMs that are on its host.
            let vm = vms.get(&reported.vm).filter(|vm| vm.host.as_ref() == Some(&host.name));
            let Some(vm) = vm else { continue };
            let Some(name) = disk_name(vm, &reported.target) else { continue };
            if !listed.insert((reported.vm, &reported.target)) {
                continue;
            }
            let location = &reported.image.location;
            let key = DatastoreKey::new(&host.name, location, &inventory.storage.datastores);
            let is_shared = users.is_named_by_another_vm(reported, &key);
            let details = DiskDetails { host: host.name.clone(), reported: reported.clone() };
            view.snapshot.disks.push(disk(name, vm, &details, is_shared, io));
            view.disk_details.push(details);
            keys.push(key);
        }
    }
    keys
}

/// A disk is named `VM/TARGET`, so a target with a slash in it could pass for another VM's disk.
fn disk_name(vm: &Vm, target: &str) -> Option<DiskName> {
    if target.contains('/') {
        return None;
    }
    format!("{}/{target}", vm.name.as_str()).parse().ok()
}

fn disk(name: DiskName, vm: &Vm, details: &DiskDetails, is_shared: bool, io: &IoHistory) -> Disk {
    let reported = &details.reported;
    let figures = io.figures(&details.key());
    let mut disk = Disk {
        vm: Some(vm.name.clone()),
        outstanding_ios: figures.outstanding_ios.map(|outstanding| outstanding.min(1e6)),
        io_size: figures.io_size.map(|size| size.min(Disk::MAX_SIZE)),
        read_percent: figures.read_percent,
        random_percent: figures.random_percent,
        bandwidth: figures.bandwidth.map(|rate| rate.min(Disk::MAX_SIZE)),
        movable_by_hand: reported.is_movable_by_hand && !is_shared,
        ..Disk::new(name, reported.size.min(Disk::MAX_SIZE), None)
    };
    let obstacle = reported.obstacle.clone().or(is_shared.then_some(DiskObstacle::SharedImage));
    disk.set_immovable(obstacle.iter().map(Sentence::of));
    disk
}
