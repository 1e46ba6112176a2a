//! What the manager reports. These are the keys of `--json`, and some are stored: add to them, never rename.

use jiff::Timestamp;
use model::images::Location;
use model::inventory::{Activity, Progress};
use model::{
    Bytes, CacheKind, Datastore, DatastoreName, Disk, HostName, HostState, MeasuredStorm, Plan,
    Service, VmName,
};
use serde::{Deserialize, Serialize};
use workload::device::Fit;

use crate::state::Leftover;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    /// The last epoch that ended.
    pub(crate) epoch: Option<u64>,
    pub(crate) epoch_ended_at: Option<Timestamp>,
    pub(crate) epoch_seconds: u64,
    pub(crate) automatic: bool,
    pub(crate) hosts: Vec<HostStatus>,
    pub(crate) vms: Vec<VmStatus>,
    /// The plan that waits or runs.
    pub(crate) plan: Option<PlanRecord>,
    /// The last one that was approved and has ended.
    pub(crate) last_plan: Option<PlanRecord>,
    pub(crate) notes: Vec<String>,
    /// What endangers data now.
    #[serde(default)]
    pub(crate) faults: Vec<Finding>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HostStatus {
    pub(crate) name: HostName,
    /// `None` until its node has answered.
    pub(crate) driver: Option<model::inventory::Driver>,
    pub(crate) state: HostState,
    /// Why it counts as offline, or what is wrong with its cache.
    pub(crate) problem: Option<String>,
    /// By its cache, in the last epoch.
    pub(crate) fetched_bytes: Option<Bytes>,
    pub(crate) cpus: u32,
    /// In cores, by its VMs.
    pub(crate) cpu_used: f64,
    pub(crate) used_bytes: Bytes,
    /// Its memory less its reserve.
    pub(crate) usable_bytes: Bytes,
    pub(crate) cache: CacheKind,
    pub(crate) cache_bytes: Option<Bytes>,
    /// Per epoch, going by the last.
    pub(crate) twice_the_cache_saves_bytes: Bytes,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct VmStatus {
    pub(crate) name: VmName,
    pub(crate) host: HostName,
    /// `None` while its host is out of reach.
    pub(crate) state: Option<Activity>,
    pub(crate) memory_bytes: Bytes,
    pub(crate) vcpus: u32,
    pub(crate) enrolled: bool,
    pub(crate) cached: bool,
    pub(crate) immovable: Option<String>,
    pub(crate) reading: Option<Reading>,
    pub(crate) quota: Option<model::Quota>,
    /// These two are of the last epoch.
    pub(crate) read_latency_ms: Option<f64>,
    pub(crate) miss_ratios: Vec<model::MissRatio>,
}

/// What became of one VM's reports in an epoch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reading {
    /// One block in so many.
    pub(crate) one_in: Option<u64>,
    /// Distinct data.
    pub(crate) read_bytes: Bytes,
    /// The share of that which it had not read in recent epochs.
    pub(crate) fresh_percent: u8,
    pub(crate) dropped_samples: u64,
    pub(crate) damaged_frames: u64,
    pub(crate) left_out: Option<String>,
}

model::keywords! {
    pub(crate) enum PlanState as "state" {
        Pending = "pending",
        Running = "running",
        Done = "done",
        /// Some steps were skipped, and none failed.
        Incomplete = "incomplete",
        Failed = "failed",
        /// An operator stopped it, and no step failed.
        Cancelled = "cancelled",
        Rejected = "rejected",
        Expired = "expired",
        Superseded = "superseded",
    }
}

model::keywords! {
    pub(crate) enum StepState as "state" {
        Waiting = "waiting",
        Running = "running",
        Done = "done",
        Skipped = "skipped",
        Failed = "failed",
    }
}

/// A plan that was offered for approval, and what came of it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct PlanRecord {
    pub(crate) id: i64,
    pub(crate) epoch: u64,
    pub(crate) state: PlanState,
    pub(crate) made_at: Timestamp,
    pub(crate) expires_at: Timestamp,
    pub(crate) decided_by: Option<String>,
    pub(crate) cancelled_by: Option<String>,
    #[serde(flatten)]
    pub(crate) plan: Plan,
    /// One for each move, then for each move of a disk, and then for each change of quota.
    pub(crate) steps: Vec<Step>,
    pub(crate) measured: Option<Measured>,
    #[serde(default)]
    pub(crate) measured_storm: Option<MeasuredStorm>,
    pub(crate) measured_datastores: Vec<MeasuredDatastore>,
    pub(crate) measured_quotas: Option<QuotaVerdict>,
}

impl PlanRecord {
    pub(crate) fn has_moved_vms(&self) -> bool {
        self.steps.iter().take(self.plan.moves.len()).any(|step| step.state == StepState::Done)
    }

    /// Why it was superseded, if it was. The first release kept no reason.
    pub(crate) fn supersession(&self) -> Option<&str> {
        self.steps.last()?.detail.as_deref().filter(|_| self.state == PlanState::Superseded)
    }

    /// That of its last step to end.
    pub(crate) fn ended_at(&self) -> Option<Timestamp> {
        self.steps.iter().filter_map(|step| step.ended_at).max()
    }
}

/// How the trial of a plan's quotas ended.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct QuotaVerdict {
    pub(crate) ended_at: Timestamp,
    /// The weighted mean, before and after. `None` if no VM was busy at both times.
    pub(crate) latency_ms: Option<[f64; 2]>,
    pub(crate) undone: bool,
}

/// Over ten intervals before the plan's first copy, and ten after its last.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct MeasuredDatastore {
    pub(crate) name: DatastoreName,
    pub(crate) key: String,
    pub(crate) before: Service,
    pub(crate) after: Option<Service>,
}

/// What the hosts' caches fetched in the plan's own epoch, and in the second one after it had run.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Measured {
    pub(crate) before_bytes: Bytes,
    pub(crate) after_bytes: Bytes,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) state: StepState,
    /// Why it was skipped or failed, or its plan superseded.
    pub(crate) detail: Option<String>,
    pub(crate) started_at: Option<Timestamp>,
    pub(crate) ended_at: Option<Timestamp>,
    pub(crate) progress: Option<Progress>,
    /// Where that is something else than other steps.
    pub(crate) waits_for: Option<String>,
    /// Only for a migration that will not end before then at its present rate.
    pub(crate) times_out_in_seconds: Option<u64>,
}

/// What `kindred plan` shows.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Proposal {
    Offered(Box<PlanRecord>),
    /// With nothing to approve, the `id` is null.
    Settled {
        id: Option<i64>,
        epoch: u64,
        #[serde(flatten)]
        plan: Box<Plan>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StorageStatus {
    pub(crate) datastores: Vec<DatastoreStatus>,
    pub(crate) disks: Vec<DiskStatus>,
    pub(crate) old_images: Vec<KeptImage>,
    pub(crate) notes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DatastoreStatus {
    pub(crate) datastore: Datastore,
    pub(crate) location: Location,
    pub(crate) used_bytes: Bytes,
    /// Also where it is too uncertain to plan with.
    pub(crate) fit: Option<Fit>,
    pub(crate) service: Service,
    /// The hosts on which its mount does not answer.
    #[serde(default)]
    pub(crate) hangs_on: Vec<HostName>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DiskStatus {
    pub(crate) disk: Disk,
    pub(crate) image: String,
    /// What limits its measurement.
    pub(crate) remark: Option<String>,
}

model::keywords! {
    pub(crate) enum LeftoverKind as "kind of image" {
        /// The disk has moved off it.
        Old = "old",
        /// A copy that was given up.
        Unfinished = "unfinished",
        /// A copy that the VM may have run on.
        Doubtful = "doubtful",
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct KeptImage {
    pub(crate) id: i64,
    pub(crate) plan: i64,
    pub(crate) kept_at: Timestamp,
    #[serde(flatten)]
    pub(crate) leftover: Leftover,
    /// Of a clean-up.
    pub(crate) outcome: Option<Removal>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Removal {
    Deleted,
    Forgotten,
    Kept(String),
}

model::keywords! {
    pub(crate) enum Role as "role" {
        Viewer = "viewer",
        Approver = "approver",
    }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct User {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) added_at: Timestamp,
}

/// Each series has one value for each of `times`, at which its interval ended.
#[derive(Debug, Serialize)]
pub(crate) struct Traffic {
    pub(crate) interval_seconds: u64,
    pub(crate) times: Vec<Timestamp>,
    pub(crate) read_bytes_per_second: Vec<f64>,
    pub(crate) written_bytes_per_second: Vec<f64>,
    pub(crate) datastores: Vec<LatencySeries>,
    pub(crate) moves: Vec<MarkedMove>,
}

#[derive(Debug, Serialize)]
pub(crate) struct LatencySeries {
    pub(crate) name: String,
    pub(crate) latency_ms: Vec<Option<f64>>,
}

#[derive(Debug, Serialize)]
pub(crate) struct MarkedMove {
    pub(crate) plan: i64,
    pub(crate) route: String,
    pub(crate) state: StepState,
    pub(crate) started_at: Timestamp,
    pub(crate) ended_at: Option<Timestamp>,
}

/// One of `kindred doctor`'s.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Check {
    pub(crate) name: String,
    /// What holds, if there are no findings.
    pub(crate) summary: String,
    pub(crate) findings: Vec<Finding>,
}

impl Check {
    pub(crate) fn new(name: &str, summary: String, findings: Vec<Finding>) -> Self {
        let summary = if findings.is_empty() { summary } else { String::new() };
        Self { name: name.to_owned(), summary, findings }
    }
}

model::keywords! {
    pub(crate) enum Severity as "severity" {
        /// Kindred works, but does less than it could.
        Warning = "warning",
        Fault = "fault",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Finding {
    pub(crate) severity: Severity,
    pub(crate) problem: String,
    pub(crate) remedy: String,
}

impl Finding {
    pub(crate) fn warning(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, problem: problem.into(), remedy: remedy.into() }
    }

    pub(crate) fn fault(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { severity: Severity::Fault, ..Self::warning(problem, remedy) }
    }
}
