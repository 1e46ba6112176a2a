//! The steps that put a VM's disks behind its host's cache, and take them out again.

use serde::{Deserialize, Serialize};

use crate::{Code, VmName};

crate::keywords! {
    pub enum CacheAction as "change of the cache" {
        /// Puts the backing files of linked clones behind the cache.
        Attach = "attach",
        /// As `Attach`, and each full copy gets an overlay, under which its image is frozen.
        Freeze = "freeze",
        /// Folds such overlays into their images, and gives the disks new ones.
        Refresh = "refresh",
        Detach = "detach",
    }
}

/// Attaches, refreshes or detaches all of one VM's disks that allow it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct CacheChange {
    pub vm: VmName,
    pub action: CacheAction,
    pub reason: String,
    /// The code of `reason`.
    pub code: Code,
}
