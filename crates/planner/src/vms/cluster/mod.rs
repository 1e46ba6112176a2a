//! The snapshot in the shape that planning needs: numbers for names, limits worked out, and models of reads and storms.

mod read_fit;
pub(super) mod reads;
mod requirements;
mod smoothing;
pub(super) mod storm_cache;
mod storm_fit;
pub(super) mod storm_reads;
pub(super) mod storms;

use std::collections::{BTreeSet, HashMap};

use model::sharing::Class;
use model::{
    Algorithm, BLOCK_SIZE, Bytes, HostName, HostState, Rule, RuleKind, Snapshot, VmName, VmState,
};

use self::reads::{BlockSet, ReadModel};
use self::requirements::Requirements;
use self::storms::Storms;
use crate::reasons::{Payback, Period, StormHold, VmImmobility};
use crate::resources::{HostResource, Load};
use crate::rules::connected;

pub(crate) struct HostFacts {
    pub(crate) limit: Load,
    pub(crate) rack: usize,
    pub(crate) online: bool,
}

#[derive(Default)]
pub(crate) struct VmFacts {
    pub(crate) demand: Load,
    pub(crate) origin: Option<usize>,
    /// The host to which it is migrating. It counts there too.
    pub(crate) moving_to: Option<usize>,
    /// Why it cannot move.
    pub(crate) hold: Option<VmImmobility>,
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
    pub(crate) reads: ReadModel,
}

pub(crate) struct Cluster<'a> {
    pub(crate) snapshot: &'a Snapshot,
    pub(crate) hosts: Vec<HostFacts>,
    pub(crate) vms: Vec<VmFacts>,
    /// The steady classes, and then the weighted ones of the storms. They say who reads alike. Traffic follows from
    /// `block_sets` instead.
    pub(crate) classes: Vec<Class>,
    pub(crate) storms: Storms<'a>,
    pub(crate) block_sets: Vec<BlockSet>,
    pub(crate) requirements: Requirements,
    /// The VMs of each of the snapshot's rules.
    pub(crate) rules: Vec<Vec<usize>>,
    /// A *unit* is the VMs that together rules bind to each other, and that move as one. Every VM is in exactly one, most often alone.
    pub(crate) units: Vec<Vec<usize>>,
}

impl<'a> Cluster<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot) -> Self {
        let host_numbers = snapshot.host_numbers();
        let number = |name: &Option<HostName>| host_numbers.get(name.as_ref()?).copied();

        let storms = Storms::new(snapshot);
        let storm_weights = storms.weights(snapshot.vms.len());
        let facts = snapshot.vms.iter().zip(&storm_weights).map(|(vm, &storm_weight)| {
            let hosts = [number(&vm.host), number(&vm.moving_to)];
            vm_facts(snapshot, vm, hosts, storm_weight)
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
            for &member in members.iter() {
                vms[member].apply_rule(number, rule, &hosts);
            }
        }
        let together =
            snapshot.rules.iter().zip(&rules).filter(|(rule, _)| rule.kind == RuleKind::Together);
        let units = connected(vms.len(), together.map(|(_, members)| &members[..]));
        for (number, unit) in units.iter().enumerate() {
            for &vm in unit.iter() {
                vms[vm].unit = number;
            }
        }
        let mut cluster = Self {
            snapshot,
            hosts: host_facts(snapshot),
            vms,
            classes,
            storms,
            block_sets: Vec::new(),
            requirements: Requirements::new(snapshot),
            rules,
            units,
        };
        read_fit::fit(&mut cluster, &steady);
        cluster.storms.cache_model = storm_fit::fit(&cluster);
        cluster
    }

    pub(crate) fn host_name(&self, host: usize) -> HostName {
        self.snapshot.hosts[host].name.clone()
    }

    pub(crate) fn vm_name(&self, vm: usize) -> VmName {
        self.snapshot.vms[vm].name.clone()
    }

    pub(crate) fn vm_names(&self, vms: impl IntoIterator<Item = usize>) -> Vec<VmName> {
        vms.into_iter().map(|vm| self.vm_name(vm)).collect()
    }

    /// The other VMs of its unit.
    pub(crate) fn tied_vm_names(&self, vm: usize) -> Vec<VmName> {
        self.vm_names(self.unit_of(vm).iter().copied().filter(|&other| other != vm))
    }

    pub(crate) fn unit_of(&self, vm: usize) -> &[usize] {
        &self.units[self.vms[vm].unit]
    }

    pub(crate) fn can_move(&self, vms: &[usize]) -> bool {
        vms.iter().all(|&vm| self.vms[vm].hold.is_none())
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

    /// Converts the saving and the cost of moving these VMs from bytes per epoch into figures for an operator.
    pub(crate) fn payback(
        &self,
        vms: impl IntoIterator<Item = usize>,
        saved: f64,
        cost: f64,
    ) -> Payback {
        let has_storms = vms.into_iter().any(|vm| self.vms[vm].storm_weight > 0.0);
        let (scale, period) = if has_storms {
            (storms::per_epoch(&self.snapshot.policy), Period::ExpectedStorms)
        } else {
            (1.0, Period::Epoch)
        };
        let [saved, cost] = [saved, cost].map(|bytes| Bytes::new((bytes / scale) as u64));
        Payback { saved, cost, period }
    }

    /// No move is quite free, not even that of a stopped VM.
    pub(crate) fn move_cost_within_rack(&self, vm: usize) -> f64 {
        let policy = &self.snapshot.policy;
        let floor = if self.vms[vm].storm_weight > 0.0 {
            storms::min_move_cost(policy, self.vms[vm].reads.storm_blocks)
        } else {
            MIN_COST
        };
        (policy.migration_weight * self.copied(vm) as f64).max(floor)
    }
}

/// The smoothed classes, without the VMs that are in a burst.
fn steady_classes(snapshot: &Snapshot, storms: &Storms) -> Vec<Class> {
    let mut classes = match snapshot.policy.algorithm {
        Algorithm::Search => smoothing::smoothed_classes(snapshot),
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
        for &vm in &class.readers {
            shared[vm as usize] += bytes;
        }
    }
    for (vm, hold) in storms.holds(vms.len()).into_iter().enumerate() {
        let cost = snapshot.policy.migration_weight * snapshot.vms[vm].memory.get() as f64;
        vms[vm].storm_hold =
            hold.filter(|&hold| hold == StormHold::BurstUnderWay || shared[vm] <= cost);
    }
}

/// The smallest cost of a move, in bytes. A gain below it is taken for a rounding error.
pub(crate) const MIN_COST: f64 = 16.0;

impl VmFacts {
    fn apply_rule(&mut self, number: usize, rule: &Rule, hosts: &BTreeSet<usize>) {
        match rule.kind {
            RuleKind::Apart => self.apart_rules.push(number),
            RuleKind::Ignore => self.hold = Some(VmImmobility::Ignored),
            RuleKind::Pin => {
                self.pinned_to =
                    Some(self.pinned_to.as_ref().map_or(hosts.clone(), |old| old & hosts))
            }
            RuleKind::Together => {}
        }
    }
}

fn pool(page_size: Bytes) -> HostResource {
    if page_size >= Bytes::gib(1) { HostResource::GiganticPages } else { HostResource::HugePages }
}

fn host_facts(snapshot: &Snapshot) -> Vec<HostFacts> {
    let policy = &snapshot.policy;
    let mut racks = HashMap::new();
    let facts = snapshot.hosts.iter().map(|host| {
        let cpus = f64::from(host.cpus);
        let next_rack = racks.len();
        let mut limit = Load::default();
        limit.add(HostResource::Memory, host.ordinary_memory().get());
        for pages in &host.huge_pages {
            limit.add(pool(pages.page_size), pages.size.get());
        }
        limit.add(HostResource::Vcpus, (cpus * policy.vcpus_per_cpu) as u64);
        limit.add(HostResource::CpuUse, (cpus * policy.cpu_limit_percent * 1e4).round() as u64);
        limit.add(
            HostResource::Network,
            host.network
                .map_or(u64::MAX, |speed| speed.scaled(policy.network_limit_percent / 100.0).get()),
        );
        HostFacts {
            limit,
            rack: *racks.entry(&host.rack).or_insert(next_rack),
            online: host.state == HostState::Online,
        }
    });
    facts.collect()
}

fn vm_facts(
    snapshot: &Snapshot,
    vm: &model::Vm,
    [origin, moving_to]: [Option<usize>; 2],

    storm_weight: f64,
) -> VmFacts {
    let mut demand = Load::default();
    demand.add(vm.page_size.map_or(HostResource::Memory, pool), vm.memory.get());
    // A stopped VM whose storm comes back must fit when it starts.
    if vm.state == VmState::Running || storm_weight > 0.0 {
        demand.add(HostResource::Vcpus, vm.vcpus.into());
        demand.add(HostResource::CpuUse, (vm.cpu_used * 1e6).round() as u64);
        demand.add(HostResource::Network, vm.network_used.get());
    }
    let hold = match origin {
        Some(host) if snapshot.hosts[host].state == HostState::Offline => {
            Some(VmImmobility::HostOffline)
        }
        _ if moving_to.is_some() => Some(VmImmobility::Migrating),
        _ => origin.and(vm.immovable.clone()).map(VmImmobility::Immovable),
    };
    let moving_to = moving_to.filter(|&host| Some(host) != origin);
    VmFacts { demand, origin, moving_to, hold, storm_weight, ..VmFacts::default() }
}
