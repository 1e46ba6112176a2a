//! What to do. A plan holds every decision, and never changes once made.

mod cache;
mod storms;
mod unmet;

use serde::{Deserialize, Serialize};

pub use self::cache::CacheChange;
pub use self::storms::{MeasuredStorm, StormForecast};
pub use self::unmet::{Unmet, UnmetSubject};
use crate::code::{push_sentence, zip_sentences};
use crate::{Bytes, Code, DatastoreName, DiskName, HostName, Quota, Sentence, VmName};

/// What the planner proposes for one snapshot, and what it expects to come of it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Plan {
    /// The moves of VMs, in an order in which each fits when its turn comes.
    pub moves: Vec<Move>,
    /// The moves of disks, in such an order too. They come after `moves`.
    pub disk_moves: Vec<DiskMove>,
    /// The last steps. Changes that free some cache come before those that take it.
    #[serde(default)]
    pub quota_changes: Vec<QuotaChange>,
    /// A plan with these has no other steps. Moves for the caches' sake come in the next.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cache_changes: Vec<CacheChange>,
    /// Further moves of disks, which Kindred cannot make and an operator can.
    #[serde(default)]
    pub advice: Vec<DiskMove>,
    /// The datastores that gain or lose a disk.
    #[serde(default)]
    pub datastores: Vec<DatastoreChange>,
    /// What the snapshot asks for and the plan does not bring about.
    pub unmet: Vec<Unmet>,
    /// What the hosts fetch from storage in an epoch without the plan.
    pub fetched_bytes_per_epoch: Bytes,
    /// How much less they fetch after it.
    pub saved_bytes_per_epoch: Bytes,
    /// The memory and the disks that its moves copy.
    pub moved_bytes: Bytes,
    /// What the hosts fetch without the plan if their caches start empty, as in a boot storm.
    pub cold_fetched_bytes: Bytes,
    /// How much less they then fetch after the plan.
    pub cold_saved_bytes: Bytes,
    /// A forecast for each recurring storm. The one on which the plan saves most is first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub storms: Vec<StormForecast>,
    /// What an operator should know before trusting the plan.
    pub notes: Vec<String>,
    /// One code for each of `notes`, in the same order. It is empty in a plan that release 0.1.0 made.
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
        self.moves.len()
            + self.disk_moves.len()
            + self.quota_changes.len()
            + self.cache_changes.len()
    }

    /// The storm on which it saves most, if it saves on any.
    pub fn main_storm(&self) -> Option<&StormForecast> {
        self.storms.first().filter(|storm| !storm.saved_bytes.is_zero())
    }
}

/// Sets, changes or lifts a VM's quota. Without one, a VM takes what cache and disk time it can get.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct QuotaChange {
    pub vm: VmName,
    pub from: Option<Quota>,
    pub to: Option<Quota>,
    /// The VM's read latency: as measured, and as predicted.
    pub latency_ms: Option<[f64; 2]>,
    pub reason: String,
    /// The code of `reason`.
    #[serde(default)]
    pub code: Code,
}

/// Moves a VM to another host, or gives it its first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Move {
    pub vm: VmName,
    /// Null for a first placement.
    pub from: Option<HostName>,
    pub to: HostName,
    pub reason: String,
    /// The code of `reason`.
    #[serde(default)]
    pub code: Code,
}

/// Moves a disk to another datastore, or gives it its first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct DiskMove {
    pub disk: DiskName,
    /// Null for a first placement.
    pub from: Option<DatastoreName>,
    pub to: DatastoreName,
    pub reason: String,
    /// The code of `reason`.
    #[serde(default)]
    pub code: Code,
}

/// How a plan changes one datastore. Each pair is before and after the plan.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct DatastoreChange {
    pub name: DatastoreName,
    pub used_bytes: [Bytes; 2],
    /// The bytes that its disks read and write per second.
    pub bandwidth: [Bytes; 2],
    /// Its peak latency, which is BASIL's normalised load. Null while its speed is not measured.
    pub latency_ms: Option<[f64; 2]>,
    /// Given only where busy disks come to share it.
    pub forecast: Option<Forecast>,
}

/// What Casale's interference model expects of a datastore after the plan. It is advice, and stops no move.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Forecast {
    #[serde(flatten)]
    pub service: Service,
    /// Says whose reads may become much slower.
    pub warning: Option<String>,
    /// The code of `warning`.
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
