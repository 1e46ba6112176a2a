//! Fits the unknowns of [`StormCacheModel`] to the storms that were measured.

use super::storm_cache::{StormBlocks, StormCacheModel, fitting_share};
use super::storm_reads::StormReads;
use super::storms::Recurring;
use super::{Cluster, reads};

/// The sampling's error alone can explain a measurement within this share of the reads.
const NOISE: f64 = 0.02;
/// Beyond this, a loss is put down to what was read between the storms.
const MAX_CHURN: f64 = 2.0;
const BISECTIONS: usize = 40;
/// One host in one measured storm. Its reads are weighted as the storm is.
struct Observation {
    sums: StormBlocks,
    fitting_share: f64,
    is_cold: bool,
    fetched: f64,
}

/// One behaviour for all hosts: a host that has not been measured is no better a target for that.
pub(super) fn fit(cluster: &Cluster) -> StormCacheModel {
    let recurring = cluster.storms.recurring.iter();
    let seen: Vec<Observation> = recurring.flat_map(|storm| observations(cluster, storm)).collect();
    let modelled = |cache_model: StormCacheModel| -> f64 {
        let fetched = |seen: &Observation| {
            let kept = if seen.is_cold { 0.0 } else { cache_model.kept(seen.fitting_share) };
            cache_model.fetched_with(seen.sums, kept, seen.fitting_share)
        };
        seen.iter().map(fetched).sum()
    };
    let measured: f64 = seen.iter().map(|seen| seen.fetched).sum();
    let noise = NOISE * seen.iter().map(|seen| seen.sums.reads).sum::<f64>();
    let distinct: f64 = seen.iter().map(|seen| seen.sums.distinct).sum();
    let is_lag_proven = measured > distinct + noise;
    let mut fitted = StormCacheModel { is_lag_proven, ..StormCacheModel::default() };
    let lag = solve(|lag| modelled(StormCacheModel { lag, ..fitted }), [0.0, 1.0], measured, noise);
    fitted.lag = lag.unwrap_or(fitted.lag);
    if measured > modelled(fitted) + noise {
        let with = |churn| modelled(StormCacheModel { churn, ..fitted });
        fitted.churn = solve(with, [1.0, MAX_CHURN], measured, noise).unwrap_or(fitted.churn);
    }
    if measured > modelled(fitted) + noise {
        let with = |retention| modelled(StormCacheModel { retention, ..fitted });
        fitted.retention = solve(with, [1.0, 0.0], measured, noise).unwrap_or(fitted.retention);
    }
    fitted
}

/// The value between `low` and `high` at which the model, which fetches more toward `high`, comes nearest to what was
/// measured. `None` if the value makes no difference.
fn solve(
    modelled: impl Fn(f64) -> f64,
    [mut low, mut high]: [f64; 2],
    measured: f64,
    noise: f64,
) -> Option<f64> {
    if modelled(high) - modelled(low) <= noise {
        return None;
    }
    for _ in 0..BISECTIONS {
        let middle = low.midpoint(high);
        if modelled(middle) < measured {
            low = middle;
        } else {
            high = middle;
        }
    }
    Some(high)
}

fn observations(cluster: &Cluster, storm: &Recurring) -> Vec<Observation> {
    if storm.storm.fetches.is_empty() {
        return Vec::new();
    }
    let snapshot = cluster.snapshot;
    let vm_numbers = snapshot.vm_numbers();
    let host_numbers = snapshot.host_numbers();
    let mut host_then = vec![None; cluster.vms.len()];
    for fetch in &storm.storm.fetches {
        for &vm in fetch.vms.iter().filter_map(|name| vm_numbers.get(name)) {
            host_then[vm as usize] = host_numbers.get(&fetch.host).copied();
        }
    }
    let sums = StormReads::new(cluster, storm).by_host(|vm| host_then[vm]);
    let mut residents = vec![Vec::new(); snapshot.hosts.len()];
    for (vm, facts) in cluster.vms.iter().enumerate() {
        if let Some(host) = host_then[vm].or(facts.origin) {
            residents[host].push(vm);
        }
    }
    let observe = |fetch: &model::StormFetch| {
        let host = *host_numbers.get(&fetch.host)?;
        let sums = sums.get(&host)?;
        Some(Observation {
            sums: StormBlocks {
                bypassing: 0.0,
                reads: storm.weight * sums.reads,
                distinct: storm.weight * sums.distinct,
            },
            fitting_share: fitting_share(
                &snapshot.hosts[host],
                reads::cache_footprint(cluster, host, &residents[host]),
            )?,
            is_cold: fetch.cold,
            fetched: storm.weight * (fetch.fetched - fetch.fresh).blocks().get() as f64,
        })
    };
    storm.storm.fetches.iter().filter_map(observe).collect()
}
