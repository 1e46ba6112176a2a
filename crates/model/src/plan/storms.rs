//! What a plan predicts for recurring storms, and what was measured afterwards.

use serde::{Deserialize, Serialize};

use crate::{Bytes, VmName};

/// What one storm that comes back will take from storage.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct StormForecast {
    pub vms: Vec<VmName>,
    /// Those of them that the plan moves for sharing.
    pub moved: Vec<VmName>,
    pub times_seen: u32,
    pub every_seconds: u64,
    /// With no cache at all.
    pub read_bytes: Bytes,
    /// As measured in an earlier storm, on this placement and from caches that had served it before.
    pub last_fetched_bytes: Option<Bytes>,
    /// In the next storm, without the plan.
    pub fetched_bytes: Bytes,
    /// In the next storm, after the plan. The caches then still hold what the old placement left in them.
    pub next_bytes: Bytes,
    /// In the storms after that.
    pub later_bytes: Bytes,
    /// After the plan, from empty caches.
    pub cold_bytes: Bytes,
    /// How much less than without the plan each of the later storms fetches.
    pub saved_bytes: Bytes,
}

impl StormForecast {
    /// Whether a storm whose VMs read so much is within a fifth of this one, so that their fetches compare.
    pub fn is_of_size(&self, read: Bytes) -> bool {
        (self.read_bytes.scaled(0.8)..=self.read_bytes.scaled(1.2)).contains(&read)
    }
}

/// The first storm after a plan.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct MeasuredStorm {
    /// Its place among the plan's `storms`.
    pub storm: usize,
    /// By its VMs, each counted alone.
    pub read_bytes: Bytes,
    pub fetched_bytes: Bytes,
    /// The forecast's `last_fetched_bytes`, if this storm [is of its size](StormForecast::is_of_size).
    pub before_bytes: Option<Bytes>,
}
