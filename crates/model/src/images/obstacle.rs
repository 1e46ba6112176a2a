//! Why a disk cannot move to another datastore.

use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use crate::UnknownVariant;

/// Why a disk cannot move to another datastore.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, IntoStaticStr,
)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum DiskObstacle {
    /// It has `<readonly/>`.
    ReadOnly,
    /// It has `<shareable/>`.
    Shareable,
    /// It has `<transient/>`.
    Transient,
    /// It has a block copy running.
    BeingCopied,
    /// It is a LUN that is passed through, or has SCSI reservations.
    PassthroughLun,
    /// It is encrypted, or its server asks for credentials.
    NeedsSecret,
    /// It has `<slices>` or a `<dataStore>`.
    SliceOrDataFile,
    /// It is neither raw nor qcow2.
    UnsupportedFormat,
    /// Its hypervisor is Xen, which has no live block copy.
    NoBlockCopy,
    /// It is neither a file, nor an NBD export, nor an image of a kindred-store.
    UnsupportedStorage,
    /// Its VM is stopped, and a block copy needs a running QEMU.
    VmStopped,
    /// Its VM has snapshots, which name its image.
    VmHasSnapshots,
    /// Its saved definition names another image for the next start.
    PendingImageChange,
    /// It is being attached, refreshed or detached.
    CacheChangeUnderWay,
    /// Another VM names its image too. The manager adds this, since that VM may be on another host.
    SharedImage,
    /// An obstacle of a later release. It holds the disk like any other.
    #[serde(untagged)]
    Unknown(UnknownVariant),
}
