//! A snapshot from libvirt alone, in which common backing files, or samples of the images, stand in for measured sharing.

use std::collections::{BTreeMap, HashMap, HashSet};

use model::sampling::{Key, Level};
use model::sharing::{Classes, max_readers};
use model::{
    Blocks, Bytes, CacheKind, HostName, Measurement, Sentence, SharingClass, Snapshot, VmId,
    VmName, VmState,
};
use vmm_bridge::{ContentSample, LinkedClone, ReadOnlyInventory};

use crate::config::Config;
use crate::reasons::SharingNote;
use crate::records::HostInventory;

/// About how many classes one becomes, as its VMs have read different amounts.
const MAX_NESTED_CLASSES: usize = 8;

/// The VMs that have an image, each with what it has read from that disk.
type Readers = Vec<(VmId, Option<Bytes>)>;

/// What the images of the VMs' disks hold.
#[derive(Default)]
pub(crate) struct SampledImages {
    pub(crate) images: Vec<(ContentSample, Readers)>,
    /// How many could not be read, and why the first could not.
    pub(crate) unread: Option<(usize, String)>,
}

impl SampledImages {
    pub(crate) const RATE: Level = Level::DEFAULT;
}

/// `with_cache` assumes that every host has Kindred's cache, and that every VM uses it.
pub(crate) fn estimated_snapshot(
    hosts: Vec<(HostName, ReadOnlyInventory)>,
    with_cache: bool,
    sampled: Option<SampledImages>,
) -> Snapshot {
    let mut clones = HashMap::new();
    let mut inventories = Vec::new();
    for (name, host) in hosts {
        clones.extend(host.clones.into_iter().map(|clone| (clone.vm, clone)));
        inventories.push(HostInventory::new(name, host.inventory));
    }
    let mut view = super::hosts_and_vms(&Config::default(), &inventories);
    let mut readers: BTreeMap<String, Vec<(Bytes, VmName)>> = BTreeMap::new();
    let images = sampled.as_ref().map_or(&[][..], |sampled| &sampled.images);
    let sampled_vms: HashSet<VmId> =
        images.iter().flat_map(|(_, vms)| vms).map(|(vm, _)| *vm).collect();
    let mut names = HashMap::new();
    for (vm, domain) in view.vms_mut() {
        names.insert(domain.id, vm.name.clone());
        let clone = clones.get(&domain.id).filter(|_| vm.state == VmState::Running);
        vm.cached = with_cache;
        vm.image_size = clone.and_then(paged_size);
        if let Some((image, read)) = vm.image.clone().zip(clone.and_then(read_of_image))
            && !sampled_vms.contains(&domain.id)
        {
            readers.entry(image).or_default().push((read, vm.name.clone()));
        }
    }
    let with_unshared_disks = view.vms_with_unshared_disks();
    let mut snapshot = view.snapshot;
    for host in &mut snapshot.hosts {
        host.cache = if with_cache { CacheKind::Content } else { CacheKind::Image };
    }
    snapshot.sharing = readers.into_values().flat_map(nested_classes).collect();
    snapshot.sharing.extend(classes_by_content(images, &names));

    let mut notes = Vec::new();
    if !images.is_empty() {
        notes.push(SharingNote::SharingSampled { images: images.len() });
    } else {
        notes.push(SharingNote::SharingEstimated);
        if snapshot.sharing.iter().all(|class| class.vms.len() < 2) {
            notes.push(SharingNote::NoCommonBackingFile);
        }
    }
    if let Some((images, cause)) = sampled.and_then(|sampled| sampled.unread) {
        notes.push(SharingNote::ImagesNotSampled { images, cause });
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

/// Each VM is taken to read the same share of all its image's data, and VMs the same parts of what they have in common.
fn classes_by_content(
    images: &[(ContentSample, Readers)],
    names: &HashMap<VmId, VmName>,
) -> Vec<SharingClass> {
    let mut holders: BTreeMap<Key, Vec<u32>> = BTreeMap::new();
    for ((sample, _), number) in images.iter().zip(0..) {
        sample.keys.iter().for_each(|key| holders.entry(*key).or_default().push(number));
    }
    let by_image = Classes::from_counts(holders.into_values().map(|holders| (holders, 1)));
    let mut classes = Vec::new();
    for class in by_image.thinned(max_readers(names.len()) / MAX_NESTED_CLASSES, 0).classes {
        let held = Blocks::new(class.count * SampledImages::RATE.one_in()).bytes();
        let mut readers: BTreeMap<&VmName, Bytes> = BTreeMap::new();
        for (sample, vms) in class.readers.iter().map(|&image| &images[image as usize]) {
            for (name, read) in vms.iter().filter_map(|(vm, read)| Some((names.get(vm)?, read))) {
                // The part of an image that was sampled stands for all of it.
                let read = read.unwrap_or(sample.total).min(sample.total);
                let share = read.get() as f64 / sample.sampled.get().max(1) as f64;
                let amount = readers.entry(name).or_default();
                *amount = held.scaled(share).max(*amount);
            }
        }
        classes.extend(nested_classes(
            readers.into_iter().map(|(vm, read)| (read, vm.clone())).collect(),
        ));
    }
    classes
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
            classes.push(SharingClass { vms, blocks: Blocks::new(rounded(*read) - below) });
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
    fn full_copies_share_what_both_hold_as_far_as_both_have_read() {
        let sample = |numbers: std::ops::Range<u32>| {
            let key = |number: u32| {
                Key::new(model::Fingerprint::of(&number.to_le_bytes()), SampledImages::RATE)
            };
            let total = Blocks::new(numbers.len() as u64 * SampledImages::RATE.one_in()).bytes();
            ContentSample { keys: numbers.map(key).collect(), sampled: total, total }
        };
        // a has read half of its 64 MiB, and b more than all of its 128 MiB, which include a's.
        let images = [
            (sample(0..256), vec![(1.into(), Some(Bytes::mib(32)))]),
            (sample(0..512), vec![(2.into(), Some(Bytes::gib(1)))]),
        ];
        let names =
            [(1, "a"), (2, "b")].map(|(id, name)| (id.into(), name.parse().unwrap())).into();
        let classes = classes_by_content(&images, &names).into_iter();
        let classes: Vec<_> =
            classes.map(|c| format!("{}: {}", list(c.vms, 9), c.blocks.bytes())).collect();
        assert_eq!(classes, ["a and b: 32 MiB", "b: 32 MiB", "b: 64 MiB"]);
    }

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
