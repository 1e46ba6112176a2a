//! What to do. A plan holds every decision, and never changes once made.

use serde::{Deserialize, Serialize};

use crate::{Bytes, DatastoreName, DiskName, HostName, VmName};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// In an order that fits at every step.
    pub moves: Vec<Move>,
    pub disk_moves: Vec<DiskMove>,
    pub unmet: Vec<Unmet>,
    /// What the hosts fetch from storage without the plan.
    pub fetched_bytes_per_epoch: Bytes,
    pub saved_bytes_per_epoch: Bytes,
    pub moved_bytes: Bytes,
    /// The same two figures for caches that start empty, as in a boot storm.
    pub cold_fetched_bytes: Bytes,
    pub cold_saved_bytes: Bytes,
    /// What an operator should know before trusting the plan.
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Move {
    pub vm: VmName,
    /// `None` for a first placement.
    pub from: Option<HostName>,
    pub to: HostName,
    pub reason: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DiskMove {
    pub disk: DiskName,
    /// `None` for a first placement.
    pub from: Option<DatastoreName>,
    pub to: DatastoreName,
    pub reason: String,
}

/// Something that the snapshot asks for and the plan does not bring about.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Unmet {
    pub subject: String,
    pub reason: String,
}
