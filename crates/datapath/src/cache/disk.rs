//! What the NBD server asks of a disk, whichever kind of source it has.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use model::{Block, Bytes};
use protocol::store::{Extent, Fault};
use rustix::time::{ClockId, clock_gettime};

use super::addresses::Addresses;
use super::sampler::Sampler;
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
    /// Bounds the bytes in flight. Each kind of source has its own, so that an outage of one does not stop the other.
    fn memory(&self) -> &Arc<Budget>;
    /// Returns whether all was at hand. It never waits for storage.
    fn try_read(&self, first: u64, out: &mut [Block]) -> bool;
    fn read(&self, first: u64, out: &mut [Block], wanted: Wanted) -> Result<(), Fault>;
    fn change(&self, change: Change, wanted: Wanted) -> Result<(), Fault>;
    fn flush(&self, wanted: Wanted) -> Result<(), Fault>;
    fn extents(&self, offset: u64, length: u32, wanted: Wanted) -> Result<Vec<Extent>, Fault>;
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
    pub(super) sampler: Option<Arc<Sampler>>,
}

impl Export {
    pub(crate) fn try_read(&self, first: u64, out: &mut [Block]) -> bool {
        self.disk.try_read(first, out).then(|| self.account(out)).is_some()
    }

    pub(crate) fn read(&self, first: u64, out: &mut [Block], wanted: Wanted) -> Result<(), Fault> {
        self.disk.read(first, out, wanted).map(|()| self.account(out))
    }

    fn account(&self, blocks: &[Block]) {
        self.shared.read_bytes.fetch_add(size_of_val(blocks) as u64, Ordering::Relaxed);
        self.sampler.iter().for_each(|sampler| sampler.observe(blocks));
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
