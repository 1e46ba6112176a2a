//! What is kept about datastores and disks: their keys, their I/O, and the images that moves have left.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use model::images::{HostDatastore, Image, Location};
use model::io::IoCounts;
use model::{Bytes, DatastoreName, DiskName, HostName, VmId};
use serde::{Deserialize, Serialize};

/// That many points of one datastore make a day, at the default interval.
pub(crate) const MAX_LATENCY_POINTS: usize = 2880;

/// Identifies a datastore whatever it is named. All hosts that reach the same data have the same key, and no others.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct DatastoreKey(pub(crate) String);

impl DatastoreKey {
    /// `seen` are the host's datastores.
    // Stored key: the database of release 0.1.0 has this spelling. Keys are compared whole, and never taken apart.
    pub(crate) fn new(host: &HostName, location: &Location, seen: &[HostDatastore]) -> Self {
        let datastore = seen.iter().find(|datastore| datastore.location == *location);
        Self(match datastore.map(|datastore| &datastore.shared_as) {
            Some(None) => format!("{location} on {host}"),
            Some(Some(identifier)) if !identifier.is_empty() => {
                format!("{location} as {identifier}")
            }
            _ => location.to_string(),
        })
    }
}

/// A VM, and the disk's target in it.
pub(crate) type DiskKey = (VmId, String);

/// A length of time, and the I/O in it.
pub(crate) type IoInterval = (Duration, IoCounts);

/// What all disks did in one interval.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct IoSample {
    pub(crate) disks: Vec<(DiskKey, IoInterval)>,
    pub(crate) datastores: Vec<(DatastoreKey, IoInterval)>,
}

/// What the datastores served in one interval.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TrafficSample {
    pub(crate) read_bytes_per_second: f64,
    pub(crate) written_bytes_per_second: f64,
    /// Only the busiest datastores are listed.
    pub(crate) latency_ms: BTreeMap<DatastoreKey, f64>,
}

model::keywords! {
    pub(crate) enum OrphanKind as "kind of image" {
        /// The disk has moved off it.
        Old = "old",
        /// A copy that was given up.
        Unfinished = "unfinished",
        /// A copy that the VM may have run on.
        Doubtful = "doubtful",
    }
}

/// An image that the move of a disk has left, and that no VM should be using.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct OrphanedImage {
    pub(crate) kind: OrphanKind,
    pub(crate) disk: DiskName,
    pub(crate) datastore: DatastoreName,
    /// The host on which the move was made.
    pub(crate) host: HostName,
    pub(crate) image: Image,
    pub(crate) size_bytes: Bytes,
}

pub(crate) struct OrphanRecord {
    pub(crate) id: i64,
    pub(crate) plan: i64,
    pub(crate) kept_at: Timestamp,
    pub(crate) orphan: OrphanedImage,
}
