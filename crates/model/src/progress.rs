//! The progress of one of libvirt's jobs.

use serde::{Deserialize, Serialize};

use crate::Bytes;

/// How far a migration or a copy has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Progress {
    pub done_bytes: Bytes,
    pub total_bytes: Bytes,
    #[serde(default)]
    pub bytes_per_second: Option<Bytes>,
    /// The time left at that rate. `None` also while the guest changes its data as fast as it is sent.
    #[serde(default)]
    pub seconds_left: Option<u64>,
}
