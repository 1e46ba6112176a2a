//! Runs in a test guest: keeps a disk busy, and checks every byte that it reads against what it last wrote.
//!
//! kindred-load DISK MIB MIN MAX KIB READ% RANDOM% SEED
//!
//! It first fills MIB of the disk. The number of outstanding I/Os then swings between MIN and MAX. Several times a
//! second /tmp/DISK.load gets the requests made, their total latency in microseconds, and the faults seen. When
//! /tmp/DISK.check exists, it reads everything back and removes that. Once /tmp/stop exists, it does so a last time,
//! and /tmp/DISK.done gets the faults. /tmp/DISK.longest has the longest request since it was last removed, in microseconds.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const TICK: Duration = Duration::from_millis(250);
/// All guests' loads rise and fall together, as over a working day.
const DAY: Duration = Duration::from_secs(12);
const BULK: usize = 1 << 20;

#[repr(align(4096))]
struct Aligned([u8; BULK]);

struct Load {
    disk: File,
    length: usize,
    seed: u64,
    /// How often each slot of the disk has been written. Its lock is held for the whole of a request.
    versions: Vec<Mutex<u64>>,
    next: AtomicU64,
    queue_depth: AtomicU64,
    is_over: AtomicBool,
    /// Requests, microseconds and faults.
    counters: [AtomicU64; 3],
    longest: AtomicU64,
}

impl Load {
    fn word(&self, slot: u64, version: u64) -> [u8; 8] {
        (self.seed << 56 ^ version << 32 ^ slot | 1 << 63).to_le_bytes()
    }

    fn fill(&self, buffer: &mut [u8], slot: u64, version: u64) {
        buffer.as_chunks_mut().0.fill(self.word(slot, version));
    }

    fn holds(&self, buffer: &[u8], slot: u64, version: u64) -> bool {
        let word = self.word(slot, version);
        buffer.as_chunks().0.iter().all(|found| *found == word)
    }

    fn work(&self, worker: u64, [read_percent, random_percent]: [u32; 2]) {
        let mut random = SmallRng::seed_from_u64(self.seed << 8 | worker);
        let mut memory = vec![0; self.length + 4096];
        let aligned = memory.as_ptr().align_offset(4096);
        let buffer = &mut memory[aligned..aligned + self.length];
        let slots = self.versions.len() as u64;
        while !self.is_over.load(Relaxed) {
            if worker >= self.queue_depth.load(Relaxed) {
                std::thread::sleep(TICK);
                continue;
            }
            if random.random_ratio(random_percent, 100) {
                self.next.store(random.random_range(0..slots), Relaxed);
            }
            let slot = self.next.fetch_add(1, Relaxed) % slots;
            let Ok(mut version) = self.versions[slot as usize].try_lock() else { continue };
            let offset = slot * self.length as u64;
            let start = Instant::now();
            let is_right = if random.random_ratio(read_percent, 100) {
                self.disk.read_exact_at(buffer, offset).is_ok()
                    && self.holds(buffer, slot, *version)
            } else {
                *version += 1;
                self.fill(buffer, slot, *version);
                self.disk.write_all_at(buffer, offset).is_ok()
            };
            let amounts = [1, start.elapsed().as_micros() as u64, u64::from(!is_right)];
            self.longest.fetch_max(amounts[1], Relaxed);
            for (sum, amount) in self.counters.iter().zip(amounts) {
                sum.fetch_add(amount, Relaxed);
            }
        }
    }

    /// Writes or checks the whole area.
    fn sweep(&self, is_writing: bool) -> std::io::Result<()> {
        let mut bulk = Box::new(Aligned([0; BULK]));
        let per_bulk = BULK / self.length;
        for (versions, first) in self.versions.chunks(per_bulk).zip((0..).step_by(per_bulk)) {
            let offset = first * self.length as u64;
            let versions: Vec<_> = versions.iter().flat_map(Mutex::lock).collect();
            if !is_writing {
                self.disk.read_exact_at(&mut bulk.0, offset)?;
            }
            for ((buffer, version), slot) in
                bulk.0.chunks_mut(self.length).zip(&versions).zip(first..)
            {
                let version = **version;
                if is_writing {
                    self.fill(buffer, slot, version);
                } else if !self.holds(buffer, slot, version) {
                    self.counters[2].fetch_add(1, Relaxed);
                }
            }
            if is_writing {
                self.disk.write_all_at(&bulk.0, offset)?;
            }
        }
        Ok(())
    }
}

fn publish(file: &str, text: &str) -> std::io::Result<()> {
    fs::write(format!("{file}.new"), text).and_then(|()| fs::rename(format!("{file}.new"), file))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let name = arguments.next().ok_or("no disk")?;
    let numbers: Vec<u64> = arguments.map(|word| word.parse()).collect::<Result<_, _>>()?;
    let [mib, min_depth, max_depth, kib, read_percent, random_percent, seed] = numbers[..] else {
        return Err("seven numbers".into());
    };
    let direct = rustix::fs::OFlags::DIRECT.bits() as i32;
    let load = Load {
        disk: File::options()
            .read(true)
            .write(true)
            .custom_flags(direct)
            .open(format!("/dev/{name}"))?,
        length: kib as usize * 1024,
        seed,
        versions: (0..mib * 1024 / kib).map(|_| Mutex::new(0)).collect(),
        next: 0.into(),
        queue_depth: min_depth.into(),
        is_over: false.into(),
        counters: Default::default(),
        longest: 0.into(),
    };
    load.sweep(true)?;
    std::thread::scope(|scope| {
        let load = &load;
        for worker in 0..max_depth {
            scope.spawn(move || load.work(worker, [read_percent as u32, random_percent as u32]));
        }
        while !Path::new("/tmp/stop").exists() {
            let phase =
                UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64() / DAY.as_secs_f64() % 1.0;
            load.queue_depth.store(
                min_depth
                    + ((max_depth - min_depth) as f64 * (2.0 * phase - 1.0).abs()).round() as u64,
                Relaxed,
            );
            let check = format!("/tmp/{name}.check");
            let is_asked = Path::new(&check).exists();
            if is_asked && load.sweep(false).is_err() {
                load.counters[2].fetch_add(1, Relaxed);
            }
            let [requests, microseconds, faults] =
                load.counters.each_ref().map(|sum| sum.load(Relaxed));
            publish(&format!("/tmp/{name}.load"), &format!("{requests} {microseconds} {faults}\n"))
                .ok();
            let longest = format!("/tmp/{name}.longest");
            if !Path::new(&longest).exists() {
                load.longest.store(0, Relaxed);
            }
            publish(&longest, &format!("{}\n", load.longest.load(Relaxed))).ok();
            if is_asked {
                fs::remove_file(check).ok();
            }
            std::thread::sleep(TICK);
        }
        load.is_over.store(true, Relaxed);
    });
    let faults = load.sweep(false).map_or(u64::MAX, |()| load.counters[2].load(Relaxed));
    Ok(publish(&format!("/tmp/{name}.done"), &format!("{faults}\n"))?)
}
