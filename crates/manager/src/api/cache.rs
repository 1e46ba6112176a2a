//! The disks that `kindred cache` attaches, refreshes and detaches.

use std::path::PathBuf;

use backing::survey::{DigestState, SwitchOrder};
use model::{Bytes, CacheAction, Code, HostName, VmName};
use serde::{Deserialize, Serialize};

model::keywords! {
    pub(crate) enum DiskOutcome as "outcome" {
        /// It would be changed, or has yet to be.
        Planned = "planned",
        Done = "done",
        /// It was as it should be.
        Unchanged = "unchanged",
        Skipped = "skipped",
        Failed = "failed",
    }
}

/// An entry of `disks` in the JSON of `kindred cache`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CacheDisk {
    pub(crate) vm: VmName,
    pub(crate) host: HostName,
    /// It is null if the VM's disks are not known.
    pub(crate) disk: Option<String>,
    /// Whether it reads through the cache.
    pub(crate) cached: bool,
    /// Whether its one image is, or would be, frozen under an overlay of Kindred's.
    pub(crate) full_copy: bool,
    /// The file that is, or would be, behind the cache with its backing files.
    pub(crate) base: Option<PathBuf>,
    pub(crate) digests: Option<DigestState>,
    pub(crate) overlay_bytes: Option<Bytes>,
    pub(crate) refresh_is_worth_it: bool,
    pub(crate) under_way: Option<CacheAction>,
    /// Why that cannot end just now.
    pub(crate) wait_cause: Option<String>,
    pub(crate) outcome: DiskOutcome,
    /// Why it is skipped, or has failed.
    pub(crate) reason: Option<String>,
    pub(crate) code: Option<Code>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CacheProspect {
    pub(crate) disk: CacheDisk,
    /// Set if its outcome is planned.
    pub(crate) order: Option<SwitchOrder>,
    /// Whether the form `VM DISK` of the command goes to the cache's named images for it.
    pub(crate) takes_named_image: bool,
}
