//! The words that every part of Kindred shares. Nothing here opens a file or a socket.
//!
//! | Module | Holds |
//! |---|---|
//! | `snapshot`, `plan` | The planner's input and its result |
//! | [`inventory`], [`images`], `needs`, `progress` | What a node reports of its host: VMs, disks, needs and obstacles |
//! | `fingerprint`, [`sampling`], [`sharing`] | The hashes of blocks, which of them are sampled, and who shares them |
//! | [`history`] | Bursts and storms, remembered across epochs |
//! | `names`, `units`, [`io`] | Names, sizes and I/O counters |
//! | [`document`], `scalars`, [`text`] | Reading the JSON and TOML that people write, and wording figures |
//! | `code`, `render` | Stable codes, and the sentences beside them |

pub mod document;
pub mod history;
pub mod images;
pub mod inventory;
pub mod io;
pub mod sampling;
pub mod sharing;
pub mod text;

mod cache_action;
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

pub use cache_action::CacheAction;
pub use code::{Code, Sentence};
#[doc(hidden)]
pub use document::within;
pub use fingerprint::{Direction, Fingerprint};
pub use names::{DatastoreName, DiskName, HostName, NameError, RackName, TenantName, VmId, VmName};
pub use needs::Need;
pub use plan::{
    CacheChange, DatastoreChange, DiskMove, Forecast, MeasuredStorm, Move, Plan, QuotaChange,
    Service, StormForecast, Unmet, UnmetSubject,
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
