//! The sampled content that one VM read, in bounded memory.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Key, Level};
use crate::{Blocks, Bytes};

/// At 1 in 64 they stand for 8 GiB. A VM that reads more is sampled more thinly.
const MAX_KEYS: usize = 32_768;
/// How far chance may take a small sample past three quarters of its keys when the rate is halved.
const HALVING_SLACK: usize = 16;

/// Rates nest, so any two samples can be compared at the thinner of their rates.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContentSample {
    rate: Level,
    keys: BTreeSet<Key>,
}

impl ContentSample {
    pub fn new(rate: Level) -> Self {
        Self { rate, keys: BTreeSet::new() }
    }

    /// Passes over a key that the rate does not pick.
    pub fn insert(&mut self, key: Key) {
        if key.is_sampled_at(self.rate) {
            self.keys.insert(key);
        }
        self.shrink_to(MAX_KEYS);
    }

    /// An estimate of the distinct data that was read.
    pub fn bytes(&self) -> Bytes {
        Blocks::new(self.rate.one_in().saturating_mul(self.keys.len() as u64)).bytes()
    }

    /// Does nothing if the sample is that thin already.
    pub fn thin_to(&mut self, rate: Level) {
        while self.rate < rate {
            self.halve();
        }
    }

    /// Thins the largest of the samples until they have at most `max_keys` together.
    pub fn fit<'a>(samples: impl IntoIterator<Item = &'a mut Self>, max_keys: usize) {
        let mut samples: Vec<&mut Self> = samples.into_iter().collect();
        let mut max_each = MAX_KEYS;
        while samples.iter().map(|sample| sample.keys.len()).sum::<usize>() > max_keys {
            max_each = max_each * 3 / 4;
            for sample in samples.iter_mut() {
                sample.shrink_to(max_each);
            }
        }
    }

    fn shrink_to(&mut self, max_keys: usize) {
        while self.keys.len() > max_keys {
            if self.rate < Level::THINNEST {
                self.halve();
            } else {
                self.keys.pop_last();
            }
        }
    }

    /// Halves the rate. A guest could forge the levels of its keys so that none is dropped, so the keys that are left are
    /// also cut to what chance can explain.
    fn halve(&mut self) {
        let max_left = self.keys.len() * 3 / 4 + HALVING_SLACK;
        self.rate = self.rate.thinner(1);
        self.keys.retain(|key| key.is_sampled_at(self.rate));
        while self.keys.len() > max_left {
            self.keys.pop_last();
        }
    }

    pub(crate) fn rate(&self) -> Level {
        self.rate
    }

    pub(crate) fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub(crate) fn keys_at(&self, rate: Level) -> impl Iterator<Item = Key> {
        self.keys.iter().copied().filter(move |key| key.is_sampled_at(rate))
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.thin_to(other.rate);
        for &key in &other.keys {
            self.insert(key);
        }
    }

    pub(crate) fn intersection(&self, other: &Self) -> Self {
        let rate = self.rate.max(other.rate);
        Self { rate, keys: self.keys.intersection(&other.keys).copied().collect() }
    }

    /// The share of this sample's content that the other has too. It is 0 if there is nothing to compare.
    pub(crate) fn share_in(&self, other: &Self) -> f64 {
        let comparable = self.keys_at(other.rate).count();
        let common = self.keys.intersection(&other.keys).count();
        common as f64 / comparable.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::Fingerprint;
    use crate::sampling::uniform_level;

    fn sample(blocks: Range<u32>, rate: Level) -> ContentSample {
        let mut sample = ContentSample::new(rate);
        for block in blocks {
            let fingerprint = Fingerprint::of(&block.to_le_bytes());
            sample.insert(Key::new(fingerprint, uniform_level(fingerprint, Level::EVERY_BLOCK)));
        }
        sample
    }

    #[test]
    fn a_full_sample_is_thinned_and_stays_whole() {
        let thinned = sample(0..100_000, Level::EVERY_BLOCK);
        assert_eq!(thinned, sample(0..100_000, Level::EVERY_BLOCK.thinner(2)));
    }

    #[test]
    fn samples_of_different_rates_compare_at_the_thinner() {
        let dense = sample(0..20_000, Level::EVERY_BLOCK);
        let thin = sample(10_000..20_000, Level::EVERY_BLOCK.thinner(3));
        assert_eq!(thin.share_in(&dense), 1.0);
        assert!((dense.share_in(&thin) - 0.5).abs() < 0.03);
        assert_eq!(dense.intersection(&thin), thin);
    }

    #[test]
    fn forged_levels_do_not_thin_the_other_samples_away() {
        let mut forged = ContentSample::new(Level::EVERY_BLOCK);
        for block in 0..30_000u32 {
            forged.insert(Key::new(Fingerprint::of(&block.to_le_bytes()), Level::THINNEST));
        }
        let mut honest = sample(0..20_000, Level::EVERY_BLOCK);
        ContentSample::fit([&mut forged, &mut honest], 20_000);
        assert!(forged.key_count() + honest.key_count() <= 20_000);
        assert_eq!(honest, sample(0..20_000, honest.rate()));
        assert!(honest.rate().one_in() <= 4);
    }
}
