//! Why a disk moves or stays.

use model::{Bytes, DatastoreName, DiskName};
use strum::IntoStaticStr;

use crate::resources::DatastoreResource;

/// All that a disk move's `reason` tells.
pub(crate) struct DiskMoveReason {
    pub(crate) cause: DiskMoveCause,
    pub(crate) leaves_cache: bool,
    /// `None` for a first placement.
    pub(crate) copied: Option<Bytes>,
    /// For a move that is only advice, the text of the disk's `immovable`.
    pub(crate) immovable: Option<String>,
}

/// Why a plan moves a disk: the `code` of a disk move or of a piece of advice.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum DiskMoveCause {
    /// The disk has no datastore yet.
    FirstPlacement(DatastoreMerit),
    /// Its datastore is in maintenance.
    Maintenance { datastore: DatastoreName },
    /// A pin rule does not allow its datastore.
    PinRule,
    /// A together rule keeps it with other disks.
    TogetherRule { with: Vec<DiskName> },
    /// An apart rule separates it from another disk on its datastore.
    ApartRule { datastore: DatastoreName },
    /// A datastore is past its limit of space.
    SpaceLimit { datastore: DatastoreName, used: Bytes, limit: Bytes },
    /// A datastore is past its limit of bandwidth.
    BandwidthLimit { datastore: DatastoreName, used: Bytes, limit: Bytes, relief: Bytes },
    /// It changes places with a busier disk from an overloaded datastore.
    Swap { datastore: DatastoreName, overloaded: DatastoreName },
    /// It waits on a third datastore until its target has room.
    Detour,
    /// An empty datastore needs a disk, so that its speed can be measured.
    MeasuresDatastore { datastore: DatastoreName },
    /// It evens out the datastores' latencies.
    Balance { outstanding_ios: f64, latency_ms: [Option<f64>; 2] },
}

/// What speaks for the datastore of a new disk.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum DatastoreMerit {
    /// It has the lowest predicted latency of those that accept the disk.
    Latency { latency_ms: f64 },
    /// It has room for the disk.
    Fits,
}

/// Why a datastore cannot take a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DatastoreRefusal {
    NotOnline,
    Closed,
    OutOfReach,
    BehindCache,
    Pinned,
    Apart,
    Full(DatastoreResource),
}

/// Why a disk cannot move to any datastore.
#[derive(Clone)]
pub(crate) enum DiskImmobility {
    DatastoreOffline,
    HostOffline,
    VmMigrating,
    VmIgnored,
    Ignored,
    /// With the text of the snapshot's `immovable`.
    Immovable(String),
}

/// Why no datastore is found for a disk.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum NoDatastoreCause {
    /// The disk cannot move at all.
    Immovable(DiskImmobility),
    /// One of the disks that a together rule binds cannot move.
    GroupImmovable { disk: DiskName, hold: DiskImmobility },
    /// Every other datastore refuses it.
    DatastoresRefuse(Vec<(DatastoreRefusal, usize)>),
    /// The cluster has no other datastore.
    NoOtherDatastore,
    /// The plan has reached `max_moves`.
    MaxMoves,
    /// Its rules leave it no datastore.
    ConflictingRules,
    /// It has a datastore already.
    AlreadyPlaced,
}

/// Why a disk stays where it is, as `kindred why` tells it.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum DiskExplanation {
    /// No other datastore is open to it.
    #[strum(transparent)]
    Blocked(NoDatastoreCause),
    /// It is in its cooldown after a move, or after a plan that was turned down.
    Cooldown,
    /// Its load is not measured yet.
    Unmeasured,
    /// The speed of its datastore is not measured yet.
    DatastoreUnmeasured { datastore: DatastoreName },
    /// Balancing waits until a new datastore has been measured.
    MeasuringDatastore { datastore: DatastoreName },
    /// Too few I/Os are outstanding on its datastore for a move to help.
    NoQueue { datastore: DatastoreName },
    /// The datastores' latencies are within `imbalance_threshold`.
    Balanced,
    /// A move would not even out the latencies enough to pay for the copy.
    MoveUnprofitable,
}

/// What a datastore's forecast warns of: its `warning_code`.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum ForecastWarning {
    /// Busy disks that come to share the datastore may slow each other's reads.
    Interference(Vec<Slowdown>),
}

pub(crate) struct Slowdown {
    pub(crate) disks: Vec<DiskName>,
    /// Of their reads, before and after the plan.
    pub(crate) latency_ms: [f64; 2],
}
