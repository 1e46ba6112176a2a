//! The default way to plan for sharing: a local search on the net benefit Φ itself.
//!
//! It has one kind of step: VMs that read alike are gathered on one host, one after another, and whatever is in their
//! way is evicted. The step ends after the VM at which the benefit is highest. With one VM that is a move or a swap, and
//! with all of them the move of a whole group.

use model::BLOCK_SIZE;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

use super::payback::{self, SharingMoves};
use super::{followers, smio};
use crate::vms::cluster::{Cluster, MIN_COST, reads};
use crate::vms::overlap::OverlapIndex;
use crate::vms::placement::VmPlacement;
use crate::vms::scoring::ScoredPlacement;
use crate::vms::stages::failover;

/// A cluster is *moderate* up to so many pairs of VMs, counted once for each class that both read. There the search
/// also starts from SMIO's plan.
const MAX_MODERATE_PAIRS: usize = 200_000;
/// A cluster is *small* up to so many pairs of a VM and a host. There every host is tried, with random restarts.
const MAX_SMALL_PAIRS: usize = 200;
const RESTARTS: usize = 60;
/// How many similar VMs are looked up for each VM.
const MAX_PARTNERS: usize = 24;
/// In a cluster that is not small: how many target hosts a unit gets, how many of its most promising steps are tried,
/// and how many ways to make room are compared.
const MAX_TARGETS: usize = 6;
const MAX_TRIES: usize = 3;
const MAX_EVICTIONS: usize = 6;
const MAX_PASSES: usize = 50;

pub(super) fn moves(start: &VmPlacement, max_moves: usize) -> SharingMoves {
    let cluster = start.cluster;
    let is_small = cluster.vms.len() * cluster.hosts.len() <= MAX_SMALL_PAIRS;
    if max_moves == 0
        || cluster.classes.is_empty()
        || !cluster.units.iter().any(|unit| cluster.is_free(unit))
    {
        return SharingMoves::default();
    }
    let is_moderate = cluster.classes.iter().map(|class| class.readers.len().pow(2)).sum::<usize>()
        <= MAX_MODERATE_PAIRS;
    let mut search = Search::new(start, is_small, is_moderate);
    let mut best = SharingMoves::default();
    let mut by_smio = None;
    let mut consider = |placement: &VmPlacement| {
        let sharing = payback::moves_toward(start, placement, max_moves);
        let is_better = sharing.benefit > best.benefit;
        if is_better || (best.steps.is_empty() && best.unprofitable.is_none()) {
            best = sharing;
        }
        is_better
    };
    let beginning = search.scored.checkpoint();
    // The run without a threshold also joins VMs whose few samples understate what they share.
    let thresholds: &[f64] =
        if is_moderate { &[cluster.snapshot.policy.similarity_threshold, 0.0] } else { &[] };
    for &threshold in thresholds {
        let greedy = smio::goal(start, threshold);
        by_smio.get_or_insert_with(|| payback::moves_toward(start, &greedy, max_moves));
        consider(&greedy);
        for vm in 0..cluster.vms.len() {
            if let Some(host) = greedy.host_of(vm) {
                search.scored.relocate(&[vm], host);
            }
        }
        search.climb();
        consider(&search.scored.placement);
        search.scored.roll_back(beginning);
    }
    search.climb();
    consider(&search.scored.placement);

    let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
    let restarts = if is_small { RESTARTS } else { 0 };
    for restart in 0..restarts {
        let kept = search.scored.checkpoint();
        search.perturb(2 + restart % 4, &mut random);
        search.climb();
        let is_better = consider(&search.scored.placement);
        // Every eighth restart goes on from a worse placement, to leave a local optimum.
        if !is_better && restart % 8 != 7 {
            search.scored.roll_back(kept);
        }
    }
    followers::add(start, &mut best, max_moves);
    by_smio.filter(|by_smio| by_smio.benefit > best.benefit + MIN_COST).unwrap_or(best)
}

struct Search<'s, 'a> {
    cluster: &'a Cluster<'a>,
    scored: ScoredPlacement<'s, 'a>,
    is_small: bool,
    is_moderate: bool,
    /// The units that may move.
    free: Vec<&'a [usize]>,
    is_free: Vec<bool>,
    /// For each unit, the VMs that read most like it.
    partners: Vec<Vec<usize>>,
    shortfall: u64,
    overlaps: OverlapIndex<'a>,
    /// VMs that need not be tried again in this pass.
    is_tried: Vec<bool>,
}

impl<'s, 'a> Search<'s, 'a> {
    fn new(start: &'s VmPlacement<'a>, is_small: bool, is_moderate: bool) -> Self {
        let cluster = start.cluster;
        let mut scored = ScoredPlacement::new(start);
        let is_settled =
            |unit: &[usize]| start.common_host(unit).is_some_and(|host| cluster.hosts[host].online);
        let is_free: Vec<bool> =
            cluster.units.iter().map(|unit| is_settled(unit) && cluster.is_free(unit)).collect();
        let partners = |unit: &Vec<usize>| {
            unit.iter().flat_map(|&vm| reads::partners(cluster, vm, MAX_PARTNERS)).collect()
        };
        Self {
            cluster,
            shortfall: failover::shortfall(&mut scored.placement),
            scored,
            is_small,
            is_moderate,
            free: cluster
                .units
                .iter()
                .zip(&is_free)
                .filter(|(_, is_free)| **is_free)
                .map(|(unit, _)| &unit[..])
                .collect(),
            is_free,
            partners: cluster.units.iter().map(partners).collect(),
            overlaps: OverlapIndex::new(cluster),
            is_tried: vec![false; cluster.vms.len()],
        }
    }

    fn may_move(&self, unit: &[usize]) -> bool {
        self.is_free[self.cluster.vms[unit[0]].unit]
    }

    fn host_of(&self, unit: &[usize]) -> usize {
        self.scored.placement.host_of(unit[0]).unwrap_or_default()
    }

    /// Makes steps until none pays. After the first pass, only VMs whose host or whose partners' hosts have changed are tried.
    fn climb(&mut self) {
        let mut changed_in = vec![0; self.cluster.hosts.len()];
        for pass in 0..MAX_PASSES {
            self.is_tried.fill(false);
            for unit in self.free.clone() {
                let home = self.host_of(unit);
                let targets = self.targets(unit);
                if !self.is_tried[unit[0]]
                    && (changed_in[home] >= pass
                        || targets.iter().any(|&host| changed_in[host] >= pass))
                    && let Some(target) = self.improve(unit, &targets)
                {
                    changed_in[home] = pass + 1;
                    changed_in[target] = pass + 1;
                }
            }
            if changed_in.iter().all(|&changed| changed <= pass) {
                return;
            }
        }
    }

    fn perturb(&mut self, moves: usize, random: &mut Xoshiro256PlusPlus) {
        let hosts: Vec<usize> = self.scored.placement.online_hosts().collect();
        for _ in 0..moves {
            let checkpoint = self.scored.checkpoint();
            if let Some((&unit, &host)) = self.free.choose(random).zip(hosts.choose(random))
                && !self.admit(unit, host, &[])
            {
                self.scored.roll_back(checkpoint);
            }
        }
    }

    /// The hosts to try for a unit: its partners' hosts, where it came from, and the host after its own, which may simply have room.
    fn targets(&self, unit: &[usize]) -> Vec<usize> {
        let placement = &self.scored.placement;
        let home = self.host_of(unit);
        if self.is_small {
            return placement.online_hosts().collect();
        }
        let mut targets = vec![home];
        let partners = self.partners[self.cluster.vms[unit[0]].unit]
            .iter()
            .filter_map(|&vm| placement.host_of(vm));
        for host in self.scored.origin(unit[0]).into_iter().chain(partners) {
            if targets.len() <= MAX_TARGETS && !targets.contains(&host) {
                targets.push(host);
            }
        }
        // A cache that is too small for its host's VMs is helped by any that leaves.
        let is_tight = self.cluster.snapshot.hosts[home].cache_size.is_some();
        let needs_room =
            is_tight || self.cluster.snapshot.hosts[home].cache != model::CacheKind::Content;
        targets.extend(needs_room.then(|| placement.nearest_with_room(unit, home)).flatten());
        targets
    }

    /// The unit, then those on its host that read mostly the same, the most alike first.
    fn with_similar_neighbours(&mut self, unit: &'a [usize]) -> Vec<&'a [usize]> {
        let shared = self.overlaps.select(unit);
        let min_common = if self.is_small { 1 } else { shared.div_ceil(2).max(1) };
        let placement = &self.scored.placement;
        let home = self.host_of(unit);
        let alike = self.overlaps.alike(placement.residents(home), min_common);
        let mut neighbours: Vec<(u64, &[usize])> = alike
            .map(|(vm, common)| (common, self.cluster.unit_of(vm)))
            .filter(|&(_, other)| other != unit && self.may_move(other))
            .filter(|&(_, other)| placement.common_host(other) == Some(home))
            .collect();
        // A unit counts once, by its most similar VM.
        neighbours.sort_by_key(|&(common, other)| (other[0], std::cmp::Reverse(common)));
        neighbours.dedup_by_key(|(_, other)| other[0]);
        neighbours.sort_by_key(|&(common, _)| std::cmp::Reverse(common));
        [unit].into_iter().chain(neighbours.into_iter().map(|(_, other)| other)).collect()
    }

    fn with_partners(&self, unit: &'a [usize]) -> Vec<&'a [usize]> {
        let partners = self.partners[self.cluster.vms[unit[0]].unit]
            .iter()
            .map(|&vm| self.cluster.unit_of(vm));
        [unit].into_iter().chain(partners.filter(|other| self.may_move(other))).collect()
    }

    /// Makes the best step that starts with this unit, if one pays. Returns the host on which it gathered.
    fn improve(&mut self, unit: &'a [usize], targets: &[usize]) -> Option<usize> {
        let cluster = self.cluster;
        let is_away = self.scored.origin(unit[0]) != Some(self.host_of(unit));
        if !is_away && unit.iter().all(|&vm| cluster.vms[vm].blocks_read == 0) {
            return None;
        }
        let home = self.host_of(unit);
        let mut candidate_sets = vec![self.with_similar_neighbours(unit)];
        // Gathering from many hosts matters where no one of them is the right place.
        if self.is_small
            || self.is_moderate
            || cluster.snapshot.hosts[home].cache != model::CacheKind::Content
        {
            candidate_sets.push(self.with_partners(unit));
        }
        let mut tries = Vec::new();
        for (number, candidates) in candidate_sets.iter().enumerate() {
            for &target in targets.iter().filter(|&&target| target != home || number > 0) {
                let gain_bound =
                    if self.is_small { f64::MAX } else { self.gain_bound(candidates, target) };
                if gain_bound > MIN_COST {
                    tries.push((gain_bound, candidates, target));
                }
            }
        }
        tries.sort_by(|a, b| b.0.total_cmp(&a.0));
        tries.truncate(if self.is_small { usize::MAX } else { MAX_TRIES });

        let checkpoint = self.scored.checkpoint();
        let before = self.scored.benefit();
        // A VM that moves anyway changes its target for free, and would do so for ever smaller gains.
        let cost: f64 = unit.iter().map(|&vm| cluster.move_cost_within_rack(vm)).sum();
        let mut highest_gain = if self.is_moderate { 0.0 } else { cost / 4.0 };
        let mut best = None;
        for (gain_bound, candidates, target) in tries {
            if gain_bound > highest_gain + MIN_COST {
                self.gather(candidates, target);
                let gain = self.scored.benefit() - before;
                if gain > highest_gain + MIN_COST
                    && failover::shortfall(&mut self.scored.placement) <= self.shortfall
                {
                    best = Some((candidates, target));
                    highest_gain = gain;
                }
                self.scored.roll_back(checkpoint);
            }
        }
        let Some((candidates, target)) = best else {
            // Its similar neighbours would only try the same step again.
            if !self.is_small {
                for other in &candidate_sets[0] {
                    self.is_tried[other[0]] = true;
                }
            }
            return None;
        };
        self.gather(candidates, target);
        Some(target)
    }

    /// An upper bound on the gain: what gathering the candidates would bring if the target had room for them all.
    fn gain_bound(&mut self, candidates: &[&[usize]], target: usize) -> f64 {
        let Some((last, others)) = candidates.split_last() else { return 0.0 };
        let checkpoint = self.scored.checkpoint();
        let before = self.scored.benefit();
        let mut gain_bound = 0.0;
        for unit in others {
            self.scored.relocate(unit, target);
            gain_bound = f64::max(gain_bound, self.scored.benefit() - before);
        }
        let with_all = self.scored.benefit() - before + self.scored.gain(last, target);
        self.scored.roll_back(checkpoint);
        gain_bound.max(with_all)
    }

    /// Brings the candidates to the target one by one, and goes back to where the benefit was highest.
    fn gather(&mut self, candidates: &[&[usize]], target: usize) {
        let mut best = (self.scored.benefit(), self.scored.checkpoint());
        for (number, unit) in candidates.iter().enumerate() {
            let checkpoint = self.scored.checkpoint();
            if !self.admit(
                unit,
                target,
                if self.is_small { &candidates[..number] } else { candidates },
            ) {
                self.scored.roll_back(checkpoint);
            } else if self.scored.benefit() > best.0 {
                best = (self.scored.benefit(), self.scored.checkpoint());
            }
        }
        self.scored.roll_back(best.1);
    }

    /// Moves the unit to the target, and from there whatever is in its way, except the `protected` units.
    fn admit(&mut self, unit: &[usize], target: usize, protected: &[&[usize]]) -> bool {
        let source = self.host_of(unit);
        if source == target || !self.scored.placement.could_fit(unit, target) {
            return source == target;
        }
        while !self.scored.placement.fits(unit, target) {
            let placement = &self.scored.placement;
            let in_the_way = |other: &&[usize]| {
                self.may_move(other)
                    && !protected.contains(other)
                    && placement.is_in_the_way(other, unit, target)
            };
            let others: Vec<&[usize]> = placement.units_on(target).filter(in_the_way).collect();
            // They are weighed as if the unit had come already.
            let checkpoint = self.scored.checkpoint();
            self.scored.relocate(unit, target);
            let eviction = self.best_eviction(&others, target, source);
            self.scored.roll_back(checkpoint);
            let Some((other, to)) = eviction else { return false };
            if !self.scored.placement.fits(other, to) {
                let Some(detour) = self.detour(unit, other) else { return false };
                self.scored.charge(detour);
            }
            self.scored.relocate(other, to);
        }
        self.scored.relocate(unit, target);
        true
    }

    /// Which of `others` should leave the host, and for where. `vacated` has just been left.
    fn best_eviction(
        &mut self,
        others: &[&'a [usize]],
        host: usize,
        vacated: usize,
    ) -> Option<(&'a [usize], usize)> {
        let cluster = self.cluster;
        // A tie goes to a unit that would join more VMs of its data than it leaves, because later steps can build on that.
        let tie_break = |other: &[usize], to: usize| {
            let [there, here] = [to, host].map(|host| self.scored.affinity(other[0], host));
            (there - here) * BLOCK_SIZE as f64 / 1000.0
        };
        let mut evictions: Vec<(f64, &[usize], usize)> = Vec::new();
        let mut others = others.to_vec();
        if !self.is_small {
            // Those that share least with the host come first, and among them the cheapest to copy.
            let affinity_here = |other: &[usize]| {
                self.scored.affinity(other[0], host) - cluster.vms[other[0]].blocks_read as f64
            };
            let copied = |other: &[usize]| other.iter().map(|&vm| cluster.copied(vm)).sum::<u64>();
            others.sort_by_cached_key(|other| (affinity_here(other) as u64 / 4096, copied(other)));
        }
        for &other in &others {
            let hosts = self
                .targets(other)
                .into_iter()
                .take(if self.is_small { usize::MAX } else { 3 })
                .chain([vacated]);
            let hosts = hosts.filter(|&to| to != host && self.scored.placement.fits(other, to));
            evictions.extend(hosts.map(|to| (tie_break(other, to), other, to)));
            if !self.is_small && evictions.len() >= MAX_EVICTIONS {
                break;
            }
        }
        let scored = evictions
            .into_iter()
            .map(|(tie_break, other, to)| (tie_break + self.scored.gain(other, to), other, to));
        let best = scored.reduce(|best, next| if next.0 > best.0 { next } else { best });
        let anywhere = || {
            others.iter().find_map(|&other| {
                Some((other, self.scored.placement.nearest_with_room(other, host)?))
            })
        };
        best.map(|(_, other, to)| (other, to)).or_else(anywhere)
    }

    /// What it costs for one of two units that trade full hosts to wait on a third. `None` if neither can.
    fn detour(&self, first: &[usize], second: &[usize]) -> Option<f64> {
        let cost = |unit: &[usize]| {
            let home = self.host_of(unit);
            let mut hosts = unit.iter();
            let waits_on = hosts.try_fold(home, |_, vm| {
                self.scored.placement.nearest_with_room(std::slice::from_ref(vm), home)
            })?;
            // One VM at a time is enough, since each that has gone through frees the place again.
            unit.iter().map(|&vm| self.cluster.move_cost(vm, Some(home), waits_on)).reduce(f64::max)
        };
        [first, second].into_iter().filter_map(cost).reduce(f64::min)
    }
}
