//! What the cache saves, what placement adds, and what linked clones save without Kindred.

use anyhow::Result;
use model::Bytes;

use super::best_placement::best_reads;
use super::host_cache::{CacheSetup, KeyedBy, Replacement, storage_reads};
use super::managed::ManagedWeek;
use super::recordings::{Recordings, Work};
use super::scenario::{Routine, Scenario};
use super::timeline::{Activity, Daily, Timeline};
use super::{FIRST_SETTLED_DAY, RecordedOptions, mean, print_heading, print_row};
use crate::support::parallel::in_parallel;

/// Each host's cache, as a multiple of the data that one VM reads.
const CACHE_SIZES: [f64; 6] = [0.25, 0.5, 0.75, 1.0, 1.5, 2.5];
/// kindred-cache takes up to a tenth more memory than its size, so the page cache gets that too.
const CACHE_OVERHEAD: f64 = 1.1;

/// Each is the percentage of the reads with no host cache that the storage is spared, once the caches have settled.
#[derive(Debug)]
pub struct Savings {
    /// The VMs stay where they arrived.
    pub cache_alone: f64,
    /// With the moves that Kindred made.
    pub with_placement: f64,
    /// The same, had the VMs never been stopped, so that each move must repay their memory.
    pub with_live_placement: f64,
    pub with_best_placement: f64,
    /// The host's page cache over the backing files, with the VMs where they arrived.
    pub linked_clones: f64,
    pub linked_clones_best_placed: f64,
}

impl Savings {
    pub fn simulate(
        recordings: &Recordings,
        scenario: &Scenario,
        cache_size: Bytes,
        seed: u64,
    ) -> Result<Self> {
        let timeline = Timeline::new(recordings, scenario, Activity::DAILY_STORMS, seed);
        let without_cache = timeline.reads_without_cache().since(FIRST_SETTLED_DAY);
        let saving = |reads: Daily| {
            let left = reads.since(FIRST_SETTLED_DAY).get() as f64;
            100.0 * (1.0 - left / without_cache.get().max(1) as f64)
        };
        let as_arrived =
            |setup| storage_reads(&timeline, setup, &timeline.first_placement()).map(saving);
        let best_placed = |setup| best_reads(&timeline, setup, FIRST_SETTLED_DAY).map(saving);

        // Linux's replacement has something of each, so the baseline gets whichever serves it better.
        let [lru, scan_resistant] =
            [Replacement::Lru, Replacement::ScanResistant].map(|replacement| CacheSetup {
                size: cache_size.scaled(CACHE_OVERHEAD),
                keyed_by: KeyedBy::Address,
                replacement,
            });
        let always_running = scenario.with_routine(Routine::Rebooted);
        let live = Timeline::new(recordings, &always_running, Activity::DAILY_STORMS, seed);
        let kindred = CacheSetup::kindred(cache_size);
        Ok(Self {
            cache_alone: as_arrived(kindred)?,
            with_placement: saving(ManagedWeek::simulate(&timeline, cache_size)?.storage_reads),
            with_live_placement: saving(ManagedWeek::simulate(&live, cache_size)?.storage_reads),
            with_best_placement: best_placed(kindred)?,
            linked_clones: as_arrived(lru)?.max(as_arrived(scan_resistant)?),
            linked_clones_best_placed: best_placed(lru)?.max(best_placed(scan_resistant)?),
        })
    }
}

pub(super) fn print(recordings: &Recordings, options: &RecordedOptions) -> Result<()> {
    let seeds = options.seeds;
    println!(
        "\nSimulated storage reads saved on days 4 to 7, in percent of those with no host cache: \
         the mean of {seeds} seeds, and for placement the range."
    );
    for work in Work::ALL {
        let scenario = Scenario::of_thesis(recordings, work, Routine::Stopped)?;
        if scenario.name.contains(&options.only) {
            print_scenario(recordings, &scenario, seeds)?;
        }
    }
    Ok(())
}

fn print_scenario(recordings: &Recordings, scenario: &Scenario, seeds: u64) -> Result<()> {
    let data = scenario.data_per_vm(recordings);
    println!(
        "\n{}: {} VMs on {} hosts, each VM with {data} of data.\n",
        scenario.name,
        scenario.vms(),
        scenario.hosts
    );
    print_heading(&[
        "Cache of a host",
        "The cache gives",
        "Placement adds",
        "Together",
        "Placement adds, if moves are live",
        "With the best placement",
        "Linked clones",
        "Linked clones, best placed",
    ]);
    for multiple in CACHE_SIZES {
        let cache_size = data.scaled(multiple);
        let runs = in_parallel(1..=seeds, |seed| {
            Savings::simulate(recordings, scenario, cache_size, seed)
        })?;
        let cell = |figure: fn(&Savings) -> f64| format!("{:.1}", mean(runs.iter().map(figure)));
        let added = runs.iter().map(|run| run.with_placement - run.cache_alone);
        let least = added.clone().fold(f64::INFINITY, f64::min);
        let most = added.clone().fold(f64::NEG_INFINITY, f64::max);
        print_row(&[
            format!("{cache_size} ({multiple}×)"),
            cell(|run| run.cache_alone),
            format!("{:.1} ({least:.1} to {most:.1})", mean(added)),
            cell(|run| run.with_placement),
            cell(|run| run.with_live_placement - run.cache_alone),
            cell(|run| run.with_best_placement),
            cell(|run| run.linked_clones),
            cell(|run| run.linked_clones_best_placed),
        ]);
    }
    Ok(())
}
