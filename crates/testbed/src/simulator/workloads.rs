//! Generated workloads with the VMs, duration and volume of the thesis's table 4.1. Its own traces are not public.

use std::collections::HashMap;

use model::sampling::{self, Level};
use model::{BLOCK_SIZE, Block, Bytes, Direction, Fingerprint};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

#[derive(Clone, Copy)]
pub(super) struct Access {
    pub(super) second: f32,
    pub(super) vm: u16,
    pub(super) direction: Direction,
    /// Its index in [`Workload::contents`].
    pub(super) content: u32,
}

pub struct Workload {
    pub name: String,
    /// Each VM's true group. VMs are numbered in their order of arrival.
    pub(super) groups: Vec<usize>,
    /// In order of time.
    pub(super) accesses: Vec<Access>,
    /// The fingerprint and level that the real sampler gives each content.
    pub(super) contents: Vec<(Fingerprint, Level)>,
    /// One simulated block stands for so many real ones.
    pub(super) scale: u64,
    pub(super) cache_per_vm: Bytes,
    pub(super) migration_weight: f64,
}

impl Workload {
    pub fn with_migration_weight(self, migration_weight: f64) -> Self {
        Self { migration_weight, ..self }
    }
}

/// A block for the sampler to look at, since a trace has only the hash of the real one.
pub(crate) fn synthetic_block(content: u64) -> Block {
    let mut block: Block = [0; BLOCK_SIZE];
    // Filled with a period that puts a different word at each place that the sampler looks at.
    let mut period = [0; 8 * 31];
    Xoshiro256PlusPlus::seed_from_u64(content).fill_bytes(&mut period);
    for part in block.chunks_mut(period.len()) {
        part.copy_from_slice(&period[..part.len()]);
    }
    block
}

/// Numbers contents, and gathers accesses.
pub(super) struct WorkloadBuilder {
    numbers: HashMap<u64, u32>,
    workload: Workload,
    random: Xoshiro256PlusPlus,
}

impl WorkloadBuilder {
    pub(super) fn new(name: &str, groups: Vec<usize>, scale: u64) -> Self {
        let workload = Workload {
            name: name.to_owned(),
            groups,
            accesses: Vec::new(),
            contents: Vec::new(),
            scale,
            cache_per_vm: Bytes::gib(1),
            migration_weight: 0.05,
        };
        Self { numbers: HashMap::new(), workload, random: Xoshiro256PlusPlus::seed_from_u64(1) }
    }

    /// So many groups of that size, whose VMs arrive in no order.
    fn of_groups(name: &str, groups: usize, size: usize, scale: u64) -> Self {
        let mut builder = Self::new(name, (0..groups * size).map(|vm| vm / size).collect(), scale);
        builder.workload.groups.shuffle(&mut builder.random);
        builder
    }

    pub(super) fn add(&mut self, second: f64, vm: usize, direction: Direction, content: u64) {
        let contents = &mut self.workload.contents;
        let content = *self.numbers.entry(content).or_insert_with(|| {
            let block = synthetic_block(content);
            contents.push((
                Fingerprint::of(&block),
                sampling::level_of(&block).unwrap_or(Level::EVERY_BLOCK),
            ));
            contents.len() as u32 - 1
        });
        self.workload.accesses.push(Access {
            second: second as f32,
            vm: vm as u16,
            direction,
            content,
        });
    }

    /// The VM goes evenly through the first `gib` of a data set in that time.
    fn scan(
        &mut self,
        vm: usize,
        direction: Direction,
        data_set: u64,
        gib: f64,
        seconds: std::ops::Range<f64>,
    ) {
        let blocks =
            (gib * Bytes::gib(1).blocks().get() as f64 / self.workload.scale as f64) as u64;
        for block in 0..blocks {
            self.add(
                seconds.start + (seconds.end - seconds.start) * block as f64 / blocks as f64,
                vm,
                direction,
                data_set << 32 | block,
            );
        }
    }

    /// Data that no other access has.
    fn own(&mut self, vm: usize, direction: Direction, gib: f64, seconds: std::ops::Range<f64>) {
        let data_set = self.random.random_range(1 << 20..1 << 32);
        self.scan(vm, direction, data_set, gib, seconds);
    }

    pub(super) fn finish(mut self) -> Workload {
        self.workload.accesses.sort_by(|a, b| a.second.total_cmp(&b.second));
        self.workload
    }
}

/// Each workload, with the VMs per host of its figure.
pub fn thesis_cases() -> Vec<(Workload, Vec<usize>)> {
    vec![
        (training_centre(), vec![10, 20, 30, 40]),
        (biobench("Biobench 1", 5400.0, 419.0, 29.0, 0.0), vec![2, 3, 4]),
        (biobench("Biobench 2", 2760.0, 407.7, 10.2, 0.25), vec![2, 3, 4]),
        (test_and_development(), vec![4]),
    ]
}

/// Seven sections of forty. Four listen to one recording together; three hear instructions and record their own speech.
fn training_centre() -> Workload {
    let mut builder = WorkloadBuilder::of_groups("Training centre", 7, 40, 32);
    for (vm, section) in builder.workload.groups.clone().into_iter().enumerate() {
        let late = builder.random.random_range(0.0..10.0);
        let (heard, spoken) = if section < 4 { (0.155, 0.0) } else { (0.022, 30.5 / 120.0) };
        builder.scan(vm, Direction::Read, section as u64, heard, late..9000.0);
        builder.own(vm, Direction::Read, 0.005, 0.0..9000.0);
        builder.own(vm, Direction::Write, spoken, 0.0..9000.0);
    }
    // A VM here reads a tenth of its memory in its whole life, so at the usual weight no move would ever pay.
    builder.finish().with_migration_weight(0.0001)
}

/// Three databases of 17, 14 and 6 GiB, with four clients each. Every query scans a whole database. With `variety`,
/// four queries differ so much in speed, and each client takes them in an order of its own.
fn biobench(name: &str, seconds: f64, read: f64, written: f64, variety: f64) -> Workload {
    let mut builder = WorkloadBuilder::of_groups(name, 3, 4, 256);
    for (vm, database) in builder.workload.groups.clone().into_iter().enumerate() {
        let size = [17.0, 14.0, 6.0][database];
        let mut queries = [-1.0, -0.33, 0.33, 1.0];
        queries.shuffle(&mut builder.random);
        let usual = seconds * size / (read / 12.0);
        let mut began = 0.0;
        for query in queries.into_iter().cycle() {
            let length = usual * (1.0 + variety * query + builder.random.random_range(-0.02..0.02));
            let share = ((seconds - began) / length).min(1.0);
            builder.scan(
                vm,
                Direction::Read,
                database as u64,
                size * share,
                began..began + length * share,
            );
            began += length;
            if began >= seconds {
                break;
            }
        }
        builder.own(vm, Direction::Write, written / 12.0, 0.0..seconds);
    }
    builder.finish()
}

/// Two teams of four. In each of two cycles a VM builds and tests its team's product, and reads a little of its own.
fn test_and_development() -> Workload {
    let mut builder = WorkloadBuilder::of_groups("Test and development", 2, 4, 32);
    for (vm, product) in builder.workload.groups.clone().into_iter().enumerate() {
        for cycle in [0.0, 1080.0] {
            let late = builder.random.random_range(0.0..30.0);
            builder.scan(vm, Direction::Read, product as u64, 2.8, cycle + late..cycle + 1080.0);
        }
        builder.own(vm, Direction::Read, 47.9 / 8.0 - 5.6, 0.0..2160.0);
        builder.own(vm, Direction::Write, 16.3 / 8.0, 0.0..2160.0);
    }
    builder.finish()
}
