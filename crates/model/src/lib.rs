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
mod content_sample;
mod fingerprint;
mod locate;
mod names;
mod needs;
mod patterns;
mod plan;
mod policy;
mod quotas;
mod render;
mod snapshot;
mod storage;
mod storms;
mod units;
mod unknown_variant;
mod validate;

pub use code::{Code, Sentence};
pub use fingerprint::{Direction, Fingerprint};
pub use names::{DatastoreName, DiskName, HostName, NameError, RackName, TenantName, VmId, VmName};
pub use needs::Need;
pub use plan::{DatastoreChange, DiskMove, Forecast, Move, Plan, QuotaChange, Service, Unmet};
pub use policy::{Algorithm, Policy};
pub use quotas::{CacheLevels, MissRatio, Quota, Reads, Trial};
pub use snapshot::{
    CacheKind, Host, HostState, HugePages, Measurement, Rule, RuleKind, SharingClass, Snapshot, Vm,
    VmState,
};
pub use storage::{Datastore, Disk, DiskRule, LoadModel};
pub use storms::{CacheResidency, MeasuredStorm, SharingHistory, Storm, StormFetch, StormForecast};
pub use units::{BLOCK_SIZE, Block, Blocks, Bytes, SizeError};
pub use unknown_variant::UnknownVariant;
#[doc(hidden)]
pub use validate::within;
