//! The steps that put a VM's disks behind its host's cache, and take them out again.

use serde::{Deserialize, Serialize};

use crate::{CacheAction, Code, VmName};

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
