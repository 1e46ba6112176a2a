//! Writes that the store has taken but not yet made durable.
//!
//! If the storage server loses power, the guest is not told, and its next flush must still mean what it says. So the
//! cache keeps these writes and replays them, as an NFS client does.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::nbd::export::Change;

/// The bytes kept for all disks together.
static KEPT_BYTES: AtomicUsize = AtomicUsize::new(0);

/// A write with its sequence number.
struct KeptWrite(u64, Arc<Change>);

impl KeptWrite {
    fn weight(&self) -> usize {
        128 + if let Change::Bytes { data, .. } = &*self.1 { data.len() } else { 0 }
    }
}

impl Drop for KeptWrite {
    fn drop(&mut self) {
        KEPT_BYTES.fetch_sub(self.weight(), Ordering::Relaxed);
    }
}

#[derive(Default)]
pub(super) struct Unflushed {
    /// In the order in which they were acknowledged.
    writes: VecDeque<KeptWrite>,
    bytes: usize,
    /// The sequence number of the next write.
    next: u64,
    /// The highest mark that a flush has covered.
    flushed: u64,
    /// The run of the store that is known to have them all.
    run: Option<u64>,
    /// Grows whenever the store may have lost writes.
    generation: u64,
}

impl Unflushed {
    pub(super) fn bytes_of_all_disks() -> usize {
        KEPT_BYTES.load(Ordering::Relaxed)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes the next flush reach the store, which may have writes from an earlier client, or from before the cache
    /// restarted.
    pub(super) fn expect_earlier_writes(&mut self) {
        self.next += 1;
    }

    pub(super) fn is_flushed(&self, mark: u64) -> bool {
        self.flushed >= mark
    }

    /// Drops the writes before the mark, which can then not be replayed. Returns whether there were any.
    pub(super) fn abandon(&mut self, mark: u64) -> bool {
        let before = self.writes.len();
        while let Some(kept) = self.writes.pop_front_if(|KeptWrite(number, _)| *number < mark) {
            self.bytes -= kept.weight();
        }
        self.writes.len() < before
    }

    /// Keeps a write that the store has acknowledged. Returns false if the generation has changed since its lease was
    /// granted: the store may have lost it already, and it must be sent again.
    pub(super) fn keep(&mut self, generation: u64, change: &Arc<Change>) -> bool {
        if generation == self.generation {
            let kept = KeptWrite(self.next, change.clone());
            KEPT_BYTES.fetch_add(kept.weight(), Ordering::Relaxed);
            self.bytes += kept.weight();
            self.writes.push_back(kept);
            self.next += 1;
        }
        generation == self.generation
    }

    /// A flush that is sent after this call covers the writes before the mark.
    pub(super) fn mark(&self) -> u64 {
        self.next
    }

    pub(super) fn flushed(&mut self, mark: u64) {
        self.abandon(mark);
        self.flushed = self.flushed.max(mark);
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation
    }

    /// Whether a flush would prove nothing, as the store may have dropped some of them.
    pub(super) fn is_in_doubt(&self) -> bool {
        !self.is_settled() && !self.is_empty()
    }

    pub(super) fn is_settled(&self) -> bool {
        self.run.is_some()
    }

    pub(super) fn doubt(&mut self) {
        self.run = None;
        self.generation += 1;
    }

    /// The writes that must be replayed to this run of the store before anything else.
    pub(super) fn begin_replay(&mut self, run: u64) -> Vec<Arc<Change>> {
        if self.run == Some(run) {
            return Vec::new();
        }
        self.doubt();
        self.writes.iter().map(|KeptWrite(_, change)| change.clone()).collect()
    }

    /// Notes that this run of the store has them all, and returns the generation.
    pub(super) fn settled_with(&mut self, run: u64) -> u64 {
        self.run = Some(run);
        self.generation
    }
}
