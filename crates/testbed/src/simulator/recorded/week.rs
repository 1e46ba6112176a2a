//! Judges the planner over a week of daily storms, against the best fixed placement.

use anyhow::{Context, Result};
use model::Bytes;

use super::best_placement::{best_reads, least_within_reach};
use super::host_cache::{CacheSetup, storage_reads};
use super::managed::ManagedWeek;
use super::recordings::{Recordings, Work};
use super::scenario::{Routine, Scenario};
use super::timeline::{Activity, Timeline};
use super::{FIRST_SETTLED_DAY, RecordedOptions, mean, print_heading, print_row};
use crate::support::parallel::in_parallel;

/// Each host's cache, as a multiple of the data that one VM reads.
const CACHE_SIZES: [f64; 3] = [0.5, 1.0, 1.5];
const TARGET: f64 = 1.05;

/// Storage reads over some days. Kindred's include the memory that its moves copied.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub first_placement: Bytes,
    pub kindred: Bytes,
    pub best: Bytes,
}

impl Traffic {
    /// Infinite if only the best placement reads nothing.
    pub fn over_best(&self, traffic: Bytes) -> f64 {
        if traffic == self.best { 1.0 } else { traffic.get() as f64 / self.best.get() as f64 }
    }
}

#[derive(Debug)]
pub struct Week {
    pub whole: Traffic,
    /// The least traffic of the whole week that the search finds under Kindred's rules.
    pub within_reach: Bytes,
    pub after_learning: Traffic,
    pub moves: usize,
    pub copied_memory: Bytes,
    /// Hosts that end the week with VMs of more than one group.
    pub mixed_hosts: usize,
    /// VMs that more than one plan moved.
    pub moved_twice: usize,
    /// Moves that only the same week with a one-time burst has, and those of a week with nothing but that burst.
    pub moves_for_burst: usize,
}

impl Week {
    pub fn simulate(
        recordings: &Recordings,
        scenario: &Scenario,
        cache_size: Bytes,
        seed: u64,
    ) -> Result<Self> {
        let timeline = Timeline::new(recordings, scenario, Activity::DAILY_STORMS, seed);
        let setup = CacheSetup::kindred(cache_size);
        let first_placement = storage_reads(&timeline, setup, &timeline.first_placement())?;
        let managed = ManagedWeek::simulate(&timeline, cache_size)?;
        let kindred = managed.storage_reads + managed.copied_memory;
        let traffic_since = |day: usize| -> Result<Traffic> {
            Ok(Traffic {
                first_placement: first_placement.since(day),
                kindred: kindred.since(day),
                best: best_reads(&timeline, setup, day)?.since(day),
            })
        };

        let mut moves_for_burst = 0;
        for has_daily_storms in [true, false] {
            let load = Activity { has_daily_storms, burst: Some(burst_for(recordings, scenario)?) };
            let with_burst = Timeline::new(recordings, scenario, load, seed);
            let mut relocations = ManagedWeek::simulate(&with_burst, cache_size)?.relocations;
            if has_daily_storms {
                relocations.retain(|relocation| !managed.relocations.contains(relocation));
            }
            moves_for_burst += relocations.len();
        }
        Ok(Self {
            whole: traffic_since(0)?,
            within_reach: least_within_reach(&timeline, setup)?,
            after_learning: traffic_since(FIRST_SETTLED_DAY)?,
            moves: managed.relocations.len(),
            copied_memory: managed.copied_memory.since(0),
            mixed_hosts: managed.mixed_hosts(&timeline),
            moved_twice: managed.moved_twice(),
            moves_for_burst,
        })
    }
}

/// The recording that reads most, of those that the scenario does not replay, or else of all.
fn burst_for(recordings: &Recordings, scenario: &Scenario) -> Result<usize> {
    let rank = |&place: &usize| {
        let recording = &recordings.all[place];
        let mut groups = scenario.groups.iter();
        let is_new = groups.all(|group| recordings.all[group.recording].name != recording.name);
        (is_new, recording.totals.read)
    };
    (0..recordings.all.len()).max_by_key(rank).context("there are no recordings")
}

pub(super) fn print(recordings: &Recordings, options: &RecordedOptions) -> Result<()> {
    let seeds = options.seeds;
    let mut scenarios = vec![Scenario::of_thesis(recordings, Work::Boot, Routine::Stopped)?];
    for work in [Work::Blast, Work::Build] {
        for routine in [Routine::Stopped, Routine::Rebooted, Routine::KeptRunning] {
            scenarios.push(Scenario::of_thesis(recordings, work, routine)?);
        }
    }
    scenarios.push(Scenario::mixed(recordings)?);
    println!(
        "\nSimulated storage reads and copied memory, as a multiple of the best fixed placement's reads: \
         the mean of {seeds} seeds, and the worst. Bold misses {TARGET}. Of the last two columns, the worst.\n"
    );
    print_heading(&[
        "Work",
        "Cache",
        "Whole week: best",
        "Never moving",
        "Kindred",
        "Kindred, against the best within reach",
        "Days 4 to 7: best",
        "Never moving",
        "Kindred",
        "Moves",
        "Copied",
        "Moved twice",
        "Moved by a burst",
    ]);
    for scenario in scenarios.iter().filter(|scenario| scenario.name.contains(&options.only)) {
        for multiple in CACHE_SIZES {
            let cache_size = scenario.data_per_vm(recordings).scaled(multiple);
            let weeks = in_parallel(1..=seeds, |seed| {
                Week::simulate(recordings, scenario, cache_size, seed)
            })?;
            let mut cells = vec![scenario.name.clone(), cache_size.to_string()];
            cells.extend(traffic_cells(weeks.iter().map(|week| week.whole).collect()));
            let over_reach =
                |week: &Week| week.whole.kindred.get() as f64 / week.within_reach.get() as f64;
            cells.push(ratio_cell(&weeks.iter().map(over_reach).collect::<Vec<_>>()));
            cells.extend(traffic_cells(weeks.iter().map(|week| week.after_learning).collect()));
            cells.extend(move_cells(&weeks));
            print_row(&cells);
        }
    }
    Ok(())
}

fn traffic_cells(seeds: Vec<Traffic>) -> [String; 3] {
    let mean_of = |traffic: fn(&Traffic) -> Bytes| mean_bytes(seeds.iter().map(traffic));
    let ratios: Vec<f64> = seeds.iter().map(|seed| seed.over_best(seed.kindred)).collect();
    let best = mean_of(|seed| seed.best);
    // There is no multiple of nothing, so then the amounts themselves are shown.
    if seeds.iter().any(|seed| seed.best.is_zero()) {
        let kindred = bold_if_missed(mean_of(|seed| seed.kindred).to_string(), &ratios);
        return [best.to_string(), mean_of(|seed| seed.first_placement).to_string(), kindred];
    }
    let never_moving = mean(seeds.iter().map(|seed| seed.over_best(seed.first_placement)));
    [best.to_string(), format!("{never_moving:.2}"), ratio_cell(&ratios)]
}

/// The mean, and the worst.
fn ratio_cell(ratios: &[f64]) -> String {
    let worst = ratios.iter().copied().fold(0.0, f64::max);
    bold_if_missed(format!("{:.2} ({worst:.2})", mean(ratios.iter().copied())), ratios)
}

fn bold_if_missed(text: String, ratios: &[f64]) -> String {
    if ratios.iter().any(|&ratio| ratio > TARGET) { format!("**{text}**") } else { text }
}

fn move_cells(weeks: &[Week]) -> [String; 4] {
    let most = |count: fn(&Week) -> usize| weeks.iter().map(count).max().unwrap_or(0).to_string();
    let moves = mean(weeks.iter().map(|week| week.moves as f64));
    let copied = mean_bytes(weeks.iter().map(|week| week.copied_memory));
    [
        format!("{moves:.0}"),
        copied.to_string(),
        most(|week| week.moved_twice),
        most(|week| week.moves_for_burst),
    ]
}

fn mean_bytes(amounts: impl ExactSizeIterator<Item = Bytes>) -> Bytes {
    Bytes::new(mean(amounts.map(|amount| amount.get() as f64)) as u64)
}
