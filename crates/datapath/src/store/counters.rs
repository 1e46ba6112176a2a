//! What the store counts for its metrics.

use std::sync::atomic::AtomicU64;

/// How often any image was synced.
pub(super) static SYNCS: AtomicU64 = AtomicU64::new(0);

#[derive(Default)]
pub(super) struct Counters {
    pub(super) connections: AtomicU64,
    pub(super) blocks_from_disk: AtomicU64,
    pub(super) blocks_sent: AtomicU64,
    pub(super) failed_calls: AtomicU64,
}
