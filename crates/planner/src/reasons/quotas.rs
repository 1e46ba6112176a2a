//! Why a quota changes.

use model::DatastoreName;
use strum::IntoStaticStr;

/// Why a plan sets or lifts a quota: the `code` of a quota change.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum QuotaReason {
    /// The quota is one of a set that lowers the mean read latency of some busy VMs.
    LowersLatency {
        /// As measured, and as predicted.
        latency_ms: [f64; 2],
        /// For a VM behind the cache, the share of its reads that will reach the disk.
        miss_ratio: Option<f64>,
        target_ms: Option<f64>,
    },
    /// The VM is no longer among the busy VMs that get quotas.
    NoLongerBusy,
    /// The policy has quotas off.
    QuotasOff,
    /// No other busy VM shares its cache or its disk.
    NoContention,
    /// Its datastore no longer gains from limits.
    LimitsUseless { datastore: DatastoreName },
}
