//! BASIL's sections 6.4 and 6.5 on a simulated device: stripes over 3, 6 or 9 disks, each with a queue of its own.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use model::io::IoCounts;
use model::{Bytes, Datastore, Direction, Disk, Snapshot};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use workload::device::{Fit, Point};
use workload::figures::percentile;

use super::Random;
use crate::machines::load::{IO_PROFILES, IoProfile};
use crate::support::percent::gain;

const SPINDLES: [usize; 3] = [3, 6, 9];
const DISKS: usize = 8;
/// A 15,000 rpm disk. A seek takes anything up to twice its mean, and writes are not cached.
const MEAN_SEEK_MS: f64 = 5.5;
const OVERHEAD_MS: f64 = 0.2;
const BYTES_PER_MS: f64 = 100_000.0;
const RUN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
struct Load {
    profile: IoProfile,
    outstanding: u32,
}

fn draw(count: usize, random: &mut Random) -> Vec<Load> {
    let load = |_| {
        let profile = IO_PROFILES[random.random_range(0..IO_PROFILES.len())];
        Load {
            profile,
            outstanding: random.random_range(profile.outstanding[0]..=profile.outstanding[1]),
        }
    };
    (0..count).map(load).collect()
}

/// Simulates one device event by event. Each load issues a new request as soon as one of its own completes.
fn serve(spindles: usize, loads: &[Load]) -> IoCounts {
    let mut random = Random::seed_from_u64(0);
    let mut counts = IoCounts::default();
    let mut free_at = vec![Duration::ZERO; spindles];
    let slots = loads.iter().enumerate().flat_map(|(number, load)| {
        (0..load.outstanding).map(move |_| Reverse((Duration::ZERO, number)))
    });
    let mut due: BinaryHeap<_> = slots.collect();
    while let Some(Reverse((now, number))) = due.pop().filter(|Reverse((now, _))| *now < RUN) {
        let profile = loads[number].profile;
        let [reads, seeks] = [profile.read_percent, profile.random_percent]
            .map(|percent| random.random_ratio(percent, 100));
        let seek = if seeks { random.random_range(0.0..2.0 * MEAN_SEEK_MS) } else { 0.0 };
        let service = Duration::from_secs_f64(
            (OVERHEAD_MS + seek + profile.size.get() as f64 / BYTES_PER_MS) / 1000.0,
        );
        let spindle = &mut free_at[random.random_range(0..spindles)];
        *spindle = now.max(*spindle) + service;
        counts.count(
            if reads { Direction::Read } else { Direction::Write },
            profile.size.get(),
            *spindle - now,
            seeks,
        );
        due.push(Reverse((*spindle, number)));
    }
    counts
}

/// IOPS, and latency weighted by IOPS, over all three devices.
fn measure(loads: &[Load], places: &[usize]) -> [f64; 2] {
    let all = (0..SPINDLES.len()).fold(IoCounts::default(), |all, store| {
        let here = loads.iter().zip(places).filter(|(_, place)| **place == store);
        all + serve(SPINDLES[store], &here.map(|(load, _)| *load).collect::<Vec<_>>())
    });
    [all.both().requests as f64 / RUN.as_secs_f64(), all.both().latency_ms().unwrap_or_default()]
}

/// The planner is told nothing of the devices. Their P is fitted as the manager fits it.
fn learn_datastores() -> Result<Vec<Datastore>> {
    let mut random = Random::seed_from_u64(u64::MAX);
    let datastores = SPINDLES.into_iter().map(|spindles| {
        let points = (0..60)
            .filter_map(|n| Point::of(&[(RUN, serve(spindles, &draw(1 + n % 5, &mut random)))]));
        let fit = Fit::of(&points.collect::<Vec<_>>()).filter(Fit::is_trusted).context("no fit")?;
        Ok(Datastore {
            performance: Some(fit.performance),
            ..Datastore::new(spindles.to_string().parse()?, Bytes::gib(150))
        })
    });
    datastores.collect()
}

/// Loads beyond `places` have no datastore.
fn snapshot(datastores: &[Datastore], loads: &[Load], places: &[usize]) -> Result<Snapshot> {
    let disks = loads.iter().enumerate().map(|(number, load)| {
        let place = places.get(number).map(|&store| datastores[store].name.clone());
        Ok(Disk {
            outstanding_ios: Some(load.outstanding.into()),
            io_size: Some(load.profile.size),
            read_percent: Some(load.profile.read_percent.into()),
            random_percent: Some(load.profile.random_percent.into()),
            ..Disk::new(number.to_string().parse()?, Bytes::gib(10), place)
        })
    });
    Ok(Snapshot {
        datastores: datastores.to_vec(),
        disks: disks.collect::<Result<_>>()?,
        ..Snapshot::new(Vec::new(), Vec::new())
    })
}

fn position(datastores: &[Datastore], name: &model::DatastoreName) -> Result<usize> {
    datastores.iter().position(|store| store.name == *name).context("no such datastore")
}

fn start(seed: u64, placed: usize) -> (Vec<Load>, Vec<usize>) {
    let mut random = Random::seed_from_u64(seed);
    (
        draw(DISKS, &mut random),
        (0..placed).filter_map(|_| [0, 1, 2].choose(&mut random).copied()).collect(),
    )
}

pub struct Balanced {
    pub gain: [f64; 2],
    /// The gain of the placement that gives each device outstanding I/Os in the best proportion.
    pub best_gain: [f64; 2],
    pub moves: usize,
}

/// Tries all 6,561 placements, and ranks them by the exact throughput of such devices with equal requests.
fn best_places(loads: &[Load]) -> Vec<usize> {
    let places = |code: usize| {
        (0..DISKS as u32).map(|disk| code / 3_usize.pow(disk) % 3).collect::<Vec<_>>()
    };
    let throughput = |code: &usize| {
        let mut queues = [0.0; 3];
        loads
            .iter()
            .zip(places(*code))
            .for_each(|(load, store)| queues[store] += f64::from(load.outstanding));
        let each = queues
            .iter()
            .zip(SPINDLES)
            .map(|(queue, spindles)| spindles as f64 * queue / (queue + spindles as f64 - 1.0));
        each.sum::<f64>().to_bits()
    };
    places((0..3_usize.pow(DISKS as u32)).max_by_key(throughput).unwrap_or_default())
}

pub fn balance(runs: u64) -> Result<Vec<Balanced>> {
    let datastores = learn_datastores()?;
    let run = |seed: u64| {
        let (loads, mut places) = start(seed, DISKS);
        let before = measure(&loads, &places);
        let plan = planner::plan(&snapshot(&datastores, &loads, &places)?)?;
        for step in &plan.disk_moves {
            places[step.disk.as_str().parse::<usize>()?] = position(&datastores, &step.to)?;
        }
        let [gain, best_gain] =
            [places, best_places(&loads)].map(|places| gain(before, measure(&loads, &places)));
        Ok(Balanced { gain, best_gain, moves: plan.disk_moves.len() })
    };
    (0..runs).map(run).collect()
}

/// For each run, how many percent of IOPS the eighth disk's datastore loses against the best of the three.
pub fn place(runs: u64) -> Result<Vec<f64>> {
    let datastores = learn_datastores()?;
    let run = |seed: u64| {
        let (loads, places) = start(seed, DISKS - 1);
        let step = planner::place_disk(&snapshot(&datastores, &loads, &places)?, DISKS - 1)
            .map_err(|why| anyhow!(why))?;
        let iops = [0, 1, 2].map(|store| measure(&loads, &[&places[..], &[store]].concat())[0]);
        Ok(100.0
            * (1.0 - iops[position(&datastores, &step.to)?] / iops.into_iter().fold(0.0, f64::max)))
    };
    (0..runs).map(run).collect()
}

pub(super) fn print() -> Result<()> {
    let fitted: Vec<String> = learn_datastores()?
        .iter()
        .map(|store| format!("{:.2}", store.performance.unwrap_or_default()))
        .collect();
    println!("Simulated devices of 3, 6 and 9 disks. Fitted P: {}.\n", fitted.join(", "));
    let runs = balance(500)?;
    println!(
        "| Percentile of 500 | Least | 20th | Median | 80th | Most |\n|---|---|---|---|---|---|"
    );
    type Figure = fn(&Balanced) -> f64;
    let rows: [(&str, Figure); 4] = [
        ("Rise in IOPS, %", |run| run.gain[0]),
        ("Fall in latency, %", |run| run.gain[1]),
        ("Rise in IOPS of the best placement, %", |run| run.best_gain[0]),
        ("Moves", |run| run.moves as f64),
    ];
    for (name, figure) in rows {
        let least = runs.iter().map(figure).fold(f64::MAX, f64::min);
        let cells = [20, 50, 80, 100].map(|rank| {
            format!("{:.0}", percentile(runs.iter().map(figure), rank).unwrap_or_default())
        });
        println!("| {name} | {least:.0} | {} |", cells.join(" | "));
    }
    let share = |holds: &dyn Fn(&Balanced) -> bool| {
        runs.iter().filter(|run| holds(run)).count() as f64 / 5.0
    };
    println!(
        "\nAt least 25% more IOPS: {:.0}% of runs ({:.0}% for the best placement). At least 33% less latency: {:.0}%. Over 1% fewer IOPS: {:.1}%.",
        share(&|run| run.gain[0] >= 25.0),
        share(&|run| run.best_gain[0] >= 25.0),
        share(&|run| run.gain[1] >= 33.0),
        share(&|run| run.gain[0] < -1.0)
    );
    let losses = place(500)?;
    let within = |percent: f64| losses.iter().filter(|&&loss| loss <= percent).count() as f64 / 5.0;
    println!(
        "Initial placement picks the best datastore in {:.0}% of 500, and one within 2% of it in {:.0}%.\n",
        within(0.0),
        within(2.0)
    );
    Ok(())
}
