//! Seeded content for disk images.

use model::{BLOCK_SIZE, Block};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// Bytes that follow from the seed, and have no block in common with those of another.
pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Xoshiro256PlusPlus::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn blocks(bytes: &[u8]) -> &[Block] {
    bytes.as_chunks::<BLOCK_SIZE>().0
}
