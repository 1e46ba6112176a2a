//! `kindred-testbed soak`: seeded faults of the data path, under disks whose every byte is checked.

mod disk;
mod servers;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use self::disk::{Conditions, Disk};
use self::servers::{STORE, Servers};
use crate::support::parallel::in_parallel;
use crate::support::wait::{catch_interrupts, not_interrupted};

const DISKS: usize = 4;
/// The time that requests get after a fault has ended.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest time-out that a request can meet is a minute.
const MAX_OUTAGE: Duration = Duration::from_secs(70);

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 2048)]
    faults: usize,
    /// Stores that are soaked at once, each with two caches and a seed of its own
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u64).range(1..=32))]
    beds: u64,
    /// The seed of the first store
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// A machine is 0 or 1 for a host, and 2 for the storage server.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    Kill(usize),
    Terminate(usize),
    Stop(usize),
    Cut(usize),
    PowerLoss,
    FullDisk,
    /// This and the next hold the number of a disk.
    HandOver(usize),
    SecondStart(usize),
}

impl Fault {
    fn draw(random: &mut Xoshiro256PlusPlus) -> Self {
        let machine = random.random_range(0..4).min(STORE);
        let disk = random.random_range(0..DISKS);
        match random.random_range(0..50) {
            0..9 => Self::Kill(machine),
            9..12 => Self::Terminate(machine),
            12..21 => Self::Stop(machine),
            21..30 => Self::Cut(machine),
            30..34 => Self::PowerLoss,
            34..40 => Self::FullDisk,
            40..49 => Self::HandOver(disk),
            _ => Self::SecondStart(disk),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Kill(_) => "kills",
            Self::Terminate(_) => "restarts",
            Self::Stop(_) => "stops",
            Self::Cut(_) => "cut links",
            Self::PowerLoss => "power losses",
            Self::FullDisk => "full disks",
            Self::HandOver(_) => "hand-overs",
            Self::SecondStart(_) => "second starts",
        }
    }

    /// The machine whose daemon it signals.
    fn daemon(self) -> Option<usize> {
        match self {
            Self::Kill(machine) | Self::Terminate(machine) | Self::Stop(machine) => Some(machine),
            Self::PowerLoss => Some(STORE),
            _ => None,
        }
    }

    /// Two faults may not overlap if they could then rightly lose unflushed writes, or fail a migration or a start.
    fn can_overlap(self, other: Self) -> bool {
        let ends_cache = |fault| matches!(fault, Self::Kill(0 | 1) | Self::Terminate(0 | 1));
        let clash = |first: Self, second: Self| match first {
            Self::PowerLoss => ends_cache(second) || second == Self::FullDisk,
            Self::HandOver(_) => ends_cache(second) || matches!(second, Self::HandOver(_)),
            Self::SecondStart(_) => true,
            _ => first == second,
        };
        let same_daemon = self.daemon().is_some() && self.daemon() == other.daemon();
        !same_daemon && !clash(self, other) && !clash(other, self)
    }
}

/// Faults that begin together, each with how long it lasts.
pub type Round = Vec<(Fault, Duration)>;

/// Most outages are under a second. One in ten is up to 12 s, and one in forty longer still.
pub fn schedule(seed: u64, faults: usize, longest: Duration) -> Vec<Round> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut rounds: Vec<Round> = Vec::new();
    for _ in 0..faults {
        let fault = Fault::draw(&mut random);
        let (shortest, most): (f64, f64) = match random.random_range(0..40) {
            0 => (12.0, MAX_OUTAGE.as_secs_f64()),
            1..5 => (1.0, 12.0),
            _ => (0.001, 1.0),
        };
        let length = Duration::from_secs_f64(random.random_range(shortest.ln()..most.ln()).exp());
        let outage = (fault, length.min(longest));
        let overlaps = random.random_ratio(1, 3);
        match rounds.last_mut() {
            Some(round) if overlaps && round.len() == 1 && round[0].0.can_overlap(fault) => {
                round.push(outage)
            }
            _ => rounds.push(vec![outage]),
        }
    }
    rounds
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub requests: u64,
    /// From the end of a round's faults until every client had its request and the next one answered.
    pub slowest_recovery: Duration,
}

struct Soak<'a> {
    servers: &'a Servers,
    conditions: &'a Conditions,
    disks: Vec<Disk<'a>>,
}

impl Soak<'_> {
    /// Returns when its outage ended, if it is one.
    fn inject(&self, (fault, length): (Fault, Duration)) -> Result<Option<Instant>> {
        let servers = self.servers;
        let outage = || std::thread::sleep(length);
        let end_daemon = |machine: usize, signal: Signal| {
            if let Some(ends) = self.conditions.cache_ends.get(machine) {
                ends.fetch_add(1, SeqCst);
            }
            servers.end_daemon(machine, signal)
        };
        match fault {
            Fault::Kill(machine) | Fault::Terminate(machine) => {
                let is_kill = fault == Fault::Kill(machine);
                end_daemon(machine, if is_kill { Signal::KILL } else { Signal::TERM })?;
                outage();
                servers.start_daemon(machine)?;
            }
            Fault::PowerLoss => {
                end_daemon(STORE, Signal::KILL)?;
                servers.lose_power()?;
                outage();
                servers.start_daemon(STORE)?;
            }
            Fault::Stop(machine) => {
                servers.signal(machine, Signal::STOP)?;
                outage();
                servers.signal(machine, Signal::CONT)?;
            }
            Fault::Cut(machine) => {
                servers.cut_off(machine, true)?;
                outage();
                servers.cut_off(machine, false)?;
            }
            Fault::FullDisk => {
                self.conditions.full_disk_edges.fetch_add(1, SeqCst);
                servers.fill_disk()?;
                outage();
                servers.free_disk()?;
                self.conditions.full_disk_edges.fetch_add(1, SeqCst);
            }
            Fault::HandOver(disk) => {
                self.disks[disk].hand_over()?;
                return Ok(None);
            }
            Fault::SecondStart(disk) => {
                self.disks[disk].try_second_start()?;
                return Ok(None);
            }
        }
        Ok(Some(Instant::now()))
    }

    fn requests(&self) -> Vec<u64> {
        self.disks.iter().flat_map(|disk| &disk.requests).map(|count| count.load(SeqCst)).collect()
    }

    /// Returns how long the recovery took.
    fn run_round(&self, round: &Round) -> Result<Duration> {
        let began = Instant::now();
        let ends = in_parallel(round, |outage| self.inject(*outage))?;
        let ended = ends.into_iter().flatten().max().unwrap_or(began);
        let before = self.requests();
        while self.requests().iter().zip(&before).any(|(now, before)| *now < before + 2) {
            not_interrupted()?;
            self.servers.check_daemons()?;
            ensure!(!self.conditions.is_over.load(SeqCst), "a client has failed");
            ensure!(
                ended.elapsed() < RECOVERY_TIMEOUT,
                "a request waits on after {RECOVERY_TIMEOUT:?}"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(ended.elapsed())
    }

    fn run_rounds(&self, rounds: &[Round]) -> Result<Duration> {
        let mut slowest = Duration::ZERO;
        for (number, round) in rounds.iter().enumerate() {
            let recovery =
                self.run_round(round).with_context(|| format!("round {number}, {round:?}"))?;
            slowest = slowest.max(recovery);
        }
        self.servers.check_daemons()?;
        Ok(slowest)
    }

    fn run(&self, rounds: &[Round]) -> Result<Outcome> {
        let clients =
            self.disks.iter().flat_map(|disk| (0..disk.requests.len()).map(move |it| (disk, it)));
        let end = || self.conditions.is_over.store(true, SeqCst);
        let slowest_recovery = std::thread::scope(|threads| {
            let working = threads.spawn(|| {
                in_parallel(clients, |(disk, client)| {
                    disk.work(client).inspect_err(|error| {
                        eprintln!("{error:#}");
                        end();
                    })
                })
            });
            let played = self.run_rounds(rounds).inspect_err(|error| eprintln!("{error:#}"));
            end();
            if played.is_err() {
                self.servers.print_logs();
                // Killing the caches frees every client that still waits for an answer.
                for host in 0..STORE {
                    self.servers.end_daemon(host, Signal::KILL).ok();
                }
            }
            let worked = working.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            let slowest = played?;
            worked?;
            anyhow::Ok(slowest)
        })?;
        self.disks.iter().try_for_each(Disk::check_all)?;
        self.servers.verify_digests()?;
        Ok(Outcome { requests: self.requests().iter().sum(), slowest_recovery })
    }
}

/// It is an error unless every byte is right, no request fails, and each ends soon after its fault.
pub fn soak(seed: u64, rounds: &[Round]) -> Result<Outcome> {
    let servers = &Servers::start()?;
    let conditions = &Conditions::default();
    let disks = (0..DISKS).map(|number| Disk::start(servers, conditions, number, seed));
    let soak = Soak { servers, conditions, disks: disks.collect::<Result<_>>()? };
    soak.run(rounds).with_context(|| format!("with the seed {seed}"))
}

pub fn run(&Options { faults, beds, seed }: &Options) -> Result<()> {
    catch_interrupts()?;
    let per_store = faults.div_ceil(beds as usize);
    let schedules: Vec<(u64, Vec<Round>)> =
        (seed..seed + beds).map(|seed| (seed, schedule(seed, per_store, MAX_OUTAGE))).collect();
    let outcomes = in_parallel(&schedules, |(seed, rounds)| soak(*seed, rounds))?;

    let rounds = || schedules.iter().flat_map(|(_, rounds)| rounds);
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    rounds().flatten().for_each(|(fault, _)| *counts.entry(fault.name()).or_default() += 1);
    let kinds: Vec<String> = counts.iter().map(|(name, count)| format!("{count} {name}")).collect();
    let pairs = rounds().filter(|round| round.len() > 1).count();
    println!(
        "{} faults, with {pairs} pairs at once: {}.",
        rounds().flatten().count(),
        kinds.join(", ")
    );
    let is_outage = |fault: Fault| !matches!(fault, Fault::HandOver(_) | Fault::SecondStart(_));
    let lengths =
        || rounds().flatten().filter(|(fault, _)| is_outage(*fault)).map(|(_, length)| *length);
    let over = |seconds: u64| lengths().filter(|length| length.as_secs() >= seconds).count();
    println!(
        "Outages from {:.1?} to {:.1?}: {} over 10 s, {} over 30 s, {} over 60 s.",
        lengths().min().unwrap_or_default(),
        lengths().max().unwrap_or_default(),
        over(10),
        over(30),
        over(60)
    );
    let requests: u64 = outcomes.iter().map(|outcome| outcome.requests).sum();
    let slowest = outcomes.iter().map(|outcome| outcome.slowest_recovery).max().unwrap_or_default();
    println!(
        "{requests} requests, with no wrong byte and no error. The slowest recovery took {slowest:.1?}."
    );
    Ok(())
}
