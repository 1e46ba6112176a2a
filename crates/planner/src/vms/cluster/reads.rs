//! The model of what VMs read, and of how much of it a host's cache has to fetch.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use model::sharing::Class;
use model::{BLOCK_SIZE, CacheKind, Snapshot};

use super::Cluster;
use super::storm_cache::StormBlocks;

/// Blocks that one cache would hold once for all the VMs that read them.
#[derive(Clone, Copy, Default)]
pub(crate) struct BlockSet {
    pub(crate) readers: usize,
    pub(crate) blocks: f64,
    /// Those that are new in each epoch, and so miss in a cache of any size.
    pub(crate) fresh: f64,
    /// Those of a storm, times its weight.
    pub(crate) storm_blocks: f64,
    /// The room that they take from one storm to the next. Content that several storms read counts once here.
    pub(crate) storm_footprint: f64,
}

/// Whether so many readers may well be on an eighth of the hosts.
pub(crate) fn is_widespread(readers: usize, hosts: usize) -> bool {
    8 * readers >= hosts
}

/// What one kind of cache can serve of one VM's reads.
#[derive(Default)]
pub(crate) struct Cacheable {
    pub(crate) block_sets: Vec<usize>,
    pub(crate) blocks: f64,
    pub(crate) storm_blocks: f64,
}

/// What one VM reads.
#[derive(Default)]
pub(crate) struct ReadModel {
    /// The distinct blocks of its steady reads.
    pub(crate) blocks: f64,
    /// Those of its storms, each times its weight.
    pub(crate) storm_blocks: f64,
    /// For each kind of cache. See [`ReadModel::under`].
    pub(super) cacheable: [Cacheable; 3],
    /// How often its blocks are read again in an epoch, going by what its host was seen to fetch.
    pub(crate) repeats: f64,
    /// How far its reads crowd onto few of its blocks, from 0 for evenly to 1.
    pub(crate) skew: f64,
}

impl ReadModel {
    pub(crate) fn under(&self, cache: CacheKind) -> &Cacheable {
        &self.cacheable[cache as usize]
    }

    pub(crate) fn add(&mut self, cache: CacheKind, number: usize, block_set: BlockSet) {
        self.cacheable[cache as usize].block_sets.push(number);
        self.cacheable[cache as usize].blocks += block_set.blocks;
        self.cacheable[cache as usize].storm_blocks += block_set.storm_blocks;
    }
}

/// The figures of one host from which its traffic follows, in blocks. They add up VM by VM and set by set.
#[derive(Clone, Copy, Default)]
pub(crate) struct HostReads {
    /// Reads that the cache cannot serve.
    pub(crate) bypassing: f64,
    pub(crate) reads: f64,
    /// The reads, each times its VM's skew.
    pub(crate) skewed: f64,
    pub(crate) distinct: f64,
    pub(crate) fresh: f64,
    pub(crate) storms: StormBlocks,
    pub(crate) storm_footprint: f64,
}

impl HostReads {
    /// `sign` is 1 to add and -1 to take away.
    pub(crate) fn count_vm(&mut self, cluster: &Cluster, cache: CacheKind, vm: usize, sign: f64) {
        let facts = &cluster.vms[vm];
        let cacheable = facts.reads.under(cache).blocks;
        self.bypassing += sign * facts.reads.repeats * (facts.reads.blocks - cacheable);
        self.reads += sign * facts.reads.repeats * cacheable;
        self.skewed += sign * facts.reads.repeats * cacheable * facts.reads.skew;
        let cacheable = facts.reads.under(cache).storm_blocks;
        self.storms.bypassing += sign * (facts.reads.storm_blocks - cacheable);
        self.storms.reads += sign * cacheable;
    }

    pub(crate) fn count_block_set(&mut self, block_set: BlockSet, sign: f64) {
        self.distinct += sign * block_set.blocks;
        self.fresh += sign * block_set.fresh;
        self.storms.distinct += sign * block_set.storm_blocks;
        self.storm_footprint += sign * block_set.storm_footprint;
    }

    pub(crate) fn of(cluster: &Cluster, cache: CacheKind, vms: &[usize]) -> Self {
        let mut sums = Self::default();
        for &vm in vms.iter() {
            sums.count_vm(cluster, cache, vm, 1.0);
        }
        let block_sets =
            union(vms.iter().map(|&vm| &cluster.vms[vm].reads.under(cache).block_sets));
        for block_set in block_sets {
            sums.count_block_set(cluster.block_sets[block_set], 1.0);
        }
        sums
    }

    /// A warm cache that holds a share of the distinct blocks serves that share of the reads, or more by their skew.
    pub(crate) fn miss_share(&self, cache_size: model::Bytes) -> f64 {
        let fitting_share = (cache_size.blocks().get() as f64 / self.distinct.max(1.0)).min(1.0);
        1.0 - if self.skewed > 1e-3 {
            fitting_share.powf(1.0 - (self.skewed / self.reads.max(1e-3)).min(0.99))
        } else {
            fitting_share
        }
    }

    /// In bytes, as are its two parts.
    pub(crate) fn traffic(&self, cluster: &Cluster, host: &model::Host) -> f64 {
        self.steady_traffic(host) + self.storm_traffic(cluster, host)
    }

    pub(crate) fn storm_traffic(&self, cluster: &Cluster, host: &model::Host) -> f64 {
        if cluster.storms.recurring.is_empty() {
            return 0.0;
        }
        cluster.storms.cache_model.fetched(self.storms, host, self.footprint()) * BLOCK_SIZE as f64
    }

    /// What is new in every epoch passes through a cache without taking the place of anything.
    pub(crate) fn footprint(&self) -> f64 {
        self.storm_footprint + self.distinct - self.fresh
    }

    pub(crate) fn steady_traffic(&self, host: &model::Host) -> f64 {
        let warm = |size| self.fresh + (self.reads - self.fresh).max(0.0) * self.miss_share(size);
        (self.bypassing + host.cache_size.map_or(self.distinct, warm)) * BLOCK_SIZE as f64
    }
}

fn union<'a>(lists: impl Iterator<Item = &'a Vec<usize>>) -> Vec<usize> {
    let mut all: Vec<usize> = lists.flatten().copied().collect();
    all.sort_unstable();
    all.dedup();
    all
}

/// Blocks that one kind of cache would hold once for all these VMs.
pub(crate) struct Servable {
    pub(crate) cache: CacheKind,
    pub(crate) readers: Vec<usize>,
    pub(crate) blocks: f64,
}

pub(crate) fn servable(snapshot: &Snapshot, classes: &[Class]) -> Vec<Servable> {
    let mut found = Vec::new();
    let mut by_image: BTreeMap<&str, Vec<(Vec<usize>, f64)>> = BTreeMap::new();
    for class in classes {
        let readers = class.readers.iter().map(|&vm| vm as usize);
        found.push(Servable {
            cache: CacheKind::Content,
            readers: readers.clone().filter(|&vm| snapshot.vms[vm].cached).collect(),
            blocks: class.count as f64,
        });
        let mut clones: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for (vm, image) in readers.filter_map(|vm| Some((vm, snapshot.vms[vm].image.as_deref()?))) {
            clones.entry(image).or_default().push(vm);
        }
        for (image, clones) in clones.into_iter().filter(|(_, clones)| clones.len() > 1) {
            by_image.entry(image).or_default().push((clones, class.count as f64));
        }
    }
    // What clones of one image have in common is taken to lie in that image, as far as it can hold it.
    for shared in by_image.into_values() {
        let size = shared
            .iter()
            .flat_map(|(clones, _)| clones)
            .filter_map(|&vm| snapshot.vms[vm].image_size)
            .min();
        let total: f64 = shared.iter().map(|(_, blocks)| blocks).sum();
        let share = size.map_or(1.0, |size| (size.blocks().get() as f64 / total).min(1.0));
        for (readers, blocks) in shared {
            found.push(Servable { cache: CacheKind::Image, readers, blocks: blocks * share });
        }
    }
    found
}

/// The classes that any of `vms` reads, in ascending order.
pub(crate) fn classes_read(cluster: &Cluster, vms: &[usize]) -> Vec<usize> {
    union(vms.iter().map(|&vm| &cluster.vms[vm].classes))
}

/// The VMs that seem to read most like this one, the most similar first. It looks only at its largest classes, and in
/// each only at the readers next to it, so that an image with thousands of readers costs no more than a small group.
pub(crate) fn partners(cluster: &Cluster, vm: usize, max_partners: usize) -> Vec<usize> {
    let classes = cluster.vms[vm].classes.iter().map(|&class| &cluster.classes[class]);
    let mut classes: Vec<_> = classes.filter(|class| class.readers.len() > 1).collect();
    classes.sort_by_key(|class| (Reverse(class.count), class.readers.len()));
    let mut common: Vec<(usize, u64)> = Vec::new();
    for class in classes.into_iter().take(max_partners) {
        let (before, after) =
            class.readers.split_at(class.readers.partition_point(|&reader| (reader as usize) < vm));
        common.extend(
            after[1..]
                .iter()
                .chain(before)
                .take(max_partners)
                .map(|&reader| (reader as usize, class.count)),
        );
    }
    common.sort_unstable();
    let totals = common
        .chunk_by(|a, b| a.0 == b.0)
        .map(|same| (Reverse(same.iter().map(|(_, count)| count).sum::<u64>()), same[0].0));
    let mut totals: Vec<_> = totals.collect();
    totals.sort_unstable();
    totals.into_iter().take(max_partners).map(|(_, partner)| partner).collect()
}

/// The distinct blocks that `vms` come back to and that the host's cache could hold.
pub(crate) fn cache_footprint(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    HostReads::of(cluster, cluster.snapshot.hosts[host].cache, vms).footprint()
}
