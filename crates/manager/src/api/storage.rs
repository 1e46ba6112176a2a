//! Datastores, disks, old images, and traffic over time.

use jiff::Timestamp;
use model::images::{Image, Location};
use model::{Bytes, Code, Datastore, DatastoreName, Disk, DiskName, HostName, Service};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use workload::device::Fit;

use super::notes::Notes;
use crate::records::{OrphanKind, StepState};

/// As `kindred datastores --json`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Datastores {
    pub(crate) datastores: Vec<DatastoreStatus>,
    pub(crate) disks: Vec<DiskStatus>,
    pub(crate) old_images: Vec<OldImage>,
    #[serde(flatten)]
    pub(crate) notes: Notes,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct DatastoreStatus {
    pub(crate) datastore: Datastore,
    pub(crate) location: Location,
    /// By disks, old images and anything else.
    pub(crate) used_bytes: Bytes,
    /// It is given even where it is too uncertain to plan with.
    pub(crate) fit: Option<Fit>,
    /// What it has served in the last ten intervals.
    pub(crate) service: Service,
    /// The hosts on which its mount does not answer.
    #[serde(default)]
    pub(crate) hangs_on: Vec<HostName>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct DiskStatus {
    pub(crate) disk: Disk,
    pub(crate) image: String,
    /// What limits its measurement.
    pub(crate) remark: Option<String>,
    pub(crate) remark_code: Option<Code>,
}

/// An image that the move of a disk has left.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct OldImage {
    pub(crate) id: i64,
    pub(crate) plan: i64,
    pub(crate) kept_at: Timestamp,
    pub(crate) kind: OrphanKind,
    pub(crate) disk: DiskName,
    pub(crate) datastore: DatastoreName,
    /// The host on which the move was made.
    pub(crate) host: HostName,
    pub(crate) image: Image,
    pub(crate) size_bytes: Bytes,
    /// What `kindred clean` has done with it.
    pub(crate) outcome: Option<Removal>,
    /// The code of the reason why it was kept.
    pub(crate) outcome_code: Option<Code>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
pub(crate) enum Removal {
    Deleted,
    Forgotten,
    Kept(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Attached {
    /// The name under which the cache exports the image.
    pub(crate) image: String,
    pub(crate) needs_restart: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Detached {
    pub(crate) needs_restart: bool,
}

/// Each series has one value for each of `times`, at which its interval ended.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Traffic {
    pub(crate) interval_seconds: u64,
    pub(crate) times: Vec<Timestamp>,
    pub(crate) read_bytes_per_second: Vec<f64>,
    pub(crate) written_bytes_per_second: Vec<f64>,
    pub(crate) datastores: Vec<LatencySeries>,
    pub(crate) moves: Vec<MarkedMove>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct LatencySeries {
    pub(crate) name: String,
    /// A value is null where the datastore was idle, or not among the eight busiest.
    pub(crate) latency_ms: Vec<Option<f64>>,
}

/// A move that ran in that time.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct MarkedMove {
    pub(crate) plan: i64,
    /// The number of its step.
    pub(crate) step: u32,
    /// A label such as "web3: h2 → h1".
    pub(crate) route: String,
    pub(crate) state: StepState,
    pub(crate) started_at: Timestamp,
    pub(crate) ended_at: Option<Timestamp>,
}
