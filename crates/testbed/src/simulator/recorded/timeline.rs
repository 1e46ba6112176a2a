//! A week of a scenario: every read that leaves a guest, whatever the placement.

use std::ops::Range;

use model::{Blocks, Bytes};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::page_cache::GuestPageCache;
use super::recordings::{Operation, Recording, Recordings};
use super::scenario::{Routine, Scenario};

pub(super) const DAYS: usize = 7;
/// Times are in milliseconds since the week began, at midnight.
pub(super) const HOUR: u32 = 3_600_000;
pub(super) const DAY: u32 = 24 * HOUR;
/// Each VM begins a storm at a random moment within this time.
const START_SPREAD: u32 = HOUR / 6;
/// Each run takes so many times as long as the recording did.
const PACE: Range<f64> = 0.9..1.1;
const WORKING_DAY: u32 = 9 * HOUR;
/// The burst comes on the fifth day, two hours after the first group's storm, when all VMs run.
const BURST_DELAY: u32 = 4 * DAY + 2 * HOUR;

/// What the VMs do in the week.
#[derive(Clone, Copy)]
pub(super) struct Activity {
    pub(super) has_daily_storms: bool,
    /// A recording that every other VM replays once.
    pub(super) burst: Option<usize>,
}

impl Activity {
    pub(super) const DAILY_STORMS: Self = Self { has_daily_storms: true, burst: None };
}

/// A read of a golden image.
#[derive(Clone, Copy)]
pub(super) struct Read {
    pub(super) time: u32,
    /// Its index in [`Recordings::blocks`].
    pub(super) block: u32,
    pub(super) vm: u16,
}

pub(super) struct SimulatedVm {
    /// Its index in [`Scenario::groups`].
    pub(super) group: usize,
    pub(super) first_host: usize,
    uptimes: Vec<Range<u32>>,
}

impl SimulatedVm {
    pub(super) fn is_running(&self, time: u32) -> bool {
        self.uptimes.iter().any(|uptime| uptime.contains(&time))
    }
}

/// An amount for each day of the week.
#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub(super) struct Daily([Bytes; DAYS]);

impl Daily {
    /// What runs past the week's end counts for its last day.
    pub(super) fn add_at(&mut self, time: u32, amount: Bytes) {
        self.0[((time / DAY) as usize).min(DAYS - 1)] += amount;
    }

    /// The first day is 0.
    pub(super) fn since(&self, day: usize) -> Bytes {
        self.0.iter().skip(day).copied().sum()
    }
}

impl std::ops::Add for Daily {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(std::array::from_fn(|day| self.0[day] + other.0[day]))
    }
}

pub(super) struct Timeline<'a> {
    pub(super) recordings: &'a Recordings,
    pub(super) scenario: &'a Scenario,
    pub(super) guests: Vec<SimulatedVm>,
    /// In order of time.
    pub(super) reads: Vec<Read>,
    /// These go to the storage under any cache and placement.
    pub(super) overlay_reads: Daily,
}

/// One VM's replay of one recording.
struct Run<'a> {
    recording: &'a Recording,
    begins: u32,
    pace: f64,
    follows_boot: bool,
}

impl<'a> Timeline<'a> {
    /// With one seed, the daily storms are timed the same under any load.
    pub(super) fn new(
        recordings: &'a Recordings,
        scenario: &'a Scenario,
        load: Activity,
        seed: u64,
    ) -> Self {
        let mut timeline = Self {
            recordings,
            scenario,
            guests: Vec::new(),
            reads: Vec::new(),
            overlay_reads: Daily::default(),
        };
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let groups = scenario.groups.iter().enumerate();
        let mut arrivals: Vec<usize> =
            groups.flat_map(|(place, group)| std::iter::repeat_n(place, group.vms)).collect();
        arrivals.shuffle(&mut random);
        for group in arrivals {
            timeline.add_guest(group, load, random.random());
        }
        timeline.reads.sort_by_key(|read| read.time);
        timeline
    }

    fn add_guest(&mut self, group_number: usize, load: Activity, seed: u64) {
        let vm = self.guests.len();
        let recordings = self.recordings;
        let group = &self.scenario.groups[group_number];
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut run_at = |time: u32, recording: usize, follows_boot: bool| Run {
            recording: &recordings.all[recording],
            begins: time + random.random_range(0..START_SPREAD),
            pace: random.random_range(PACE),
            follows_boot,
        };

        let boots_daily = group.routine != Routine::KeptRunning;
        let mut runs: Vec<Run> = (0..DAYS as u32)
            .map(|day| run_at(day * DAY + group.hour * HOUR, group.recording, boots_daily))
            .collect();
        let uptimes = match group.routine {
            Routine::Stopped => {
                runs.iter().map(|run| run.begins..run.begins + WORKING_DAY).collect()
            }
            Routine::Rebooted | Routine::KeptRunning => std::iter::once(0..u32::MAX).collect(),
        };
        let first_host = vm * self.scenario.hosts / self.scenario.vms();
        let guest = SimulatedVm { group: group_number, first_host, uptimes };
        if !load.has_daily_storms {
            runs.clear();
        }
        if let Some(recording) = load.burst.filter(|_| vm.is_multiple_of(2)) {
            let begins = self.scenario.groups[0].hour * HOUR + BURST_DELAY;
            runs.push(run_at(begins, recording, false));
            runs.sort_by_key(|run| run.begins);
        }
        self.guests.push(guest);

        let memory = recordings.all[group.recording].guest_memory;
        let mut page_cache = GuestPageCache::new(memory, self.scenario.rate);
        for run in runs {
            self.replay(vm as u16, &run, &mut page_cache);
        }
    }

    fn replay(&mut self, vm: u16, run: &Run, page_cache: &mut GuestPageCache) {
        if run.follows_boot {
            page_cache.clear();
        }
        page_cache.begin_run();
        let block_bytes = self.block_bytes();
        for access in &run.recording.accesses {
            let key = self.recordings.blocks[access.block as usize].key;
            if !key.is_sampled_at(self.scenario.rate) || page_cache.touch(access.block) {
                continue;
            }
            let time = run.begins + (f64::from(access.millisecond) * run.pace) as u32;
            match access.operation {
                Operation::ReadImage => self.reads.push(Read { time, block: access.block, vm }),
                Operation::ReadOverlay => self.overlay_reads.add_at(time, block_bytes),
                Operation::Write => {}
            }
        }
    }

    /// What one simulated block stands for.
    pub(super) fn block_bytes(&self) -> Bytes {
        Blocks::new(self.scenario.rate.one_in()).bytes()
    }

    /// Each VM's host when hosts are filled evenly in the order of arrival.
    pub(super) fn first_placement(&self) -> Vec<usize> {
        self.guests.iter().map(|guest| guest.first_host).collect()
    }

    pub(super) fn reads_without_cache(&self) -> Daily {
        let mut reads = self.overlay_reads;
        for read in &self.reads {
            reads.add_at(read.time, self.block_bytes());
        }
        reads
    }
}
