//! The words that every part of Kindred shares. Nothing here opens a file or a socket.

pub mod document;
pub mod history;
pub mod images;
pub mod inventory;
pub mod io;
pub mod sampling;
pub mod sharing;
pub mod text;

mod code;

mod fingerprint;
mod names;
mod needs;
mod plan;
mod progress;
mod render;
mod scalars;
mod snapshot;
mod units;
mod unknown_variant;

pub use code::{Code, Sentence};
#[doc(hidden)]
pub use document::within;
pub use fingerprint::{Direction, Fingerprint};
pub use names::{DatastoreName, DiskName, HostName, NameError, RackName, TenantName, VmId, VmName};
pub use needs::Need;
pub use plan::{
    DatastoreChange, DiskMove, Forecast, MeasuredStorm, Move, Plan, QuotaChange, Service,
    StormForecast, Unmet, UnmetSubject,
};
#[cfg(feature = "schema")]
#[doc(hidden)]
pub use schemars;
pub use snapshot::{
    Algorithm, CacheKind, CacheLevels, CacheResidency, Datastore, Disk, DiskRule, Host, HostState,
    HugePages, LoadModel, Measurement, MissRatio, NeedTable, Policy, Quota, Reads, Rule, RuleKind,
    SharingClass, SharingHistory, Snapshot, Storm, StormFetch, Trial, Vm, VmState,
};
pub use units::{BLOCK_SIZE, Block, Blocks, Bytes, SizeError};
pub use unknown_variant::UnknownVariant;
