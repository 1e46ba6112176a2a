//! What each storm will fetch, with and without a plan.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use model::{BLOCK_SIZE, Bytes, StormForecast};

use crate::vms::cluster::Cluster;
use crate::vms::cluster::reads::cache_footprint;
use crate::vms::cluster::storm_cache::fitting_share;
use crate::vms::cluster::storm_reads::StormReads;
use crate::vms::cluster::storms::Recurring;
use crate::vms::placement::{Purpose, Step, VmPlacement};

/// A cache may seem to lack this share of a storm's blocks by the error of sampling alone.
const SAMPLING_TOLERANCE: f64 = 0.2;

struct CacheContents<'a> {
    placement: &'a VmPlacement<'a>,
    /// For each host, the distinct blocks that its VMs come back to.
    footprints: Vec<f64>,
    /// For each VM, the share of such blocks that is in its host's cache between storms.
    cached_shares: Vec<f64>,
}

impl<'a> CacheContents<'a> {
    fn new(placement: &'a VmPlacement<'a>) -> Self {
        let cluster = placement.cluster;
        let hosts = 0..cluster.hosts.len();
        let footprints: Vec<f64> =
            hosts.map(|host| cache_footprint(cluster, host, placement.residents(host))).collect();
        let cached_share = |vm: usize| {
            let host = placement.host_of(vm)?;
            let is_at_home = cluster.vms[vm].origin == Some(host);
            let Some(blocks) = cluster.storms.cached_blocks.get(&vm).filter(|_| is_at_home) else {
                let fitting_share = fitting_share(&cluster.snapshot.hosts[host], footprints[host])?;
                return Some(cluster.storms.cache_model.kept(fitting_share));
            };
            Some((blocks / cache_footprint(cluster, host, &[vm]).max(1.0)).min(1.0))
        };
        let cached_shares = (0..cluster.vms.len()).map(|vm| cached_share(vm).unwrap_or(0.0));
        Self { placement, cached_shares: cached_shares.collect(), footprints }
    }
}

/// The storm on which the steps save most comes first.
pub(crate) fn forecasts(
    start: &VmPlacement,
    end: &VmPlacement,
    steps: &[Step],
) -> Vec<StormForecast> {
    let recurring = &start.cluster.storms.recurring;
    if recurring.is_empty() {
        return Vec::new();
    }
    let before = CacheContents::new(start);
    let after = CacheContents::new(end);
    let for_sharing =
        steps.iter().filter(|step| matches!(step.purpose, Purpose::Sharing | Purpose::Following));
    let moved: BTreeSet<usize> = for_sharing.map(|step| step.vm).collect();
    let mut forecasts: Vec<(Bytes, StormForecast)> = Vec::new();
    for storm in recurring {
        let forecast = forecast(storm, &before, &after, &moved);
        forecasts.push((forecast.saved_bytes.scaled(storm.weight), forecast));
    }
    forecasts.sort_by_key(|(weighted, forecast)| Reverse((*weighted, forecast.saved_bytes)));
    forecasts.into_iter().map(|(_, forecast)| forecast).collect()
}

fn forecast(
    storm: &Recurring,
    before: &CacheContents,
    after: &CacheContents,
    moved: &BTreeSet<usize>,
) -> StormForecast {
    let cluster = before.placement.cluster;
    let reads = StormReads::new(cluster, storm);
    let placed = |vm: &&u32| before.placement.host_of(**vm as usize).is_some();
    let read: f64 = storm
        .classes
        .iter()
        .map(|class| class.count as f64 * class.readers.iter().filter(placed).count() as f64)
        .sum();
    let bytes = |served: f64| {
        Bytes::new(((read - served) * BLOCK_SIZE as f64).round() as u64) + storm.storm.fresh
    };
    let names = |vms: &mut dyn Iterator<Item = &usize>| {
        vms.map(|&vm| cluster.snapshot.vms[vm].name.clone()).collect()
    };
    let next = |placement: &CacheContents| {
        if storm.storm.agents_only {
            served_when_cold(&reads, placement)
        } else {
            served_after_moves(&reads, before, placement)
        }
    };
    let later_bytes = bytes(served_when_settled(&reads, after));
    StormForecast {
        vms: names(&mut storm.vms.iter()),
        moved: names(&mut storm.vms.iter().filter(|vm| moved.contains(vm))),
        times_seen: storm.storm.times_seen,
        every_seconds: storm.storm.every_seconds.unwrap_or_default(),
        read_bytes: bytes(0.0),
        last_fetched_bytes: last_fetched(cluster, storm),
        fetched_bytes: bytes(next(before)),
        next_bytes: bytes(next(after)),
        later_bytes,
        cold_bytes: bytes(served_when_cold(&reads, after)),
        saved_bytes: bytes(served_when_settled(&reads, before)) - later_bytes,
    }
}

/// This and the two below give the blocks that the caches serve without fetching them.
fn served_when_settled(reads: &StormReads, placement: &CacheContents) -> f64 {
    let cluster = reads.cluster;
    let by_host = reads.by_host(|vm| placement.placement.host_of(vm));
    let served = by_host.into_iter().map(|(host, sums)| {
        let facts = &cluster.snapshot.hosts[host];
        sums.reads - cluster.storms.cache_model.fetched(sums, facts, placement.footprints[host])
    });
    served.sum()
}

fn served_when_cold(reads: &StormReads, placement: &CacheContents) -> f64 {
    let cluster = reads.cluster;
    let by_host = reads.by_host(|vm| placement.placement.host_of(vm));
    let served = by_host.into_iter().map(|(host, sums)| {
        let fitting_share =
            fitting_share(&cluster.snapshot.hosts[host], sums.distinct).unwrap_or(1.0);
        sums.reads - cluster.storms.cache_model.fetched_with(sums, 0.0, fitting_share)
    });
    served.sum()
}

/// The caches start with what `before` left in them. What only departed VMs read makes room first, so a cache that has
/// room for its new VMs loses nothing that they need.
fn served_after_moves(reads: &StormReads, before: &CacheContents, after: &CacheContents) -> f64 {
    let cluster = reads.cluster;
    let cache_model = cluster.storms.cache_model;
    let inherited = inherited(reads, before, after);
    let by_host = reads.by_host(|vm| after.placement.host_of(vm));
    let served = by_host.into_iter().map(|(host, sums)| {
        let facts = &cluster.snapshot.hosts[host];
        let footprint = after.footprints[host];
        let readers = |placement: &VmPlacement| {
            let residents = placement.residents(host).iter().copied();
            residents.filter(|&vm| cache_footprint(cluster, host, &[vm]) > 0.0).collect::<Vec<_>>()
        };
        let is_unchanged = readers(before.placement) == readers(after.placement);
        let inherited = inherited.get(&host).map_or(0.0, |blocks| blocks / sums.distinct.max(1.0));
        // Earlier moves or a restart may have left it short, even if no VM comes or goes now.
        let must_refill = |fitting_share: &f64| {
            !is_unchanged || inherited < cache_model.kept(*fitting_share) - SAMPLING_TOLERANCE
        };
        let Some(fitting_share) = fitting_share(facts, footprint).filter(must_refill) else {
            return sums.reads - cache_model.fetched(sums, facts, footprint);
        };
        sums.reads
            - cache_model.fetched_with(
                sums,
                inherited.min(cache_model.kept(fitting_share)),
                fitting_share,
            )
    });
    served.sum()
}

/// Only a measurement of all its VMs, where they are now and from warm caches, compares with one after the plan.
fn last_fetched(cluster: &Cluster, storm: &Recurring) -> Option<Bytes> {
    let fetches = &storm.storm.fetches;
    let warm = fetches.iter().filter(|fetch| !fetch.cold);
    let measured: BTreeSet<_> =
        warm.flat_map(|fetch| fetch.vms.iter().map(|vm| (vm, Some(&fetch.host)))).collect();
    let mut vms = storm.vms.iter().map(|&vm| &cluster.snapshot.vms[vm]);
    vms.all(|vm| measured.contains(&(&vm.name, vm.host.as_ref())))
        .then(|| fetches.iter().map(|fetch| fetch.fetched).sum())
}

/// For each host, how many of the distinct blocks that it needs `after` its cache has from `before`.
fn inherited(
    reads: &StormReads,
    before: &CacheContents,
    after: &CacheContents,
) -> BTreeMap<usize, f64> {
    let mut inherited: BTreeMap<usize, f64> = BTreeMap::new();
    for item in &reads.servable {
        let mut shares: BTreeMap<usize, f64> = BTreeMap::new();
        for &vm in &item.readers {
            if let Some(host) = before.placement.host_of(vm) {
                let share = shares.entry(host).or_default();
                *share = share.max(before.cached_shares[vm]);
            }
        }
        for (host, _) in reads.readers_by_host(item, |vm| after.placement.host_of(vm)) {
            let share = shares.get(&host).copied().unwrap_or(0.0);
            *inherited.entry(host).or_default() += share * item.blocks;
        }
    }
    inherited
}
