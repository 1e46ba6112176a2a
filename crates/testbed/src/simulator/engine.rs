//! One run of a workload under one way of placing its VMs. Caches are LRU and keyed by content; moves take no time.

use std::num::NonZeroUsize;

use anyhow::Result;
use dom0_node::index::SharingIndex;
use lru::LruCache;
use model::sampling::{self, Key, Level, Method};
use model::sharing::Classes;
use model::{Algorithm, Blocks, Bytes, CacheKind, Direction, Host, SharingClass, Snapshot, Vm};

use super::workloads::{Access, Workload};

/// Traffic is summed over so many seconds, as in the thesis's figure 4.7.
pub(super) const TICK: u32 = 20;
const VM_MEMORY: Bytes = Bytes::gib(1);
const STORE_CACHE: Bytes = Bytes::gib(4);
const COOLDOWN_SECONDS: u32 = 1800;

#[derive(Clone, Copy)]
pub struct Settings {
    pub(super) threshold: f64,
    /// The thesis's t1 and t2, in seconds.
    pub(super) epoch: u32,
    pub(super) interval: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { threshold: model::Policy::default().similarity_threshold, epoch: 90, interval: 10 }
    }
}

pub(super) enum PlacementMethod {
    /// Each VM's host.
    Fixed(Vec<usize>),
    /// The planner moves the VMs, which start where first fit put them.
    Planner(Algorithm, Settings),
}

#[derive(Default)]
pub struct Outcome {
    /// The bytes read and written between the hosts and the storage server, in each [`TICK`].
    pub(super) traffic: Vec<Bytes>,
    /// What the server's own cache missed.
    pub(super) from_disk: Bytes,
    pub moves: usize,
    first_move: Option<u32>,
}

impl Outcome {
    pub(super) fn since(&self, second: u32) -> Bytes {
        self.traffic.iter().skip(second.div_ceil(TICK) as usize).copied().sum()
    }
}

pub struct Comparison {
    pub workload: String,
    pub per_host: usize,
    pub kindred: Outcome,
    pub best: Outcome,
    pub(super) smio: Outcome,
    pub first_fit: Outcome,
    pub(super) worst: Outcome,
}

impl Comparison {
    pub fn of(workload: &Workload, per_host: usize) -> Result<Self> {
        let run = |method| simulate(workload, per_host, method);
        let [kindred, smio] = [Algorithm::Search, Algorithm::Smio]
            .map(|algorithm| run(PlacementMethod::Planner(algorithm, Settings::default())));
        let kindred = kindred?;
        let first_fit = run(PlacementMethod::Fixed(first_fit(workload, per_host)))?;
        let since = kindred.first_move.unwrap_or(0);
        // As in the thesis, best and worst are made from knowing the groups.
        let mut best = run(PlacementMethod::Fixed(by_groups(workload, per_host, 0)))?;
        for variant in 1..6 {
            best = std::cmp::min_by_key(
                best,
                run(PlacementMethod::Fixed(by_groups(workload, per_host, variant)))?,
                |outcome| outcome.since(since),
            );
        }
        let hosts = workload.groups.len().div_ceil(per_host);
        let worst = run(PlacementMethod::Fixed(
            ranks(workload, 0).into_iter().map(|rank| rank % hosts).collect(),
        ))?;
        Ok(Self {
            workload: workload.name.clone(),
            per_host,
            kindred,
            best,
            smio: smio?,
            first_fit,
            worst,
        })
    }

    pub(super) fn others(&self) -> [(&'static str, &Outcome); 4] {
        [
            ("Best", &self.best),
            ("SMIO", &self.smio),
            ("First fit", &self.first_fit),
            ("Worst", &self.worst),
        ]
    }

    /// The outcome's traffic from the time of Kindred's first plan.
    pub fn traffic(&self, outcome: &Outcome) -> Bytes {
        outcome.since(self.kindred.first_move.unwrap_or(0))
    }

    /// The outcome's traffic as a multiple of Kindred's.
    pub fn ratio(&self, outcome: &Outcome) -> f64 {
        self.traffic(outcome).get() as f64 / self.traffic(&self.kindred).get().max(1) as f64
    }
}

/// All VMs are of one size, so first-fit decreasing fills the hosts in the order of arrival.
fn first_fit(workload: &Workload, per_host: usize) -> Vec<usize> {
    (0..workload.groups.len()).map(|vm| vm / per_host).collect()
}

/// Each VM's place when all are sorted by group. Variants turn the order of the groups, and of the VMs in each.
fn ranks(workload: &Workload, variant: usize) -> Vec<usize> {
    let count = workload.groups.iter().max().map_or(1, |last| last + 1);
    let mut groups = vec![Vec::new(); count];
    workload
        .groups
        .iter()
        .enumerate()
        .for_each(|(vm, &group)| groups[(group + variant) % count].push(vm));
    for group in groups.iter_mut().filter(|group| group.len() > 2) {
        let turn = variant % (group.len() - 1);
        group[1..].rotate_left(turn);
    }
    let mut ranks = vec![0; workload.groups.len()];
    groups.concat().into_iter().enumerate().for_each(|(rank, vm)| ranks[vm] = rank);
    ranks
}

/// Even variants fill the hosts group after group. Odd ones first give each group the whole hosts that it can fill.
pub(super) fn by_groups(workload: &Workload, per_host: usize, variant: usize) -> Vec<usize> {
    let ranks = ranks(workload, variant / 2);
    let mut order = (0..workload.groups.len()).collect::<Vec<_>>();
    order.sort_by_key(|&vm| ranks[vm]);
    if variant % 2 == 1 {
        let groups = order.chunk_by(|&a, &b| workload.groups[a] == workload.groups[b]);
        let (whole, rest): (Vec<_>, Vec<_>) =
            groups.map(|group| group.split_at(group.len() / per_host * per_host)).unzip();
        order = [whole, rest].concat().concat();
    }
    let mut hosts = vec![0; order.len()];
    order.into_iter().enumerate().for_each(|(place, vm)| hosts[vm] = place / per_host);
    hosts
}

fn cache(workload: &Workload, size: Bytes) -> LruCache<u32, ()> {
    LruCache::new(
        NonZeroUsize::new((size.blocks().get() / workload.scale) as usize)
            .unwrap_or(NonZeroUsize::MIN),
    )
}

pub(super) fn simulate(
    workload: &Workload,
    per_host: usize,
    method: PlacementMethod,
) -> Result<Outcome> {
    let (mut placement, mut manager) = match method {
        PlacementMethod::Fixed(placement) => (placement, None),
        PlacementMethod::Planner(algorithm, settings) => (
            first_fit(workload, per_host),
            Some(Manager::new(workload, per_host, algorithm, settings)?),
        ),
    };
    let hosts = workload.groups.len().div_ceil(per_host);
    let mut caches: Vec<_> = (0..hosts)
        .map(|_| cache(workload, workload.cache_per_vm.scaled(per_host as f64)))
        .collect();
    let mut store = cache(workload, STORE_CACHE);
    let block = Blocks::new(workload.scale).bytes();
    let mut outcome = Outcome::default();
    for access in &workload.accesses {
        if let Some(manager) = &mut manager {
            manager.observe(access, &mut placement, &mut outcome)?;
        }
        let hits = caches
            .get_mut(placement[usize::from(access.vm)])
            .is_some_and(|cache| cache.put(access.content, ()).is_some());
        let is_read = access.direction == Direction::Read;
        if hits && is_read {
            continue;
        }
        let is_at_the_store = store.put(access.content, ()).is_some();
        let tick = access.second as usize / TICK as usize;
        outcome.traffic.resize(outcome.traffic.len().max(tick + 1), Bytes::ZERO);
        // A write of content that the store has sends only its hash.
        outcome.traffic[tick] += if is_read || !is_at_the_store { block } else { Bytes::ZERO };
        outcome.from_disk += if is_read && !is_at_the_store { block } else { Bytes::ZERO };
    }
    Ok(outcome)
}

/// Does in a loop what agents, nodes and the manager do between them.
struct Manager<'w> {
    workload: &'w Workload,
    settings: Settings,
    snapshot: Snapshot,
    /// One in 64 of the real blocks, or every simulated one where they are fewer.
    rate: Level,
    /// The indexes of the open epoch and of the next, in which late reports land.
    indexes: [SharingIndex; 2],
    epoch_ends: u32,
    moved_at: Vec<Option<u32>>,
}

impl<'w> Manager<'w> {
    fn new(
        workload: &'w Workload,
        per_host: usize,
        algorithm: Algorithm,
        settings: Settings,
    ) -> Result<Self> {
        let host = |number: usize, vms: usize| {
            Ok(Host::new(number.to_string().parse()?, VM_MEMORY.scaled(vms as f64), 1000))
        };
        let mut hosts = (0..workload.groups.len().div_ceil(per_host))
            .map(|number| host(number, per_host))
            .collect::<Result<Vec<_>>>()?;
        // The thesis's hosts are all full, so none could trade. This one has room for one VM to wait, and no cache.
        hosts.push(Host { cache: CacheKind::None, ..host(hosts.len(), 1)? });
        let vms = (0..workload.groups.len())
            .map(|vm| Ok(Vm::new(vm.to_string().parse()?, None, VM_MEMORY, 1)))
            .collect::<Result<_>>()?;
        let mut snapshot = Snapshot::new(hosts, vms);
        let migration_weight = workload.migration_weight * f64::from(settings.epoch) / 90.0;
        snapshot.policy = model::Policy {
            algorithm,
            migration_weight,
            similarity_threshold: settings.threshold,
            ..snapshot.policy
        };
        let rate = Level::from_one_in((64 / workload.scale).max(1))?;
        Ok(Self {
            workload,
            settings,
            snapshot,
            rate,
            indexes: Default::default(),
            epoch_ends: settings.epoch,
            moved_at: vec![None; workload.groups.len()],
        })
    }

    fn observe(
        &mut self,
        access: &Access,
        placement: &mut [usize],
        outcome: &mut Outcome,
    ) -> Result<()> {
        while access.second >= self.epoch_ends as f32 {
            self.plan(placement, outcome)?;
            self.epoch_ends += self.settings.epoch;
        }
        let (fingerprint, level) = self.workload.contents[access.content as usize];
        if access.direction == Direction::Read && level >= self.rate {
            // The agents' intervals are not in step with each other.
            let interval = self.settings.interval as f32;
            let phase = (f32::from(access.vm) * 0.618).fract();
            let is_late = ((access.second / interval + phase).ceil() - phase) * interval
                >= self.epoch_ends as f32;
            self.indexes[usize::from(is_late)]
                .insert(access.vm.into(), Key::new(fingerprint, level));
        }
        Ok(())
    }

    fn plan(&mut self, placement: &mut [usize], outcome: &mut Outcome) -> Result<()> {
        let snapshot = &mut self.snapshot;
        let now = self.epoch_ends;
        let classes =
            Classes::from(std::mem::take(&mut self.indexes[0]).classes(self.rate, Some)).classes;
        self.indexes.swap(0, 1);
        let blocks = |count: u64| Blocks::new(count * self.rate.one_in() * self.workload.scale);
        let sharing = classes.iter().map(|class| SharingClass {
            vms: class.readers.iter().map(|&vm| snapshot.vms[vm as usize].name.clone()).collect(),
            blocks: blocks(class.count),
        });
        let sharing = sharing.collect();
        snapshot.earlier_sharing.insert(0, std::mem::replace(&mut snapshot.sharing, sharing));
        snapshot.earlier_sharing.truncate(2);
        for (number, vm) in snapshot.vms.iter_mut().enumerate() {
            vm.host = Some(snapshot.hosts[placement[number]].name.clone());
            vm.resting = snapshot.policy.algorithm == Algorithm::Search
                && self.moved_at[number].is_some_and(|then| now - then < COOLDOWN_SECONDS);
        }
        for step in planner::plan(snapshot)?.moves {
            let vm: usize = step.vm.as_str().parse()?;
            placement[vm] = step.to.as_str().parse()?;
            self.moved_at[vm] = Some(now);
            outcome.moves += 1;
            outcome.first_move.get_or_insert(now);
        }
        Ok(())
    }
}

/// The classes of all reads, as one epoch.
pub(super) fn whole_run(workload: &Workload, method: Method, rate: Level) -> Classes {
    let mut index = SharingIndex::default();
    let mut random: rand::rngs::Xoshiro256PlusPlus = rand::SeedableRng::seed_from_u64(1);
    for access in workload.accesses.iter().filter(|access| access.direction == Direction::Read) {
        let (fingerprint, level) = workload.contents[access.content as usize];
        let level = match method {
            Method::Content => Some(level),
            Method::Uniform => rand::RngExt::random_ratio(&mut random, 1, rate.one_in() as u32)
                .then(|| sampling::uniform_level(fingerprint, rate)),
        };
        level
            .iter()
            .for_each(|&level| index.insert(access.vm.into(), Key::new(fingerprint, level)));
    }
    index.classes(rate, Some).into()
}

/// The similarity of the first two VMs of the first group.
pub(super) fn similarity(workload: &Workload, method: Method, rate: Level) -> f64 {
    let members: Vec<u32> =
        (0..workload.groups.len() as u32).filter(|&vm| workload.groups[vm as usize] == 0).collect();
    whole_run(workload, method, rate).overlap(&members[..1], &members[1..2]).similarity()
}
