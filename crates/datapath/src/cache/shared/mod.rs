//! What all disks of a host share: the blocks by content, and the maps from addresses to content.

pub(crate) mod addresses;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use model::Bytes;

use self::addresses::Addresses;
use crate::content::ContentCache;

pub(crate) struct SharedCache {
    pub(crate) size: Bytes,
    pub(crate) content: ContentCache,
    pub(crate) addresses: Addresses,
    pub(crate) read_bytes: AtomicU64,
    pub(crate) fetched_bytes: AtomicU64,
}

impl SharedCache {
    pub(crate) fn new(size: Bytes, content: ContentCache) -> Arc<Self> {
        Arc::new(Self {
            size,
            content,
            addresses: Addresses::new(size),
            read_bytes: 0.into(),
            fetched_bytes: 0.into(),
        })
    }

    /// How much memory each consumer other than the blocks may take, such as the requests in flight or the unflushed
    /// writes: 2 MiB and 1% of the cache's size.
    pub(crate) fn allowance(size: Bytes) -> usize {
        (Bytes::mib(2) + size.scaled(0.01)).get() as usize
    }
}
