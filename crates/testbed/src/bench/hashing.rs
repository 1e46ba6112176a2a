//! SHA-1 of 4 KiB blocks, beside OpenSSL's.

use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use model::{BLOCK_SIZE, Fingerprint};

use super::table::{Table, interleave};
use crate::support::programs::output;
use crate::support::random_data::random_bytes;

const MIB: f64 = (1 << 20) as f64;

fn openssl() -> Result<f64> {
    let printed = output(
        Command::new("openssl").args("speed -mr -elapsed -seconds 1 -bytes 4096 sha1".split(' ')),
    )?;
    let result = printed
        .lines()
        .find(|line| line.starts_with("+F:"))
        .and_then(|line| line.rsplit(':').next());
    Ok(result.context("openssl gave no result")?.parse::<f64>()? / MIB)
}

fn ours() -> f64 {
    let block = random_bytes(0, BLOCK_SIZE);
    let start = Instant::now();
    let mut blocks = 0;
    while start.elapsed() < Duration::from_secs(1) {
        for _ in 0..100 {
            black_box(Fingerprint::of(black_box(&block)));
        }
        blocks += 100;
    }
    (blocks * BLOCK_SIZE) as f64 / MIB / start.elapsed().as_secs_f64()
}

pub(super) fn run() -> Result<Table> {
    let [theirs, ours] = interleave(7, || Ok([openssl()?, ours()]))?;
    let mut table = Table::new("SHA instructions | `openssl speed sha1`, MiB/s | Kindred | Ratio");
    let has_instructions = if is_x86_feature_detected!("sha") { "Yes" } else { "No" };
    let target_cell = table.at_least(ours.over(&theirs), 0.9);
    table.row(format!("{has_instructions} | {theirs:.0} | {ours:.0} | {target_cell}"));
    Ok(table)
}
