//! What each storm will fetch, with and without a plan.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use model::{BLOCK_SIZE, Bytes, StormForecast};

use super::cache::held;
use super::{Recurring, StormSums};
use crate::cluster::Cluster;
use crate::layout::{Layout, Purpose, Step};
use crate::traffic::{self, Servable};

/// A cache may seem to lack this share of a storm's blocks by the error of sampling alone.
const SEEMING_LACK: f64 = 0.2;

/// One storm's reads, by the kind of cache that can serve them.
pub(super) struct StormReads<'a> {
    cluster: &'a Cluster<'a>,
    servable: Vec<Servable>,
}

impl<'a> StormReads<'a> {
    pub(super) fn new(cluster: &'a Cluster<'a>, storm: &Recurring) -> Self {
        Self { cluster, servable: traffic::servable(cluster.snapshot, &storm.classes) }
    }

    /// What each host's cache is asked for.
    pub(super) fn by_host(
        &self,
        host_of: impl Fn(usize) -> Option<usize>,
    ) -> BTreeMap<usize, StormSums> {
        let mut sums: BTreeMap<usize, StormSums> = BTreeMap::new();
        for item in &self.servable {
            for (host, readers) in self.readers_by_host(item, &host_of) {
                let sums = sums.entry(host).or_default();
                sums.distinct += item.blocks;
                sums.reads += item.blocks * readers as f64;
            }
        }
        sums
    }

    /// Only the hosts whose kind of cache can serve the item.
    fn readers_by_host(
        &self,
        item: &Servable,
        host_of: impl Fn(usize) -> Option<usize>,
    ) -> Vec<(usize, usize)> {
        let hosts = item.readers.iter().filter_map(|&vm| host_of(vm));
        let mut hosts: Vec<usize> =
            hosts.filter(|&host| self.cluster.snapshot.hosts[host].cache == item.cache).collect();
        hosts.sort_unstable();
        hosts.chunk_by(|a, b| a == b).map(|same| (same[0], same.len())).collect()
    }

    /// For each host, how many of the distinct blocks that it needs `after` its cache has from `before`.
    fn inherited(&self, before: &Placement, after: &Placement) -> BTreeMap<usize, f64> {
        let mut inherited: BTreeMap<usize, f64> = BTreeMap::new();
        for item in &self.servable {
            let mut shares: BTreeMap<usize, f64> = BTreeMap::new();
            for &vm in &item.readers {
                if let Some(host) = before.layout.host_of(vm) {
                    let share = shares.entry(host).or_default();
                    *share = share.max(before.cached_shares[vm]);
                }
            }
            for (host, _) in self.readers_by_host(item, |vm| after.layout.host_of(vm)) {
                let share = shares.get(&host).copied().unwrap_or(0.0);
                *inherited.entry(host).or_default() += share * item.blocks;
            }
        }
        inherited
    }
}

struct Placement<'a> {
    layout: &'a Layout<'a>,
    /// For each host, the distinct blocks that its VMs come back to.
    footprints: Vec<f64>,
    /// For each VM, the share of such blocks that is in its host's cache between storms.
    cached_shares: Vec<f64>,
}

impl<'a> Placement<'a> {
    fn new(layout: &'a Layout<'a>) -> Self {
        let cluster = layout.cluster;
        let hosts = 0..cluster.hosts.len();
        let footprints: Vec<f64> =
            hosts.map(|host| traffic::footprint(cluster, host, layout.residents(host))).collect();
        let cached_share = |vm: usize| {
            let host = layout.host_of(vm)?;
            let is_at_home = cluster.vms[vm].origin == Some(host);
            let Some(blocks) = cluster.storms.held.get(&vm).filter(|_| is_at_home) else {
                let held = held(&cluster.snapshot.hosts[host], footprints[host])?;
                return Some(cluster.storms.behaviour.kept(held));
            };
            Some((blocks / traffic::footprint(cluster, host, &[vm]).max(1.0)).min(1.0))
        };
        let cached_shares = (0..cluster.vms.len()).map(|vm| cached_share(vm).unwrap_or(0.0));
        Self { layout, cached_shares: cached_shares.collect(), footprints }
    }
}

/// The storm on which the steps save most comes first.
pub(crate) fn forecasts(start: &Layout, end: &Layout, steps: &[Step]) -> Vec<StormForecast> {
    let recurring = &start.cluster.storms.recurring;
    if recurring.is_empty() {
        return Vec::new();
    }
    let (before, after) = (Placement::new(start), Placement::new(end));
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
    before: &Placement,
    after: &Placement,
    moved: &BTreeSet<usize>,
) -> StormForecast {
    let cluster = before.layout.cluster;
    let reads = StormReads::new(cluster, storm);
    let placed = |vm: &&u32| before.layout.host_of(**vm as usize).is_some();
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
    let next = |placement: &Placement| match storm.storm.agents_only {
        true => served_when_cold(&reads, placement),
        false => served_after_moves(&reads, before, placement),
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
fn served_when_settled(reads: &StormReads, placement: &Placement) -> f64 {
    let cluster = reads.cluster;
    let by_host = reads.by_host(|vm| placement.layout.host_of(vm));
    let served = by_host.into_iter().map(|(host, sums)| {
        let facts = &cluster.snapshot.hosts[host];
        sums.reads - cluster.storms.behaviour.fetched(sums, facts, placement.footprints[host])
    });
    served.sum()
}

fn served_when_cold(reads: &StormReads, placement: &Placement) -> f64 {
    let cluster = reads.cluster;
    let by_host = reads.by_host(|vm| placement.layout.host_of(vm));
    let served = by_host.into_iter().map(|(host, sums)| {
        let held = held(&cluster.snapshot.hosts[host], sums.distinct).unwrap_or(1.0);
        sums.reads - cluster.storms.behaviour.fetched_with(sums, 0.0, held)
    });
    served.sum()
}

/// The caches start with what `before` left in them. What only departed VMs read makes room first, so a cache that has
/// room for its new VMs loses nothing that they need.
fn served_after_moves(reads: &StormReads, before: &Placement, after: &Placement) -> f64 {
    let cluster = reads.cluster;
    let behaviour = cluster.storms.behaviour;
    let inherited = reads.inherited(before, after);
    let by_host = reads.by_host(|vm| after.layout.host_of(vm));
    let served = by_host.into_iter().map(|(host, sums)| {
        let facts = &cluster.snapshot.hosts[host];
        let footprint = after.footprints[host];
        let readers = |layout: &Layout| {
            let residents = layout.residents(host).iter().copied();
            residents
                .filter(|&vm| traffic::footprint(cluster, host, &[vm]) > 0.0)
                .collect::<Vec<_>>()
        };
        let is_unchanged = readers(before.layout) == readers(after.layout);
        let inherited = inherited.get(&host).map_or(0.0, |blocks| blocks / sums.distinct.max(1.0));
        // Earlier moves or a restart may have left it short, even if no VM comes or goes now.
        let must_refill =
            |held: &f64| !is_unchanged || inherited < behaviour.kept(*held) - SEEMING_LACK;
        let Some(held) = held(facts, footprint).filter(must_refill) else {
            return sums.reads - behaviour.fetched(sums, facts, footprint);
        };
        sums.reads - behaviour.fetched_with(sums, inherited.min(behaviour.kept(held)), held)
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
