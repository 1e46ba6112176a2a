//! One range of the DHT for one epoch: which VMs read which samples.

use std::collections::HashMap;

use std::hash::Hash;

use model::sampling::{Key, Level};
use model::sharing::Classes;

/// The most samples that one VM may report in an epoch. At 1 in 64 they stand for 1 TiB.
pub const MOST_SAMPLES_PER_VM: usize = 1 << 22;

/// `Vm` is whatever tells the VMs apart.
pub struct SharingIndex<Vm> {
    vms: HashMap<Vm, Keys>,
}

impl<Vm> Default for SharingIndex<Vm> {
    fn default() -> Self {
        Self { vms: HashMap::new() }
    }
}

/// A list that sheds its doubles whenever it fills. Unlike a hash table, it has no bad case for a guest to aim at.
#[derive(Default)]
struct Keys(Vec<Key>);

impl Keys {
    fn add(&mut self, keys: &[Key]) {
        if self.0.len() + keys.len() > self.0.capacity() {
            self.0.sort_unstable();
            self.0.dedup();
            self.0.truncate(MOST_SAMPLES_PER_VM);
            self.0.reserve_exact(self.0.len() + keys.len());
        }
        self.0.extend(keys);
    }
}

impl<Vm: Eq + Hash> SharingIndex<Vm> {
    /// With the doubles that it has not shed yet.
    pub fn samples(&self) -> usize {
        self.vms.values().map(|keys| keys.0.len()).sum()
    }

    pub fn insert(&mut self, vm: Vm, keys: &[Key]) {
        self.vms.entry(vm).or_default().add(keys);
    }

    /// The classes among `vms`, numbered by their place there, in samples at `rate`.
    pub fn classes(&self, vms: &[Vm], rate: Level) -> Classes {
        let mut reads: Vec<(u64, u32)> = Vec::new();
        for (keys, number) in
            vms.iter().zip(0..).filter_map(|(vm, number)| Some((self.vms.get(vm)?, number)))
        {
            reads.extend(
                keys.0
                    .iter()
                    .filter(|key| key.is_sampled_at(rate))
                    .map(|key| (key.content(), number)),
            );
        }
        reads.sort_unstable();
        reads.dedup();
        Classes::from_counts(
            reads
                .chunk_by(|a, b| a.0 == b.0)
                .map(|same| (same.iter().map(|&(_, vm)| vm).collect(), 1)),
        )
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use model::Fingerprint;
    use model::sharing::Overlap;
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
            let vms: Vec<usize> = (0..reads.len()).collect();
            let mut ranges: Vec<SharingIndex<usize>> = (0..nodes).map(|_| SharingIndex::default()).collect();
            for (&vm, (blocks, _)) in vms.iter().zip(&reads) {
                for &block in blocks {
                    let key = Key::new(Fingerprint::of(&block.to_le_bytes()), level(block));
                    ranges[key.range(nodes)].insert(vm, &[key]);
                }
            }
            let classes = Classes::sum(ranges.iter().map(|range| range.classes(&vms, rate)));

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
