//! What a cache fetches in a storm, and how the measured storms set the unknowns of that.

use model::{Bytes, Host};

use super::Recurring;
use super::forecast::StormReads;
use crate::cluster::Cluster;
use crate::traffic;

/// The sampling's error alone can explain a measurement within this share of the reads.
const NOISE: f64 = 0.02;
/// Beyond this, a loss is put down to what was read between the storms.
const MAX_CHURN: f64 = 2.0;
const BISECTIONS: usize = 40;
/// The share of Kindred's cache that new blocks pass through. In a cache that overflows, nothing there lasts.
const ENTRY_QUEUE: f64 = 0.1;
/// Each block too many pushes so many out of that queue, so that an error of sampling does not cost all of it.
const TURNOVER: f64 = 4.0;

/// One host's reads in storms, in blocks. They add up VM by VM and item by item.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct StormSums {
    pub(crate) bypassing: f64,
    pub(crate) reads: f64,
    pub(crate) distinct: f64,
}

/// A cache holds the share `held` of all that its VMs come back to. A block that it has not kept since the last storm
/// is fetched for its first reader, and for the others too if it is gone again before they come.
#[derive(Debug, Clone, Copy)]
pub(crate) struct CacheBehaviour {
    /// For each block that it has no room for, a cache lacks so many. At best that is 1, but what it takes in also
    /// pushes out blocks that are still to be read.
    churn: f64,
    /// How much of the rest is left at the next storm, after all that was read in between.
    retention: f64,
    /// 0 where the VMs read a block at the same moment, and 1 where they come so far apart that only `held` helps.
    lag: f64,
    /// The caches fetched more than the distinct blocks of their storms, which nothing but the lag explains.
    pub(crate) is_lag_proven: bool,
}

impl Default for CacheBehaviour {
    /// Kindred's cache resists scans, so it keeps what comes back. Of the lag nothing is known.
    fn default() -> Self {
        Self { churn: 1.0, retention: 1.0, lag: 0.5, is_lag_proven: false }
    }
}

impl CacheBehaviour {
    pub(crate) fn without_lag(self) -> Self {
        Self { lag: 0.0, ..self }
    }

    /// `distinct` blocks are all that the host's VMs come back to. A cache of unknown size keeps nothing from storm to
    /// storm and loses nothing within one, as in SMIO.
    pub(crate) fn fetched(self, sums: StormSums, host: &Host, distinct: f64) -> f64 {
        match held(host, distinct) {
            Some(held) => self.fetched_with(sums, self.kept(held), held),
            None => sums.bypassing + sums.distinct,
        }
    }

    /// The share of a storm's blocks that a cache has when they are first read.
    pub(super) fn kept(self, held: f64) -> f64 {
        let overflow = 1.0 - held;
        let passing_through = (ENTRY_QUEUE * held).min(TURNOVER * overflow);
        self.retention * (1.0 - self.churn * overflow - passing_through).max(0.0)
    }

    pub(super) fn fetched_with(self, sums: StormSums, kept: f64, held: f64) -> f64 {
        let repeated = (sums.reads - sums.distinct).max(0.0);
        sums.bypassing + (1.0 - kept) * (sums.distinct + repeated * self.lag * (1.0 - held))
    }
}

/// The share of so many blocks that the host's cache has room for.
pub(super) fn held(host: &Host, distinct: f64) -> Option<f64> {
    let size = host.cache_size.map(Bytes::blocks)?;
    Some((size.get() as f64 / distinct.max(1.0)).min(1.0))
}

/// One host in one measured storm. Its reads are weighted as the storm is.
struct Observation {
    sums: StormSums,
    held: f64,
    is_cold: bool,
    fetched: f64,
}

/// One behaviour for all hosts: a host that has not been measured is no better a target for that.
pub(crate) fn calibrate(cluster: &Cluster) -> CacheBehaviour {
    let recurring = cluster.storms.recurring.iter();
    let seen: Vec<Observation> = recurring.flat_map(|storm| observations(cluster, storm)).collect();
    let modelled = |behaviour: CacheBehaviour| -> f64 {
        let fetched = |seen: &Observation| {
            let kept = if seen.is_cold { 0.0 } else { behaviour.kept(seen.held) };
            behaviour.fetched_with(seen.sums, kept, seen.held)
        };
        seen.iter().map(fetched).sum()
    };
    let measured: f64 = seen.iter().map(|seen| seen.fetched).sum();
    let noise = NOISE * seen.iter().map(|seen| seen.sums.reads).sum::<f64>();
    let distinct: f64 = seen.iter().map(|seen| seen.sums.distinct).sum();
    let is_lag_proven = measured > distinct + noise;
    let mut fitted = CacheBehaviour { is_lag_proven, ..CacheBehaviour::default() };
    let lag = solve(|lag| modelled(CacheBehaviour { lag, ..fitted }), [0.0, 1.0], measured, noise);
    fitted.lag = lag.unwrap_or(fitted.lag);
    if measured > modelled(fitted) + noise {
        let with = |churn| modelled(CacheBehaviour { churn, ..fitted });
        fitted.churn = solve(with, [1.0, MAX_CHURN], measured, noise).unwrap_or(fitted.churn);
    }
    if measured > modelled(fitted) + noise {
        let with = |retention| modelled(CacheBehaviour { retention, ..fitted });
        fitted.retention = solve(with, [1.0, 0.0], measured, noise).unwrap_or(fitted.retention);
    }
    fitted
}

/// The value between `least` and `most` at which the model, which fetches more toward `most`, comes nearest to what was
/// measured. `None` if the value makes no difference.
fn solve(
    modelled: impl Fn(f64) -> f64,
    [mut least, mut most]: [f64; 2],
    measured: f64,
    noise: f64,
) -> Option<f64> {
    if modelled(most) - modelled(least) <= noise {
        return None;
    }
    for _ in 0..BISECTIONS {
        let middle = least.midpoint(most);
        if modelled(middle) < measured {
            least = middle;
        } else {
            most = middle;
        }
    }
    Some(most)
}

fn observations(cluster: &Cluster, storm: &Recurring) -> Vec<Observation> {
    if storm.storm.fetches.is_empty() {
        return Vec::new();
    }
    let snapshot = cluster.snapshot;
    let (vm_numbers, host_numbers) = (snapshot.vm_numbers(), snapshot.host_numbers());
    let mut host_then = vec![None; cluster.vms.len()];
    for fetch in &storm.storm.fetches {
        for &vm in fetch.vms.iter().filter_map(|name| vm_numbers.get(name)) {
            host_then[vm as usize] = host_numbers.get(&fetch.host).copied();
        }
    }
    let sums = StormReads::new(cluster, storm).by_host(|vm| host_then[vm]);
    let mut residents = vec![Vec::new(); snapshot.hosts.len()];
    for (vm, facts) in cluster.vms.iter().enumerate() {
        host_then[vm].or(facts.origin).iter().for_each(|&host| residents[host].push(vm));
    }
    let observe = |fetch: &model::StormFetch| {
        let host = *host_numbers.get(&fetch.host)?;
        let sums = sums.get(&host)?;
        Some(Observation {
            sums: StormSums {
                bypassing: 0.0,
                reads: storm.weight * sums.reads,
                distinct: storm.weight * sums.distinct,
            },
            held: held(&snapshot.hosts[host], traffic::footprint(cluster, host, &residents[host]))?,
            is_cold: fetch.cold,
            fetched: storm.weight * (fetch.fetched - fetch.fresh).blocks().get() as f64,
        })
    };
    storm.storm.fetches.iter().filter_map(observe).collect()
}
