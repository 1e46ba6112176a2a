//! `kindred calibrate`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressIterator};
use model::{BLOCK_SIZE, Bytes};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::fs::{OFlags, fcntl_setfl, statvfs};
use serde_json::json;
use workload::calibration::{self, Workload};

use super::console::Console;
use crate::reasons::{CalibrationObstacle, InputError};
use crate::render::messages;

const MIN_SIZE: Bytes = Bytes::mib(8);

#[derive(clap::Args)]
pub(super) struct Options {
    /// A folder on a datastore that is otherwise quiet. The scratch file there has no name, and goes with the command
    folder: PathBuf,
    /// Of the scratch file. Make it larger than the device's own cache
    #[arg(long, default_value = "4GiB")]
    size: Bytes,
    /// How long each of the 750 workloads runs
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=60_000))]
    milliseconds: u64,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let Options { folder, size, milliseconds } = options;
    let grid = calibration::grid();
    let time = Duration::from_millis(milliseconds);
    let file = scratch_file(&folder, size)?;
    program::remark(messages::calibrating(grid.len(), grid.len() as f64 * time.as_secs_f64()));
    let mut latencies = Vec::new();
    for &workload in grid.iter().progress_with(ProgressBar::new(grid.len() as u64)) {
        let latency_ms = mean_latency_ms(&file, size, workload, time)
            .with_context(|| format!("I/O failed in {}", folder.display()))?;
        latencies.push((workload, latency_ms));
    }
    let (model, error) = calibration::fit(&latencies).context("the latencies fit no model")?;
    let result = json!({"load_model": model, "median_error": error});
    console.show(&result, |page| messages::calibrated(page, model, error))
}

/// The file is filled, since a hole is read without the device.
fn scratch_file(folder: &Path, size: Bytes) -> Result<File> {
    use CalibrationObstacle::{NoDirectIo, NoScratchFile, TooLarge, TooSmall};
    let cannot = |obstacle| InputError::CannotCalibrate { folder: folder.to_owned(), obstacle };
    ensure!(size >= MIN_SIZE, cannot(TooSmall { min: MIN_SIZE }));
    let mut file =
        tempfile::tempfile_in(folder).map_err(|error| cannot(NoScratchFile(error.kind())))?;
    let space = statvfs(folder)?;
    let free = Bytes::new(space.f_bavail.saturating_mul(space.f_frsize));
    ensure!(size <= free.scaled(0.5), cannot(TooLarge { size, free }));
    program::remark(messages::writing_scratch_file(size));
    let mut chunk = vec![0; 1 << 20];
    let mut random = SmallRng::seed_from_u64(0);
    for _ in 0..size.get().div_ceil(1 << 20) {
        random.fill(&mut chunk[..]);
        file.write_all(&chunk)?;
    }
    file.sync_all()?;
    fcntl_setfl(&file, OFlags::DIRECT).map_err(|_| cannot(NoDirectIo))?;
    Ok(file)
}

/// Runs one thread for each outstanding I/O.
fn mean_latency_ms(file: &File, size: Bytes, workload: Workload, time: Duration) -> Result<f64> {
    let [outstanding, kib, read_share, random_share] = workload;
    let length = kib as usize * 1024;
    let slots = size.get() / length as u64;
    let next_slot = AtomicU64::new(0);
    let work = |seed: u64| -> io::Result<(u32, Duration)> {
        let mut random = SmallRng::seed_from_u64(seed);
        // Direct I/O needs an aligned buffer.
        let mut memory = vec![0; length + BLOCK_SIZE];
        let aligned = memory.as_ptr().align_offset(BLOCK_SIZE);
        let buffer = &mut memory[aligned..aligned + length];
        random.fill(buffer);
        let mut requests = 0;
        let start = Instant::now();
        while requests == 0 || start.elapsed() < time {
            if random.random_bool(random_share) {
                next_slot.store(random.random_range(0..slots), Ordering::Relaxed);
            }
            let offset = next_slot.fetch_add(1, Ordering::Relaxed) % slots * length as u64;
            if random.random_bool(read_share) {
                file.read_exact_at(buffer, offset)?
            } else {
                file.write_all_at(buffer, offset)?
            }
            requests += 1;
        }
        Ok((requests, start.elapsed()))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..outstanding as u64).map(|_| scope.spawn(|| work(rand::random()))).collect();
        let mut all_requests = 0;
        let mut all_time = Duration::ZERO;
        for thread in threads {
            let (requests, time) = thread.join().map_err(|_| anyhow!("a worker failed"))??;
            all_requests += requests;
            all_time += time;
        }
        Ok(1000.0 * all_time.as_secs_f64() / f64::from(all_requests))
    })
}
