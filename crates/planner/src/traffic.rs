//! How many bytes the hosts fetch from storage in one epoch, for steady reads and for their share of the storms.

use model::sharing::Class;
use model::{BLOCK_SIZE, CacheKind, MissRatio, Snapshot};
use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::cluster::Cluster;
use crate::layout::Layout;
use crate::storms::StormSums;

/// Measured traffic may scale a VM's reads up to this far. Near a cache's size, sampling error could give any factor.
const MAX_REPEATS: f64 = 20.0;
/// So many VMs that read like one are asked how often they do.
const PARTNERS_ASKED: usize = 8;

/// Blocks that one cache would hold once for all the VMs that read them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Item {
    pub(crate) readers: usize,
    pub(crate) blocks: f64,
    /// Those that are new in each epoch, and so miss in a cache of any size.
    fresh: f64,
    /// Those of a storm, times its weight.
    pub(crate) storm_blocks: f64,
    /// The room that they take from one storm to the next. Content that several storms read counts once here.
    storm_footprint: f64,
}

/// Whether so many readers may well be on an eighth of the hosts.
pub(crate) fn is_widespread(readers: usize, hosts: usize) -> bool {
    8 * readers >= hosts
}

/// What one kind of cache can serve of one VM's reads.
#[derive(Default)]
pub(crate) struct Cacheable {
    pub(crate) items: Vec<usize>,
    blocks: f64,
    storm_blocks: f64,
}

#[derive(Default)]
pub(crate) struct Reads {
    /// The steady ones.
    blocks: f64,
    /// Those of its storms, each times its weight.
    pub(crate) storm_blocks: f64,
    /// By [`Reads::under`].
    cacheable: [Cacheable; 3],
    /// How often its blocks are read again in an epoch, going by what its host was seen to fetch.
    repeats: f64,
    skew: f64,
}

/// How far a VM's reads crowd onto few of its blocks, from 0 for evenly to 1. A cache that holds the share `f` of the
/// blocks is taken to serve `f^(1 - skew)` of the reads, which has the same area under it as the VM's own curve.
fn skew(curve: &[MissRatio]) -> f64 {
    let Some(end) =
        MissRatio::footprint(curve).filter(|end| end.ratio < 1.0 && !end.cache_size.is_zero())
    else {
        return 0.0;
    };
    let points = curve.iter().filter(|point| point.cache_size <= end.cache_size).map(|point| {
        (
            point.cache_size.get() as f64 / end.cache_size.get() as f64,
            (1.0 - point.ratio) / (1.0 - end.ratio),
        )
    });
    let (_, area) = points.fold(((0.0, 0.0), 0.0), |((x, y), area), (size, hits)| {
        ((size, hits), area + (size - x) * (y + hits) / 2.0)
    });
    // A loop does worse than that under LRU, and no worse in a cache that resists scans.
    (2.0 - 1.0 / area).clamp(0.0, 0.99)
}

impl Reads {
    pub(crate) fn under(&self, cache: CacheKind) -> &Cacheable {
        &self.cacheable[cache as usize]
    }

    fn add(&mut self, cache: CacheKind, number: usize, item: Item) {
        self.cacheable[cache as usize].items.push(number);
        self.cacheable[cache as usize].blocks += item.blocks;
        self.cacheable[cache as usize].storm_blocks += item.storm_blocks;
    }
}

/// The figures of one host from which its traffic follows, in blocks. They add up VM by VM and item by item.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sums {
    bypassing: f64,
    reads: f64,
    /// The reads, each times its VM's skew.
    skewed: f64,
    distinct: f64,
    fresh: f64,
    storms: StormSums,
    storm_footprint: f64,
}

impl Sums {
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

    pub(crate) fn count_item(&mut self, item: Item, sign: f64) {
        self.distinct += sign * item.blocks;
        self.fresh += sign * item.fresh;
        self.storms.distinct += sign * item.storm_blocks;
        self.storm_footprint += sign * item.storm_footprint;
    }

    fn of(cluster: &Cluster, cache: CacheKind, vms: &[usize]) -> Self {
        let mut sums = Self::default();
        vms.iter().for_each(|&vm| sums.count_vm(cluster, cache, vm, 1.0));
        let items = union(vms.iter().map(|&vm| &cluster.vms[vm].reads.under(cache).items));
        items.into_iter().for_each(|item| sums.count_item(cluster.items[item], 1.0));
        sums
    }

    /// A warm cache that holds a share of the distinct blocks serves that share of the reads, or more by their [`skew`].
    fn miss_share(&self, cache_size: model::Bytes) -> f64 {
        let held = (cache_size.blocks().get() as f64 / self.distinct.max(1.0)).min(1.0);
        1.0 - if self.skewed > 1e-3 {
            held.powf(1.0 - (self.skewed / self.reads.max(1e-3)).min(0.99))
        } else {
            held
        }
    }

    /// In bytes, as are its two parts.
    pub(crate) fn traffic(&self, cluster: &Cluster, host: &model::Host) -> f64 {
        self.steady_traffic(host) + self.storm_traffic(cluster, host)
    }

    fn storm_traffic(&self, cluster: &Cluster, host: &model::Host) -> f64 {
        if cluster.storms.recurring.is_empty() {
            return 0.0;
        }
        cluster.storms.behaviour.fetched(self.storms, host, self.footprint()) * BLOCK_SIZE as f64
    }

    /// What is new in every epoch passes through a cache without taking the place of anything.
    fn footprint(&self) -> f64 {
        self.storm_footprint + self.distinct - self.fresh
    }

    fn steady_traffic(&self, host: &model::Host) -> f64 {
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

/// Fills in the cluster's items and each VM's reads, and fits them to what the hosts were seen to fetch.
pub(crate) fn model(cluster: &mut Cluster, steady: &[Class]) {
    let snapshot = cluster.snapshot;
    let mut residents = vec![Vec::new(); snapshot.hosts.len()];
    for (vm, facts) in cluster.vms.iter().enumerate() {
        facts.origin.iter().for_each(|&host| residents[host].push(vm));
    }
    let mut measured: Vec<Measured> = Vec::new();
    for (host, vms) in snapshot.hosts.iter().zip(&residents) {
        // What a burst fetches is no measure of the steady reads beside it.
        if let (Some(size), Some(fetched)) = (host.cache_size, host.fetched)
            && !vms.iter().any(|&vm| cluster.storms.is_bursting(vm))
        {
            measured.push(Measured { host, vms, size, fetched: fetched.blocks().get() as f64 });
        }
    }
    let mut fresh: Vec<f64> = snapshot.vms.iter().map(|vm| vm.fresh_percent / 100.0).collect();
    itemise(cluster, steady, &fresh);
    if measured.is_empty() {
        return;
    }
    // Blocks that are new to a VM may be old to its cache.
    for &Measured { host, vms, fetched, .. } in &measured {
        let scale = (fetched / Sums::of(cluster, host.cache, vms).fresh.max(1.0)).min(1.0);
        vms.iter().for_each(|&vm| fresh[vm] *= scale);
    }
    itemise(cluster, steady, &fresh);
    let mut repeats = vec![None; cluster.vms.len()];
    for Measured { host, vms, size, fetched } in measured {
        let sums = Sums::of(cluster, host.cache, vms);
        if sums.miss_share(size) > 0.0 {
            let seen =
                (sums.fresh + (fetched - sums.fresh).max(0.0) / sums.miss_share(size)) / sums.reads;
            vms.iter().for_each(|&vm| repeats[vm] = Some(seen.min(MAX_REPEATS)));
        }
    }
    let hidden = hidden_repeats(cluster, &residents, &repeats);
    let seen = repeats.into_iter().enumerate().filter_map(|(vm, seen)| Some((vm, seen?)));
    for (vm, repeats) in seen.chain(hidden) {
        cluster.vms[vm].reads.repeats = repeats;
    }
}

/// A host whose cache was seen to fetch so many blocks in the epoch.
struct Measured<'a> {
    host: &'a model::Host,
    vms: &'a [usize],
    size: model::Bytes,
    fetched: f64,
}

/// A cache that holds all its VMs' data hides how often they read it. Taking that for once would make any such host look
/// like a good place to crowd. So they count as reading as often as the VMs of the same data, or else as the mean VM.
fn hidden_repeats(
    cluster: &Cluster,
    residents: &[Vec<usize>],
    seen: &[Option<f64>],
) -> Vec<(usize, f64)> {
    let (mut reads, mut blocks) = (0.0, 0.0);
    for (facts, repeats) in cluster.vms.iter().zip(seen) {
        if let Some(repeats) = repeats {
            reads += repeats * facts.reads.blocks;
            blocks += facts.reads.blocks;
        }
    }
    if blocks == 0.0 {
        return Vec::new();
    }
    let mut hidden = Vec::new();
    for (host, vms) in cluster.snapshot.hosts.iter().zip(residents) {
        let holds_all = |size| Sums::of(cluster, host.cache, vms).miss_share(size) == 0.0;
        if host.cache != CacheKind::Content || !host.cache_size.is_some_and(holds_all) {
            continue;
        }
        for &vm in vms.iter().filter(|&&vm| cluster.snapshot.vms[vm].cached) {
            let alike = partners(cluster, vm, PARTNERS_ASKED).into_iter().find_map(|vm| seen[vm]);
            hidden.push((vm, alike.unwrap_or(reads / blocks).max(1.0)));
        }
    }
    hidden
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

fn itemise(cluster: &mut Cluster, steady: &[Class], fresh: &[f64]) {
    let Cluster { snapshot, vms, storms, items, .. } = cluster;
    for (facts, vm) in vms.iter_mut().zip(&snapshot.vms) {
        facts.reads = Reads { repeats: 1.0, skew: skew(&vm.miss_ratios), ..Reads::default() };
    }
    let mut found: Vec<(Item, Servable)> = Vec::new();
    for class in steady {
        class.readers.iter().for_each(|&vm| vms[vm as usize].reads.blocks += class.count as f64);
    }
    for part in servable(snapshot, steady) {
        let fresh_share = part.readers.iter().map(|&vm| fresh[vm]).fold(1.0, f64::min);
        let item =
            Item { blocks: part.blocks, fresh: part.blocks * fresh_share, ..Item::default() };
        found.push((item, part));
    }
    for storm in &storms.recurring {
        for class in &storm.classes {
            let blocks = storm.weight * class.count as f64;
            class.readers.iter().for_each(|&vm| vms[vm as usize].reads.storm_blocks += blocks);
        }
        for part in servable(snapshot, &storm.classes) {
            found
                .push((Item { storm_blocks: storm.weight * part.blocks, ..Item::default() }, part));
        }
    }
    for part in servable(snapshot, &storms.footprint) {
        found.push((Item { storm_footprint: part.blocks, ..Item::default() }, part));
    }
    // The widespread come first, which lets a ledger count them in plain arrays. Otherwise they keep the classes'
    // order, in which one VM's lie close together in memory.
    found.sort_by_key(|(_, part)| !is_widespread(part.readers.len(), snapshot.hosts.len()));
    items.clear();
    for (item, Servable { cache, readers, .. }) in found {
        let item = Item { readers: readers.len(), ..item };
        readers.iter().for_each(|&vm| vms[vm].reads.add(cache, items.len(), item));
        items.push(item);
    }
}

/// The classes that any of `vms` reads, in ascending order.
pub(crate) fn classes_read(cluster: &Cluster, vms: &[usize]) -> Vec<usize> {
    union(vms.iter().map(|&vm| &cluster.vms[vm].classes))
}

/// The VMs that seem to read most like this one, the likest first. It looks only at its largest classes, and in
/// each only at the readers next to it, so that an image with thousands of readers costs no more than a small group.
pub(crate) fn partners(cluster: &Cluster, vm: usize, most: usize) -> Vec<usize> {
    let classes = cluster.vms[vm].classes.iter().map(|&class| &cluster.classes[class]);
    let mut classes: Vec<_> = classes.filter(|class| class.readers.len() > 1).collect();
    classes.sort_by_key(|class| (Reverse(class.count), class.readers.len()));
    let mut common: Vec<(usize, u64)> = Vec::new();
    for class in classes.into_iter().take(most) {
        let (before, after) =
            class.readers.split_at(class.readers.partition_point(|&reader| (reader as usize) < vm));
        common.extend(
            after[1..]
                .iter()
                .chain(before)
                .take(most)
                .map(|&reader| (reader as usize, class.count)),
        );
    }
    common.sort_unstable();
    let totals = common
        .chunk_by(|a, b| a.0 == b.0)
        .map(|same| (Reverse(same.iter().map(|(_, count)| count).sum::<u64>()), same[0].0));
    let mut totals: Vec<_> = totals.collect();
    totals.sort_unstable();
    totals.into_iter().take(most).map(|(_, partner)| partner).collect()
}

/// SMIO's μ, in bytes: the reads that one such cache saves when it serves all of `vms`.
pub(crate) fn saved_together(cluster: &Cluster, cache: CacheKind, vms: &[usize]) -> f64 {
    let sums = Sums::of(cluster, cache, vms);
    let in_storms = sums.storms.reads - sums.storms.distinct;
    (steady_blocks_saved(cluster, cache, vms, &sums) + in_storms) * BLOCK_SIZE as f64
}

fn steady_blocks_saved(cluster: &Cluster, cache: CacheKind, vms: &[usize], sums: &Sums) -> f64 {
    let apart: f64 = vms.iter().map(|&vm| cluster.vms[vm].reads.under(cache).blocks).sum();
    apart - sums.distinct
}

/// The distinct blocks that `vms` come back to and that the host's cache could hold.
pub(crate) fn footprint(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    Sums::of(cluster, cluster.snapshot.hosts[host].cache, vms).footprint()
}

/// What the host would fetch with `vms` on it.
fn of_host(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let host = &cluster.snapshot.hosts[host];
    Sums::of(cluster, host.cache, vms).traffic(cluster, host)
}

fn of_host_in_storms(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let host = &cluster.snapshot.hosts[host];
    Sums::of(cluster, host.cache, vms).storm_traffic(cluster, host)
}

fn of_host_without_lag(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let host = &cluster.snapshot.hosts[host];
    let sums = Sums::of(cluster, host.cache, vms);
    let behaviour = cluster.storms.behaviour.without_lag();
    let in_storms = behaviour.fetched(sums.storms, host, sums.footprint());
    sums.steady_traffic(host) + in_storms * BLOCK_SIZE as f64
}

/// In an epoch with no storm.
pub(crate) fn total(layout: &Layout) -> f64 {
    let hosts = layout.cluster.snapshot.hosts.iter().enumerate();
    let steady = hosts.map(|(number, host)| {
        Sums::of(layout.cluster, host.cache, layout.residents(number)).steady_traffic(host)
    });
    steady.sum()
}

/// Weighted as the storms are.
pub(crate) fn total_in_storms(layout: &Layout) -> f64 {
    if layout.cluster.storms.recurring.is_empty() {
        return 0.0;
    }
    let hosts = 0..layout.cluster.hosts.len();
    hosts.map(|host| of_host_in_storms(layout.cluster, host, layout.residents(host))).sum()
}

pub(crate) fn saved_by_twice_the_cache(layout: &Layout, host: usize) -> f64 {
    let facts = &layout.cluster.snapshot.hosts[host];
    let larger =
        model::Host { cache_size: facts.cache_size.map(|size| size + size), ..facts.clone() };
    let sums = Sums::of(layout.cluster, facts.cache, layout.residents(host));
    sums.steady_traffic(facts) - sums.steady_traffic(&larger)
}

/// Whether the host's VMs read more than its cache holds.
pub(crate) fn is_crowded(layout: &Layout, host: usize) -> bool {
    let facts = &layout.cluster.snapshot.hosts[host];
    let sums = || Sums::of(layout.cluster, facts.cache, layout.residents(host));
    facts.cache_size.is_some_and(|size| sums().miss_share(size) > 0.0)
}

/// What the host fetches when `vms` read their blocks once, and its cache starts empty and loses nothing.
fn of_cold_host(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let read: f64 = vms.iter().map(|&vm| cluster.vms[vm].reads.blocks).sum();
    let cache = cluster.snapshot.hosts[host].cache;
    let saved = steady_blocks_saved(cluster, cache, vms, &Sums::of(cluster, cache, vms));
    (read - saved) * BLOCK_SIZE as f64
}

pub(crate) fn total_when_cold(layout: &Layout) -> f64 {
    let hosts = 0..layout.cluster.hosts.len();
    hosts.map(|host| of_cold_host(layout.cluster, host, layout.residents(host))).sum()
}

/// How much less the hosts would fetch if `vms` went from where they are, if anywhere, to another host.
pub(crate) fn saved_by_moving(layout: &Layout, vms: &[usize], to: usize) -> f64 {
    saved_by(of_host, layout, vms, to)
}

/// The part of that which is saved in storms, weighted as they are.
pub(crate) fn saved_in_storms_by_moving(layout: &Layout, vms: &[usize], to: usize) -> f64 {
    saved_by(of_host_in_storms, layout, vms, to)
}

/// As if a cache fetched no block twice in one storm.
pub(crate) fn saved_without_lag_by_moving(layout: &Layout, vms: &[usize], to: usize) -> f64 {
    saved_by(of_host_without_lag, layout, vms, to)
}

pub(crate) fn saved_when_cold_by_moving(layout: &Layout, vms: &[usize], to: usize) -> f64 {
    saved_by(of_cold_host, layout, vms, to)
}

fn saved_by(
    traffic: fn(&Cluster, usize, &[usize]) -> f64,
    layout: &Layout,
    vms: &[usize],
    to: usize,
) -> f64 {
    let fall = |host: usize, then: &[usize]| {
        traffic(layout.cluster, host, layout.residents(host)) - traffic(layout.cluster, host, then)
    };
    let at_the_source = layout.common_host(vms).map_or(0.0, |from| {
        let staying = layout.residents(from).iter().copied().filter(|vm| !vms.contains(vm));
        fall(from, &staying.collect::<Vec<_>>())
    });
    fall(to, &[layout.residents(to), vms].concat()) + at_the_source
}
