//! `kindred calibrate`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressIterator};
use model::{BLOCK_SIZE, Bytes, LoadModel};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::fs::{OFlags, fcntl_setfl, statvfs};
use serde_json::json;
use workload::calibration::{self, Workload};

use crate::BadInput;
use crate::terminal::{Output, span};

const MIN_SIZE: Bytes = Bytes::mib(8);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A folder on a datastore that is otherwise quiet. The scratch file there has no name, and goes with the command
    folder: PathBuf,
    /// Of the scratch file. Make it larger than the device's own cache
    #[arg(long, default_value = "4GiB")]
    size: Bytes,
    /// How long each of the 750 workloads runs
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=60_000))]
    milliseconds: u64,
}

pub(super) fn run(Options { folder, size, milliseconds }: Options, output: Output) -> Result<()> {
    let (grid, time) = (calibration::grid(), Duration::from_millis(milliseconds));
    let file = scratch_file(&folder, size)?;
    program::remark(format_args!(
        "Running {} workloads, for about {}.",
        grid.len(),
        span(grid.len() as f64 * time.as_secs_f64())
    ));
    let measured = grid
        .iter()
        .progress_with(ProgressBar::new(grid.len() as u64))
        .map(|&workload| Ok((workload, latency_ms(&file, size, workload, time)?)));
    let latencies: Vec<_> = measured
        .collect::<Result<_>>()
        .with_context(|| format!("I/O failed in {}", folder.display()))?;
    let (model, error) = calibration::fit(&latencies).context("the latencies fit no model")?;
    output.show(&json!({"load_model": model, "median_error": error}), |page| {
        let LoadModel { k1, k2, k3, k4, k5 } = model;
        page.line(format!(
            "# For kindred.toml. Half of the workloads are within {:.0}% of this model.",
            100.0 * error
        ));
        page.line("[policy.load_model]");
        for (constant, number) in [k1, k2, k3, k4, k5].into_iter().zip(1..) {
            page.line(format!("k{number} = {constant:.3}"));
        }
    })
}

/// Filled, since a hole is read without the device.
fn scratch_file(folder: &Path, size: Bytes) -> Result<File> {
    let bad =
        |cause: String| BadInput(format!("cannot calibrate in {}: {cause}", folder.display()));
    ensure!(size >= MIN_SIZE, bad(format!("--size must be at least {MIN_SIZE}")));
    let mut file = tempfile::tempfile_in(folder).map_err(|error| bad(error.kind().to_string()))?;
    let space = statvfs(folder)?;
    let free = Bytes::new(space.f_bavail.saturating_mul(space.f_frsize));
    ensure!(
        size <= free.scaled(0.5),
        bad(format!("{size} is over half of the {free} that is free; lower --size"))
    );
    program::remark(format_args!("Writing a scratch file of {size}."));
    let (mut piece, mut random) = (vec![0; 1 << 20], SmallRng::seed_from_u64(0));
    for _ in 0..size.get().div_ceil(1 << 20) {
        random.fill(&mut piece[..]);
        file.write_all(&piece)?;
    }
    file.sync_all()?;
    fcntl_setfl(&file, OFlags::DIRECT)
        .map_err(|_| bad("its file system has no direct I/O".to_owned()))?;
    Ok(file)
}

/// One thread for each outstanding I/O.
fn latency_ms(
    file: &File,
    size: Bytes,
    [outstanding, kib, read, random]: Workload,
    time: Duration,
) -> Result<f64> {
    let length = kib as usize * 1024;
    let (places, next) = (size.get() / length as u64, AtomicU64::new(0));
    let work = |seed: u64| -> io::Result<(u32, Duration)> {
        let (mut dice, mut memory) = (SmallRng::seed_from_u64(seed), vec![0; length + BLOCK_SIZE]);
        let aligned = memory.as_ptr().align_offset(BLOCK_SIZE);
        let buffer = &mut memory[aligned..aligned + length];
        dice.fill(buffer);
        let (mut requests, start) = (0, Instant::now());
        while requests == 0 || start.elapsed() < time {
            if dice.random_bool(random) {
                next.store(dice.random_range(0..places), Ordering::Relaxed);
            }
            let offset = next.fetch_add(1, Ordering::Relaxed) % places * length as u64;
            if dice.random_bool(read) {
                file.read_exact_at(buffer, offset)?
            } else {
                file.write_all_at(buffer, offset)?
            }
            requests += 1;
        }
        Ok((requests, start.elapsed()))
    };
    let tallies = std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..outstanding as u64).map(|_| scope.spawn(|| work(rand::random()))).collect();
        threads
            .into_iter()
            .map(|thread| Ok(thread.join().map_err(|_| anyhow!("a worker failed"))??))
            .collect::<Result<Vec<_>>>()
    })?;
    let (requests, waited): (Vec<u32>, Vec<Duration>) = tallies.into_iter().unzip();
    Ok(1000.0 * waited.iter().sum::<Duration>().as_secs_f64()
        / f64::from(requests.iter().sum::<u32>()))
}
