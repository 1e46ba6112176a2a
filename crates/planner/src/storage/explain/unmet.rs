//! What a plan leaves undone for the disks and datastores, and why.

use std::collections::BTreeMap;

use model::{DiskRule, Snapshot, Unmet, UnmetSubject};

use super::bytes;
use crate::reasons::{DatastoreRefusal, NoDatastoreCause, UnmetReason};
use crate::resources::DATASTORE_RESOURCES;
use crate::storage::placement::{DiskPlacement, Purpose};
use crate::storage::stages::required;

pub(super) fn all(end: &DiskPlacement) -> Vec<Unmet> {
    let snapshot = end.facts.snapshot;
    let mut unmet: Vec<Unmet> =
        (0..snapshot.disks.len()).filter_map(|disk| stranded(end, disk)).collect();
    unmet.extend(overloads(end));
    unmet.extend(snapshot.disk_rules.iter().filter_map(|rule| unknown_datastores(snapshot, rule)));
    unmet
}

/// For a disk that still must move.
fn stranded(end: &DiskPlacement, disk: usize) -> Option<Unmet> {
    let facts = end.facts;
    let purpose = required::must_move(end, disk)?;
    let obstacle = obstacle(end, facts.unit_of(disk));
    let datastore = end.datastore_of(disk).map(|store| facts.datastore_name(store));
    let reason = match (purpose, datastore) {
        (Purpose::Rule(rule), Some(datastore)) => {
            UnmetReason::DiskBreaksRule { datastore, rule, obstacle }
        }
        (_, Some(datastore)) => UnmetReason::DiskNotDrained { datastore, obstacle },
        (_, None) => UnmetReason::NoDatastore(obstacle),
    };
    Some(reason.about(UnmetSubject::Disk(facts.snapshot.disks[disk].name.clone())))
}

fn overloads(end: &DiskPlacement) -> Vec<Unmet> {
    let facts = end.facts;
    let mut unmet = Vec::new();
    for store in (0..facts.stores.len()).filter(|&store| facts.is_online(store)) {
        for resource in DATASTORE_RESOURCES {
            if end.spare(store, resource) < 0 {
                let reason = UnmetReason::DatastoreOverloaded {
                    resource,
                    used: bytes(end.used(store)[resource]),
                    limit: bytes(facts.stores[store].limit[resource]),
                };
                unmet.push(reason.about(UnmetSubject::Datastore(facts.datastore_name(store))));
            }
        }
    }
    unmet
}

fn unknown_datastores(snapshot: &Snapshot, rule: &DiskRule) -> Option<Unmet> {
    let mut unknown = rule.datastores.clone();
    unknown.retain(|name| snapshot.datastores.iter().all(|store| store.name != *name));
    if unknown.is_empty() {
        return None;
    }
    let subject = UnmetSubject::DiskRule { kind: rule.kind, disks: rule.disks.clone() };
    Some(UnmetReason::UnknownDatastores(unknown).about(subject))
}

/// Why disks that have to move were not moved.
pub(super) fn obstacle(end: &DiskPlacement, disks: &[usize]) -> NoDatastoreCause {
    let otherwise = if end.steps_left() < disks.len() {
        NoDatastoreCause::MaxMoves
    } else {
        NoDatastoreCause::ConflictingRules
    };
    blocker(end, disks).unwrap_or(otherwise)
}

/// `None` if the disks can move, and some other datastore would take them.
pub(super) fn blocker(end: &DiskPlacement, disks: &[usize]) -> Option<NoDatastoreCause> {
    hold(end, disks).or_else(|| refusals(end, disks))
}

fn hold(end: &DiskPlacement, disks: &[usize]) -> Option<NoDatastoreCause> {
    let (disk, hold) = disks.iter().find_map(|&disk| Some((disk, end.hold(disk)?.clone())))?;
    Some(match disks {
        [_] => NoDatastoreCause::Immovable(hold),
        _ => NoDatastoreCause::GroupImmovable {
            disk: end.facts.snapshot.disks[disk].name.clone(),
            hold,
        },
    })
}

fn refusals(end: &DiskPlacement, disks: &[usize]) -> Option<NoDatastoreCause> {
    let is_other = |&store: &usize| end.arriving(disks, store).next().is_some();
    let mut counts: BTreeMap<DatastoreRefusal, usize> = BTreeMap::new();
    for store in (0..end.facts.stores.len()).filter(is_other) {
        let refusal = end.refusal(disks, store)?;
        *counts.entry(refusal).or_default() += 1;
    }
    Some(if counts.is_empty() {
        NoDatastoreCause::NoOtherDatastore
    } else {
        NoDatastoreCause::DatastoresRefuse(counts.into_iter().collect())
    })
}
