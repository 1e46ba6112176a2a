//! How many bytes the hosts fetch from storage in one epoch, for steady reads and for their share of the storms.

use model::{BLOCK_SIZE, CacheKind};

use super::cluster::Cluster;
use super::cluster::reads::HostReads;
use super::placement::VmPlacement;

/// SMIO's μ, in bytes: the reads that one such cache saves when it serves all of `vms`.
pub(crate) fn saved_together(cluster: &Cluster, cache: CacheKind, vms: &[usize]) -> f64 {
    let sums = HostReads::of(cluster, cache, vms);
    let in_storms = sums.storms.reads - sums.storms.distinct;
    (steady_blocks_saved(cluster, cache, vms, &sums) + in_storms) * BLOCK_SIZE as f64
}

fn steady_blocks_saved(
    cluster: &Cluster,
    cache: CacheKind,
    vms: &[usize],
    sums: &HostReads,
) -> f64 {
    let apart: f64 = vms.iter().map(|&vm| cluster.vms[vm].reads.under(cache).blocks).sum();
    apart - sums.distinct
}

/// What the host would fetch with `vms` on it.
fn of_host(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let host = &cluster.snapshot.hosts[host];
    HostReads::of(cluster, host.cache, vms).traffic(cluster, host)
}

fn of_host_in_storms(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let host = &cluster.snapshot.hosts[host];
    HostReads::of(cluster, host.cache, vms).storm_traffic(cluster, host)
}

fn of_host_without_lag(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let host = &cluster.snapshot.hosts[host];
    let sums = HostReads::of(cluster, host.cache, vms);
    let cache_model = cluster.storms.cache_model.without_lag();
    let in_storms = cache_model.fetched(sums.storms, host, sums.footprint());
    sums.steady_traffic(host) + in_storms * BLOCK_SIZE as f64
}

/// What all hosts fetch in an epoch with no storm.
pub(crate) fn total(placement: &VmPlacement) -> f64 {
    let hosts = placement.cluster.snapshot.hosts.iter().enumerate();
    let steady = hosts.map(|(number, host)| {
        HostReads::of(placement.cluster, host.cache, placement.residents(number))
            .steady_traffic(host)
    });
    steady.sum()
}

/// What all hosts fetch in storms, each storm times its weight.
pub(crate) fn total_in_storms(placement: &VmPlacement) -> f64 {
    if placement.cluster.storms.recurring.is_empty() {
        return 0.0;
    }
    let hosts = 0..placement.cluster.hosts.len();
    hosts.map(|host| of_host_in_storms(placement.cluster, host, placement.residents(host))).sum()
}

pub(crate) fn saved_by_twice_the_cache(placement: &VmPlacement, host: usize) -> f64 {
    let facts = &placement.cluster.snapshot.hosts[host];
    let larger =
        model::Host { cache_size: facts.cache_size.map(|size| size + size), ..facts.clone() };
    let sums = HostReads::of(placement.cluster, facts.cache, placement.residents(host));
    sums.steady_traffic(facts) - sums.steady_traffic(&larger)
}

/// Whether the host's VMs read more than its cache holds.
pub(crate) fn is_crowded(placement: &VmPlacement, host: usize) -> bool {
    let facts = &placement.cluster.snapshot.hosts[host];
    let sums = || HostReads::of(placement.cluster, facts.cache, placement.residents(host));
    facts.cache_size.is_some_and(|size| sums().miss_share(size) > 0.0)
}

/// What the host fetches when `vms` read their blocks once, and its cache starts empty and loses nothing.
fn of_cold_host(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let read: f64 = vms.iter().map(|&vm| cluster.vms[vm].reads.blocks).sum();
    let cache = cluster.snapshot.hosts[host].cache;
    let saved = steady_blocks_saved(cluster, cache, vms, &HostReads::of(cluster, cache, vms));
    (read - saved) * BLOCK_SIZE as f64
}

pub(crate) fn total_when_cold(placement: &VmPlacement) -> f64 {
    let hosts = 0..placement.cluster.hosts.len();
    hosts.map(|host| of_cold_host(placement.cluster, host, placement.residents(host))).sum()
}

/// How much less the hosts would fetch if `vms` went from where they are, if anywhere, to another host.
pub(crate) fn saved_by_moving(placement: &VmPlacement, vms: &[usize], to: usize) -> f64 {
    saved_by(of_host, placement, vms, to)
}

/// The part of that which is saved in storms, weighted as they are.
pub(crate) fn saved_in_storms_by_moving(placement: &VmPlacement, vms: &[usize], to: usize) -> f64 {
    saved_by(of_host_in_storms, placement, vms, to)
}

/// Like [`saved_by_moving`], as if no cache fetched a block twice in one storm.
pub(crate) fn saved_without_lag_by_moving(
    placement: &VmPlacement,
    vms: &[usize],
    to: usize,
) -> f64 {
    saved_by(of_host_without_lag, placement, vms, to)
}

pub(crate) fn saved_when_cold_by_moving(placement: &VmPlacement, vms: &[usize], to: usize) -> f64 {
    saved_by(of_cold_host, placement, vms, to)
}

fn saved_by(
    traffic: fn(&Cluster, usize, &[usize]) -> f64,
    placement: &VmPlacement,
    vms: &[usize],
    to: usize,
) -> f64 {
    let fall = |host: usize, then: &[usize]| {
        traffic(placement.cluster, host, placement.residents(host))
            - traffic(placement.cluster, host, then)
    };
    let at_the_source = placement.common_host(vms).map_or(0.0, |from| {
        let staying = placement.residents(from).iter().copied().filter(|vm| !vms.contains(vm));
        fall(from, &staying.collect::<Vec<_>>())
    });
    fall(to, &[placement.residents(to), vms].concat()) + at_the_source
}
