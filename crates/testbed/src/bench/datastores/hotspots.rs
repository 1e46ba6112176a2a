//! The simulation of the Displace and Swap paper: four arrays, two of them overloaded.

use anyhow::{Result, ensure};
use model::{Bytes, Datastore, Disk, Snapshot};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::Random;

const ARRAYS: usize = 4;
/// Sizes count in quarters of a GB. An array is 20 disks of 18 GB.
const QUARTER: u64 = 250_000_000;
const CAPACITY: u64 = 20 * 18 * 4;
const BANDWIDTH: u64 = 1_000_000_000;
const LIMIT: u64 = BANDWIDTH / 100 * 80;
/// An overload of 5% over all four arrays.
const OVERLOADED: u64 = BANDWIDTH / 100 * 90;
const TRIES: usize = 100;

#[derive(Clone, Copy)]
struct Object {
    size: u64,
    bandwidth: u64,
    array: usize,
}

fn generate(space_percent: u64, random: &mut Random) -> Vec<Object> {
    let mut all = Vec::new();
    for array in 0..ARRAYS {
        let mut left = CAPACITY * space_percent / 100;
        let mut sizes = Vec::new();
        while left >= 4 {
            sizes.push(random.random_range(4..=64).min(left));
            left -= sizes[sizes.len() - 1];
        }
        let used: u64 = sizes.iter().sum();
        let mut bandwidths: Vec<u64> =
            sizes.iter().map(|size| BANDWIDTH / 2 * size / used).collect();
        bandwidths.shuffle(random);
        let increment = bandwidths.iter().copied().min().unwrap_or(1);
        while array < ARRAYS / 2 && bandwidths.iter().sum::<u64>() < OVERLOADED {
            bandwidths[random.random_range(0..sizes.len())] += increment;
        }
        all.extend(sizes.into_iter().zip(bandwidths).map(|(size, bandwidth)| Object {
            size,
            bandwidth,
            array,
        }));
    }
    all
}

/// The quarters moved, and whether every hotspot is gone.
fn kindred(objects: &[Object]) -> Result<(u64, bool)> {
    let mut snapshot = Snapshot::new(Vec::new(), Vec::new());
    snapshot.policy.space_limit_percent = 100.0;
    for array in 0..ARRAYS {
        let datastore = Datastore::new(array.to_string().parse()?, Bytes::new(CAPACITY * QUARTER));
        snapshot.datastores.push(Datastore { bandwidth: Some(Bytes::new(BANDWIDTH)), ..datastore });
    }
    for (number, object) in objects.iter().enumerate() {
        let disk = Disk::new(
            number.to_string().parse()?,
            Bytes::new(object.size * QUARTER),
            Some(object.array.to_string().parse()?),
        );
        snapshot.disks.push(Disk { bandwidth: Some(Bytes::new(object.bandwidth)), ..disk });
    }
    let plan = planner::plan(&snapshot)?;
    let mut after = objects.to_vec();
    for step in &plan.disk_moves {
        after[step.disk.as_str().parse::<usize>()?].array = step.to.as_str().parse()?;
        ensure!(
            Arrays::of(&after).0.iter().all(|&[space, _]| space <= CAPACITY),
            "a step overfills its target"
        );
    }
    Ok((
        plan.moved_bytes.get() / QUARTER,
        Arrays::of(&after).0.iter().all(|&[_, bandwidth]| bandwidth <= LIMIT),
    ))
}

/// No plan can move less: for each hotspot the smallest set that carries its excess, wherever that might go.
fn lower_bound(objects: &[Object]) -> u64 {
    let least = |(array, &[_, used]): (usize, &[u64; 2])| {
        let mut most_bandwidth = vec![0; CAPACITY as usize + 1];
        for object in objects.iter().filter(|object| object.array == array) {
            for size in (object.size as usize..most_bandwidth.len()).rev() {
                most_bandwidth[size] = most_bandwidth[size]
                    .max(most_bandwidth[size - object.size as usize] + object.bandwidth);
            }
        }
        most_bandwidth.partition_point(|&relief| relief < used.saturating_sub(LIMIT)) as u64
    };
    Arrays::of(objects).0.iter().enumerate().map(least).sum()
}

/// The space and bandwidth that each has in use.
#[derive(Default)]
struct Arrays([[u64; 2]; ARRAYS]);

impl Arrays {
    fn of(objects: &[Object]) -> Self {
        let mut arrays = Self::default();
        objects.iter().for_each(|object| arrays.put(object, object.array));
        arrays
    }

    fn put(&mut self, object: &Object, array: usize) {
        self.0[array] = [self.0[array][0] + object.size, self.0[array][1] + object.bandwidth];
    }

    fn with_room(&self, object: &Object) -> Vec<usize> {
        let fits = |&array: &usize| {
            self.0[array][0] + object.size <= CAPACITY
                && self.0[array][1] + object.bandwidth <= LIMIT
        };
        (0..ARRAYS).filter(fits).collect()
    }
}

/// Places every object anew, in the order given. Returns the quarters that end up elsewhere.
fn repack(
    objects: &[Object],
    mut choose: impl FnMut(&Arrays, Vec<usize>) -> Option<usize>,
) -> Option<u64> {
    let mut arrays = Arrays::default();
    let moved = objects.iter().map(|object| {
        let array = choose(&arrays, arrays.with_room(object))?;
        arrays.put(object, array);
        Some(if array == object.array { 0 } else { object.size })
    });
    moved.sum()
}

fn random_packing(objects: &[Object], random: &mut Random) -> Option<u64> {
    let mut order = objects.to_vec();
    order.shuffle(random);
    repack(&order, |_, arrays| arrays.choose(random).copied())
}

fn by_ratio(objects: &[Object]) -> Option<u64> {
    let mut order = objects.to_vec();
    order.sort_by_key(|object| std::cmp::Reverse(object.bandwidth / object.size));
    repack(&order, |used, arrays| {
        arrays
            .into_iter()
            .max_by_key(|&array| (LIMIT - used.0[array][1]) / (CAPACITY - used.0[array][0]))
    })
}

fn random_reassign(objects: &[Object], random: &mut Random) -> Option<u64> {
    let mut order = objects.to_vec();
    let mut arrays = Arrays::of(objects);
    let mut moved = 0;
    order.shuffle(random);
    for object in &order {
        if let Some(&target) =
            arrays.with_room(object).choose(random).filter(|_| arrays.0[object.array][1] > LIMIT)
        {
            arrays.put(object, target);
            arrays.0[object.array] = [
                arrays.0[object.array][0] - object.size,
                arrays.0[object.array][1] - object.bandwidth,
            ];
            moved += object.size;
        }
    }
    arrays.0.iter().all(|&[_, bandwidth]| bandwidth <= LIMIT).then_some(moved)
}

/// Over all runs: how many an algorithm solved, and the GB that it moved in those.
#[derive(Debug, Default, Clone, Copy)]
pub struct Score {
    pub solved: u64,
    pub gigabytes: f64,
}

/// The lower bound, Kindred, Random Reassign, Random Packing and BSR.
pub fn compare(space_percent: u64, runs: u64) -> Result<[Score; 5]> {
    let mut scores = [Score::default(); 5];
    for seed in 0..runs {
        let mut random = Random::seed_from_u64(seed);
        let objects = generate(space_percent, &mut random);
        let (moved, is_relieved) = kindred(&objects)?;
        let [reassigned, packed] = [random_reassign, random_packing]
            .map(|attempt| (0..TRIES).filter_map(|_| attempt(&objects, &mut random)).min());
        let results = [
            Some(lower_bound(&objects)),
            is_relieved.then_some(moved),
            reassigned,
            packed,
            by_ratio(&objects),
        ];
        for (score, moved) in
            scores.iter_mut().zip(results).filter_map(|(score, moved)| Some((score, moved?)))
        {
            *score =
                Score { solved: score.solved + 1, gigabytes: score.gigabytes + moved as f64 / 4.0 };
        }
    }
    Ok(scores)
}

pub(super) fn print() -> Result<()> {
    println!(
        "Mean GB moved in 100 simulated runs, and in brackets the runs solved where that is not all.\n"
    );
    println!(
        "| Space used | Lower bound | Kindred | Random Reassign | Random Packing | BSR |\n|---|---|---|---|---|---|"
    );
    for space_percent in [60, 90, 98, 100] {
        let cells = compare(space_percent, 100)?.map(|Score { solved, gigabytes }| match solved {
            0 => "(0)".to_owned(),
            100 => format!("{:.2}", gigabytes / 100.0),
            _ => format!("{:.2} ({solved})", gigabytes / solved as f64),
        });
        println!("| {space_percent}% | {} |", cells.join(" | "));
    }
    Ok(())
}
