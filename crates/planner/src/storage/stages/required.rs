//! Required moves: first placements, datastores in maintenance, and broken rules.

use std::cmp::Reverse;

use model::{HostState, RuleKind};

use crate::resources::DatastoreResource;
use crate::storage::placement::{DiskPlacement, Purpose};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Aim {
    /// BASIL's initial placement: the least normalised load once the disk is there.
    Latency,
    /// The fullest datastore that fits, which leaves the most room for others.
    Packing,
}

/// Why the disk cannot stay where it is.
pub(crate) fn must_move(placement: &DiskPlacement, disk: usize) -> Option<Purpose> {
    let facts = placement.facts;
    let snapshot = placement.facts.snapshot;
    let Some(store) = placement.datastore_of(disk) else { return Some(Purpose::FirstPlacement) };
    if snapshot.datastores[store].state == HostState::Maintenance {
        return Some(Purpose::Maintenance);
    }
    facts.disks[disk].rules.iter().find_map(|&number| {
        let rule = &snapshot.disk_rules[number];
        let mut others = facts.rules[number].iter().filter(|&&other| other != disk);
        let is_broken = match rule.kind {
            RuleKind::Pin => !rule.datastores.contains(&snapshot.datastores[store].name),
            RuleKind::Apart => others.any(|&other| placement.datastore_of(other) == Some(store)),
            RuleKind::Together => others.any(|&other| placement.datastore_of(other) != Some(store)),
            RuleKind::Ignore => false,
        };
        is_broken.then_some(Purpose::Rule(rule.kind))
    })
}

pub(crate) fn fulfil(placement: &mut DiskPlacement) {
    let made = placement.steps().len();
    let left_over = attempt(placement, Aim::Latency);
    if left_over > 0 {
        let first = placement.rewind(made);
        if attempt(placement, Aim::Packing) >= left_over {
            placement.rewind(made);
            placement.replay(&first);
        }
    }
}

/// Returns how many units still must move.
fn attempt(placement: &mut DiskPlacement, aim: Aim) -> usize {
    let facts = placement.facts;
    let must_unit_move = |placement: &DiskPlacement, unit: &[usize]| {
        unit.iter()
            .filter_map(|&disk| must_move(placement, disk))
            .min_by_key(|purpose| *purpose != Purpose::Maintenance)
    };
    let mut units: Vec<(&Vec<usize>, Purpose)> = facts
        .units
        .iter()
        .filter_map(|unit| Some((unit, must_unit_move(placement, unit)?)))
        .collect();
    units.sort_by_cached_key(|&(unit, purpose)| {
        let demand = facts.demand(unit.iter().copied());
        let load = if aim == Aim::Latency { demand.load.to_bits() } else { 0 };
        // Of two that must part, the smaller goes.
        let parting = (purpose == Purpose::Rule(RuleKind::Apart)).then_some(demand.space);
        (parting, Reverse((load, demand.space)))
    });
    for &(unit, _) in &units {
        let Some(purpose) = must_unit_move(placement, unit) else { continue };
        let is_possible = |&store: &usize| {
            let mut arriving = placement.arriving(unit, store).peekable();
            arriving.peek().is_some()
                && arriving.all(|disk| placement.hold(disk).is_none())
                && unit.iter().all(|&disk| {
                    placement.datastore_of(disk) != Some(store) || may_stay(placement, disk)
                })
        };
        let target =
            best_target(placement, unit, &mut (0..facts.stores.len()).filter(is_possible), aim);
        if let Some(store) = target {
            placement.shift(unit, store, purpose);
        }
    }
    units.iter().filter(|(unit, _)| must_unit_move(placement, unit).is_some()).count()
}

/// Whether the disk could stay if the rest of its unit came to it.
fn may_stay(placement: &DiskPlacement, disk: usize) -> bool {
    matches!(must_move(placement, disk), None | Some(Purpose::Rule(RuleKind::Together)))
}

pub(crate) fn best_target(
    placement: &DiskPlacement,
    disks: &[usize],
    stores: &mut dyn Iterator<Item = usize>,
    aim: Aim,
) -> Option<usize> {
    let facts = placement.facts;
    let datastores = &placement.facts.snapshot.datastores;
    let is_cached = disks
        .iter()
        .any(|&disk| placement.datastore_of(disk).is_some_and(|store| datastores[store].cached));
    let rank = |store: usize| {
        let arriving = facts.demand(placement.arriving(disks, store));
        let mut then = placement.used(store);
        then.add(arriving, 1);
        let limit = facts.stores[store].limit;
        let share =
            |resource: DatastoreResource| then[resource] as f64 / limit[resource].max(1) as f64;
        let fullness = share(DatastoreResource::Space).max(share(DatastoreResource::Bandwidth));
        let score = match aim {
            Aim::Latency => {
                [facts.performance(store).map_or(f64::INFINITY, |p| then.load / p), fullness]
            }
            Aim::Packing => [(limit.space - then.space) as f64, 0.0],
        };
        (datastores[store].cached != is_cached, arriving.space, score.map(f64::to_bits))
    };
    stores.filter(|&store| placement.admits(disks, store)).min_by_key(|&store| rank(store))
}
