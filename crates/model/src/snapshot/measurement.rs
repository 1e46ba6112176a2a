//! The sharing that was measured, and how far it can be trusted.

use serde::{Deserialize, Serialize};

use crate::code::{push_sentence, zip_sentences};
use crate::{Blocks, Code, Sentence, VmName};

/// Distinct blocks that exactly these VMs read in the epoch.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct SharingClass {
    pub vms: Vec<VmName>,
    pub blocks: Blocks,
}

/// How far the sharing can be trusted. A snapshot without one is taken as exact.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Measurement {
    /// How many blocks one sample stands for, after sampling, thinning and missing ranges.
    pub blocks_per_sample: f64,
    /// Whether the sharing is only inferred from common backing files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub estimated: bool,
    /// What the measurement left out. Every plan repeats these.
    #[serde(default)]
    pub notes: Vec<String>,
    /// One code for each of `notes`. [`Measurement::add_note`] keeps the two in step.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub note_codes: Vec<Code>,
}

crate::tables!(SharingClass, Measurement);

impl Measurement {
    pub fn new(blocks_per_sample: f64) -> Self {
        Self { blocks_per_sample, estimated: false, notes: Vec::new(), note_codes: Vec::new() }
    }

    pub fn add_note(&mut self, note: Sentence) {
        push_sentence(&mut self.notes, &mut self.note_codes, note);
    }

    /// A note that was stored without a code has [`Code::OTHER`].
    pub fn coded_notes(&self) -> impl Iterator<Item = Sentence> {
        zip_sentences(&self.notes, &self.note_codes)
    }
}
