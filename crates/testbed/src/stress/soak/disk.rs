//! One VM's disk in a soak: its clients, and the plain bytes that it must hold.

use std::fs::{self, File};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use datapath::nbd::client::Client;
use datapath::nbd::{command, flag};
use model::inventory::CacheExports;
use parking_lot::Mutex;
use protocol::cache::Startup;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::servers::Servers;
use crate::data_path::rig::{flush, vm_exports, write};
use crate::support::random_data::random_bytes;
use crate::support::wait::wait_for;

/// Not a whole number of blocks, so that two clients share one.
const REGION: usize = (1 << 20) + 1536;
const CLIENTS: usize = 2;
const PAUSE: Duration = Duration::from_millis(10);
const ENOSPC: i32 = 28;

/// What the clients may expect of the faults just now.
#[derive(Default)]
pub(super) struct Conditions {
    /// Counts up when the disk fills and when it has room again, so it is odd while the disk is full.
    pub(super) full_disk_edges: AtomicU64,
    /// How often each host's cache has been ended.
    pub(super) cache_ends: [AtomicU64; 2],
    pub(super) is_over: AtomicBool,
}

/// One connection, which alone uses its region of the disk.
struct Worker {
    host: usize,
    client: Client,
    /// The count of its cache's ends when it connected.
    cache_ends: u64,
    start: usize,
    expected: Vec<u8>,
    random: Xoshiro256PlusPlus,
}

pub(super) struct Disk<'a> {
    servers: &'a Servers,
    conditions: &'a Conditions,
    vm_exports: CacheExports,
    workers: Vec<Mutex<Worker>>,
    /// How many requests each client has completed.
    pub(super) requests: [AtomicU64; CLIENTS],
}

impl<'a> Disk<'a> {
    pub(super) fn start(
        servers: &'a Servers,
        conditions: &'a Conditions,
        number: usize,
        seed: u64,
    ) -> Result<Self> {
        let vm_exports = vm_exports(number as u128 + 1, &format!("disk{number}"))?;
        let image = File::create(servers.image(&vm_exports.disks[0].image))?;
        image.set_len((CLIENTS * REGION) as u64)?;
        image.sync_all()?;
        let host = number % 2;
        let worker = |client: usize| -> Result<Mutex<Worker>> {
            wait_for("a cache", || servers.announce(host, &vm_exports, Startup::Launch))?;
            Ok(Mutex::new(Worker {
                host,
                client: servers.connect(host, &vm_exports)?,
                cache_ends: 0,
                start: client * REGION,
                expected: vec![0; REGION],
                random: Xoshiro256PlusPlus::seed_from_u64(
                    seed << 8 | (number * CLIENTS + client) as u64,
                ),
            }))
        };
        let workers = (0..CLIENTS).map(worker).collect::<Result<_>>()?;
        Ok(Self { servers, conditions, vm_exports, workers, requests: Default::default() })
    }

    /// Does as QEMU does: it tries again when the disk is full, and reconnects when its cache has ended.
    fn request(
        &self,
        worker: &mut Worker,
        mut send: impl FnMut(&mut Client) -> io::Result<()>,
    ) -> Result<()> {
        loop {
            let full_disk_edges = self.conditions.full_disk_edges.load(SeqCst);
            let Err(error) = send(&mut worker.client) else { return Ok(()) };
            let was_full = full_disk_edges % 2 == 1
                || self.conditions.full_disk_edges.load(SeqCst) != full_disk_edges;
            let is_hang_up = matches!(
                error.kind(),
                io::ErrorKind::UnexpectedEof
                    | io::ErrorKind::BrokenPipe
                    | io::ErrorKind::ConnectionReset
            );
            let cache_ends = || self.conditions.cache_ends[worker.host].load(SeqCst);
            if error.raw_os_error() == Some(ENOSPC) && was_full {
                std::thread::sleep(PAUSE);
            } else if is_hang_up && cache_ends() != worker.cache_ends {
                self.reconnect(worker)?;
            } else {
                bail!("{} got an error although nothing was lost: {error}", self.vm_exports.name);
            }
        }
    }

    /// The new cache cannot replay the old one's unflushed writes, so they are flushed before the next fault.
    fn reconnect(&self, worker: &mut Worker) -> Result<()> {
        let host = worker.host;
        worker.client = wait_for("a cache to come back", || {
            let mut client = self.servers.connect(host, &self.vm_exports)?;
            flush(&mut client)?;
            Ok(client)
        })?;
        worker.cache_ends = self.conditions.cache_ends[host].load(SeqCst);
        Ok(())
    }

    fn step(&self, worker: &mut Worker) -> Result<()> {
        let random = &mut worker.random;
        let longest: usize = if random.random_ratio(1, 30) { 300_000 } else { 20_000 };
        let mut offset = random.random_range(0..REGION);
        let mut length = random.random_range(1..longest);
        if random.random_ratio(2, 3) {
            offset = ((worker.start + offset) & !4095).max(worker.start) - worker.start;
            length = length.next_multiple_of(4096);
        }
        let range = offset..REGION.min(offset + length);
        let at = (worker.start + offset) as u64;
        let length = range.len() as u32;
        match random.random_range(0..20) {
            0 => self.request(worker, flush),
            1 => {
                worker.expected[range].fill(0);
                self.request(worker, |client| client.request(command::TRIM, 0, at, length, &[]))
            }
            kind @ 2..10 => {
                // From a small stock, so that the store often has the content already.
                let data = random_bytes(random.random_range(0..40), range.len());
                let flags = if kind == 2 { flag::FUA } else { 0 };
                worker.expected[range].copy_from_slice(&data);
                self.request(worker, |client| {
                    client.request(command::WRITE, flags, at, length, &data)
                })
            }
            _ => self.check(worker, range),
        }
    }

    fn check(&self, worker: &mut Worker, range: std::ops::Range<usize>) -> Result<()> {
        let mut read = vec![0; range.len()];
        let at = (worker.start + range.start) as u64;
        self.request(worker, |client| client.read(at, &mut read))?;
        ensure!(
            read == worker.expected[range],
            "{} read wrong bytes at {at}",
            self.vm_exports.name
        );
        Ok(())
    }

    pub(super) fn work(&self, client: usize) -> Result<()> {
        while !self.conditions.is_over.load(SeqCst) {
            self.step(&mut self.workers[client].lock())?;
            self.requests[client].fetch_add(1, SeqCst);
            std::thread::sleep(PAUSE);
        }
        Ok(())
    }

    /// As a live migration does: the target opens the disk early, and the source flushes and stops before it writes.
    pub(super) fn hand_over(&self) -> Result<()> {
        let target = 1 - self.workers[0].lock().host;
        let arrive = || {
            self.servers.announce(target, &self.vm_exports, Startup::Migration)?;
            (0..CLIENTS)
                .map(|_| self.servers.connect(target, &self.vm_exports))
                .collect::<Result<Vec<_>>>()
        };
        let arrived = wait_for("the target to open the disk", arrive)?;
        wait_for("the target", || self.servers.announce(target, &self.vm_exports, Startup::Over))?;
        let mut workers: Vec<_> = self.workers.iter().map(Mutex::lock).collect();
        let mut sources = Vec::new();
        self.request(&mut workers[0], flush)?;
        for (worker, client) in workers.iter_mut().zip(arrived) {
            sources.push(std::mem::replace(&mut worker.client, client));
            worker.host = target;
            worker.cache_ends = self.conditions.cache_ends[target].load(SeqCst);
        }
        let first = workers[0].expected[..512].to_vec();
        self.request(&mut workers[0], |client| write(client, 0, &first))?;
        ensure!(write(&mut sources[0], 0, &[0xee; 512]).is_err(), "the source could still write");
        flush(&mut sources[0]).context("the source's last flush failed")?;
        workers.iter_mut().try_for_each(|worker| self.check(worker, 0..REGION))
    }

    pub(super) fn try_second_start(&self) -> Result<()> {
        let other = 1 - self.workers[0].lock().host;
        self.servers.announce(other, &self.vm_exports, Startup::Launch)?;
        let refusal = self
            .servers
            .connect(other, &self.vm_exports)
            .err()
            .context("a second start succeeded")?;
        ensure!(
            refusal.to_string().contains(&format!("in use by {}", self.vm_exports.name)),
            refusal
        );
        Ok(())
    }

    /// Checks every byte, through the cache and in the file itself.
    pub(super) fn check_all(&self) -> Result<()> {
        let mut expected = Vec::new();
        for worker in &self.workers {
            let worker = &mut worker.lock();
            self.request(worker, flush)?;
            self.check(worker, 0..REGION)?;
            expected.extend_from_slice(&worker.expected);
        }
        let file = fs::read(self.servers.image(&self.vm_exports.disks[0].image))?;
        ensure!(file == expected, "the file of {} has wrong bytes", self.vm_exports.name);
        Ok(())
    }
}
