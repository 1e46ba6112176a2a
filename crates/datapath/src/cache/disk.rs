//! What the NBD server asks of a disk, whichever kind of source it has.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use model::{BLOCK_SIZE, Block, Bytes, Direction};
use protocol::claims::FileId;
use protocol::store::{Digest, Extent, Fault, Owner};
use rustix::time::{ClockId, clock_gettime};

use super::addresses::Addresses;
use super::claims::LocalClaim;
use super::open_files::OpenFile;
use super::reader::{Lane, Reader};
use crate::content::ContentCache;
use crate::workers::Budget;

/// Says whether it is still worth waiting for storage that does not answer.
pub(crate) type Wanted<'a> = &'a dyn Fn() -> bool;

pub(crate) enum Change {
    Bytes { offset: u64, data: Vec<u8> },
    Zeroes { offset: u64, length: u64, deallocate: bool },
}

impl Change {
    pub(super) fn bytes(&self) -> std::ops::Range<u64> {
        match *self {
            Self::Bytes { offset, ref data } => offset..offset + data.len() as u64,
            Self::Zeroes { offset, length, .. } => offset..offset + length,
        }
    }
}

pub(crate) trait Disk: Send + Sync {
    /// The pool for bytes in flight, of which each connection takes a part.
    fn memory(&self) -> &Arc<Budget>;
    /// Returns whether all was at hand. It never waits for storage.
    fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool;
    fn read(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        wanted: Wanted,
    ) -> Result<(), Fault>;
    fn change(&self, owner: Owner, change: Change, wanted: Wanted) -> Result<(), Fault>;
    fn flush(&self, wanted: Wanted) -> Result<(), Fault>;
    fn extents(&self, offset: u64, length: u32, wanted: Wanted) -> Result<Vec<Extent>, Fault>;
    /// The [stamp](super::origin::Origin::stamp) of what it reads from, if that is known.
    fn stamp(&self, wanted: Wanted) -> Result<Option<Digest>, Fault>;
}

/// What all disks of a host have in common.
pub(super) struct Shared {
    pub(super) size: Bytes,
    pub(super) content: ContentCache,
    pub(super) addresses: Addresses,
    pub(super) read_bytes: AtomicU64,
    pub(super) fetched_bytes: AtomicU64,
}

impl Shared {
    pub(super) fn new(size: Bytes, content: ContentCache) -> Arc<Self> {
        Arc::new(Self {
            size,
            content,
            addresses: Addresses::new(size),
            read_bytes: 0.into(),
            fetched_bytes: 0.into(),
        })
    }

    /// For one of the things that take memory beside the blocks: a little, and a hundredth of the cache's size.
    pub(super) fn allowance(size: Bytes) -> usize {
        (Bytes::mib(2) + size.scaled(0.01)).get() as usize
    }
}

/// A disk as one client has it open.
pub(crate) struct Export {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) size: u64,
    pub(crate) read_only: bool,
    pub(super) shared: Arc<Shared>,
    /// `None` on the administrator's socket.
    pub(super) reader: Option<Arc<Reader>>,
    pub(super) file: FileId,
    /// If the disk is in a store.
    pub(super) claim: Option<Arc<LocalClaim>>,
    /// Kept for as long as a QEMU has the disk open.
    pub(super) open_file: Option<OpenFile>,
}

impl Export {
    /// Read-only, and for no VM.
    pub(super) fn new(disk: Arc<dyn Disk>, size: u64, file: FileId, shared: Arc<Shared>) -> Self {
        Self {
            disk,
            size,
            read_only: true,
            shared,
            reader: None,
            file,
            claim: None,
            open_file: None,
        }
    }

    fn owner(&self) -> Owner {
        self.reader.as_ref().map_or(Owner::NOBODY, |reader| reader.owner)
    }

    /// That of a VM with a share of the disk. It takes the place of the disk's own [`Disk::memory`].
    pub(crate) fn lane(&self) -> Option<Lane> {
        self.reader.as_ref()?.lane()
    }

    pub(crate) fn try_read(&self, first: u64, out: &mut [Block]) -> bool {
        self.disk
            .try_read(self.owner(), first, out)
            .then(|| self.account(out, Duration::ZERO))
            .is_some()
    }

    /// For a request that came `since` then.
    pub(crate) fn read(
        &self,
        first: u64,
        out: &mut [Block],
        since: Instant,
        wanted: Wanted,
    ) -> Result<(), Fault> {
        self.disk
            .read(self.owner(), first, out, wanted)
            .map(|()| self.account(out, since.elapsed()))
    }

    pub(crate) fn change(&self, change: Change, wanted: Wanted) -> Result<(), Fault> {
        if let (Some(reader), Change::Bytes { offset, data }) = (&self.reader, &change) {
            let ragged = (offset.next_multiple_of(BLOCK_SIZE as u64) - offset) as usize;
            reader.observe(data.get(ragged..).unwrap_or_default().as_chunks().0, Direction::Write);
        }
        self.disk.change(self.owner(), change, wanted)
    }

    fn account(&self, blocks: &[Block], latency: Duration) {
        self.shared.read_bytes.fetch_add(size_of_val(blocks) as u64, Ordering::Relaxed);
        if let Some(reader) = &self.reader {
            reader.observe(blocks, Direction::Read);
            reader.count_read(size_of_val(blocks), latency);
        }
    }
}

/// A moment that threads can move. Its clock also runs while the host is suspended, as the store's does meanwhile.
#[derive(Default)]
pub(super) struct Deadline(AtomicU64);

impl Deadline {
    pub(super) fn now() -> Duration {
        Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or(Duration::MAX)
    }

    pub(super) fn set(&self, moment: Duration) {
        self.0.store(moment.as_nanos() as u64, Ordering::Release);
    }

    pub(super) fn time_left(&self) -> Duration {
        Duration::from_nanos(self.0.load(Ordering::Acquire)).saturating_sub(Self::now())
    }
}
