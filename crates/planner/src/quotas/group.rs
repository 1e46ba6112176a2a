//! Busy VMs that are bound to each other by a host's cache or a datastore, and the best quotas for them.

use std::collections::{BTreeMap, HashMap, HashSet};

use model::{
    BLOCK_SIZE, Bytes, CacheKind, Datastore, Host, HostState, Quota, Reads, Snapshot, Trial, Vm,
    VmState,
};

use super::latency::{Latency, Shares, latency_cost, shares};
use super::search::{self, Resource};
use crate::cluster::connected;

const MIN_UNITS: u32 = 32;
const UNITS_PER_VM: u32 = 8;

pub(super) struct Member<'a> {
    pub(super) vm: &'a Vm,
    pub(super) reads: &'a Reads,
    number: usize,
    host: &'a Host,
    pub(super) datastore: &'a Datastore,
}

pub(super) struct Group<'a> {
    pub(super) members: Vec<Member<'a>>,
}

/// What all groups need to know of the others.
pub(super) struct Surroundings {
    levels: model::CacheLevels,
    /// By VM.
    stretches: Vec<f64>,
    /// How many running VMs go through each host's cache.
    cached_vms: HashMap<model::HostName, usize>,
}

/// One VM's part of the best deal.
pub(super) struct Offer {
    pub(super) quota: Quota,
    pub(super) latency_ms: f64,
    pub(super) miss_ratio: f64,
}

impl Surroundings {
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
        let stretches = blocks
            .into_iter()
            .map(|(read, charged)| if charged > 0.0 { read / charged } else { 1.0 });
        Self { levels: snapshot.policy.cache_levels, stretches: stretches.collect(), cached_vms }
    }
}

impl Member<'_> {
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
                let (reads, host) = (vm.reads.as_ref()?, *hosts.get(vm.host.as_ref()?)?);
                let member = Member {
                    vm,
                    reads,
                    number,
                    host,
                    datastore: datastores.get(&reads.datastore)?,
                };
                let can_be_held = if member.datastore.cached {
                    member.host_cache().is_some()
                } else {
                    member.datastore.performance.is_some()
                };
                (can_be_held && vm.state == VmState::Running && host.state != HostState::Offline)
                    .then_some(member)
            });
        let everyone = Self { members: busy.collect() };
        let resources = everyone.resources();
        let groups =
            connected(everyone.members.len(), resources.iter().map(|resource| &resource.vms[..]));
        let mut members: Vec<Option<Member>> = everyone.members.into_iter().map(Some).collect();
        let groups = groups
            .into_iter()
            .map(|group| group.into_iter().filter_map(|vm| members[vm].take()).collect());
        groups.map(|members| Self { members }).collect()
    }

    fn resources(&self) -> Vec<Resource> {
        let mut users: BTreeMap<(usize, &str), Vec<usize>> = BTreeMap::new();
        for (vm, member) in self.members.iter().enumerate() {
            let (host, store) = (member.host.name.as_str(), member.datastore.name.as_str());
            let all = [(0, host), (1, store), (2, store)];
            all[if member.datastore.cached { 0 } else { 2 }..]
                .iter()
                .for_each(|&key| users.entry(key).or_default().push(vm));
        }
        let resource = |((kind, _), vms): ((usize, &str), Vec<usize>)| Resource {
            kind,
            units: MIN_UNITS.max(UNITS_PER_VM * vms.len() as u32),
            vms,
        };
        users.into_iter().map(resource).collect()
    }

    /// What each would see with no limits, on a datastore that is no kindred-store and so is all the group's.
    pub(super) fn unlimited_latency(&self) -> Option<f64> {
        let datastore =
            self.members.first().map(|member| member.datastore).filter(|store| !store.cached)?;
        let idle = datastore.idle_latency_ms.unwrap_or(0.0);
        let queue: f64 = self
            .members
            .iter()
            .filter_map(|member| member.reads.disk_latency_ms)
            .map(|alone| (alone - idle).max(0.0))
            .sum();
        Some(idle + queue)
    }

    pub(super) fn best(&self, surroundings: &Surroundings) -> Vec<Offer> {
        let resources = self.resources();
        let mut models: Vec<Latency> = self
            .members
            .iter()
            .map(|member| Latency {
                vm: member.vm,
                levels: surroundings.levels,
                cache_sizes: [member.host_cache().unwrap_or_default(), member.datastore.cache_size]
                    .map(|size| size.get() as f64),
                stretch: surroundings.stretches[member.number],
                disk_ms: 0.0,
                rivalry: 1.0,
                residuals: Vec::new(),
            })
            .collect();
        let mut unit: Vec<Shares> = vec![[0.0; 3]; models.len()];
        for resource in &resources {
            let first = &self.members[resource.vms[0]];
            let whole = match resource.kind {
                2 => {
                    self.describe_disk(&resource.vms, &mut models);
                    1.0
                }
                // The rest is for the VMs that are idle now.
                kind => {
                    let idle = surroundings
                        .cached_vms
                        .get(&first.host.name)
                        .filter(|_| kind == 0)
                        .map_or(0, |all| all.saturating_sub(resource.vms.len()));
                    models[resource.vms[0]].cache_sizes[kind] * 63.0 / (64.0 + idle as f64)
                }
            };
            resource
                .vms
                .iter()
                .for_each(|&vm| unit[vm][resource.kind] = whole / f64::from(resource.units));
        }
        for (model, Member { vm, reads, .. }) in models.iter_mut().zip(&self.members) {
            let now = vm.quota.map(|quota| Trial { quota, latency_ms: reads.latency_ms });
            model.learn(reads.trials.iter().copied().chain(now));
        }
        let dealt = |vm: usize, units: [u32; 3]| -> Shares {
            std::array::from_fn(|kind| unit[vm][kind] * f64::from(units[kind]))
        };
        let cost = |vm: usize, units: [u32; 3]| {
            latency_cost(models[vm].vm, models[vm].at(dealt(vm, units)))
        };
        let deal = search::best(models.len(), &resources, &cost);
        let offers = deal.into_iter().enumerate().map(|(vm, units)| {
            let quota = quota(dealt(vm, units), self.members[vm].datastore);
            Offer {
                quota,
                latency_ms: models[vm].at(shares(&quota)),
                miss_ratio: models[vm].misses(shares(&quota))[1],
            }
        });
        offers.collect()
    }

    fn describe_disk(&self, vms: &[usize], models: &mut [Latency]) {
        let known = || vms.iter().filter_map(|&vm| self.members[vm].reads.disk_latency_ms);
        // One that never misses now would take as long as its neighbours if it did.
        let usual = known().sum::<f64>() / known().count().max(1) as f64;
        let busy = |vm: usize| self.members[vm].reads.busy_percent / 100.0;
        let all_busy: f64 = vms.iter().map(|&vm| busy(vm)).sum();
        for &vm in vms {
            models[vm].disk_ms = self.members[vm].reads.disk_latency_ms.unwrap_or(usual);
            // A libvirt limit holds whether or not others want the time.
            if self.members[vm].datastore.cached {
                models[vm].rivalry = (all_busy - busy(vm)) / (vms.len() - 1).max(1) as f64;
            }
        }
    }
}

/// Rounded down to what reads well.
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
