//! Who uses an image of the store. Claims do for VMs on all hosts what QEMU's locks do on a plain file.
//!
//! These types travel between cache and store, and are saved by the store. Both encode them by position, so never
//! reorder their fields or variants.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Owner;

/// How long a VM's claim outlasts its cache's connection. That ends after ten seconds of silence.
pub const CLAIM_GRACE: Duration = Duration::from_secs(20);
/// The longest label of a claim, in bytes.
pub const MAX_LABEL: usize = 160;

/// Tells a file from any other that has had, or later takes, its name or its inode number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileId {
    pub inode: u64,
    /// The inode's generation. `None` where the file system or an earlier store does not give one.
    pub generation: Option<u64>,
    /// Which of a store's file systems has it, since the files of cloned file systems agree in all else. `None` where
    /// no store says.
    pub mount: Option<u64>,
}

impl FileId {
    pub fn from_inode(inode: u64) -> Self {
        Self { inode, generation: None, mount: None }
    }

    pub fn matches(self, other: Self) -> bool {
        let agree = |both: Option<(u64, u64)>| both.is_none_or(|(ours, theirs)| ours == theirs);
        self.inode == other.inode
            && agree(self.generation.zip(other.generation))
            && agree(self.mount.zip(other.mount))
    }
}

/// It stays the same for as long as one QEMU process lives, also when its cache restarts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ClaimId(pub u64);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub id: ClaimId,
    /// [`Owner::NOBODY`] for a tool on the administrator's socket.
    pub vm: Owner,
    /// One boot of one host.
    pub host: u64,
    pub writes: bool,
    /// Whether others may write meanwhile.
    pub is_shared: bool,
    pub arrival: Arrival,
    /// How messages name it.
    pub label: String,
}

/// How a VM came to its host.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Arrival {
    Start,
    /// It opens the image beside its source, and takes it over with its first write.
    Migration,
    /// Under Xen, or behind a cache of release 0.1.0. Only other VMs are kept out.
    Unknown,
}

/// What a cache wants done with a claim that it sends.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Intent {
    /// Only asks whether the claim would be granted.
    Probe,
    Acquire,
    /// It was granted before, on an earlier connection or under an earlier lease.
    Resume,
    /// Only asks whether the source of its migration has let go of the image.
    ProbeSource,
}

/// Why the store keeps a client from an image.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ImageRefusal {
    /// `free_in` is set while the holder's cache is not connected.
    Held { by: String, free_in: Option<Duration> },
    /// The image has passed to another, and this process never gets it back.
    Fenced { by: String },
    /// Another program holds QEMU's lock on the file.
    Locked,
    /// A write to a file of this format may need a larger file.
    GrowingFormat(String),
    /// The answer to a flush: a crash may have lost writes that can no longer be replayed.
    WritesLost,
}

impl std::error::Error for ImageRefusal {}
