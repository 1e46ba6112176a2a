//! The datastores and disks of a snapshot.

use serde::{Deserialize, Serialize};

use crate::code::join_sentences;
use crate::{Bytes, Code, DatastoreName, DiskName, HostName, HostState, Sentence, VmName};

/// A place that holds disk images.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Datastore"))]
pub struct Datastore {
    pub name: DatastoreName,
    pub capacity: Bytes,
    /// The space that is taken by anything but the snapshot's disks.
    #[serde(default, skip_serializing_if = "Bytes::is_zero")]
    pub other_used: Bytes,
    /// BASIL's P: outstanding I/Os per millisecond of latency.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub performance: Option<f64>,
    /// Its read latency with no I/Os outstanding.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub idle_latency_ms: Option<f64>,
    /// The bytes that it can read and write per second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<Bytes>,
    /// The hosts that reach it. Without this, every host does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hosts: Option<Vec<HostName>>,
    #[serde(default)]
    pub state: HostState,
    /// Why it is closed to new disks, if it is. Those that it has may stay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub closed: Option<String>,
    /// The code of `closed`. Only `closed` decides whether it accepts disks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub closed_code: Option<Code>,
    /// Whether it is a kindred-store. A plan puts no disk behind the cache, and takes one out only if it must.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub cached: bool,
    /// The size of a kindred-store's own cache.
    #[serde(default, skip_serializing_if = "Bytes::is_zero")]
    pub cache_size: Bytes,
}

/// A virtual disk and its workload. A figure that is not known is left out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Disk"))]
pub struct Disk {
    pub name: DiskName,
    /// The space that it takes, and that a move copies.
    pub size: Bytes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vm: Option<VmName>,
    /// A disk without one asks for a first placement.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub datastore: Option<DatastoreName>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outstanding_ios: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub io_size: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read_percent: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub random_percent: Option<f64>,
    /// The bytes that it reads and writes per second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<Bytes>,
    /// Why Kindred cannot move it, if it cannot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub immovable: Option<String>,
    /// One code for each obstacle that `immovable` names. Only `immovable` decides whether it can move.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub immovable_codes: Vec<Code>,
    /// Whether an operator can move it all the same. The plan then gives its move as advice.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub movable_by_hand: bool,
    /// It is in its cooldown after a move, and moves again only when it must.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub resting: bool,
}

/// BASIL's constants: latency is (K1 + outstanding)(K2 + KiB)(K3 + read share)(K4 + random share) / K5 ms.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub struct LoadModel {
    pub k1: f64,
    pub k2: f64,
    pub k3: f64,
    pub k4: f64,
    pub k5: f64,
}

crate::tables!(Datastore, Disk, LoadModel);

impl Default for LoadModel {
    /// From `kindred calibrate`. docs/storage.md says on which device.
    fn default() -> Self {
        Self { k1: 3.8, k2: 12.1, k3: 7.4, k4: 16.1, k5: 150_000.0 }
    }
}

impl LoadModel {
    /// Outstanding I/Os, KiB, read share and random share.
    pub fn latency_ms(&self, workload: [f64; 4]) -> f64 {
        let constants = [self.k1, self.k2, self.k3, self.k4];
        constants.iter().zip(workload).map(|(k, figure)| k + figure).product::<f64>() / self.k5
    }
}

impl Datastore {
    pub fn new(name: DatastoreName, capacity: Bytes) -> Self {
        Self {
            name,
            capacity,
            other_used: Bytes::ZERO,
            performance: None,
            idle_latency_ms: None,
            bandwidth: None,
            hosts: None,
            state: HostState::Online,
            closed: None,
            closed_code: None,
            cached: false,
            cache_size: Bytes::ZERO,
        }
    }

    /// Closes it to new disks for that reason, or opens it.
    pub fn set_closed(&mut self, reason: Option<Sentence>) {
        self.closed_code = reason.as_ref().map(|reason| reason.code.clone());
        self.closed = reason.map(|reason| reason.text);
    }

    pub fn is_reached_by(&self, host: &HostName) -> bool {
        self.hosts.as_ref().is_none_or(|hosts| hosts.contains(host))
    }
}

impl Disk {
    /// The limit on a disk's size, request size and bandwidth: 4 PiB.
    pub const MAX_SIZE: Bytes = Bytes::gib(4 << 20);
    #[deprecated(since = "0.2.0", note = "renamed to `MAX_SIZE`")]
    pub const LARGEST: Bytes = Self::MAX_SIZE;
    /// What stands in for a figure that is not known. It is about the middle of BASIL's four example workloads.
    pub const USUAL_IO_SIZE: Bytes = Bytes::kib(8);
    pub const USUAL_READ_PERCENT: f64 = 75.0;
    pub const USUAL_RANDOM_PERCENT: f64 = 80.0;

    pub fn new(name: DiskName, size: Bytes, datastore: Option<DatastoreName>) -> Self {
        Self {
            name,
            size,
            vm: None,
            datastore,
            outstanding_ios: None,
            io_size: None,
            read_percent: None,
            random_percent: None,
            bandwidth: None,
            immovable: None,
            immovable_codes: Vec::new(),
            movable_by_hand: false,
            resting: false,
        }
    }

    /// Replaces the obstacles to moving it. With none, it can move.
    pub fn set_immovable(&mut self, obstacles: impl IntoIterator<Item = Sentence>) {
        let (text, codes) = join_sentences(obstacles);
        self.immovable = text;
        self.immovable_codes = codes;
    }
}
