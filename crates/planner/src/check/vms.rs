//! Judges the moves of VMs.

use std::collections::HashMap;
use std::rc::Rc;

use model::{
    Bytes, Datastore, Host, HostName, HostState, Move, Plan, Policy, Rule, RuleKind, Snapshot, Vm,
    VmName, VmState,
};

use super::violation::{MoveViolation, Violation};

fn violation(step: &Move, cause: MoveViolation) -> Violation {
    Violation::Move { vm: step.vm.clone(), to: step.to.clone(), cause }
}

pub(super) fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    let mut simulation = Simulation::new(snapshot);
    if let Some(extra) = snapshot.policy.max_moves.and_then(|max| plan.moves.get(max as usize)) {
        return Err(violation(extra, MoveViolation::MaxMoves));
    }
    let together = simulation.all_rules.iter().filter(|rule| rule.kind == RuleKind::Together);
    let held_before: Vec<Rc<Rule>> =
        together.filter(|rule| simulation.are_together(&rule.vms)).cloned().collect();
    for step in &plan.moves {
        simulation.make(step).map_err(|cause| violation(step, cause))?;
    }
    // VMs migrate one at a time, so a together rule can only be asked to hold at the end.
    let broken = held_before.into_iter().find(|rule| !simulation.are_together(&rule.vms));
    match broken.and_then(|rule| plan.moves.iter().rfind(|step| rule.vms.contains(&step.vm))) {
        Some(step) => Err(violation(step, MoveViolation::TogetherRule)),
        None => Ok(()),
    }
}

/// Whether one move may be made now.
pub fn check_move(snapshot: &Snapshot, step: &Move) -> Result<(), Violation> {
    Simulation::new(snapshot).make(step).map_err(|cause| violation(step, cause))
}

/// The cluster as it is after the moves made so far.
struct Simulation<'a> {
    snapshot: &'a Snapshot,
    hosts: HashMap<&'a HostName, (&'a Host, Vec<&'a Vm>)>,
    vms: HashMap<&'a VmName, (&'a Vm, Option<&'a HostName>)>,
    /// With the names of the matching VMs in place of patterns.
    all_rules: Vec<Rc<Rule>>,
    rules: HashMap<&'a VmName, Vec<Rc<Rule>>>,
    datastores: HashMap<&'a VmName, Vec<&'a Datastore>>,
}

impl<'a> Simulation<'a> {
    fn new(snapshot: &'a Snapshot) -> Self {
        let mut hosts: HashMap<_, _> =
            snapshot.hosts.iter().map(|host| (&host.name, (host, Vec::new()))).collect();
        for vm in &snapshot.vms {
            // A migration that is under way counts at both ends.
            for host in
                vm.host.iter().chain(vm.moving_to.iter().filter(|&to| Some(to) != vm.host.as_ref()))
            {
                hosts.entry(host).and_modify(|(_, residents)| residents.push(vm));
            }
        }
        let mut rules: HashMap<_, Vec<_>> = HashMap::new();
        let mut all_rules = Vec::new();
        for (rule, members) in snapshot.rules.iter().zip(snapshot.rule_members()) {
            let names = members.iter().map(|&vm| &snapshot.vms[vm].name);
            let rule = Rc::new(Rule { vms: names.clone().cloned().collect(), ..rule.clone() });
            for vm in names {
                rules.entry(vm).or_default().push(rule.clone());
            }
            all_rules.push(rule);
        }
        let vms = snapshot.vms.iter().map(|vm| (&vm.name, (vm, vm.host.as_ref()))).collect();
        let by_name: HashMap<_, _> =
            snapshot.datastores.iter().map(|store| (&store.name, store)).collect();
        let mut datastores: HashMap<_, Vec<_>> = HashMap::new();
        for (vm, name) in
            snapshot.disks.iter().filter_map(|disk| disk.vm.as_ref().zip(disk.datastore.as_ref()))
        {
            datastores.entry(vm).or_default().extend(by_name.get(name).copied());
        }
        Self { snapshot, hosts, vms, all_rules, rules, datastores }
    }

    fn host_of(&self, vm: &VmName) -> Option<&'a HostName> {
        self.vms.get(vm)?.1
    }

    fn are_together(&self, vms: &[VmName]) -> bool {
        vms.iter().all(|vm| self.host_of(vm).is_some() && self.host_of(vm) == self.host_of(&vms[0]))
    }

    fn make(&mut self, step: &Move) -> Result<(), MoveViolation> {
        let &(vm, place) = self.vms.get(&step.vm).ok_or(MoveViolation::UnknownVm)?;
        let &(target, _) = self.hosts.get(&step.to).ok_or(MoveViolation::UnknownHost)?;
        self.may_leave(vm, place, step)?;
        self.obeys_rules(vm, target)?;
        self.fits(vm, target)?;
        let mut datastores = self.datastores.get(&vm.name).into_iter().flatten();
        if let Some(datastore) = datastores.find(|store| !store.is_reached_by(&target.name)) {
            return Err(MoveViolation::DatastoreUnreachable { datastore: datastore.name.clone() });
        }
        if let Some((_, residents)) = place.and_then(|host| self.hosts.get_mut(host)) {
            residents.retain(|resident| resident.name != vm.name);
        }
        self.hosts.entry(&target.name).and_modify(|(_, residents)| residents.push(vm));
        self.vms.insert(&vm.name, (vm, Some(&target.name)));
        Ok(())
    }

    fn may_leave(
        &self,
        vm: &Vm,
        place: Option<&HostName>,
        step: &Move,
    ) -> Result<(), MoveViolation> {
        let Some(place) = place else {
            return match step.from.clone() {
                Some(expected) => Err(MoveViolation::NotOnSource { expected }),
                None => Ok(()),
            };
        };
        if *place == step.to {
            Err(MoveViolation::AlreadyThere)
        } else if Some(place) != step.from.as_ref() {
            Err(MoveViolation::MovedElsewhere { host: place.clone() })
        } else if self.hosts.get(place).is_some_and(|(host, _)| host.state == HostState::Offline) {
            Err(MoveViolation::SourceOffline { host: place.clone() })
        } else if vm.moving_to.is_some() {
            Err(MoveViolation::Migrating)
        } else if let Some(obstacles) = vm.immovable.clone() {
            Err(MoveViolation::Immovable { obstacles })
        } else {
            Ok(())
        }
    }

    fn obeys_rules(&self, vm: &Vm, target: &Host) -> Result<(), MoveViolation> {
        for rule in self.rules.get(&vm.name).into_iter().flatten() {
            match rule.kind {
                RuleKind::Ignore => return Err(MoveViolation::IgnoreRule),
                RuleKind::Pin if !rule.hosts.contains(&target.name) => {
                    return Err(MoveViolation::PinRule);
                }
                RuleKind::Apart => {
                    let is_in_rule = |other: &&&Vm| {
                        self.rules.get(&other.name).is_some_and(|theirs| {
                            theirs.iter().any(|their| Rc::ptr_eq(their, rule))
                        })
                    };
                    if let Some(other) = self.hosts[&target.name].1.iter().find(is_in_rule) {
                        return Err(MoveViolation::ApartRule { other: other.name.clone() });
                    }
                }
                RuleKind::Pin | RuleKind::Together => {}
            }
        }
        Ok(())
    }

    fn fits(&self, vm: &'a Vm, target: &Host) -> Result<(), MoveViolation> {
        if target.state != HostState::Online {
            return Err(MoveViolation::TargetNotOnline { state: target.state });
        }
        if let Some(need) = self.snapshot.missing_need(vm, target) {
            return Err(MoveViolation::MissingNeed { need: need.to_owned() });
        }
        let mut residents = self.hosts[&target.name].1.clone();
        residents.push(vm);
        check_memory(vm, target, &residents)?;
        if vm.state == VmState::Running {
            check_cpu_and_network(&self.snapshot.policy, vm, target, &residents)?;
        }
        Ok(())
    }
}

/// Ordinary memory, huge pages and 1 GiB pages are separate pools. `residents` includes the VM.
fn check_memory(vm: &Vm, target: &Host, residents: &[&Vm]) -> Result<(), MoveViolation> {
    let is_gigantic = |page_size: Bytes| page_size >= Bytes::gib(1);
    let kind = vm.page_size.map(is_gigantic);
    let in_same_pool = residents.iter().filter(|other| other.page_size.map(is_gigantic) == kind);
    let used: Bytes = in_same_pool.map(|vm| vm.memory).sum();
    let limit = match kind {
        Some(gigantic) => {
            let pools =
                target.huge_pages.iter().filter(|pool| is_gigantic(pool.page_size) == gigantic);
            pools.map(|pool| pool.size).sum()
        }
        None => target.ordinary_memory(),
    };
    if !vm.memory.is_zero() && used > limit {
        return Err(MoveViolation::MemoryLimit { used, limit });
    }
    Ok(())
}

/// A VM is refused only for a resource that it uses. `residents` includes the VM.
fn check_cpu_and_network(
    policy: &Policy,
    vm: &Vm,
    target: &Host,
    residents: &[&Vm],
) -> Result<(), MoveViolation> {
    let running = || residents.iter().filter(|vm| vm.state == VmState::Running);
    let cpus = target.cpus;

    let vcpus: u64 = running().map(|vm| u64::from(vm.vcpus)).sum();
    if vm.vcpus > 0 && vcpus as f64 > f64::from(cpus) * policy.vcpus_per_cpu {
        return Err(MoveViolation::VcpuLimit { vcpus, cpus });
    }
    let cores: f64 = running().map(|vm| vm.cpu_used).sum();
    // The planner rounds each VM's use to a millionth of a core.
    let rounding = 1e-6 * residents.len() as f64;
    if vm.cpu_used > 1e-6 && cores > f64::from(cpus) * policy.cpu_limit_percent / 100.0 + rounding {
        return Err(MoveViolation::CpuLimit { cores, cpus });
    }
    let per_second: Bytes = running().map(|vm| vm.network_used).sum();
    let limit = target.network.map(|speed| speed.scaled(policy.network_limit_percent / 100.0));
    if !vm.network_used.is_zero() && limit.is_some_and(|limit| per_second > limit) {
        return Err(MoveViolation::NetworkLimit { per_second });
    }
    Ok(())
}
