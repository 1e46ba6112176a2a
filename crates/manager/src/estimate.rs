//! A snapshot from libvirt alone, in which common backing files stand in for measured sharing.

use std::collections::{BTreeMap, HashMap};

use model::inventory::NOT_SHARED;
use model::text::list;
use model::{Bytes, CacheKind, HostName, Measurement, SharingClass, Snapshot, VmName, VmState};
use vmm_bridge::{LinkedClone, ReadOnlyInventory};

use crate::daemon;

const METHOD: &str = "Sharing is an estimate from common backing files, not a measurement. Each linked clone is taken to \
    read in every epoch as much of that file as it has read since it started, so savings are those of a boot storm, and \
    VMs that are full copies show none. Bridges and CPU models were not compared.";

/// `with_cache` takes every host to have Kindred's cache, and every VM to use it.
pub(crate) fn snapshot(glances: Vec<(HostName, ReadOnlyInventory)>, with_cache: bool) -> Snapshot {
    let (mut clones, mut inventories) = (HashMap::new(), Vec::new());
    for (name, glance) in glances {
        clones.extend(glance.clones.into_iter().map(|clone| (clone.vm, clone)));
        inventories.push((name, glance.inventory));
    }
    let (mut snapshot, ids) = daemon::snapshot_without_nodes(inventories);
    let mut readers: BTreeMap<String, Vec<(Bytes, VmName)>> = BTreeMap::new();
    for (vm, id) in snapshot.vms.iter_mut().zip(ids) {
        let clone = clones.get(&id).filter(|_| vm.state == VmState::Running);
        vm.cached = with_cache;
        vm.image_size =
            clone.and_then(|c| if c.is_paged { c.image_size } else { Some(Bytes::ZERO) });
        if let Some((image, read)) = vm.image.clone().zip(clone.and_then(read_of_image)) {
            readers.entry(image).or_default().push((read, vm.name.clone()));
        }
    }
    let cache = if with_cache { CacheKind::Content } else { CacheKind::Image };
    snapshot.hosts.iter_mut().for_each(|host| host.cache = cache);
    snapshot.sharing = readers.into_values().flat_map(nested_classes).collect();

    let mut notes = vec![METHOD.to_owned()];
    if snapshot.sharing.iter().all(|class| class.vms.len() < 2) {
        notes.push("No two running VMs have read a common backing file. The agent or the cache finds sharing by content.".to_owned());
    }
    let local =
        snapshot.vms.iter().filter(|vm| vm.immovable.iter().any(|why| why.contains(NOT_SHARED)));
    let local: Vec<_> = local.map(|vm| &vm.name).collect();
    notes.extend((!local.is_empty()).then(|| {
        format!(
            "A disk {NOT_SHARED} for {}, and no such VM moves. If every host mounts the same storage, name its folder with --shared-path.",
            list(&local, 5)
        )
    }));
    notes.extend(with_cache.then(|| "Every host is taken to have Kindred's cache.".to_owned()));
    Snapshot {
        measurement: Some(Measurement { blocks_per_sample: 1.0, estimated: true, notes }),
        ..snapshot
    }
}

fn read_of_image(clone: &LinkedClone) -> Option<Bytes> {
    let read = [clone.read, clone.image_size].into_iter().flatten().min()?;
    Some(read.min(model::Disk::MAX_SIZE.scaled(1e-4)))
}

/// A clone that has read less is taken to have read a part of what the others did. Amounts are rounded down to one of
/// four in each doubling, which bounds the classes of an image with thousands of clones.
fn nested_classes(mut readers: Vec<(Bytes, VmName)>) -> Vec<SharingClass> {
    let rounded = |read: Bytes| {
        let blocks = read.blocks().get();
        let dropped = blocks.checked_ilog2().unwrap_or(0).saturating_sub(2);
        blocks >> dropped << dropped
    };
    readers.sort();
    let (mut classes, mut below) = (Vec::new(), 0);
    for (place, (read, _)) in readers.iter().enumerate() {
        if rounded(*read) > below {
            let vms = readers[place..].iter().map(|(_, vm)| vm.clone()).collect();
            classes.push(SharingClass { vms, blocks: model::Blocks::new(rounded(*read) - below) });
            below = rounded(*read);
        }
    }
    classes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clones_have_in_common_what_the_lesser_one_has_read() {
        let readers = [(65, "b"), (0, "idle"), (16, "a"), (64, "c")];
        let readers = readers.map(|(mib, vm)| (Bytes::mib(mib), vm.parse().unwrap()));
        let classes = nested_classes(readers.into()).into_iter();
        let classes: Vec<_> =
            classes.map(|c| format!("{}: {}", list(c.vms, 9), c.blocks.bytes())).collect();
        assert_eq!(classes, ["a, c and b: 16 MiB", "c and b: 48 MiB"]);
    }
}
