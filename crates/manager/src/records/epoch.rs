//! What an epoch measured, and the plan that was made from it.

use std::collections::BTreeMap;

use jiff::Timestamp;
use model::{Bytes, Code, Plan, Sentence, Snapshot, VmName};
use serde::{Deserialize, Serialize};

pub(crate) struct EpochRecord {
    pub(crate) number: u64,
    pub(crate) ended_at: Timestamp,
    pub(crate) snapshot: Snapshot,
    pub(crate) samples: SampleSummaries,
    pub(crate) plan: Plan,
}

pub(crate) type SampleSummaries = BTreeMap<VmName, SampleSummary>;

/// What became of one VM's samples in an epoch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SampleSummary {
    /// One block in so many was sampled.
    pub(crate) one_in: Option<u64>,
    /// Each distinct block counts once.
    pub(crate) read_bytes: Bytes,
    /// The share of those blocks that the VM had not read in recent epochs.
    pub(crate) fresh_percent: u8,
    pub(crate) dropped_samples: u64,
    pub(crate) damaged_frames: u64,
    /// Why the samples were not used.
    pub(crate) left_out: Option<String>,
    #[serde(default)]
    pub(crate) left_out_code: Option<Code>,
}

impl SampleSummary {
    pub(crate) fn leave_out(&mut self, cause: Sentence) {
        self.left_out = Some(cause.text);
        self.left_out_code = Some(cause.code);
    }

    pub(crate) fn why_left_out(&self) -> Option<Sentence> {
        let code = self.left_out_code.clone().unwrap_or_default();
        Some(Sentence { code, text: self.left_out.clone()? })
    }
}
