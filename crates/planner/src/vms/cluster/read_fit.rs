//! Builds each VM's model of reads, and fits it to what the hosts were seen to fetch.

use model::sharing::Class;
use model::{CacheKind, MissRatio};

use super::Cluster;
use super::reads::{BlockSet, HostReads, ReadModel, Servable, is_widespread, partners, servable};

/// Measured traffic may scale a VM's reads up to this far. Near a cache's size, sampling error could give any factor.
const MAX_REPEATS: f64 = 20.0;
/// Where a VM's repeats are hidden, so many similar VMs are searched for one whose repeats are known.
const MAX_PARTNERS: usize = 8;

/// Fills in the cluster's block sets and each VM's reads, and fits them to what the hosts were seen to fetch.
pub(super) fn fit(cluster: &mut Cluster, steady: &[Class]) {
    let snapshot = cluster.snapshot;
    let mut residents = vec![Vec::new(); snapshot.hosts.len()];
    for (vm, facts) in cluster.vms.iter().enumerate() {
        if let Some(host) = facts.origin {
            residents[host].push(vm);
        }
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
    build_block_sets(cluster, steady, &fresh);
    if measured.is_empty() {
        return;
    }
    // Blocks that are new to a VM may be old to its cache.
    for &Measured { host, vms, fetched, .. } in &measured {
        let scale = (fetched / HostReads::of(cluster, host.cache, vms).fresh.max(1.0)).min(1.0);
        for &vm in vms.iter() {
            fresh[vm] *= scale;
        }
    }
    build_block_sets(cluster, steady, &fresh);
    let mut repeats = vec![None; cluster.vms.len()];
    for Measured { host, vms, size, fetched } in measured {
        let sums = HostReads::of(cluster, host.cache, vms);
        if sums.miss_share(size) > 0.0 {
            let seen =
                (sums.fresh + (fetched - sums.fresh).max(0.0) / sums.miss_share(size)) / sums.reads;
            for &vm in vms.iter() {
                repeats[vm] = Some(seen.min(MAX_REPEATS));
            }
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
        let holds_all = |size| HostReads::of(cluster, host.cache, vms).miss_share(size) == 0.0;
        if host.cache != CacheKind::Content || !host.cache_size.is_some_and(holds_all) {
            continue;
        }
        for &vm in vms.iter().filter(|&&vm| cluster.snapshot.vms[vm].cached) {
            let alike = partners(cluster, vm, MAX_PARTNERS).into_iter().find_map(|vm| seen[vm]);
            hidden.push((vm, alike.unwrap_or(reads / blocks).max(1.0)));
        }
    }
    hidden
}

fn build_block_sets(cluster: &mut Cluster, steady: &[Class], fresh: &[f64]) {
    let Cluster { snapshot, vms, storms, block_sets, .. } = cluster;
    for (facts, vm) in vms.iter_mut().zip(&snapshot.vms) {
        facts.reads =
            ReadModel { repeats: 1.0, skew: skew(&vm.miss_ratios), ..ReadModel::default() };
    }
    let mut found: Vec<(BlockSet, Servable)> = Vec::new();
    for class in steady {
        for &vm in &class.readers {
            vms[vm as usize].reads.blocks += class.count as f64;
        }
    }
    for part in servable(snapshot, steady) {
        let fresh_share = part.readers.iter().map(|&vm| fresh[vm]).fold(1.0, f64::min);
        let block_set = BlockSet {
            blocks: part.blocks,
            fresh: part.blocks * fresh_share,
            ..BlockSet::default()
        };
        found.push((block_set, part));
    }
    for storm in &storms.recurring {
        for class in &storm.classes {
            let blocks = storm.weight * class.count as f64;
            for &vm in &class.readers {
                vms[vm as usize].reads.storm_blocks += blocks;
            }
        }
        for part in servable(snapshot, &storm.classes) {
            found.push((
                BlockSet { storm_blocks: storm.weight * part.blocks, ..BlockSet::default() },
                part,
            ));
        }
    }
    for part in servable(snapshot, &storms.footprint) {
        found.push((BlockSet { storm_footprint: part.blocks, ..BlockSet::default() }, part));
    }
    // The widespread come first, which lets a scored placement count them in plain arrays. Otherwise they keep the classes'
    // order, in which one VM's lie close together in memory.
    found.sort_by_key(|(_, part)| !is_widespread(part.readers.len(), snapshot.hosts.len()));
    block_sets.clear();
    for (block_set, Servable { cache, readers, .. }) in found {
        let block_set = BlockSet { readers: readers.len(), ..block_set };
        for &vm in readers.iter() {
            vms[vm].reads.add(cache, block_sets.len(), block_set);
        }
        block_sets.push(block_set);
    }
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
