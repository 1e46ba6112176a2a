//! Evens out memory, vCPUs and CPU use over the hosts, never at the price of storage traffic.

use super::failover;
use crate::resources::{HostResource, Load};
use crate::vms::cluster::MIN_COST;
use crate::vms::placement::{Purpose, Step, VmPlacement};
use crate::vms::scoring::ScoredPlacement;

const BALANCED_RESOURCES: [HostResource; 3] =
    [HostResource::Memory, HostResource::Vcpus, HostResource::CpuUse];
/// Unevenness is the sum of the standard deviations of the hosts' shares. Up to this much is not worth small moves.
const BALANCED_ENOUGH: f64 = 0.055;
/// By how much a move must lower the unevenness, times the number of hosts.
const MIN_GAIN: f64 = 0.005;
const MIN_GAIN_WHEN_BALANCED: f64 = 0.1;
/// For each resource, moves from so many of the fullest hosts to so many of the emptiest are weighed.
const MAX_CANDIDATE_HOSTS: usize = 10;

type Shares = [f64; BALANCED_RESOURCES.len()];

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
        (0..BALANCED_RESOURCES.len()).map(deviation).sum()
    }
}

fn shares(placement: &VmPlacement, host: usize, used: Load) -> Shares {
    BALANCED_RESOURCES.map(|resource| {
        used[resource] as f64 / placement.cluster.hosts[host].limit[resource].max(1) as f64
    })
}

/// Takes the best single move again and again.
pub(crate) fn even_out(placement: &mut VmPlacement, max_moves: usize) -> Vec<Step> {
    if !placement.cluster.snapshot.policy.balance {
        return Vec::new();
    }
    let hosts = placement.online_hosts().collect::<Vec<_>>();
    let start = placement.clone();
    let mut scored = ScoredPlacement::new(&start);
    let mut steps = Vec::new();
    // If rules or sharing hold all VMs of the fullest hosts in place, the search widens to more hosts.
    while let Some((unit, to)) = [MAX_CANDIDATE_HOSTS, 10 * MAX_CANDIDATE_HOSTS]
        .into_iter()
        .find_map(|candidates| best_move(&mut scored, &hosts, candidates, max_moves - steps.len()))
    {
        scored.relocate(unit, to);
        steps.extend(placement.step(unit, to, Purpose::Balance));
    }
    steps
}

fn best_move<'a>(
    scored: &mut ScoredPlacement<'_, 'a>,
    hosts: &[usize],
    candidates: usize,
    budget: usize,
) -> Option<(&'a [usize], usize)> {
    let placement = &scored.placement;
    let cluster = scored.placement.cluster;
    let mut loads: Vec<(usize, Shares)> =
        hosts.iter().map(|&host| (host, shares(placement, host, placement.used(host)))).collect();
    let mut now = Spread { hosts: hosts.len() as f64, ..Spread::default() };
    for &(_, shares) in loads.iter() {
        now.count(shares, 1.0);
    }
    let [sources, targets] = [-1.0, 1.0].map(|sign: f64| {
        let mut chosen = Vec::new();
        for index in (0..BALANCED_RESOURCES.len()).filter(|&index| now.sums[index] > 0.0) {
            let kept = candidates.min(loads.len());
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
    let min_gain =
        if now.unevenness() <= BALANCED_ENOUGH { MIN_GAIN_WHEN_BALANCED } else { MIN_GAIN };
    let worth_it = now.unevenness() - min_gain / now.hosts;
    for &(from, from_shares) in &sources {
        for unit in
            placement.units_on(from).filter(|unit| unit.len() <= budget && cluster.is_free(unit))
        {
            let demand = cluster.demand(unit);
            let mut left = now;
            left.count(from_shares, -1.0);
            left.count(shares(placement, from, placement.used(from).minus(demand)), 1.0);
            for &(to, to_shares) in targets.iter().filter(|&&(to, _)| to != from) {
                let mut then = left;
                then.count(to_shares, -1.0);
                then.count(shares(placement, to, placement.used(to).plus(demand)), 1.0);
                let unevenness = then.unevenness();
                if unevenness < worth_it {
                    moves.push((unevenness, unit, to));
                }
            }
        }
    }
    let shortfall = failover::shortfall(&mut scored.placement);
    let mut is_harmless = |&(_, unit, to): &(f64, &[usize], usize)| {
        let checkpoint = scored.checkpoint();
        let saved = scored.saved();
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
