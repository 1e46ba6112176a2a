//! The proof of datastore balancing: the papers' set-ups, and real guests on real queues.

pub mod demo;
pub mod hotspots;
pub mod interference;
pub mod load;
pub mod queueing;

use anyhow::Result;
use model::Bytes;
use rand::rngs::Xoshiro256PlusPlus;

type Random = Xoshiro256PlusPlus;

/// One of the workloads of BASIL's table 1.
#[derive(Debug, Clone, Copy)]
pub struct Kind {
    pub name: &'static str,
    /// The least and the most.
    pub outstanding: [u32; 2],
    pub size: Bytes,
    pub read_percent: u32,
    pub random_percent: u32,
}

const fn kind(
    name: &'static str,
    outstanding: [u32; 2],
    kib: u64,
    read_percent: u32,
    random_percent: u32,
) -> Kind {
    Kind { name, outstanding, size: Bytes::kib(kib), read_percent, random_percent }
}

pub const KINDS: [Kind; 4] = [
    kind("workstation", [4, 12], 8, 80, 80),
    kind("exchange", [4, 16], 4, 67, 100),
    kind("oltp", [12, 16], 8, 70, 100),
    kind("webserver", [1, 4], 4, 95, 75),
];

/// Prints the simulated tables of docs/benchmarks.md.
pub fn run() -> Result<()> {
    queueing::print()?;
    hotspots::print()
}
