//! What a host's cache and the store say to each other. A message may be followed by a payload of block data.
//!
//! Fields and variants are encoded by position, so never reorder them. A new variant goes at the end, and is sent only
//! to a peer whose greeting names its feature.

pub mod claims;

use std::time::Duration;

use model::images::Space;
use model::{Bytes, CacheLevels, TenantName, VmId};
use serde::{Deserialize, Serialize};

use self::claims::{Claim, ClaimId, FileId, ImageRefusal, Intent};
use crate::codec::Message;

/// How long a lease lasts. A store that starts waits this long before any write, so a release may never lower it.
pub const LEASE_TERM: Duration = Duration::from_secs(1);
/// Each side says something at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(2);
/// The most blocks that one call reads or writes: Linux's usual largest request, and one more if it is not aligned.
pub const MAX_BLOCKS: usize = 321;
/// The most bytes that one call turns to zeroes.
pub const MAX_ZEROED: u64 = 64 << 20;
/// The most VMs in one message.
pub const MAX_OWNERS: usize = 2048;
/// The most notices in one message.
pub const MAX_NOTICES: usize = 4096;

/// The BLAKE3 hash of a block. Unlike a fingerprint, it is trusted to pick the bytes to serve.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub const UNKNOWN: Self = Self([0; 32]);
}

/// The handle of one open image at one cache, which holds its lease. The cache draws it at random, and keeps it across
/// connections.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Holder(pub u64);

/// The VM that a request is charged to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Owner(pub u64);

impl Owner {
    pub const NOBODY: Self = Self(0);

    pub fn of(vm: VmId) -> Self {
        let (high, low) = vm.0.as_u64_pair();
        Self(high.rotate_left(32) ^ low)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct StoreQuota {
    pub owner: Owner,
    pub cache: Bytes,
    /// 0 for no share.
    pub disk_percent: f64,
    pub levels: CacheLevels,
}

/// What one VM had of the store's disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskUsage {
    pub read: Bytes,
    /// How long it had a request waiting or in flight.
    pub wanted: Duration,
    /// Its part of the disk's time meanwhile.
    pub held: Duration,
}

/// Tells the store that the cache has gained or lost the content with this tag. It is a hint: a wrong one costs time,
/// never data.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Notice {
    Gained(u64),
    Lost(u64),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ToStore {
    /// The first message: how many blocks the cache can hold. The payload is its [greeting](crate::greeting).
    Hello {
        capacity: u64,
    },
    /// Also the heartbeat.
    Notices(Vec<Notice>),
    Call {
        id: u64,
        holder: Holder,
        owner: Owner,
        notices: Vec<Notice>,
        call: Call,
    },
    Release {
        holder: Holder,
        lease: u64,
    },
    Close(Holder),
    /// The quotas of this cache's VMs. They replace all that it has sent before.
    Quotas(Vec<StoreQuota>),
    /// The payload has blocks that the cache has evicted.
    Demote {
        holder: Holder,
        owner: Owner,
    },
    /// In place of `Hello`: this connection is a channel of that [session](ToCache::Session). It carries one write or
    /// flush at a time, so that no other disk's data is in its way.
    Join {
        session: u64,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Call {
    /// Opens the image if need be, and renews the lease `held` or grants a new one.
    Lease {
        image: String,
        tenant: Option<TenantName>,
        held: Option<u64>,
    },
    /// The digests of these blocks, and the data of those that the cache lacks; or of all, if `forced`.
    /// `ahead` asks for the digests of so many blocks before and after them, too.
    Read {
        first: u64,
        blocks: u32,
        ahead: [u16; 2],
        forced: bool,
    },
    /// Writes those of the blocks whose content the store has.
    WriteKnown {
        lease: u64,
        first: u64,
        digests: Vec<Digest>,
    },
    /// The payload holds these offsets and lengths, one after another.
    Write {
        lease: u64,
        extents: Vec<(u64, u32)>,
    },
    Zero {
        lease: u64,
        offset: u64,
        length: u64,
        deallocate: bool,
    },
    Flush,
    Extents {
        offset: u64,
        length: u32,
    },
    /// The next few images, by name.
    List {
        after: Option<String>,
    },
    Space,
    /// Creates a sparse image. The name must be free.
    Create {
        image: String,
        size: u64,
    },
    /// Refused while any cache has it open.
    Remove {
        image: String,
    },
    /// What each of these VMs has had of the disk since this was last asked.
    Usage(Vec<Owner>),
    /// Before the first lease on a connection. With `file`, it opens that file or none, whatever its name is now.
    Open {
        image: String,
        tenant: Option<TenantName>,
        file: Option<FileId>,
    },
    /// With `takes_over`, it fences the earlier claims of the same VM.
    Claim {
        claim: Claim,
        intent: Intent,
        takes_over: bool,
    },
    Unclaim(ClaimId),
    /// A hash of the file's inode, size and times.
    Stamp,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ToCache {
    /// The first message. `store` stays the same for one folder of images, and `run` changes with every start.
    /// The payload is its [greeting](crate::greeting).
    Hello {
        store: u64,
        run: u64,
    },
    Heartbeat,
    Answer {
        id: u64,
        answer: Result<Answer, Fault>,
    },
    /// Another holder wants to write, or the file has changed.
    Revoke {
        holder: Holder,
        lease: u64,
    },
    /// Follows `Hello` if both ends know of claims.
    Session(u64),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Granted(Grant),
    /// The payload has the blocks whose indices in `digests` are `carried`.
    Blocks {
        digests: Vec<Digest>,
        carried: Vec<u32>,
    },
    /// The indices of the blocks that were not written, because the store lacks their content.
    Missing(Vec<u32>),
    Extents(Vec<Extent>),
    Names(Vec<String>),
    Space(Space),
    Usage {
        cache_size: Bytes,
        disks: Vec<DiskUsage>,
    },
    Opened(FileId),
    Stamp(Digest),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// Grows with every new lease of one run.
    pub lease: u64,
    pub size: u64,
    /// The bytes that the file takes on disk.
    pub allocated: u64,
    /// Whether a client that opens it now may write.
    pub writable: bool,
    /// Its inode number.
    pub file: u64,
    pub durability: Durability,
}

/// What has become of the writes that a holder has not flushed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Durability {
    Durable,
    /// They are the image's latest. If the store has restarted, or a flush has failed, they must be replayed.
    Pending,
    /// They may be lost, and must not be replayed.
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub length: u32,
    pub is_hole: bool,
}

/// Why a request failed. Callers decide by the variant; the text of `Io` is only ever shown.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Fault {
    #[error("the lease has passed to another holder")]
    StaleLease,
    #[error("there is no such image")]
    NoSuchImage,
    #[error("the image is read-only")]
    ReadOnly,
    #[error("the request is out of range")]
    OutOfRange,
    #[error("the storage is full")]
    NoSpace,
    #[error("{0}")]
    Io(String),
    #[error("{0}")]
    Refused(ImageRefusal),
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::NoSpace,
            _ => Self::Io(error.to_string()),
        }
    }
}

impl Message for ToStore {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = 128 << 10;
}

impl Message for ToCache {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = 128 << 10;
}
