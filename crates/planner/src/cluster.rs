//! The snapshot in the shape that planning needs: numbers for names, and limits worked out.

use std::collections::{BTreeSet, HashMap};

use model::sharing::Class;
use model::{HostState, RuleKind, Snapshot, VmState};

use crate::traffic::{self, Item, Reads};

/// Memory in bytes, vCPUs, and CPU use in millionths of a core.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Load(pub(crate) [u64; 3]);

impl Load {
    pub(crate) fn plus(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] + other.0[i]))
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] - other.0[i]))
    }

    /// The first resource that `self` needs and that `limit` lacks once `used` is taken.
    pub(crate) fn first_lacking(self, used: Self, limit: Self) -> Option<usize> {
        (0..self.0.len()).find(|&i| self.0[i] > 0 && used.0[i] + self.0[i] > limit.0[i])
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
    /// Why it cannot move.
    pub(crate) held: Option<String>,
    /// The hosts that all of its pin rules allow.
    pub(crate) pinned_to: Option<BTreeSet<usize>>,
    pub(crate) apart_rules: Vec<usize>,
    /// Its position in [`Cluster::units`].
    pub(crate) unit: usize,
    pub(crate) classes: Vec<usize>,
    pub(crate) blocks_read: u64,
    pub(crate) reads: Reads,
    /// What a host must provide, numbered.
    pub(crate) needs: Vec<usize>,
}

pub(crate) struct Cluster<'a> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) hosts: Vec<HostFacts>,
    pub(crate) vms: Vec<VmFacts>,
    pub(crate) classes: Vec<Class>,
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
        let host_numbers: HashMap<_, _> =
            snapshot.hosts.iter().map(|host| &host.name).zip(0..).collect();
        let vm_numbers = snapshot.vm_numbers();
        let mut vms: Vec<VmFacts> = snapshot
            .vms
            .iter()
            .map(|vm| {
                vm_facts(
                    snapshot,
                    vm,
                    vm.host.as_ref().and_then(|name| host_numbers.get(name).copied()),
                )
            })
            .collect();

        let classes = snapshot.classes().classes;
        for (number, class) in classes.iter().enumerate() {
            for &reader in &class.readers {
                vms[reader as usize].classes.push(number);
                vms[reader as usize].blocks_read += class.count;
            }
        }

        let members = |rule: &model::Rule| {
            rule.vms.iter().filter_map(|vm| vm_numbers.get(vm)).map(|&n| n as usize).collect()
        };
        let rules: Vec<Vec<usize>> = snapshot.rules.iter().map(members).collect();
        for (number, rule) in snapshot.rules.iter().enumerate() {
            let hosts: BTreeSet<usize> =
                rule.hosts.iter().filter_map(|name| host_numbers.get(name).copied()).collect();
            for &member in &rules[number] {
                let vm = &mut vms[member];
                match rule.kind {
                    RuleKind::Apart => vm.apart_rules.push(number),
                    RuleKind::Ignore => vm.held = Some("a rule says to ignore it".to_owned()),
                    RuleKind::Pin => {
                        vm.pinned_to =
                            Some(vm.pinned_to.as_ref().map_or(hosts.clone(), |old| old & &hosts))
                    }
                    RuleKind::Together => {}
                }
            }
        }

        let together =
            snapshot.rules.iter().zip(&rules).filter(|(rule, _)| rule.kind == RuleKind::Together);
        let units = connected(vms.len(), together.map(|(_, members)| &members[..]));
        for (number, unit) in units.iter().enumerate() {
            unit.iter().for_each(|&vm| vms[vm].unit = number);
        }
        let needs: Vec<&str> = snapshot
            .vms
            .iter()
            .flat_map(|vm| &vm.needs)
            .map(String::as_str)
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect();
        for (facts, vm) in vms.iter_mut().zip(&snapshot.vms) {
            facts.needs = numbered(&needs, &vm.needs).collect();
        }
        let mut cluster = Self {
            snapshot,
            hosts: host_facts(snapshot, &needs),
            vms,
            classes,
            items: Vec::new(),
            needs,
            rules,
            units,
        };
        traffic::model(&mut cluster);
        cluster
    }

    pub(crate) fn demand(&self, vms: &[usize]) -> Load {
        vms.iter().fold(Load::default(), |sum, &vm| sum.plus(self.vms[vm].demand))
    }

    pub(crate) fn memory(&self, vm: usize) -> u64 {
        self.vms[vm].demand.0[0]
    }

    /// The bytes that cross the network when the VM changes hosts.
    pub(crate) fn copied(&self, vm: usize) -> u64 {
        if self.snapshot.vms[vm].state == VmState::Running { self.memory(vm) } else { 0 }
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
        self.snapshot.policy.migration_weight * self.copied(vm) as f64 * distance
    }
}

fn numbered(needs: &[&str], words: &[String]) -> impl Iterator<Item = usize> {
    words.iter().filter_map(|word| needs.binary_search(&word.as_str()).ok())
}

fn host_facts(snapshot: &Snapshot, needs: &[&str]) -> Vec<HostFacts> {
    let policy = &snapshot.policy;
    let mut racks = HashMap::new();
    let facts = snapshot.hosts.iter().map(|host| {
        let cpus = f64::from(host.cpus);
        let next_rack = racks.len();
        HostFacts {
            limit: Load([
                (host.memory - host.reserved_memory).get(),
                (cpus * policy.vcpus_per_cpu) as u64,
                (cpus * policy.cpu_limit_percent * 1e4).round() as u64,
            ]),
            rack: *racks.entry(&host.rack).or_insert(next_rack),
            online: host.state == HostState::Online,
            provides: numbered(needs, &host.provides).collect(),
        }
    });
    facts.collect()
}

fn vm_facts(snapshot: &Snapshot, vm: &model::Vm, origin: Option<usize>) -> VmFacts {
    let demand = match vm.state {
        VmState::Running => {
            Load([vm.memory.get(), vm.vcpus.into(), (vm.cpu_used * 1e6).round() as u64])
        }
        VmState::Stopped => Load([vm.memory.get(), 0, 0]),
    };
    let offline = origin.is_some_and(|host| snapshot.hosts[host].state == HostState::Offline);
    let held = if offline {
        Some("its host is offline".to_owned())
    } else {
        origin.and(vm.immovable.clone())
    };
    VmFacts { demand, origin, held, ..VmFacts::default() }
}

/// Splits `0..items` into the sets that `links` connect, each in ascending order.
fn connected<'l>(items: usize, links: impl Iterator<Item = &'l [usize]>) -> Vec<Vec<usize>> {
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
