//! Why a quota changes, in words.

use std::fmt;

use model::text::milliseconds;

use crate::reasons::QuotaReason;

impl fmt::Display for QuotaReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LowersLatency { latency_ms, miss_ratio, target_ms } => {
                let [before, after] = latency_ms.map(milliseconds);
                write!(f, "its reads should go from {before} to {after}")?;
                if let Some(ratio) = miss_ratio {
                    write!(f, ", with {:.0}% of them reaching the disk", 100.0 * ratio)?;
                }
                if let Some(target) = target_ms {
                    write!(f, "; its target is {}", milliseconds(*target))?;
                }
                Ok(())
            }
            Self::NoLongerBusy => {
                f.write_str("it is no longer among the busy VMs that quotas are planned for")
            }
            Self::QuotasOff => f.write_str("the policy has quotas off"),
            Self::NoContention => f.write_str("no other busy VM shares its cache or its disk"),
            Self::LimitsUseless { datastore } => {
                write!(f, "{datastore} no longer gains from limits")
            }
        }
    }
}
