//! What to do. A plan holds every decision, and never changes once made.

mod storms;
mod unmet;

use serde::{Deserialize, Serialize};

pub use self::storms::{MeasuredStorm, StormForecast};
pub use self::unmet::{Unmet, UnmetSubject};
use crate::code::{push_sentence, zip_sentences};
use crate::{Bytes, Code, DatastoreName, DiskName, HostName, Quota, Sentence, VmName};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Plan {
    /// In an order that fits at every step.
    pub moves: Vec<Move>,
    /// After `moves`, and in such an order too.
    pub disk_moves: Vec<DiskMove>,
    /// The last of the steps. Those that free something come first.
    #[serde(default)]
    pub quota_changes: Vec<QuotaChange>,
    /// Further moves, which are for an operator to make.
    #[serde(default)]
    pub advice: Vec<DiskMove>,
    /// Those that gain or lose a disk.
    #[serde(default)]
    pub datastores: Vec<DatastoreChange>,
    pub unmet: Vec<Unmet>,
    /// What the hosts fetch from storage without the plan.
    pub fetched_bytes_per_epoch: Bytes,
    pub saved_bytes_per_epoch: Bytes,
    pub moved_bytes: Bytes,
    /// The same two figures for caches that start empty, as in a boot storm.
    pub cold_fetched_bytes: Bytes,
    pub cold_saved_bytes: Bytes,
    /// For each storm that comes back, the one on which the plan saves most first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub storms: Vec<StormForecast>,
    /// What an operator should know before trusting the plan.
    pub notes: Vec<String>,
    /// One code for each of `notes`. [`Plan::add_note`] keeps the two in step.
    #[serde(default)]
    pub note_codes: Vec<Code>,
}

impl Plan {
    pub fn add_note(&mut self, note: Sentence) {
        push_sentence(&mut self.notes, &mut self.note_codes, note);
    }

    /// A note that was stored without a code has [`Code::OTHER`].
    pub fn coded_notes(&self) -> impl Iterator<Item = Sentence> {
        zip_sentences(&self.notes, &self.note_codes)
    }

    pub fn step_count(&self) -> usize {
        self.moves.len() + self.disk_moves.len() + self.quota_changes.len()
    }

    /// The storm on which it saves most, if it saves on any.
    pub fn main_storm(&self) -> Option<&StormForecast> {
        self.storms.first().filter(|storm| !storm.saved_bytes.is_zero())
    }
}

/// Without a quota, a VM takes what it can get.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct QuotaChange {
    pub vm: VmName,
    pub from: Option<Quota>,
    pub to: Option<Quota>,
    /// Of its reads: as measured, and as predicted.
    pub latency_ms: Option<[f64; 2]>,
    pub reason: String,
    #[serde(default)]
    pub code: Code,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Move {
    pub vm: VmName,
    /// `None` for a first placement.
    pub from: Option<HostName>,
    pub to: HostName,
    pub reason: String,
    #[serde(default)]
    pub code: Code,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct DiskMove {
    pub disk: DiskName,
    /// `None` for a first placement.
    pub from: Option<DatastoreName>,
    pub to: DatastoreName,
    pub reason: String,
    #[serde(default)]
    pub code: Code,
}

/// Each pair is before and after the plan.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct DatastoreChange {
    pub name: DatastoreName,
    pub used_bytes: [Bytes; 2],
    /// Per second.
    pub bandwidth: [Bytes; 2],
    /// BASIL's normalised load, as the latency that it stands for.
    pub latency_ms: Option<[f64; 2]>,
    /// Where busy disks come to share it.
    pub forecast: Option<Forecast>,
}

/// What Casale's model expects. It advises, and stops no move.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Forecast {
    #[serde(flatten)]
    pub service: Service,
    pub warning: Option<String>,
    #[serde(default)]
    pub warning_code: Option<Code>,
}

/// What a datastore gives its disks, all taken together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Service {
    pub ios_per_second: f64,
    pub read_percent: f64,
    pub read_latency_ms: f64,
    pub write_latency_ms: f64,
}
