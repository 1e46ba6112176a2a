//! What a plan predicts for recurring storms, and what was measured afterwards.

use serde::{Deserialize, Serialize};

use crate::{Bytes, VmName};

/// What one recurring storm will fetch from storage.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct StormForecast {
    pub vms: Vec<VmName>,
    /// Those of them that the plan moves for sharing.
    pub moved: Vec<VmName>,
    pub times_seen: u32,
    /// The mean time from one storm to the next.
    pub every_seconds: u64,
    /// What a storm would fetch with no cache at all.
    pub read_bytes: Bytes,
    /// What an earlier storm was measured to fetch, on this placement and from caches that had served it before.
    pub last_fetched_bytes: Option<Bytes>,
    /// What the next storm fetches without the plan.
    pub fetched_bytes: Bytes,
    /// What the next storm fetches after the plan. The caches then still hold what the old placement left in them.
    pub next_bytes: Bytes,
    /// What each storm after that fetches.
    pub later_bytes: Bytes,
    /// What a storm fetches after the plan if the caches start empty.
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

/// The first whole storm after a plan.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct MeasuredStorm {
    /// Its index in the plan's `storms`.
    pub storm: usize,
    /// The sum of the distinct data that each of its VMs read.
    pub read_bytes: Bytes,
    /// What the caches fetched for it, beyond their steady fetches.
    pub fetched_bytes: Bytes,
    /// The forecast's `last_fetched_bytes`. Null if this storm read over a fifth more or less than forecast.
    pub before_bytes: Option<Bytes>,
}
