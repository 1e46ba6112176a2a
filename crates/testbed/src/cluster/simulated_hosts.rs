//! Thousands of simulated guests on one thread, whose reads overlap in part.

use std::fs;
use std::io::Write;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use model::sampling::{Level, Sample};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::cluster::loopback::{LoopbackCluster, framed, sample};
use crate::support::programs::{Process, output};

const SYSTEMS: u32 = 5;
const GUESTS_PER_APPLICATION: u32 = 20;
/// A guest's system image, its application's data and its own: their samples, and the chance that it reads each.
const SOURCES: [(u32, f64); 3] = [(250, 0.8), (600, 0.75), (350, 1.0)];
const REPORTS_PER_EPOCH: usize = 3;

/// About 1,000 samples, which stand for 250 MiB.
fn reads_of(guest: u32) -> Vec<Sample> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(guest.into());
    let application = guest / GUESTS_PER_APPLICATION;
    let mut samples = Vec::new();
    for (kind, (owner, (size, chance))) in
        [application % SYSTEMS, application, guest].into_iter().zip(SOURCES).enumerate()
    {
        let content = |block: u32| [kind as u32, owner, block].map(u32::to_le_bytes);
        let read = (0..size).filter(|_| random.random_bool(chance));
        samples.extend(read.map(|block| sample(content(block).as_flattened(), Level::DEFAULT)));
    }
    samples.shuffle(&mut random);
    samples
}

/// The listener is closed once it has accepted, so that a guest needs only one file descriptor.
enum Channel {
    Waiting(UnixListener),
    Open(UnixStream),
}

struct Guest {
    socket: PathBuf,
    channel: Channel,
    reports: Vec<Vec<u8>>,
}

impl Guest {
    fn listen(socket: &PathBuf) -> Result<Channel> {
        fs::remove_file(socket).ok();
        let listener = UnixListener::bind(socket)?;
        listener.set_nonblocking(true)?;
        Ok(Channel::Waiting(listener))
    }

    fn report(&mut self, round: usize) -> Result<()> {
        if let Channel::Waiting(listener) = &self.channel
            && let Ok((stream, _)) = listener.accept()
        {
            self.channel = Channel::Open(stream);
        }
        if let Channel::Open(stream) = &mut self.channel
            && stream.write_all(&self.reports[round % self.reports.len()]).is_err()
        {
            self.channel = Self::listen(&self.socket)?;
        }
        Ok(())
    }
}

/// Dropping it ends the nodes and the guests.
pub struct SimulatedHosts {
    pub nodes: Vec<Process>,
    _life: Arc<()>,
}

impl SimulatedHosts {
    /// The manager's settings for so many hosts.
    pub fn settings(hosts: u32, epoch: Duration) -> String {
        let caches: String =
            (0..hosts).map(|host| format!("[hosts.h{host}]\ncache = 'content'\n")).collect();
        format!("epoch_seconds = {}\nmigration_uri = 'test:///{{host}}'\n{caches}", epoch.as_secs())
    }

    /// The guests are placed at random, and report in turn all through the epoch.
    pub fn start(
        cluster: &LoopbackCluster,
        hosts: u32,
        guests: u32,
        epoch: Duration,
    ) -> Result<Self> {
        program::allow_many_files();
        let mut numbers: Vec<u32> = (0..guests).collect();
        numbers.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(0));
        let guest = |&number: &u32| {
            let samples = reads_of(number);
            let socket = cluster.path(&format!("v{number}.sock"));
            let parts = samples.chunks(samples.len().div_ceil(REPORTS_PER_EPOCH));
            let reports = parts.map(|part| framed(part, Level::DEFAULT)).collect::<Result<_>>()?;
            Ok(Guest { channel: Guest::listen(&socket)?, socket, reports })
        };
        let mut all: Vec<Guest> = numbers.iter().map(guest).collect::<Result<_>>()?;
        all.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(1));
        let residents = numbers.chunks(guests.div_ceil(hosts) as usize).zip(0..);
        for (vms, host) in residents {
            cluster.define_host(&format!("h{host}"), vms)?;
            let mut join = cluster.join(&format!("h{host}"), &cluster.token()?)?;
            output(join.args(["--metrics", "127.0.0.1:0"]))?;
        }
        let nodes = (0..hosts).map(|host| cluster.start_node(&format!("h{host}")));
        let simulated_hosts = Self { nodes: nodes.collect::<Result<_>>()?, _life: Arc::new(()) };

        let life = Arc::downgrade(&simulated_hosts._life);
        let mut due = Instant::now();
        let pause = epoch / (guests * REPORTS_PER_EPOCH as u32);
        std::thread::spawn(move || -> Result<()> {
            for round in (0..).take_while(|_| life.strong_count() > 0) {
                for batch in all.chunks_mut(20) {
                    batch.iter_mut().try_for_each(|guest| guest.report(round))?;
                    due += pause * batch.len() as u32;
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                }
            }
            Ok(())
        });
        Ok(simulated_hosts)
    }
}
