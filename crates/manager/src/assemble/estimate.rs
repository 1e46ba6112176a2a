//! A snapshot from libvirt alone, in which common backing files stand in for measured sharing.

use std::collections::{BTreeMap, HashMap};

use model::{
    Bytes, CacheKind, HostName, Measurement, Sentence, SharingClass, Snapshot, VmName, VmState,
};
use vmm_bridge::{LinkedClone, ReadOnlyInventory};

use crate::config::Config;
use crate::reasons::SharingNote;
use crate::records::HostInventory;

/// `with_cache` assumes that every host has Kindred's cache, and that every VM uses it.
pub(crate) fn estimated_snapshot(
    hosts: Vec<(HostName, ReadOnlyInventory)>,
    with_cache: bool,
) -> Snapshot {
    let mut clones = HashMap::new();
    let mut inventories = Vec::new();
    for (name, host) in hosts {
        clones.extend(host.clones.into_iter().map(|clone| (clone.vm, clone)));
        inventories.push(HostInventory::new(name, host.inventory));
    }
    let mut view = super::hosts_and_vms(&Config::default(), &inventories);
    let mut readers: BTreeMap<String, Vec<(Bytes, VmName)>> = BTreeMap::new();
    for (vm, domain) in view.vms_mut() {
        let clone = clones.get(&domain.id).filter(|_| vm.state == VmState::Running);
        vm.cached = with_cache;
        vm.image_size = clone.and_then(paged_size);
        if let Some((image, read)) = vm.image.clone().zip(clone.and_then(read_of_image)) {
            readers.entry(image).or_default().push((read, vm.name.clone()));
        }
    }
    let with_unshared_disks = view.vms_with_unshared_disks();
    let mut snapshot = view.snapshot;
    for host in &mut snapshot.hosts {
        host.cache = if with_cache { CacheKind::Content } else { CacheKind::Image };
    }
    snapshot.sharing = readers.into_values().flat_map(nested_classes).collect();

    let mut notes = vec![SharingNote::SharingEstimated];
    if snapshot.sharing.iter().all(|class| class.vms.len() < 2) {
        notes.push(SharingNote::NoCommonBackingFile);
    }
    if !with_unshared_disks.is_empty() {
        notes.push(SharingNote::UnsharedDisks { vms: with_unshared_disks });
    }
    if with_cache {
        notes.push(SharingNote::CacheAssumed);
    }
    let mut measurement = Measurement { estimated: true, ..Measurement::new(1.0) };
    for note in &notes {
        measurement.add_note(Sentence::of(note));
    }
    snapshot.measurement = Some(measurement);
    snapshot.update_version();
    snapshot
}

/// How much of the backing file the host's page cache can hold for the clone.
fn paged_size(clone: &LinkedClone) -> Option<Bytes> {
    if clone.uses_page_cache { clone.image_size } else { Some(Bytes::ZERO) }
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
    let mut classes = Vec::new();
    let mut below = 0;
    for (position, (read, _)) in readers.iter().enumerate() {
        if rounded(*read) > below {
            let vms = readers[position..].iter().map(|(_, vm)| vm.clone()).collect();
            classes.push(SharingClass { vms, blocks: model::Blocks::new(rounded(*read) - below) });
            below = rounded(*read);
        }
    }
    classes
}

#[cfg(test)]
mod tests {
    use model::text::list;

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
