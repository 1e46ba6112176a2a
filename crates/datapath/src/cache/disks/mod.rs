//! The kinds of disk: the base of an attached disk, a read-only image of an `--images` folder, and an image of a store.

pub(crate) mod base;
mod deadline;
pub(crate) mod read_only;
pub(crate) mod store;

use std::sync::Arc;

use model::Block;
use protocol::store::{Digest, Extent, Fault, Owner};

use crate::budget::Budget;
use crate::nbd::export::{Change, StillWanted};

/// `owner` is the VM that a request is charged to, and `first` is a block number.
pub(crate) trait Disk: Send + Sync {
    /// Bounds the bytes in flight. Each connection takes a part of it.
    fn memory(&self) -> &Arc<Budget>;
    /// Returns whether every block was a cache hit. It never waits for storage.
    fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool;
    fn read(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        wanted: StillWanted,
    ) -> Result<(), Fault>;
    fn change(&self, owner: Owner, change: Change, wanted: StillWanted) -> Result<(), Fault>;
    fn flush(&self, wanted: StillWanted) -> Result<(), Fault>;
    fn extents(&self, offset: u64, length: u32, wanted: StillWanted) -> Result<Vec<Extent>, Fault>;
    /// The [stamp](read_only::backing::BackingImage::stamp) of the image behind it, if that is known.
    fn stamp(&self, wanted: StillWanted) -> Result<Option<Digest>, Fault>;
}
