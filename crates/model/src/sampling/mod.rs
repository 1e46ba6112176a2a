//! Chooses blocks by their content, so that every VM that reads a block makes the same choice.
//!
//! The guest's probe holds the same function in C. Changing either one needs a new [`VERSION`].

mod content_sample;

use serde::{Deserialize, Serialize};

pub use self::content_sample::ContentSample;
use crate::{BLOCK_SIZE, Block, Direction, Fingerprint};

/// Samples that different versions chose cannot be compared.
pub const VERSION: u8 = 1;

/// Which 8-byte words decide. The gaps are uneven so that tables with a fixed stride do not all look alike.
const PROBED_WORDS: [usize; 8] = [3, 70, 133, 200, 271, 338, 409, 508];
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A block of level `n` is among those sampled at 1 in 2ⁿ, and at every denser rate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub struct Level(u8);

#[derive(Debug, thiserror::Error)]
#[error("a sampling rate must be a power of two from 1 to {}", Level::THINNEST.one_in())]
pub struct RateError;

impl Level {
    pub const EVERY_BLOCK: Self = Self(0);
    pub const DEFAULT: Self = Self(6);
    pub const THINNEST: Self = Self(24);

    pub fn from_one_in(blocks: u64) -> Result<Self, RateError> {
        if blocks.is_power_of_two() { Self::try_from(blocks.ilog2() as u8) } else { Err(RateError) }
    }

    pub fn of_hash(hash: u64) -> Self {
        Self::EVERY_BLOCK.thinner(hash.leading_zeros())
    }

    pub const fn get(self) -> u8 {
        self.0
    }

    pub const fn one_in(self) -> u64 {
        1 << self.0
    }

    /// The level at which the rate is halved `steps` times.
    pub fn thinner(self, steps: u32) -> Self {
        Self(u32::from(self.0).saturating_add(steps).min(Self::THINNEST.0.into()) as u8)
    }

    pub fn denser(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

impl TryFrom<u8> for Level {
    type Error = RateError;

    fn try_from(level: u8) -> Result<Self, RateError> {
        if level <= Self::THINNEST.0 { Ok(Self(level)) } else { Err(RateError) }
    }
}

/// Reads the N of "1 in N".
impl std::str::FromStr for Level {
    type Err = RateError;

    fn from_str(text: &str) -> Result<Self, RateError> {
        Self::from_one_in(text.trim().parse().map_err(|_| RateError)?)
    }
}

crate::keywords! {
    #[derive(Default)]
    pub enum Method as "way of sampling" {
        #[default]
        Content = "content",
        /// Every Nth block, as in the SMIO thesis. Two VMs seldom pick the same one, so it understates sharing.
        Uniform = "uniform",
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Sample {
    pub fingerprint: Fingerprint,
    pub direction: Direction,
    pub level: Level,
}

/// The block's level, or `None` for a block of zeroes, which never counts.
pub fn level_of(block: &Block) -> Option<Level> {
    hash_of(block).map(Level::of_hash)
}

/// The cheap hash from which the level follows.
pub fn hash_of(block: &Block) -> Option<u64> {
    let words: &[[u8; 8]] = block.as_chunks().0;
    let probed = PROBED_WORDS.map(|index| u64::from_le_bytes(words[index]));
    let are_distinctive =
        (0..probed.len()).all(|i| probed[i] != 0 && !probed[..i].contains(&probed[i]));
    let hash = if are_distinctive {
        probed.into_iter().fold(0, absorb)
    } else if *block == [0; BLOCK_SIZE] {
        return None;
    } else {
        // Many different blocks agree on zero or repeated words, and would be sampled all or none.
        words.iter().map(|word| u64::from_le_bytes(*word)).fold(0, absorb)
    };
    Some(hash.wrapping_mul(MULTIPLIER))
}

fn absorb(hash: u64, word: u64) -> u64 {
    let mixed = (hash ^ word).wrapping_add(1).wrapping_mul(MULTIPLIER);
    mixed ^ (mixed >> 32)
}

/// A level for a block that uniform sampling chose at `rate`, such that thinner rates still nest.
pub fn uniform_level(fingerprint: Fingerprint, rate: Level) -> Level {
    let [.., a, b, c, d] = fingerprint.0;
    rate.thinner(u32::from_be_bytes([a, b, c, d]).leading_zeros())
}

/// A sample as the DHT holds it: 59 bits of the fingerprint, then the level.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(u64);

impl Key {
    const LEVEL_BITS: u64 = 0x1f;

    pub fn new(fingerprint: Fingerprint, level: Level) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = fingerprint.0;
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]) & !Self::LEVEL_BITS | u64::from(level.0))
    }

    /// The part that stands for the content.
    pub fn content(self) -> u64 {
        self.0 & !Self::LEVEL_BITS
    }

    pub fn is_sampled_at(self, level: Level) -> bool {
        self.0 & Self::LEVEL_BITS >= u64::from(level.0)
    }

    /// Which of `ranges` equal parts of the hash space holds this key.
    pub fn range(self, ranges: usize) -> usize {
        ((u128::from(self.content()) * ranges as u128) >> 64) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sparse_block(number: u32) -> Block {
        let mut block = [0; BLOCK_SIZE];
        block[1000..1004].copy_from_slice(&number.to_le_bytes());
        block
    }

    #[test]
    fn zero_blocks_have_no_level() {
        assert_eq!(level_of(&[0; BLOCK_SIZE]), None);
    }

    #[test]
    fn blocks_that_differ_outside_the_probed_words_are_not_sampled_all_or_none() {
        let sampled =
            (1..=64_000).filter(|&n| level_of(&sparse_block(n)) >= Some(Level::DEFAULT)).count();
        assert!((880..1120).contains(&sampled), "{sampled}");
    }

    #[test]
    fn version_1_never_changes() {
        let dense = |n: u8| -> Block {
            std::array::from_fn(|i| Fingerprint::of(&[n, i as u8, (i >> 8) as u8]).0[0])
        };
        let levels: Vec<u8> = (1..=12)
            .flat_map(|n| [dense(n), sparse_block(n.into())])
            .map(|b| level_of(&b).unwrap().0)
            .collect();
        assert_eq!(
            (VERSION, levels),
            (1, vec![0, 1, 0, 0, 0, 2, 0, 3, 2, 1, 0, 2, 0, 2, 0, 0, 0, 4, 2, 0, 1, 1, 0, 0])
        );
    }
}
