//! Hill climbing with restarts, over the ways to allocate whole units of each pool.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// With more VMs there are fewer restarts.
const RESTART_BUDGET: usize = 1000;
const MAX_SWEEPS: usize = 200;

/// As a number, it is the index into a VM's units and shares.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PoolKind {
    HostCache,
    StoreCache,
    DiskTime,
}

/// One host's cache, one store's cache or one datastore's time, and the VMs that share it.
pub(super) struct Pool {
    pub(super) kind: PoolKind,
    pub(super) vms: Vec<usize>,
    pub(super) units: u32,
}

/// Each VM's units of host cache, store cache and disk time. It keeps at least one of each that it has a part in.
pub(super) type Allocation = Vec<[u32; 3]>;

pub(super) fn best(
    vms: usize,
    pools: &[Pool],
    cost: &impl Fn(usize, [u32; 3]) -> f64,
) -> Allocation {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    // The first start has even shares. Two LRU caches make plateaus, which the search crosses only from a start that
    // gives most to a few VMs.
    let ends = (0..(RESTART_BUDGET / vms.max(1)).clamp(2, 48)).map(|round| {
        let mut allocation = vec![[0; 3]; vms];
        for pool in pools {
            let skew = if round == 0 { 0 } else { random.random_range(1..8) };
            let weights: Vec<f64> =
                pool.vms.iter().map(|_| random.random_range(0.01..1f64).powi(skew)).collect();
            distribute(&mut allocation, pool, &weights);
        }
        climb(&mut allocation, pools, cost);
        ((0..vms).map(|vm| cost(vm, allocation[vm])).sum::<f64>(), allocation)
    });
    ends.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, allocation)| allocation).unwrap_or_default()
}

fn distribute(allocation: &mut Allocation, pool: &Pool, weights: &[f64]) {
    let mut spare = pool.units - pool.vms.len() as u32;
    let mut rest = weights.iter().sum::<f64>();
    for (&vm, weight) in pool.vms.iter().zip(weights) {
        let part = ((f64::from(spare) * weight / rest).round() as u32).min(spare);
        allocation[vm][pool.kind as usize] = 1 + part;
        spare -= part;
        rest -= weight;
    }
}

fn climb(allocation: &mut Allocation, pools: &[Pool], cost: &impl Fn(usize, [u32; 3]) -> f64) {
    for _ in 0..MAX_SWEEPS {
        let mut has_climbed = false;
        for pool in pools.iter().filter(|pool| pool.vms.len() > 1) {
            // A curve may be flat up to a cliff, so steps come in all sizes.
            let steps = std::iter::successors(Some(pool.units), |&step| {
                (step > 1).then_some(step - step.div_ceil(6))
            });
            for step in steps {
                has_climbed |= trade(allocation, pool, step, cost);
            }
        }
        if !has_climbed {
            return;
        }
    }
}

/// Those who gain most take `step` units each from those who lose least, for as long as that pays.
fn trade(
    allocation: &mut Allocation,
    pool: &Pool,
    step: u32,
    cost: &impl Fn(usize, [u32; 3]) -> f64,
) -> bool {
    let kind = pool.kind as usize;
    let ranked = |change: &dyn Fn(u32) -> Option<u32>| {
        let rises = pool.vms.iter().filter_map(|&vm| {
            let mut changed = allocation[vm];
            changed[kind] = change(changed[kind])?;
            Some((cost(vm, changed) - cost(vm, allocation[vm]), vm))
        });
        let mut rises: Vec<(f64, usize)> = rises.collect();
        rises.sort_by(|a, b| a.0.total_cmp(&b.0));
        rises
    };
    let mut givers = ranked(&|units| (units > step).then(|| units - step));
    if givers.is_empty() {
        return false;
    }
    let takers = ranked(&|units| Some(units + step));
    let mut traded = foldhash::HashSet::default();
    givers.reverse();
    for (gain, taker) in takers {
        while givers.pop_if(|(_, giver)| traded.contains(giver)).is_some() {}
        let giver = givers.iter().rfind(|(_, giver)| *giver != taker && !traded.contains(giver));
        if let Some(&(_, giver)) =
            giver.filter(|(loss, _)| gain + loss < -1e-9 && !traded.contains(&taker))
        {
            allocation[giver][kind] -= step;
            allocation[taker][kind] += step;
            traded.extend([giver, taker]);
        }
    }
    !traded.is_empty()
}
