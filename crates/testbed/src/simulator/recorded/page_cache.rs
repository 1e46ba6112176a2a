//! What a running guest still has in memory from earlier storms.

use std::num::NonZeroUsize;

use lru::LruCache;
use model::Bytes;
use model::sampling::Level;

/// The rest of a guest's memory goes to its kernel and programs.
const SHARE_OF_MEMORY: f64 = 0.75;

pub(super) struct GuestPageCache {
    /// The run in which each block was last used.
    blocks: LruCache<u32, u32, foldhash::fast::FixedState>,
    run: u32,
}

impl GuestPageCache {
    pub(super) fn new(guest_memory: Bytes, rate: Level) -> Self {
        let blocks = guest_memory.scaled(SHARE_OF_MEMORY).blocks().get() / rate.one_in();
        let capacity = NonZeroUsize::new(blocks as usize).unwrap_or(NonZeroUsize::MIN);
        Self { blocks: LruCache::with_hasher(capacity, Default::default()), run: 0 }
    }

    pub(super) fn begin_run(&mut self) {
        self.run += 1;
    }

    pub(super) fn clear(&mut self) {
        self.blocks.clear();
    }

    /// Returns whether an earlier run left the block here. A recording holds only what missed the real guest's page
    /// cache, so a block that it reads twice goes to the disk the second time too.
    pub(super) fn touch(&mut self, block: u32) -> bool {
        self.blocks.put(block, self.run).is_some_and(|last_run| last_run < self.run)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hits(cache: &mut GuestPageCache, blocks: impl Iterator<Item = u32>) -> usize {
        cache.begin_run();
        blocks.filter(|&block| cache.touch(block)).count()
    }

    #[test]
    fn a_first_run_is_as_recorded_and_a_later_one_reads_only_what_did_not_fit() {
        // It holds 192 blocks.
        let mut cache = GuestPageCache::new(Bytes::mib(1), Level::EVERY_BLOCK);
        assert_eq!(hits(&mut cache, (0..100).chain(0..100)), 0);
        assert_eq!(hits(&mut cache, 0..100), 100);
        cache.clear();
        assert_eq!(hits(&mut cache, 0..200), 0);
        assert_eq!(hits(&mut cache, 0..200), 0);
    }
}
