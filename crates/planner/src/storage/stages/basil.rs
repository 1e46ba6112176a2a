//! BASIL: evens out the datastores' normalised loads, a pair at a time.

use crate::storage::facts::Demand;
use crate::storage::placement::{DiskPlacement, Purpose};

/// With fewer outstanding I/Os a datastore has no queue to shorten, and a disk shows too little of a new one.
pub(crate) const MIN_QUEUE_DEPTH: f64 = 2.0;
/// A disk with less than this share of its datastore's load per byte is not worth copying.
const MIN_DENSITY: f64 = 0.1;

/// The sums from which BASIL's imbalance follows.
#[derive(Clone, Copy, Default)]
struct Spread {
    count: f64,
    sum: f64,
    squares: f64,
}

impl Spread {
    fn of(placement: &DiskPlacement) -> Self {
        modelled(placement).fold(Self::default(), |spread, (latency, _)| Self {
            count: spread.count + 1.0,
            ..spread.with(0.0, latency)
        })
    }

    fn with(self, old: f64, new: f64) -> Self {
        Self { sum: self.sum + new - old, squares: self.squares + new * new - old * old, ..self }
    }

    /// The standard deviation over the mean.
    fn imbalance(self) -> f64 {
        if self.sum <= 0.0 {
            0.0
        } else {
            (self.squares * self.count / (self.sum * self.sum) - 1.0).max(0.0).sqrt()
        }
    }
}

/// The online datastores that have a P, with their normalised loads.
fn modelled<'p>(placement: &'p DiskPlacement) -> impl Iterator<Item = (f64, usize)> + 'p {
    let online =
        (0..placement.facts.stores.len()).filter(|&store| placement.facts.is_online(store));
    online.filter_map(|store| Some((placement.latency(store)?, store)))
}

pub(crate) fn imbalance(placement: &DiskPlacement) -> f64 {
    Spread::of(placement).imbalance()
}

fn slowest_first(placement: &DiskPlacement) -> Vec<(f64, usize)> {
    let mut stores: Vec<_> = modelled(placement).collect();
    stores.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    stores
}

/// The units that have some load, and are not in their cooldown.
fn candidates<'a>(placement: &DiskPlacement<'a>, store: usize) -> Vec<(&'a [usize], Demand)> {
    let facts = placement.facts;
    let units = placement.movable_units(store).into_iter();
    let past_cooldown =
        units.filter(|unit| unit.iter().all(|&disk| !facts.snapshot.disks[disk].resting));
    past_cooldown
        .map(|unit| (unit, facts.demand(unit.iter().copied())))
        .filter(|(_, demand)| demand.load > 0.0)
        .collect()
}

/// Gives one disk to each empty datastore that has no P, so that it can be measured.
pub(crate) fn try_new_datastores(placement: &mut DiskPlacement) {
    for new in 0..placement.facts.stores.len() {
        if placement.facts.performance(new).is_some() || placement.disks_on(new).next().is_some() {
            continue;
        }
        let from = |&(_, source): &(f64, usize)| {
            let queue = placement.used(source).outstanding;
            let units = candidates(placement, source).into_iter().filter(|(unit, demand)| {
                let leaves_work = queue >= MIN_QUEUE_DEPTH && queue - demand.outstanding > 0.01;
                leaves_work && placement.is_open_route(source, new) && placement.admits(unit, new)
            });
            // The smallest that keeps a queue, as the new datastore may turn out to be slow.
            let rank = |demand: &Demand| {
                (-demand.outstanding.min(MIN_QUEUE_DEPTH), demand.space as f64, -demand.load)
            };
            let best = units.min_by(|a, b| {
                rank(&a.1).partial_cmp(&rank(&b.1)).unwrap_or(std::cmp::Ordering::Equal)
            });
            best.map(|(unit, _)| unit)
        };
        if let Some(unit) = slowest_first(placement).iter().find_map(from) {
            placement.shift(unit, new, Purpose::FirstDisk);
        }
    }
}

/// A datastore that has lately been given its first disk, and has no P yet. Balancing without it would move disks twice.
pub(crate) fn being_measured(placement: &DiskPlacement) -> Option<usize> {
    let facts = placement.facts;
    let disks = &placement.facts.snapshot.disks;
    (0..facts.stores.len())
        .filter(|&store| facts.is_online(store) && facts.performance(store).is_none())
        .find(|&store| {
            placement.used(store).outstanding > 0.0
                && placement.disks_on(store).all(|disk| disks[disk].resting)
        })
}

pub(crate) fn balance(placement: &mut DiskPlacement) {
    if being_measured(placement).is_some() {
        return;
    }
    let threshold = placement.facts.snapshot.policy.imbalance_threshold;
    // A datastore that had nothing to give is tried again only in the next round.
    let mut is_stuck = vec![false; placement.facts.stores.len()];
    while imbalance(placement) > threshold {
        let stores = slowest_first(placement);
        let spread = Spread::of(placement);
        let found = stores.iter().find_map(|&(high, source)| {
            if is_stuck[source] || placement.used(source).outstanding < MIN_QUEUE_DEPTH {
                return None;
            }
            let units = candidates(placement, source);
            let targets =
                stores.iter().rev().take_while(|(low, _)| high - low > threshold * (high + low));
            let mut targets =
                targets.filter(|&&(_, target)| placement.is_open_route(source, target));
            let found = targets.find_map(|&(_, target)| {
                Some((best_unit(placement, spread, &units, [source, target])?, target))
            });
            is_stuck[source] = found.is_none();
            found
        });
        let Some((unit, target)) = found else { return };
        placement.shift(unit, target, Purpose::Balance);
    }
}

/// The one that evens the pair out most for each byte copied.
fn best_unit<'a>(
    placement: &DiskPlacement,
    spread: Spread,
    units: &[(&'a [usize], Demand)],
    [source, target]: [usize; 2],
) -> Option<&'a [usize]> {
    let high = placement.latency(source)?;
    let low = placement.latency(target)?;
    let p_source = placement.facts.performance(source)?;
    let p_target = placement.facts.performance(target)?;
    let density = |demand: Demand| demand.load / demand.space.max(1) as f64;
    let min_density = MIN_DENSITY * density(placement.used(source));
    let worthwhile = units.iter().filter_map(|&(unit, demand)| {
        let fall = demand.load / p_source;
        let rise = demand.load / p_target;
        // A move that only turns the pair around is worth nothing.
        let is_better = low + rise <= high - fall / 2.0
            && spread.with(high, high - fall).with(low, low + rise).imbalance()
                < spread.imbalance();
        // How far the sum of load times latency falls.
        let gain = demand.load * (2.0 * (high - low) - fall - rise);
        (is_better && density(demand) >= min_density && placement.admits(unit, target))
            .then_some((gain / demand.space.max(1) as f64, unit))
    });
    worthwhile.rev().max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, unit)| unit)
}
