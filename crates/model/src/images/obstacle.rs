//! Why a disk cannot move to another datastore.

use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use crate::UnknownVariant;

#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, IntoStaticStr,
)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum DiskObstacle {
    ReadOnly,
    /// It has `<shareable/>`.
    Shareable,
    Transient,
    BeingCopied,
    PassthroughLun,
    /// It is encrypted, or its server asks for credentials.
    NeedsSecret,
    /// It has `<slices>` or a `<dataStore>`.
    SliceOrDataFile,
    UnsupportedFormat,
    /// Its hypervisor is Xen.
    NoBlockCopy,
    UnsupportedStorage,
    VmStopped,
    VmHasSnapshots,
    /// Its saved definition names another image for the next start.
    PendingImageChange,
    /// Another VM names its image too. The manager adds this, since that VM may be on another host.
    SharedImage,
    /// An obstacle of a later release. It holds the disk like any other.
    #[serde(untagged)]
    Unknown(UnknownVariant),
}
