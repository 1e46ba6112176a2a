//! Hosts and VMs.

use std::borrow::Cow;

use jiff::Timestamp;
use model::inventory::{Activity, Driver};
use model::{Bytes, CacheKind, Code, HostName, HostState, MissRatio, Quota, Snapshot, VmName};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use super::doctor::Finding;
use super::notes::Notes;
use super::plans::Plan;

/// As `kindred status --json`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Status {
    /// The last epoch that ended.
    pub(crate) epoch: Option<u64>,
    pub(crate) epoch_ended_at: Option<Timestamp>,
    pub(crate) epoch_seconds: u64,
    pub(crate) automatic: bool,
    pub(crate) hosts: Vec<HostStatus>,
    pub(crate) vms: Vec<VmStatus>,
    /// The plan that waits or runs.
    pub(crate) plan: Option<Plan>,
    /// The last plan that was approved and has ended.
    pub(crate) last_plan: Option<Plan>,
    #[serde(flatten)]
    pub(crate) notes: Notes,
    /// What endangers data now: a VM that runs twice, or a damaged state.
    #[serde(default)]
    pub(crate) faults: Vec<Finding>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Host")]
pub(crate) struct HostStatus {
    pub(crate) name: HostName,
    /// It is null until the host's node has answered.
    pub(crate) driver: Option<Driver>,
    pub(crate) state: HostState,
    /// Why it counts as offline, or what else is wrong with it.
    pub(crate) problem: Option<String>,
    pub(crate) problem_code: Option<Code>,
    /// What its cache fetched from storage in the last epoch.
    pub(crate) fetched_bytes: Option<Bytes>,
    pub(crate) cpus: u32,
    /// The cores that its VMs use.
    pub(crate) cpu_used: f64,
    /// Its VMs' memory.
    pub(crate) used_bytes: Bytes,
    /// Its memory less its reserve.
    pub(crate) usable_bytes: Bytes,
    pub(crate) cache: CacheKind,
    pub(crate) cache_bytes: Option<Bytes>,
    /// Per epoch, going by the last one.
    pub(crate) twice_the_cache_saves_bytes: Bytes,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Vm")]
pub(crate) struct VmStatus {
    pub(crate) name: VmName,
    pub(crate) host: HostName,
    /// It is null while the VM's host is out of reach.
    pub(crate) state: Option<Activity>,
    pub(crate) memory_bytes: Bytes,
    pub(crate) vcpus: u32,
    /// Whether it has the channel for an agent.
    pub(crate) enrolled: bool,
    /// Whether it has a disk behind the cache.
    pub(crate) cached: bool,
    /// Why it cannot move.
    pub(crate) immovable: Option<String>,
    /// One code for each obstacle that `immovable` names.
    #[serde(default)]
    pub(crate) immovable_codes: Vec<Code>,
    #[serde(rename = "reading")]
    pub(crate) samples: Option<VmSamples>,
    pub(crate) quota: Option<Quota>,
    /// In the last epoch.
    pub(crate) read_latency_ms: Option<f64>,
    /// In the last epoch.
    pub(crate) miss_ratios: Vec<MissRatio>,
}

/// What became of a VM's samples in the last epoch.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Reading")]
pub(crate) struct VmSamples {
    /// One block in so many was sampled.
    pub(crate) one_in: Option<u64>,
    /// The distinct data that it read. A block that was read twice counts once.
    pub(crate) read_bytes: Bytes,
    /// The share of that which it had not read in recent epochs.
    pub(crate) fresh_percent: u8,
    pub(crate) dropped_samples: u64,
    pub(crate) damaged_frames: u64,
    /// Why its samples were not used.
    pub(crate) left_out: Option<String>,
    pub(crate) left_out_code: Option<Code>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct SnapshotDocument(pub(crate) Snapshot);

/// A snapshot is a file format with a version of its own, so the description names only its outline.
impl JsonSchema for SnapshotDocument {
    fn schema_name() -> Cow<'static, str> {
        "Snapshot".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = SnapshotOutline::json_schema(generator);
        schema.insert("additionalProperties".to_owned(), true.into());
        schema
    }
}

/// The file that `kindred plan --snapshot` reads. The manual lists its keys under Formats.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "only its schema is used")]
struct SnapshotOutline {
    version: u32,
    hosts: Vec<serde_json::Value>,
    vms: Vec<serde_json::Value>,
}
