//! The proof of quotas: fio through a real cache and store, on a slow device.

mod fio_jobs;

use anyhow::{Context, Result};
use model::{CacheLevels, MissRatio, Quota, Trial};

use self::fio_jobs::{CACHE_SIZE, FioJobs};
use crate::support::wait::catch_interrupts;

const ZIPF: &str = "--rw=randread --iodepth=4 --random_distribution=zipf";
const SCAN: &str = "--rw=read --iodepth=16";
/// It would fit in both caches together. A rate keeps it from taking the machine when it hits.
const FRIENDLY: &str = "--rw=randread --iodepth=2 --norandommap --size=3M --rate_iops=4000";
/// The first VM's share of each cache, and of the disk.
const CACHE_GRID: [f64; 5] = [1.0 / 32.0, 0.25, 0.5, 0.75, 31.0 / 32.0];
const DISK_GRID: [f64; 5] = [0.125, 0.375, 0.5, 0.625, 0.875];
/// In seconds: for the caches to settle, for a point of the grid, and for a figure that is reported.
const SETTLING_SECONDS: f64 = 3.0;
const GRID_POINT_SECONDS: f64 = 0.75;
const MEASURING_SECONDS: f64 = 6.0;
const MAX_PLANS: usize = 3;

/// Prints the tables of docs/benchmarks.md.
pub fn run() -> Result<()> {
    catch_interrupts()?;
    disk_shares()?;
    compare("Zipf 0.95 and Zipf 0.4", [&format!("{ZIPF}:0.95"), &format!("{ZIPF}:0.4")])?;
    compare("Cache-friendly and scan", [FRIENDLY, SCAN])
}

fn split([host, store, disk]: [f64; 3]) -> [Quota; 2] {
    [[host, store, disk], [1.0 - host, 1.0 - store, 1.0 - disk]].map(|[host, store, disk]| Quota {
        host_cache: CACHE_SIZE.scaled(host),
        store_cache: CACHE_SIZE.scaled(store),
        disk_percent: 100.0 * disk,
        reads_per_second: None,
    })
}

fn settled_latency(jobs: &FioJobs, quotas: &[Quota], levels: CacheLevels) -> Result<f64> {
    jobs.enforce(quotas, levels)?;
    jobs.measure(SETTLING_SECONDS)?;
    jobs.snapshot()?;
    Ok(jobs.measure(MEASURING_SECONDS)?.mean_latency_ms())
}

/// Starts from the `first` quotas, and does as the manager does: plans, tries, and keeps or undoes.
fn allocate(jobs: &FioJobs, first: &[Quota], levels: CacheLevels) -> Result<(f64, Vec<Quota>)> {
    let mut best = (settled_latency(jobs, first, levels)?, first.to_vec());
    let mut trials = [Vec::new(), Vec::new()];
    let mut snapshot = jobs.snapshot()?;
    for _ in 0..MAX_PLANS {
        snapshot.policy.cache_levels = levels;
        for (number, vm) in snapshot.vms.iter_mut().enumerate() {
            vm.quota = best.1.get(number).copied();
            vm.reads.as_mut().context("a VM has not read")?.trials = trials[number].clone();
        }
        let changes = planner::plan(&snapshot)?.quota_changes;
        if changes.is_empty() {
            break;
        }
        let new = |vm: &model::Vm| {
            changes.iter().find(|change| change.vm == vm.name).map_or(vm.quota, |change| change.to)
        };
        let quotas: Vec<Quota> = snapshot.vms.iter().filter_map(new).collect();
        let latency = settled_latency(jobs, &quotas, levels)?;
        let measured = jobs.snapshot()?;
        for ((trials, &quota), reads) in
            trials.iter_mut().zip(&quotas).zip(measured.vms.iter().flat_map(|vm| &vm.reads))
        {
            trials.push(Trial { quota, latency_ms: reads.latency_ms });
        }
        let cost = |snapshot: &model::Snapshot| {
            snapshot.vms.iter().flat_map(|vm| &vm.reads).map(|reads| reads.latency_ms).sum::<f64>()
        };
        if !planner::is_harm(cost(&snapshot), cost(&measured)) {
            best = (latency, quotas);
            snapshot = measured;
        }
    }
    Ok(best)
}

fn compare(title: &str, workloads: [&str; 2]) -> Result<()> {
    let lru = CacheLevels::Lru;
    // As one VM with both disks and all of both caches, they share a plain LRU list and a queue.
    let whole = Quota { host_cache: CACHE_SIZE, store_cache: CACHE_SIZE, ..Quota::default() };
    let shared_lru = settled_latency(&FioJobs::start(workloads, [1, 1])?, &[whole], lru)?;
    let jobs = FioJobs::start(workloads, [1, 2])?;
    let unmanaged = settled_latency(&jobs, &[], lru)?;
    let curves = jobs.snapshot()?.vms;
    let rates = jobs.measure(GRID_POINT_SECONDS)?.rates;
    let ours = allocate(&jobs, &[], lru)?;
    let equal = split([0.5; 3]);
    let from_equal = allocate(&jobs, &equal, lru)?;
    let demoting = allocate(&jobs, &equal, CacheLevels::Demote)?;

    let mut grid = Vec::new();
    for (row, host) in CACHE_GRID.into_iter().enumerate() {
        // Every other row runs backwards, so that the caches change little from one point to the next.
        for store in CACHE_GRID.map(|store| if row % 2 == 0 { store } else { 1.0 - store }) {
            jobs.enforce(&split([host, store, 0.5]), lru)?;
            jobs.measure(SETTLING_SECONDS / 2.0)?;
            for disk in DISK_GRID {
                jobs.enforce(&split([host, store, disk]), lru)?;
                grid.push((
                    jobs.measure(GRID_POINT_SECONDS)?.mean_latency_ms(),
                    [host, store, disk],
                ));
            }
        }
    }
    // The least of many short measurements is partly luck, so the best few are measured again.
    grid.sort_by(|a, b| a.0.total_cmp(&b.0));
    let best_of = |points: &mut dyn Iterator<Item = [f64; 3]>| {
        let again = points
            .map(|point| Ok((settled_latency(&jobs, &split(point), lru)?, split(point).to_vec())));
        again
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .context("no point")
    };
    let points = || grid.iter().map(|(_, point)| *point);
    // The paper's MRC: each level in turn gets the split with the fewest misses.
    let fewest_misses = |sizes: &dyn Fn(f64) -> [f64; 2]| {
        let misses = |share: f64| {
            (0..2)
                .map(|vm| {
                    rates[vm]
                        * MissRatio::at(
                            &curves[vm].miss_ratios,
                            sizes(share)[vm] * CACHE_SIZE.get() as f64,
                        )
                })
                .sum::<f64>()
        };
        CACHE_GRID.into_iter().min_by(|a, b| misses(*a).total_cmp(&misses(*b))).unwrap_or(0.5)
    };
    let host = fewest_misses(&|share| [share, 1.0 - share]);
    let store = fewest_misses(&|share| [share.max(host), (1.0 - share).max(1.0 - host)]);
    let best = best_of(&mut points().take(3))?;
    let rows = [
        ("Shared LRU", (shared_lru, Vec::new())),
        ("No quotas", (unmanaged, Vec::new())),
        ("Equal shares", best_of(&mut [[0.5; 3]].into_iter())?),
        ("MRC+DISK", best_of(&mut points().filter(|point| point[..2] == [host, store]).take(1))?),
        ("Best of the grid", best.clone()),
        ("Kindred, from no quotas", ours),
        ("Kindred, from equal shares", from_equal),
        ("The same with DEMOTE", demoting),
    ];
    println!(
        "\n| {title} | Mean latency, ms | Against the grid's best | The first VM's quota |\n|---|---|---|---|"
    );
    for (scheme, (latency, quotas)) in rows {
        let first = quotas.first().map(ToString::to_string).unwrap_or_default();
        println!("| {scheme} | {latency:.2} | {:.2} | {first} |", latency / best.0);
    }
    Ok(())
}

/// A VM's share of the disk's time is its throughput over what it gets alone.
fn disk_shares() -> Result<()> {
    println!(
        "\n| Outstanding reads | Quotas, % | Measured, % | Alone with its quota, against none |\n|---|---|---|---|"
    );
    for (depths, share) in [([16, 16], 0.25), ([4, 32], 0.9), ([1, 16], 0.5), ([1, 1], 0.75)] {
        let [first, second] = depths.map(|depth| format!("--rw=randread --iodepth={depth}"));
        let quotas = split([0.0, 0.0, share])
            .map(|quota| Quota { disk_percent: quota.disk_percent, ..Quota::default() });
        let rates = |workloads: [&str; 2], quotas: &[Quota]| {
            let jobs = FioJobs::start(workloads, [1, 2])?;
            jobs.enforce(quotas, CacheLevels::Lru)?;
            jobs.measure(GRID_POINT_SECONDS)
                .and_then(|_| jobs.measure(MEASURING_SECONDS / 2.0))
                .map(|measured| measured.rates)
        };
        let free = rates([&first, ""], &[Quota::default(); 2])?[0];
        let alone = [rates([&first, ""], &quotas)?[0], rates(["", &second], &quotas)?[1]];
        let together = rates([&first, &second], &quotas)?;
        let [ours, theirs] = [0, 1].map(|vm| 100.0 * together[vm] / alone[vm]);
        println!(
            "| {} and {} | {:.0} and {:.0} | {ours:.1} and {theirs:.1} | {:.2} |",
            depths[0],
            depths[1],
            quotas[0].disk_percent,
            quotas[1].disk_percent,
            alone[0] / free
        );
    }
    Ok(())
}
