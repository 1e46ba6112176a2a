//! What the NBD server needs of the disks that it serves.

use std::sync::Arc;
use std::time::Instant;

use model::Block;
use protocol::store::{Extent, Fault};

use crate::budget::{Budget, Permit};

/// Says whether a request's result is still needed. It is polled while storage does not answer, to give up the wait.
pub(crate) type StillWanted<'a> = &'a dyn Fn() -> bool;

/// Why an export cannot be opened. The server only passes it on to the client.
pub(crate) type ExportError = Box<dyn std::error::Error + Send + Sync>;

/// The exports of one socket.
pub(crate) trait ExportList {
    fn names(&self) -> Vec<String>;
    fn open(&self, name: &str) -> Result<Box<dyn NbdExport>, ExportError>;
}

/// A disk as one client has it open. `first` is a block number, and offsets are in bytes.
pub(crate) trait NbdExport: Send + Sync {
    fn size(&self) -> u64;
    fn is_read_only(&self) -> bool;
    /// Bounds the bytes in flight. Each connection takes a part of it.
    fn memory(&self) -> &Arc<Budget>;
    /// Set for a VM with a share of the disk's time. It is used in place of [`Self::memory`].
    fn vm_budget(&self) -> Option<VmBudget>;
    /// Returns whether every block was a cache hit. It never waits for storage.
    fn try_read(&self, first: u64, out: &mut [Block]) -> bool;
    /// `since` is when the request arrived, for measuring its latency.
    fn read(
        &self,
        first: u64,
        out: &mut [Block],
        since: Instant,
        wanted: StillWanted,
    ) -> Result<(), Fault>;
    fn change(&self, change: Change, wanted: StillWanted) -> Result<(), Fault>;
    fn flush(&self, wanted: StillWanted) -> Result<(), Fault>;
    fn extents(&self, offset: u64, length: u32, wanted: StillWanted) -> Result<Vec<Extent>, Fault>;
}

/// A write, a write of zeroes or a trim.
pub(crate) enum Change {
    Bytes { offset: u64, data: Vec<u8> },
    Zeroes { offset: u64, length: u64, deallocate: bool },
}

impl Change {
    pub(crate) fn bytes(&self) -> std::ops::Range<u64> {
        match *self {
            Self::Bytes { offset, ref data } => offset..offset + data.len() as u64,
            Self::Zeroes { offset, length, .. } => offset..offset + length,
        }
    }
}

/// One VM's own part of the memory for requests in flight.
#[derive(Clone)]
pub(crate) struct VmBudget {
    pub(crate) budget: Arc<Budget>,
    /// Each request counts as at least this many bytes, which also bounds the number of requests.
    pub(crate) min_per_request: usize,
}

impl VmBudget {
    pub(super) fn take(&self, bytes: usize) -> Permit {
        self.budget.take(bytes.max(self.min_per_request))
    }
}
