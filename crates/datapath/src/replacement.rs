//! Which blocks the caches keep. The simulator's caches are set up from here too.

use quick_cache::{Options, OptionsBuilder, OptionsError};

/// A new block enters a small queue, and reaches the main one only when it is read again, so a scan evicts little.
pub fn options(blocks: usize) -> Result<Options, OptionsError> {
    // Remembering as many evicted keys as there are blocks lets any loop that fits displace an older one.
    OptionsBuilder::new()
        .estimated_items_capacity(blocks)
        .weight_capacity(blocks as u64)
        .hot_allocation(0.9)
        .ghost_allocation(1.0)
        .build()
}
