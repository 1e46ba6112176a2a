//! The results of commands that work them out without the manager.

use model::inventory::DomainDisk;
use model::{Bytes, Code, HostName, MissRatio, Move, TenantName, VmName};
use serde::Serialize;
use workload::figures::Figures;
use workload::profile::Bucket;
use workload::trace::Format;

/// `kindred why`
#[derive(Serialize)]
pub(crate) struct Explanation {
    pub(crate) vm: VmName,
    pub(crate) host: Option<HostName>,
    pub(crate) moves: Vec<Move>,
    pub(crate) reasons: Vec<String>,
    pub(crate) reason_codes: Vec<Code>,
    /// One sentence for each of the VM's disks.
    pub(crate) disks: Vec<String>,
    pub(crate) disk_codes: Vec<Code>,
}

/// `kindred inspect`
#[derive(Serialize)]
pub(crate) struct DomainReport {
    /// It is empty if the definition has none.
    pub(crate) name: String,
    pub(crate) memory_bytes: Bytes,
    pub(crate) vcpus: u32,
    pub(crate) tenant: Option<TenantName>,
    pub(crate) enrolled: bool,
    pub(crate) disks: Vec<DomainDisk>,
    pub(crate) immovable: Vec<String>,
    pub(crate) immovable_codes: Vec<Code>,
}

/// `kindred trace`
#[derive(Serialize)]
pub(crate) struct TraceReport {
    pub(crate) format: Format,
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) read_bytes: Bytes,
    pub(crate) write_bytes: Bytes,
    pub(crate) seconds: Option<f64>,
    pub(crate) interval_seconds: Option<f64>,
    #[serde(flatten)]
    pub(crate) figures: Figures,
    pub(crate) histograms: TraceHistograms,
    #[serde(flatten)]
    pub(crate) misses: Option<TraceMisses>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Serialize)]
pub(crate) struct TraceHistograms {
    pub(crate) size_bytes: Vec<Bucket>,
    pub(crate) distance_bytes: Vec<Bucket>,
    pub(crate) latency_microseconds: Vec<Bucket>,
    pub(crate) outstanding_ios: Vec<Bucket>,
}

#[derive(Serialize)]
pub(crate) struct TraceMisses {
    pub(crate) cache_blocks: Vec<u64>,
    /// One for each of `cache_blocks`. They are exact unless `is_sampled`.
    pub(crate) miss_ratios: Vec<f64>,
    pub(crate) sampled_miss_ratios: Vec<f64>,
    pub(crate) is_sampled: bool,
    /// The whole curve, as far as it falls.
    pub(crate) curve: Vec<MissRatio>,
}
