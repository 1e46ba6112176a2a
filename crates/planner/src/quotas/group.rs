//! Busy VMs that are bound to each other by a host's cache or a datastore, and the best quotas for them.

use std::collections::{BTreeMap, HashMap, HashSet};

use model::{
    BLOCK_SIZE, Bytes, CacheKind, Datastore, Host, HostState, Quota, Reads, Snapshot, Trial, Vm,
    VmState,
};

use super::latency::{LatencyModel, Shares, latency_cost, shares};
use super::search::{self, Pool, PoolKind};
use crate::rules::connected;

const MIN_UNITS: u32 = 32;
const UNITS_PER_VM: u32 = 8;

pub(super) struct BusyVm<'a> {
    pub(super) vm: &'a Vm,
    pub(super) reads: &'a Reads,
    number: usize,
    host: &'a Host,
    pub(super) datastore: &'a Datastore,
}

pub(super) struct Group<'a> {
    pub(super) vms: Vec<BusyVm<'a>>,
}

/// How all VMs use the caches, whichever group they are in.
pub(super) struct CacheUse {
    levels: model::CacheLevels,
    /// For each VM, the blocks that it reads over those that it is charged for. Shared blocks are charged in equal parts.
    sharing_factors: Vec<f64>,
    /// How many running VMs go through each host's cache.
    cached_vms: HashMap<model::HostName, usize>,
}

/// One VM's part of the best allocation.
pub(super) struct ProposedQuota {
    pub(super) quota: Quota,
    pub(super) latency_ms: f64,
    pub(super) miss_ratio: f64,
}

impl CacheUse {
    pub(super) fn of(snapshot: &Snapshot) -> Self {
        let mut blocks = vec![(0.0, 0.0); snapshot.vms.len()];
        for class in snapshot.classes().classes {
            let mut readers: Vec<_> = class
                .readers
                .iter()
                .map(|&vm| (&snapshot.vms[vm as usize].host, vm as usize))
                .collect();
            readers.sort();
            for together in readers.chunk_by(|a, b| a.0 == b.0) {
                for &(_, vm) in together {
                    let (read, charged) = &mut blocks[vm];
                    *read += class.count as f64;
                    *charged += class.count as f64 / together.len() as f64;
                }
            }
        }
        let mut cached_vms = HashMap::new();
        for host in snapshot
            .vms
            .iter()
            .filter(|vm| vm.cached && vm.state == VmState::Running)
            .filter_map(|vm| vm.host.clone())
        {
            *cached_vms.entry(host).or_default() += 1;
        }
        let sharing_factors = blocks
            .into_iter()
            .map(|(read, charged)| if charged > 0.0 { read / charged } else { 1.0 });
        Self {
            levels: snapshot.policy.cache_levels,
            sharing_factors: sharing_factors.collect(),
            cached_vms,
        }
    }
}

impl BusyVm<'_> {
    pub(super) fn weight(&self) -> f64 {
        self.vm.weight.unwrap_or(1.0)
    }

    fn host_cache(&self) -> Option<Bytes> {
        self.host
            .cache_size
            .filter(|_| self.datastore.cached && self.host.cache == CacheKind::Content)
    }
}

impl<'a> Group<'a> {
    pub(super) fn all(snapshot: &'a Snapshot, ignored: &HashSet<&model::VmName>) -> Vec<Self> {
        let hosts: HashMap<_, _> = snapshot.hosts.iter().map(|host| (&host.name, host)).collect();
        let datastores: HashMap<_, _> =
            snapshot.datastores.iter().map(|store| (&store.name, store)).collect();
        let busy = snapshot
            .vms
            .iter()
            .enumerate()
            .filter(|(_, vm)| !ignored.contains(&vm.name))
            .filter_map(|(number, vm)| {
                let reads = vm.reads.as_ref()?;
                let host = *hosts.get(vm.host.as_ref()?)?;
                let busy = BusyVm {
                    vm,
                    reads,
                    number,
                    host,
                    datastore: datastores.get(&reads.datastore)?,
                };
                let can_be_held = if busy.datastore.cached {
                    busy.host_cache().is_some()
                } else {
                    busy.datastore.performance.is_some()
                };
                (can_be_held && vm.state == VmState::Running && host.state != HostState::Offline)
                    .then_some(busy)
            });
        let everyone = Self { vms: busy.collect() };
        let pools = everyone.pools();
        let groups = connected(everyone.vms.len(), pools.iter().map(|pool| &pool.vms[..]));
        let mut vms: Vec<Option<BusyVm>> = everyone.vms.into_iter().map(Some).collect();
        let groups = groups
            .into_iter()
            .map(|group| group.into_iter().filter_map(|vm| vms[vm].take()).collect());
        groups.map(|vms| Self { vms }).collect()
    }

    pub(super) fn is_in_cooldown(&self) -> bool {
        self.vms.iter().any(|busy| busy.reads.resting)
    }

    fn pools(&self) -> Vec<Pool> {
        let mut users: BTreeMap<(PoolKind, &str), Vec<usize>> = BTreeMap::new();
        for (vm, busy) in self.vms.iter().enumerate() {
            let host = busy.host.name.as_str();
            let store = busy.datastore.name.as_str();
            if busy.datastore.cached {
                users.entry((PoolKind::HostCache, host)).or_default().push(vm);
                users.entry((PoolKind::StoreCache, store)).or_default().push(vm);
            }
            users.entry((PoolKind::DiskTime, store)).or_default().push(vm);
        }
        let pool = |((kind, _), vms): ((PoolKind, &str), Vec<usize>)| Pool {
            kind,
            units: MIN_UNITS.max(UNITS_PER_VM * vms.len() as u32),
            vms,
        };
        users.into_iter().map(pool).collect()
    }

    /// What each would see with no limits, on a datastore that is no kindred-store and so is all the group's.
    pub(super) fn unlimited_latency(&self) -> Option<f64> {
        let datastore =
            self.vms.first().map(|busy| busy.datastore).filter(|store| !store.cached)?;
        let idle = datastore.idle_latency_ms.unwrap_or(0.0);
        let queue: f64 = self
            .vms
            .iter()
            .filter_map(|busy| busy.reads.disk_latency_ms)
            .map(|alone| (alone - idle).max(0.0))
            .sum();
        Some(idle + queue)
    }

    pub(super) fn best_quotas(&self, cache_use: &CacheUse) -> Vec<ProposedQuota> {
        let pools = self.pools();
        let mut models: Vec<LatencyModel> = self
            .vms
            .iter()
            .map(|busy| LatencyModel {
                vm: busy.vm,
                levels: cache_use.levels,
                cache_sizes: [busy.host_cache().unwrap_or_default(), busy.datastore.cache_size]
                    .map(|size| size.get() as f64),
                sharing_factor: cache_use.sharing_factors[busy.number],
                disk_ms: 0.0,
                contention: 1.0,
                residuals: Vec::new(),
            })
            .collect();
        let mut unit: Vec<Shares> = vec![[0.0; 3]; models.len()];
        for pool in &pools {
            let first = &self.vms[pool.vms[0]];
            let whole = match pool.kind {
                PoolKind::DiskTime => {
                    self.describe_disk(&pool.vms, &mut models);
                    1.0
                }
                PoolKind::HostCache => {
                    let cached_vms = cache_use.cached_vms.get(&first.host.name);
                    let idle = cached_vms.map_or(0, |all| all.saturating_sub(pool.vms.len()));
                    allocatable(models[pool.vms[0]].cache_sizes[0], idle)
                }
                PoolKind::StoreCache => allocatable(models[pool.vms[0]].cache_sizes[1], 0),
            };
            for &vm in &pool.vms {
                unit[vm][pool.kind as usize] = whole / f64::from(pool.units);
            }
        }
        for (model, BusyVm { vm, reads, .. }) in models.iter_mut().zip(&self.vms) {
            let now = vm.quota.map(|quota| Trial { quota, latency_ms: reads.latency_ms });
            model.learn(reads.trials.iter().copied().chain(now));
        }
        let allocated = |vm: usize, units: [u32; 3]| -> Shares {
            std::array::from_fn(|kind| unit[vm][kind] * f64::from(units[kind]))
        };
        let cost = |vm: usize, units: [u32; 3]| {
            latency_cost(models[vm].vm, models[vm].at(allocated(vm, units)))
        };
        let allocation = search::best(models.len(), &pools, &cost);
        let proposals = allocation.into_iter().enumerate().map(|(vm, units)| {
            let quota = quota(allocated(vm, units), self.vms[vm].datastore);
            ProposedQuota {
                quota,
                latency_ms: models[vm].at(shares(&quota)),
                miss_ratio: models[vm].misses(shares(&quota))[1],
            }
        });
        proposals.collect()
    }

    fn describe_disk(&self, vms: &[usize], models: &mut [LatencyModel]) {
        let known = || vms.iter().filter_map(|&vm| self.vms[vm].reads.disk_latency_ms);
        // One that never misses now would take as long as its neighbours if it did.
        let usual = known().sum::<f64>() / known().count().max(1) as f64;
        let busy = |vm: usize| self.vms[vm].reads.busy_percent / 100.0;
        let all_busy: f64 = vms.iter().map(|&vm| busy(vm)).sum();
        for &vm in vms {
            models[vm].disk_ms = self.vms[vm].reads.disk_latency_ms.unwrap_or(usual);
            // A libvirt limit holds whether or not others want the time.
            if self.vms[vm].datastore.cached {
                models[vm].contention = (all_busy - busy(vm)) / (vms.len() - 1).max(1) as f64;
            }
        }
    }
}

/// The part of a cache that quotas may take. The rest is left for the VMs without one, and grows with their number.
fn allocatable(cache_size: f64, idle_vms: usize) -> f64 {
    cache_size * 63.0 / (64.0 + idle_vms as f64)
}

/// The shares are rounded down to figures that are easy to read.
fn quota([host, store, disk]: Shares, datastore: &Datastore) -> Quota {
    let size = |bytes: f64| {
        let grain = ((bytes / 64.0) as u64).next_power_of_two().max(BLOCK_SIZE as u64);
        Bytes::new(bytes as u64 / grain * grain)
    };
    Quota {
        host_cache: size(host),
        store_cache: size(store),
        disk_percent: (disk * 1e5).floor() / 1e3,
        reads_per_second: datastore
            .performance
            .filter(|_| !datastore.cached)
            .map(|per_ms| ((1000.0 * per_ms * disk) as u64).max(1)),
    }
}
