//! One range of the DHT for one epoch: which VMs read which samples.

use model::sampling::{Key, Level};
use model::sharing::{ClassCounter, RangeClasses};

/// They take 3 GiB. Only a node that lies could send so many, and the rest are dropped.
const MOST_READS: usize = 1 << 28;
const LEAST_ROOM: usize = 1024;

/// Packed, as padding would add a third to the node's largest structure.
#[derive(Clone, Copy, PartialEq)]
#[repr(Rust, packed(4))]
struct Read {
    key: Key,
    vm: u32,
}

/// One list, which sheds its doubles whenever it fills. Unlike a hash table, it has no bad case for a guest to aim at.
#[derive(Default)]
pub struct SharingIndex {
    reads: Vec<Read>,
}

impl SharingIndex {
    pub(crate) fn with_room(reads: usize) -> Self {
        Self { reads: Vec::with_capacity(reads) }
    }

    pub fn insert(&mut self, vm: u32, key: Key) {
        if self.reads.len() == self.reads.capacity() {
            let distinct = self.settle();
            self.reads.reserve_exact(distinct.max(LEAST_ROOM));
        }
        self.reads.push(Read { key, vm });
    }

    /// Returns how many pairs of a VM and a sample it holds.
    pub fn settle(&mut self) -> usize {
        // As one number, which sorts without branches.
        let rank = |read: &Read| u128::from({ read.key }.content()) << 32 | u128::from(read.vm);
        self.reads.sort_unstable_by_key(rank);
        self.reads.dedup();
        self.reads.truncate(MOST_READS);
        self.reads.len()
    }

    pub(crate) fn len(&self) -> usize {
        self.reads.len()
    }

    /// In samples at `rate`. `renumber` gives each VM its number in the classes, or leaves it out.
    pub fn classes(&mut self, rate: Level, renumber: impl Fn(u32) -> Option<u32>) -> RangeClasses {
        self.settle();
        let (mut counter, mut readers) = (ClassCounter::default(), Vec::new());
        for same in self.reads.chunk_by(|a, b| { a.key }.content() == { b.key }.content()) {
            let sampled = same.iter().filter(|read| { read.key }.is_sampled_at(rate));
            readers.clear();
            readers.extend(sampled.filter_map(|read| renumber(read.vm)));
            readers.sort_unstable();
            readers.dedup();
            counter.add(&readers, 1);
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
            let classes = Classes::sum(ranges.iter_mut().map(|range| range.classes(rate, Some).into()));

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
