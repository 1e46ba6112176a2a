//! The first half of Displace and Swap: brings a datastore under a limit with the least data moved.
//!
//! The paper backtracks over disks in the order of bandwidth per byte. This does too, and cuts off each branch that
//! cannot beat the best answer so far. So it finds the least for all but large datastores, and the greedy answer at worst.

use super::swap;
use crate::resources::DatastoreResource;
use crate::storage::facts::Demand;
use crate::storage::placement::{DiskPlacement, Purpose, Step};

/// Targets tried for one datastore, beyond the first descent.
const MAX_TRIALS: usize = 200_000;

pub(crate) fn relieve(placement: &mut DiskPlacement, resource: DatastoreResource) {
    let is_over =
        |&store: &usize| placement.facts.is_online(store) && placement.spare(store, resource) < 0;
    let mut overloaded: Vec<usize> = (0..placement.facts.stores.len()).filter(is_over).collect();
    overloaded.sort_by_key(|&store| placement.spare(store, resource));
    for source in overloaded {
        displace(placement, source, resource);
        let displaced = placement.steps().len();
        while resource == DatastoreResource::Bandwidth
            && placement.spare(source, resource) < 0
            && swap::best(placement, source, displaced)
        {
            displace(placement, source, resource);
        }
        // Swaps copy much for little, and are worth it only if they end the hotspot.
        if placement.spare(source, resource) < 0 {
            placement.rewind(displaced);
        }
    }
}

fn displace(placement: &mut DiskPlacement, source: usize, resource: DatastoreResource) {
    let facts = placement.facts;
    let units = placement
        .movable_units(source)
        .into_iter()
        .map(|unit| (unit, facts.demand(unit.iter().copied())));
    let mut search = Search {
        source,
        resource,
        units: Vec::new(),
        kept: placement.steps().len(),
        best: None,
        trials: 0,
    };
    search.units = units
        .filter(|(unit, demand)| demand[resource] > 0 && search.target(placement, unit).is_some())
        .collect();
    let density = |demand: &Demand| demand[resource] as f64 / demand.space.max(1) as f64;
    search
        .units
        .sort_by(|a, b| density(&b.1).total_cmp(&density(&a.1)).then(b.1.space.cmp(&a.1.space)));
    search.run(placement);
    if let Some((_, steps)) = &search.best {
        placement.replay(steps);
    }
}

struct Search<'a> {
    source: usize,
    resource: DatastoreResource,
    /// Densest first.
    units: Vec<(&'a [usize], Demand)>,
    kept: usize,
    /// The excess left, the bytes moved and the number of steps; and the steps.
    best: Option<((i128, i128, usize), Vec<Step>)>,
    trials: usize,
}

impl Search<'_> {
    /// The datastore with the most spare bandwidth per spare byte. One whose bandwidth is unknown comes last.
    fn target(&self, placement: &DiskPlacement, unit: &[usize]) -> Option<usize> {
        let stores = &placement.facts.snapshot.datastores;
        let rank = |&store: &usize| {
            let [space, bandwidth] = [DatastoreResource::Space, DatastoreResource::Bandwidth]
                .map(|kind| placement.spare(store, kind).max(1) as f64);
            match self.resource {
                DatastoreResource::Space => (true, space.to_bits()),
                DatastoreResource::Bandwidth if stores[store].bandwidth.is_none() => {
                    (false, space.to_bits())
                }
                DatastoreResource::Bandwidth => (true, (bandwidth / space).to_bits()),
            }
        };
        let open =
            (0..stores.len()).rev().filter(|&store| placement.is_open_route(self.source, store));
        open.filter(|&store| placement.admits(unit, store)).max_by_key(rank)
    }

    fn excess(&self, placement: &DiskPlacement) -> i128 {
        (-placement.spare(self.source, self.resource)).max(0)
    }

    /// Whether the units from `next` on could still beat the best, even if they could be cut to measure.
    fn is_promising(&self, next: usize, mut excess: i128, mut moved: i128) -> bool {
        for (_, demand) in &self.units[next..] {
            let taken = demand[self.resource].min(excess);
            excess -= taken;
            moved += demand.space * taken / demand[self.resource];
            if excess == 0 {
                break;
            }
        }
        self.best.as_ref().is_none_or(|((best_excess, best_moved, _), _)| {
            (excess, moved) < (*best_excess, *best_moved)
        })
    }

    fn consider(&mut self, placement: &DiskPlacement, moved: i128) {
        let steps = &placement.steps()[self.kept..];
        let score = (self.excess(placement), moved, steps.len());
        if self.best.as_ref().is_none_or(|(best, _)| score < *best) {
            self.best = Some((score, steps.to_vec()));
        }
    }

    /// Depth first, with a stack of its own: a datastore may have very many disks.
    fn run(&mut self, placement: &mut DiskPlacement) {
        let purpose = Purpose::Relief(self.resource, self.source);
        // The paper's solo solutions come first.
        for number in 0..self.units.len() {
            let (unit, demand) = self.units[number];
            if let Some(target) = self
                .target(placement, unit)
                .filter(|_| demand[self.resource] >= self.excess(placement))
            {
                placement.shift(unit, target, purpose);
                self.consider(placement, demand.space);
                placement.rewind(self.kept);
            }
        }
        let mut taken = Vec::<(usize, usize)>::new();
        let mut next = 0;
        let mut moved = 0;
        loop {
            let excess = self.excess(placement);
            if excess > 0 && next < self.units.len() && self.is_promising(next, excess, moved) {
                let (unit, demand) = self.units[next];
                if let Some(target) = self.target(placement, unit) {
                    taken.push((next, placement.steps().len()));
                    placement.shift(unit, target, purpose);
                    moved += demand.space;
                }
                next += 1;
                self.trials += placement.facts.stores.len();
                continue;
            }
            self.consider(placement, moved);
            let Some((last, steps)) = taken.pop().filter(|_| self.trials < MAX_TRIALS) else {
                break;
            };
            placement.rewind(steps);
            next = last + 1;
            moved -= self.units[last].1.space;
        }
        placement.rewind(self.kept);
    }
}
