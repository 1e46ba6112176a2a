//! What each storm will fetch, with and without a plan.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use model::{BLOCK_SIZE, Bytes, StormForecast};

use super::cache::held;
use super::{Recurring, StormSums};
use crate::cluster::Cluster;
use crate::layout::{Layout, Purpose, Step};
use crate::traffic::{self, Servable};

/// A block that a full cache takes in pushes out another. On average, half of those have not been read yet.
const EVICTED_UNREAD: f64 = 0.5;

/// One storm's reads, by the kind of cache that can serve them.
pub(super) struct StormReads<'a> {
    cluster: &'a Cluster<'a>,
    servable: Vec<Servable>,
}

impl<'a> StormReads<'a> {
    pub(super) fn new(cluster: &'a Cluster<'a>, storm: &Recurring) -> Self {
        Self { cluster, servable: traffic::servable(cluster.snapshot, &storm.classes) }
    }

    /// What each host's cache is asked for, of the blocks that `counts` for their readers and that host.
    pub(super) fn by_host(
        &self,
        host_of: impl Fn(usize) -> Option<usize>,
        counts: impl Fn(&[usize], usize) -> bool,
    ) -> BTreeMap<usize, StormSums> {
        let mut sums: BTreeMap<usize, StormSums> = BTreeMap::new();
        for item in &self.servable {
            let hosts = item.readers.iter().filter_map(|&vm| host_of(vm));
            let mut hosts: Vec<usize> = hosts
                .filter(|&host| self.cluster.snapshot.hosts[host].cache == item.cache)
                .collect();
            hosts.sort_unstable();
            for same in hosts.chunk_by(|a, b| a == b).filter(|same| counts(&item.readers, same[0]))
            {
                let sums = sums.entry(same[0]).or_default();
                sums.distinct += item.blocks;
                sums.reads += item.blocks * same.len() as f64;
            }
        }
        sums
    }
}

/// A placement, and for each host the distinct blocks that its VMs come back to.
struct Placement<'a> {
    layout: &'a Layout<'a>,
    footprints: Vec<f64>,
}

impl<'a> Placement<'a> {
    fn new(layout: &'a Layout<'a>) -> Self {
        let hosts = 0..layout.cluster.hosts.len();
        let footprints =
            hosts.map(|host| traffic::footprint(layout.cluster, host, layout.residents(host)));
        Self { layout, footprints: footprints.collect() }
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
    let by_host = reads.by_host(|vm| placement.layout.host_of(vm), |_, _| true);
    let served = by_host.into_iter().map(|(host, sums)| {
        let facts = &cluster.snapshot.hosts[host];
        sums.reads - cluster.storms.behaviour.fetched(sums, facts, placement.footprints[host])
    });
    served.sum()
}

fn served_when_cold(reads: &StormReads, placement: &Placement) -> f64 {
    let cluster = reads.cluster;
    let by_host = reads.by_host(|vm| placement.layout.host_of(vm), |_, _| true);
    let served = by_host.into_iter().map(|(host, sums)| {
        let held = held(&cluster.snapshot.hosts[host], sums.distinct).unwrap_or(1.0);
        sums.reads - cluster.storms.behaviour.fetched_with(sums, 0.0, held)
    });
    served.sum()
}

/// The caches start with what `before` left in them: a part of what their old VMs read, and nothing else.
fn served_after_moves(reads: &StormReads, before: &Placement, after: &Placement) -> f64 {
    let cluster = reads.cluster;
    let behaviour = cluster.storms.behaviour;
    let was_there = |readers: &[usize], host: usize| {
        readers.iter().any(|&vm| before.layout.host_of(vm) == Some(host))
    };
    let familiar = reads.by_host(|vm| after.layout.host_of(vm), was_there);
    let all = reads.by_host(|vm| after.layout.host_of(vm), |_, _| true);
    let served = all.into_iter().map(|(host, sums)| {
        let facts = &cluster.snapshot.hosts[host];
        let old_footprint = before.footprints[host];
        let is_unchanged = before.layout.residents(host) == after.layout.residents(host);
        let Some(held_before) = held(facts, old_footprint).filter(|_| !is_unchanged) else {
            return sums.reads - behaviour.fetched(sums, facts, old_footprint);
        };
        let familiar = familiar.get(&host).copied().unwrap_or_default();
        let foreign = StormSums {
            bypassing: 0.0,
            reads: sums.reads - familiar.reads,
            distinct: sums.distinct - familiar.distinct,
        };
        let size = facts.cache_size.unwrap_or_default().blocks().get() as f64;
        let kept = behaviour.kept(held_before);
        let taken_in = sums.distinct - kept * familiar.distinct;
        let pushed_out = (taken_in - (size - old_footprint).max(0.0)).max(0.0);
        let kept = kept * (1.0 - EVICTED_UNREAD * (pushed_out / size.max(1.0)).min(1.0));
        let held = held(facts, old_footprint + foreign.distinct).unwrap_or(1.0);
        sums.reads
            - behaviour.fetched_with(familiar, kept, held)
            - behaviour.fetched_with(foreign, 0.0, held)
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
