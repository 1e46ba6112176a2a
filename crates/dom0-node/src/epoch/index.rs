//! One range of the DHT for one epoch: which VMs read which samples.

use foldhash::HashSet;
use model::sampling::{Key, Level};
use model::sharing::{ClassCounter, RangeClasses};

/// So many reads take 3 GiB. Only a node that lies could send so many, and the rest are dropped.
const MAX_READS: usize = 150_000_000;
const SHARDS: usize = 64;

/// Packed, as padding would add a third to the node's largest structure.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(Rust, packed(4))]
struct Read {
    key: Key,
    vm: u32,
}

/// The shards get uneven shares of the keys, so that they do not all double their memory at the same moment.
pub struct SharingIndex {
    shards: [HashSet<Read>; SHARDS],
    reads: usize,
}

impl Default for SharingIndex {
    fn default() -> Self {
        Self { shards: std::array::from_fn(|_| HashSet::default()), reads: 0 }
    }
}

impl SharingIndex {
    pub fn insert(&mut self, vm: u32, key: Key) {
        // The highest bits chose the range and the lowest give the level, so the shard comes from those in between.
        let shard = ((key.content() >> 8) as usize % SHARDS.pow(2)).isqrt();
        if self.reads < MAX_READS {
            self.reads += usize::from(self.shards[shard].insert(Read { key, vm }));
        }
    }

    /// How many pairs of a VM and a sample it holds.
    pub fn reads(&self) -> usize {
        self.reads
    }

    /// The classes, counted in samples at `rate`. `renumber` gives each VM its number in the classes, or leaves it out.
    pub fn classes(self, rate: Level, renumber: impl Fn(u32) -> Option<u32>) -> RangeClasses {
        let mut counter = ClassCounter::default();
        let mut readers = Vec::new();
        for shard in self.shards {
            let sampled = shard.into_iter().filter(|read| { read.key }.is_sampled_at(rate));
            let mut reads: Vec<(u64, u32)> = sampled
                .filter_map(|Read { key, vm }| Some((key.content(), renumber(vm)?)))
                .collect();
            reads.sort_unstable_by_key(|&(content, _)| content);
            for same in reads.chunk_by(|a, b| a.0 == b.0) {
                readers.clear();
                readers.extend(same.iter().map(|&(_, vm)| vm));
                readers.sort_unstable();
                readers.dedup();
                counter.add(&readers, 1);
            }
        }
        counter.into()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use model::Fingerprint;
    use model::sharing::{Classes, Overlap};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn level(block: u16) -> Level {
        Level::EVERY_BLOCK.thinner(block.trailing_zeros())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn classes_give_the_same_alpha_beta_and_mu_as_plain_sets(
            // Each VM's reads, with repeats, and which of two groups it is in, if any.
            reads in vec((vec(0..400u16, 0..500), 0..3), 1..10),
            nodes in prop_oneof![1..8usize, 8..2000usize],
            rate in 0..3u32,
        ) {
            let rate = Level::EVERY_BLOCK.thinner(rate);
            let mut ranges: Vec<SharingIndex> = (0..nodes).map(|_| SharingIndex::default()).collect();
            for (vm, (blocks, _)) in (0..).zip(&reads) {
                for &block in blocks {
                    let key = Key::new(Fingerprint::of(&block.to_le_bytes()), level(block));
                    ranges[key.range(nodes)].insert(vm, key);
                }
            }
            let classes = Classes::sum(ranges.into_iter().map(|range| range.classes(rate, Some).into()));

            let group = |side| (0..reads.len() as u32).filter(|&vm| reads[vm as usize].1 == side).collect::<Vec<_>>();
            let set = |group: &[u32]| -> BTreeSet<u16> {
                group.iter().flat_map(|&vm| reads[vm as usize].0.clone()).filter(|&block| level(block) >= rate).collect()
            };
            let (first, second) = (group(0), group(1));
            let (a, b) = (set(&first), set(&second));
            prop_assert_eq!(classes.overlap(&first, &second), Overlap { common: (&a & &b).len() as u64, total: (&a | &b).len() as u64 });
            let apart: usize = first.iter().map(|&vm| set(&[vm]).len()).sum();
            prop_assert_eq!(classes.saved_together(&first), (apart - a.len()) as u64);
        }
    }
}
