//! Evens out memory, vCPUs and CPU use over the hosts, never at the price of storage traffic.

use super::failover;
use crate::resources::{HostResource, Load};
use crate::vms::cluster::MIN_COST;
use crate::vms::placement::{Purpose, Step, VmPlacement};
use crate::vms::scoring::ScoredPlacement;

const EVENED: [HostResource; 3] = [HostResource::Memory, HostResource::Vcpus, HostResource::CpuUse];
/// Unevenness is the sum of the standard deviations of the hosts' shares. Up to this much is not worth small moves.
const EVEN_ENOUGH: f64 = 0.055;
/// By how much a move must lower it, times the number of hosts: above that point, and below.
const MIN_GAINS: [f64; 2] = [0.005, 0.1];
/// For each resource, moves from so many of the fullest hosts to so many of the emptiest are weighed.
const EXTREMES: usize = 10;

type Shares = [f64; EVENED.len()];

/// The sums from which the standard deviations of the hosts' shares follow.
#[derive(Clone, Copy, Default)]
struct Spread {
    hosts: f64,
    sums: Shares,
    squares: Shares,
}

impl Spread {
    fn count(&mut self, shares: Shares, sign: f64) {
        for (index, share) in shares.into_iter().enumerate() {
            self.sums[index] += sign * share;
            self.squares[index] += sign * share * share;
        }
    }

    fn unevenness(&self) -> f64 {
        let deviation = |index: usize| {
            (self.squares[index] / self.hosts - (self.sums[index] / self.hosts).powi(2))
                .max(0.0)
                .sqrt()
        };
        (0..EVENED.len()).map(deviation).sum()
    }
}

fn shares(placement: &VmPlacement, host: usize, used: Load) -> Shares {
    EVENED.map(|resource| {
        used[resource] as f64 / placement.cluster.hosts[host].limit[resource].max(1) as f64
    })
}

/// Takes the best single move again and again.
pub(crate) fn even_out(placement: &mut VmPlacement, max_moves: usize) -> Vec<Step> {
    if !placement.cluster.snapshot.policy.balance {
        return Vec::new();
    }
    let (hosts, start) = (placement.online_hosts().collect::<Vec<_>>(), placement.clone());
    let (mut scored, mut steps) = (ScoredPlacement::new(&start), Vec::new());
    // Where rules or sharing hold the VMs of the extremes, others may still be evened.
    while let Some((unit, to)) = [EXTREMES, 10 * EXTREMES]
        .into_iter()
        .find_map(|extremes| best_move(&mut scored, &hosts, extremes, max_moves - steps.len()))
    {
        scored.relocate(unit, to);
        steps.extend(placement.step(unit, to, Purpose::Balance));
    }
    steps
}

fn best_move<'a>(
    scored: &mut ScoredPlacement<'_, 'a>,
    hosts: &[usize],
    extremes: usize,
    budget: usize,
) -> Option<(&'a [usize], usize)> {
    let (placement, cluster) = (&scored.placement, scored.placement.cluster);
    let mut loads: Vec<(usize, Shares)> =
        hosts.iter().map(|&host| (host, shares(placement, host, placement.used(host)))).collect();
    let mut now = Spread { hosts: hosts.len() as f64, ..Spread::default() };
    loads.iter().for_each(|&(_, shares)| now.count(shares, 1.0));
    let [sources, targets] = [-1.0, 1.0].map(|sign: f64| {
        let mut chosen = Vec::new();
        for index in (0..EVENED.len()).filter(|&index| now.sums[index] > 0.0) {
            let kept = extremes.min(loads.len());
            loads.select_nth_unstable_by(kept - 1, |a, b| {
                (sign * a.1[index]).total_cmp(&(sign * b.1[index])).then(a.0.cmp(&b.0))
            });
            chosen.extend(&loads[..kept]);
        }
        chosen.sort_by_key(|&(host, _): &(usize, Shares)| host);
        chosen.dedup();
        chosen
    });

    let mut moves: Vec<(f64, &[usize], usize)> = Vec::new();
    let worth_it =
        now.unevenness() - MIN_GAINS[usize::from(now.unevenness() <= EVEN_ENOUGH)] / now.hosts;
    for &(from, from_shares) in &sources {
        for unit in
            placement.units_on(from).filter(|unit| unit.len() <= budget && cluster.is_free(unit))
        {
            let (demand, mut left) = (cluster.demand(unit), now);
            left.count(from_shares, -1.0);
            left.count(shares(placement, from, placement.used(from).minus(demand)), 1.0);
            for &(to, to_shares) in targets.iter().filter(|&&(to, _)| to != from) {
                let mut then = left;
                then.count(to_shares, -1.0);
                then.count(shares(placement, to, placement.used(to).plus(demand)), 1.0);
                let unevenness = then.unevenness();
                moves.extend((unevenness < worth_it).then_some((unevenness, unit, to)));
            }
        }
    }
    let shortfall = failover::shortfall(&mut scored.placement);
    let mut is_harmless = |&(_, unit, to): &(f64, &[usize], usize)| {
        let (checkpoint, saved) = (scored.checkpoint(), scored.saved());
        let fits = scored.placement.fits(unit, to);
        scored.relocate(unit, to);
        let is_harmless = fits
            && scored.saved() > saved - MIN_COST / 2.0
            && failover::shortfall(&mut scored.placement) <= shortfall;
        scored.roll_back(checkpoint);
        is_harmless
    };
    let order = |a: &(f64, &[usize], usize), b: &(f64, &[usize], usize)| a.0.total_cmp(&b.0);
    // Most often the very best will do, and the rest need no sorting.
    let best = moves.iter().copied().min_by(order).filter(&mut is_harmless).or_else(|| {
        moves.sort_by(order);
        moves.into_iter().find(is_harmless)
    });
    best.map(|(_, unit, to)| (unit, to))
}
