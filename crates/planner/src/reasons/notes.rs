//! What an operator should know before trusting a plan.

use model::{Bytes, DatastoreName, DiskName, HostName, VmName};
use strum::IntoStaticStr;

use super::vms::Payback;

/// What the planner notes on a plan: an entry of `note_codes`.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Note {
    /// Some moves would save traffic, but less than their copying costs.
    UnprofitableMoves { moves: usize, payback: Payback },
    /// A content cache on some hosts would save traffic.
    HostsWithoutCache { hosts: Vec<HostName>, saving: CacheSaving },
    /// Putting some VMs' disks behind the cache would save traffic.
    VmsWithoutCache { vms: Vec<VmName>, saving: CacheSaving },
    /// What the plan's attaching saves where the VMs are, and with the moves that a later plan would bring.
    AttachingSaves { at_once: CacheSaving, in_the_end: CacheSaving },
    /// A burst of shared reads was seen once. Nothing moves for it unless it recurs.
    SingleBurst { age_seconds: u64, vms: Vec<VmName>, shared: Bytes, partly_seen: bool },
    /// A burst of reads is under way, and moves for it wait until it ends.
    BurstUnderWay { vms: Vec<VmName> },
    /// Moves for a storm wait until its VMs are stopped.
    AwaitingStop { vms: Vec<VmName> },
    /// Only the guests' agents have seen a storm, so it may be larger than measured.
    StormSeenOnlyByAgents { vms: Vec<VmName> },
    /// Even after the plan some caches barely hold their VMs' data, so the storm forecast is uncertain.
    TightCaches { hosts: Vec<HostName> },
    /// How far the datastores' latencies vary, before and after the plan.
    LatencyImbalance { before: f64, after: f64, threshold: f64 },
    /// Latency is not balanced while a new datastore is being measured.
    MeasuringDatastore { datastore: DatastoreName },
    /// A figure of some disks' workload is not known, and a usual value stands in for it.
    AssumedFigure { figure: DiskFigure, disks: Vec<DiskName> },
    /// What the plan's quotas should gain.
    QuotasPlanned(LatencyGain),
    /// What quotas would gain, if the policy had them on.
    QuotasWouldHelp(LatencyGain),
    /// The quota changes are left out, because there are more of them than `max_moves` allows.
    TooManyQuotaChanges { changes: usize },
}

/// What caches that do not exist yet would save.
#[derive(Clone, Copy)]
pub(crate) struct CacheSaving {
    pub(crate) per_epoch: Bytes,
    /// Summed over one occurrence of each storm.
    pub(crate) in_storms: Bytes,
    pub(crate) storms: usize,
    /// Of the plan that would be made with those caches.
    pub(crate) moves: usize,
}

/// Why a plan attaches, refreshes or detaches a VM's disks: the `code` of an entry of `cache_changes`.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "cache_")]
pub(crate) enum CacheReason {
    /// Other VMs read the same data.
    SharesReads { shared: Bytes, saving: CacheSaving },
    /// Much of its data is in its overlay, and so bypasses the cache.
    OverlayGrown,
    /// The operator wants it kept from the cache.
    #[strum(serialize = "not_wanted")]
    Excluded,
}

#[derive(Clone, Copy)]
pub(crate) enum DiskFigure {
    RequestSize,
    ReadShare,
    RandomShare,
}

pub(crate) struct LatencyGain {
    pub(crate) vms: Vec<VmName>,
    /// The weighted mean of their read latencies: as measured, and as predicted.
    pub(crate) latency_ms: [f64; 2],
}
