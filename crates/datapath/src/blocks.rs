//! Arithmetic on block numbers.

use std::ops::Range;

/// QEMU rounds the size of a disk up to whole sectors.
pub(crate) const SECTOR: u64 = 512;
/// The size of a block, for use with offsets.
pub(crate) const BLOCK: u64 = model::BLOCK_SIZE as u64;

/// Joins consecutive indices into ranges: `[1, 2, 5]` gives `1..3` and `5..6`.
pub(crate) fn runs(indices: &[usize]) -> impl Iterator<Item = Range<usize>> {
    indices.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len())
}

pub(crate) fn overlap(first: &Range<u64>, second: &Range<u64>) -> bool {
    first.start < second.end && second.start < first.end
}
