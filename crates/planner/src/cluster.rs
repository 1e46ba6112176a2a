//! The snapshot in the shape that planning needs: numbers for names, and limits worked out.

use std::collections::{BTreeSet, HashMap, HashSet};

use model::sharing::Class;
use model::{Algorithm, BLOCK_SIZE, Bytes, HostState, Rule, RuleKind, Snapshot, VmState};

use crate::persistence;
use crate::storms::{self, StormHold, Storms};
use crate::traffic::{self, Item, Reads};

/// What a VM takes from a host. CPU use is in millionths of a core, and network use in bytes per second.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Resource {
    Memory,
    HugePages,
    GiganticPages,
    Vcpus,
    CpuUse,
    Network,
}

pub(crate) const RESOURCES: [Resource; 6] = [
    Resource::Memory,
    Resource::HugePages,
    Resource::GiganticPages,
    Resource::Vcpus,
    Resource::CpuUse,
    Resource::Network,
];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Load([u64; RESOURCES.len()]);

impl std::ops::Index<Resource> for Load {
    type Output = u64;

    fn index(&self, resource: Resource) -> &u64 {
        &self.0[resource as usize]
    }
}

impl Load {
    fn add(&mut self, resource: Resource, amount: u64) {
        self.0[resource as usize] = self[resource].saturating_add(amount);
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] + other.0[i]))
    }

    /// Never below zero.
    pub(crate) fn minus(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i].saturating_sub(other.0[i])))
    }

    /// The first resource that `self` needs and that `limit` lacks once `used` is taken.
    pub(crate) fn first_lacking(self, used: Self, limit: Self) -> Option<Resource> {
        RESOURCES.into_iter().find(|&resource| {
            self[resource] > 0 && used[resource] + self[resource] > limit[resource]
        })
    }

    /// The sum of its parts, each as a share of `whole`'s.
    pub(crate) fn share_of(self, whole: Self) -> f64 {
        RESOURCES
            .iter()
            .map(|&resource| self[resource] as f64 / whole[resource].max(1) as f64)
            .sum()
    }
}

pub(crate) struct HostFacts {
    pub(crate) limit: Load,
    pub(crate) rack: usize,
    pub(crate) online: bool,
    pub(crate) provides: BTreeSet<usize>,
}

#[derive(Default)]
pub(crate) struct VmFacts {
    pub(crate) demand: Load,
    pub(crate) origin: Option<usize>,
    /// The host to which it is migrating. It counts there too.
    pub(crate) bound_for: Option<usize>,
    /// Why it cannot move.
    pub(crate) held: Option<String>,
    /// The hosts that all of its pin rules allow.
    pub(crate) pinned_to: Option<BTreeSet<usize>>,
    pub(crate) apart_rules: Vec<usize>,
    /// Its position in [`Cluster::units`].
    pub(crate) unit: usize,
    pub(crate) classes: Vec<usize>,
    pub(crate) blocks_read: u64,
    /// The weight of its most frequent storm, or 0 if it has none.
    pub(crate) storm_weight: f64,
    pub(crate) storm_hold: Option<StormHold>,
    pub(crate) reads: Reads,
    /// What a host must provide, numbered.
    pub(crate) needs: Vec<usize>,
}

pub(crate) struct Cluster<'a> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) hosts: Vec<HostFacts>,
    pub(crate) vms: Vec<VmFacts>,
    /// The steady ones, and then the weighted ones of the storms. They say who reads alike; traffic goes by `items`.
    pub(crate) classes: Vec<Class>,
    pub(crate) storms: Storms<'a>,
    pub(crate) items: Vec<Item>,
    /// What the numbers of needs stand for.
    pub(crate) needs: Vec<&'a str>,
    /// The VMs of each of the snapshot's rules.
    pub(crate) rules: Vec<Vec<usize>>,
    /// VMs that together rules bind to each other. Every VM is in exactly one, most often alone.
    pub(crate) units: Vec<Vec<usize>>,
}

impl<'a> Cluster<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot) -> Self {
        let host_numbers = snapshot.host_numbers();
        let number = |name: &Option<model::HostName>| host_numbers.get(name.as_ref()?).copied();
        let needs: Vec<&str> = snapshot
            .vms
            .iter()
            .flat_map(|vm| &vm.needs)
            .map(String::as_str)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect();
        let storms = Storms::new(snapshot);
        let storm_weights = storms.weights(snapshot.vms.len());
        let facts = snapshot.vms.iter().zip(&storm_weights).map(|(vm, &storm_weight)| {
            let hosts = [number(&vm.host), number(&vm.moving_to)];
            vm_facts(snapshot, vm, hosts, &needs, storm_weight)
        });
        let mut vms: Vec<VmFacts> = facts.collect();

        let steady = steady_classes(snapshot, &storms);
        hold_for_storms(snapshot, &storms, &steady, &mut vms);
        let mut classes = steady.clone();
        classes.extend(storms.weighted_footprint(&storm_weights));
        for (number, class) in classes.iter().enumerate() {
            for &reader in &class.readers {
                vms[reader as usize].classes.push(number);
                vms[reader as usize].blocks_read += class.count;
            }
        }

        let rules = snapshot.rule_members();
        for (number, (rule, members)) in snapshot.rules.iter().zip(&rules).enumerate() {
            let hosts: BTreeSet<usize> =
                rule.hosts.iter().filter_map(|name| host_numbers.get(name).copied()).collect();
            members.iter().for_each(|&member| vms[member].obey(number, rule, &hosts));
        }
        let together =
            snapshot.rules.iter().zip(&rules).filter(|(rule, _)| rule.kind == RuleKind::Together);
        let units = connected(vms.len(), together.map(|(_, members)| &members[..]));
        for (number, unit) in units.iter().enumerate() {
            unit.iter().for_each(|&vm| vms[vm].unit = number);
        }
        let mut cluster = Self {
            snapshot,
            hosts: host_facts(snapshot, &needs),
            vms,
            classes,
            storms,
            items: Vec::new(),
            needs,
            rules,
            units,
        };
        traffic::model(&mut cluster, &steady);
        cluster.storms.behaviour = storms::calibrate(&cluster);
        cluster
    }

    pub(crate) fn unit_of(&self, vm: usize) -> &[usize] {
        &self.units[self.vms[vm].unit]
    }

    pub(crate) fn can_move(&self, vms: &[usize]) -> bool {
        vms.iter().all(|&vm| self.vms[vm].held.is_none())
    }

    /// Whether they may move when nothing forces them to.
    pub(crate) fn is_free(&self, vms: &[usize]) -> bool {
        let is_free = |&vm: &usize| {
            let seen = &self.snapshot.vms[vm];
            !seen.unmeasured && !seen.resting && self.vms[vm].storm_hold.is_none()
        };
        self.can_move(vms) && vms.iter().all(is_free)
    }

    pub(crate) fn demand(&self, vms: &[usize]) -> Load {
        vms.iter().fold(Load::default(), |sum, &vm| sum.plus(self.vms[vm].demand))
    }

    pub(crate) fn memory(&self, vms: &[usize]) -> u64 {
        vms.iter().map(|&vm| self.snapshot.vms[vm].memory.get()).sum()
    }

    /// The bytes that cross the network when the VM changes hosts.
    pub(crate) fn copied(&self, vm: usize) -> u64 {
        if self.snapshot.vms[vm].state == VmState::Running { self.memory(&[vm]) } else { 0 }
    }

    pub(crate) fn distance(&self, from: usize, to: usize) -> f64 {
        match (from == to, self.hosts[from].rack == self.hosts[to].rack) {
            (true, _) => 0.0,
            (_, true) => 1.0,
            _ => 2.0,
        }
    }

    /// SMIO's a·v: what a move must save in each epoch to be worth it.
    pub(crate) fn move_cost(&self, vm: usize, from: Option<usize>, to: usize) -> f64 {
        let distance = from.map_or(0.0, |from| self.distance(from, to));
        self.move_cost_within_rack(vm) * distance
    }

    /// No move is quite free, not even that of a stopped VM.
    pub(crate) fn move_cost_within_rack(&self, vm: usize) -> f64 {
        let policy = &self.snapshot.policy;
        let least = match self.vms[vm].storm_weight > 0.0 {
            true => storms::min_move_cost(policy, self.vms[vm].reads.storm_blocks),
            false => MIN_COST,
        };
        (policy.migration_weight * self.copied(vm) as f64).max(least)
    }
}

/// Those that last, without the VMs that are in a burst.
fn steady_classes(snapshot: &Snapshot, storms: &Storms) -> Vec<Class> {
    let mut classes = match snapshot.policy.algorithm {
        Algorithm::Search => persistence::lasting_classes(snapshot),
        Algorithm::Smio => snapshot.classes().classes,
    };
    if !storms.bursting.is_empty() {
        for class in &mut classes {
            class.readers.retain(|&vm| !storms.is_bursting(vm as usize));
        }
        classes.retain(|class| !class.readers.is_empty());
    }
    classes
}

/// Outside a burst, a VM is free if its steady sharing alone could pay for a move.
fn hold_for_storms(snapshot: &Snapshot, storms: &Storms, steady: &[Class], vms: &mut [VmFacts]) {
    if snapshot.history.is_none() {
        return;
    }
    let mut shared = vec![0.0; vms.len()];
    for class in steady.iter().filter(|class| class.readers.len() > 1) {
        let bytes = class.count as f64 * BLOCK_SIZE as f64;
        class.readers.iter().for_each(|&vm| shared[vm as usize] += bytes);
    }
    for (vm, hold) in storms.holds(vms.len()).into_iter().enumerate() {
        let cost = snapshot.policy.migration_weight * snapshot.vms[vm].memory.get() as f64;
        vms[vm].storm_hold = hold.filter(|&hold| hold == StormHold::UnderWay || shared[vm] <= cost);
    }
}

/// In bytes. Also the least gain that is not taken for rounding.
pub(crate) const MIN_COST: f64 = 16.0;

impl VmFacts {
    fn obey(&mut self, number: usize, rule: &Rule, hosts: &BTreeSet<usize>) {
        match rule.kind {
            RuleKind::Apart => self.apart_rules.push(number),
            RuleKind::Ignore => self.held = Some("a rule says to ignore it".to_owned()),
            RuleKind::Pin => {
                self.pinned_to =
                    Some(self.pinned_to.as_ref().map_or(hosts.clone(), |old| old & hosts))
            }
            RuleKind::Together => {}
        }
    }
}

fn numbered(needs: &[&str], words: &[String]) -> impl Iterator<Item = usize> {
    words.iter().filter_map(|word| needs.binary_search(&word.as_str()).ok())
}

fn pool(page_size: Bytes) -> Resource {
    if page_size >= Bytes::gib(1) { Resource::GiganticPages } else { Resource::HugePages }
}

fn host_facts(snapshot: &Snapshot, needs: &[&str]) -> Vec<HostFacts> {
    let policy = &snapshot.policy;
    let mut racks = HashMap::new();
    let facts = snapshot.hosts.iter().map(|host| {
        let (cpus, next_rack, mut limit) = (f64::from(host.cpus), racks.len(), Load::default());
        limit.add(Resource::Memory, host.ordinary_memory().get());
        host.huge_pages.iter().for_each(|pages| limit.add(pool(pages.page_size), pages.size.get()));
        limit.add(Resource::Vcpus, (cpus * policy.vcpus_per_cpu) as u64);
        limit.add(Resource::CpuUse, (cpus * policy.cpu_limit_percent * 1e4).round() as u64);
        limit.add(
            Resource::Network,
            host.network
                .map_or(u64::MAX, |speed| speed.scaled(policy.network_limit_percent / 100.0).get()),
        );
        HostFacts {
            limit,
            rack: *racks.entry(&host.rack).or_insert(next_rack),
            online: host.state == HostState::Online,
            provides: numbered(needs, &host.provides).collect(),
        }
    });
    facts.collect()
}

fn vm_facts(
    snapshot: &Snapshot,
    vm: &model::Vm,
    [origin, bound_for]: [Option<usize>; 2],
    needs: &[&str],
    storm_weight: f64,
) -> VmFacts {
    let mut demand = Load::default();
    demand.add(vm.page_size.map_or(Resource::Memory, pool), vm.memory.get());
    // A stopped VM whose storm comes back must fit when it starts.
    if vm.state == VmState::Running || storm_weight > 0.0 {
        demand.add(Resource::Vcpus, vm.vcpus.into());
        demand.add(Resource::CpuUse, (vm.cpu_used * 1e6).round() as u64);
        demand.add(Resource::Network, vm.network_used.get());
    }
    let held = match origin {
        Some(host) if snapshot.hosts[host].state == HostState::Offline => {
            Some("its host is offline".to_owned())
        }
        _ if bound_for.is_some() => Some("it is migrating".to_owned()),
        _ => origin.and(vm.immovable.clone()),
    };
    let bound_for = bound_for.filter(|&host| Some(host) != origin);
    VmFacts {
        demand,
        origin,
        bound_for,
        held,
        storm_weight,
        needs: numbered(needs, &vm.needs).collect(),
        ..VmFacts::default()
    }
}

/// The positions of the VMs that a rule says to leave alone.
pub(crate) fn ignored_vms(snapshot: &Snapshot) -> HashSet<usize> {
    let rules = snapshot.rules.iter().zip(snapshot.rule_members());
    rules.filter(|(rule, _)| rule.kind == RuleKind::Ignore).flat_map(|(_, vms)| vms).collect()
}

/// Splits `0..items` into the sets that `links` connect, each in ascending order.
pub(crate) fn connected<'l>(
    items: usize,
    links: impl Iterator<Item = &'l [usize]>,
) -> Vec<Vec<usize>> {
    fn root(parents: &mut [usize], mut item: usize) -> usize {
        while parents[item] != item {
            parents[item] = parents[parents[item]];
            item = parents[item];
        }
        item
    }
    let mut parents: Vec<usize> = (0..items).collect();
    for pair in links.flat_map(|link| link.windows(2)) {
        let (first, second) = (root(&mut parents, pair[0]), root(&mut parents, pair[1]));
        parents[first.max(second)] = first.min(second);
    }
    let mut sets = vec![Vec::new(); items];
    for item in 0..items {
        sets[root(&mut parents, item)].push(item);
    }
    sets.retain(|set| !set.is_empty());
    sets
}
