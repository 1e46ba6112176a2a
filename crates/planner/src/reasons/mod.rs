//! Why something moves, stays or is left undone, as types. `render` puts them into words.
//!
//! The variants of an enum that derives `IntoStaticStr` are stable codes in JSON. Never rename one without keeping its code.

mod disks;
mod notes;
mod quotas;
mod unmet;
mod vms;

pub(crate) use self::disks::{
    DatastoreMerit, DatastoreRefusal, DiskExplanation, DiskImmobility, DiskMoveCause,
    DiskMoveReason, ForecastWarning, NoDatastoreCause, Slowdown,
};
pub(crate) use self::notes::{CacheReason, CacheSaving, DiskFigure, LatencyGain, Note};
pub(crate) use self::quotas::QuotaReason;
pub(crate) use self::unmet::UnmetReason;
pub(crate) use self::vms::{
    HostMerit, HostRefusal, HostRefusals, MoveCause, MoveReason, MoveSaving, NoHostCause,
    OtherHost, Payback, Period, Requirement, SharedReads, StormHold, UncachedCause, VmExplanation,
    VmImmobility,
};
