//! The proof of datastore balancing: the papers' set-ups, and real guests on real queues.

pub mod hotspots;
pub mod interference;
pub mod queueing;

use anyhow::Result;
use rand::rngs::Xoshiro256PlusPlus;

type Random = Xoshiro256PlusPlus;

/// Prints the simulated tables of docs/benchmarks.md.
pub fn run() -> Result<()> {
    queueing::print()?;
    hotspots::print()
}
