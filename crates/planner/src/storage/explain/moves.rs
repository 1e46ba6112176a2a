//! Finds the reason to give for each move of a disk.

use model::{Code, DiskMove, RuleKind};

use super::bytes;
use crate::reasons::{DatastoreMerit, DiskMoveCause, DiskMoveReason};
use crate::resources::DatastoreResource;
use crate::storage::placement::{DiskPlacement, Purpose, Step};

/// `immovable` says, for a move that is only advice, why Kindred cannot make it.
pub(super) fn describe(
    start: &DiskPlacement,
    end: &DiskPlacement,
    step: &Step,
    immovable: Option<String>,
) -> DiskMove {
    let facts = end.facts;
    let disk = &facts.snapshot.disks[step.disk];
    let is_cached = |store: usize| facts.snapshot.datastores[store].cached;
    let reason = DiskMoveReason {
        cause: cause(start, end, step),
        leaves_cache: step.from.is_some_and(is_cached) && !is_cached(step.to),
        copied: step.from.map(|_| disk.size),
        immovable,
    };
    DiskMove {
        disk: disk.name.clone(),
        from: step.from.map(|store| facts.datastore_name(store)),
        to: facts.datastore_name(step.to),
        reason: reason.to_string(),
        code: Code::of(&reason.cause),
    }
}

/// What speaks for the target of a first placement.
pub(super) fn merit(end: &DiskPlacement, step: &Step) -> DatastoreMerit {
    match end.latency(step.to) {
        Some(latency_ms) if end.facts.disks[step.disk].demand.load > 0.0 => {
            DatastoreMerit::Latency { latency_ms }
        }
        _ => DatastoreMerit::Fits,
    }
}

fn cause(start: &DiskPlacement, end: &DiskPlacement, step: &Step) -> DiskMoveCause {
    let facts = end.facts;
    let demand = facts.disks[step.disk].demand;
    // Only a first placement has no datastore to leave, and its cause names none.
    let source = step.from.unwrap_or(step.to);
    let datastore = facts.datastore_name(source);
    match step.purpose {
        Purpose::FirstPlacement => DiskMoveCause::FirstPlacement(merit(end, step)),
        Purpose::Maintenance => DiskMoveCause::Maintenance { datastore },
        Purpose::Rule(RuleKind::Pin) => DiskMoveCause::PinRule,
        Purpose::Rule(RuleKind::Together) => {
            let others =
                facts.unit_of(step.disk).iter().copied().filter(|&other| other != step.disk);
            DiskMoveCause::TogetherRule { with: facts.disk_names(others) }
        }
        Purpose::Rule(RuleKind::Apart | RuleKind::Ignore) => DiskMoveCause::ApartRule { datastore },
        Purpose::Relief(resource, store) => {
            let datastore = facts.datastore_name(store);
            let used = bytes(start.used(store)[resource]);
            let limit = bytes(facts.stores[store].limit[resource]);
            match resource {
                DatastoreResource::Space => DiskMoveCause::SpaceLimit { datastore, used, limit },
                DatastoreResource::Bandwidth => DiskMoveCause::BandwidthLimit {
                    datastore,
                    used,
                    limit,
                    relief: bytes(demand.bandwidth),
                },
            }
        }
        Purpose::MakingRoom(overloaded) => {
            DiskMoveCause::Swap { datastore, overloaded: facts.datastore_name(overloaded) }
        }
        Purpose::Detour => DiskMoveCause::Detour,
        Purpose::FirstDisk => {
            DiskMoveCause::MeasuresDatastore { datastore: facts.datastore_name(step.to) }
        }
        Purpose::Balance => DiskMoveCause::Balance {
            outstanding_ios: demand.outstanding,
            latency_ms: [start.latency(source), end.latency(step.to)],
        },
    }
}
