//! Judges the moves of VMs.

use std::collections::HashMap;
use std::rc::Rc;

use model::{
    Bytes, Datastore, Host, HostName, HostState, Move, Plan, Rule, RuleKind, Snapshot, Vm, VmName,
    VmState,
};

use super::Violation;

fn violation(step: &Move, cause: String) -> Violation {
    Violation(format!("{} cannot go to {}: {cause}", step.vm, step.to))
}

/// Runs the moves one by one on paper.
pub(super) fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    let mut world = World::new(snapshot);
    if let Some(extra) = snapshot.policy.max_moves.and_then(|most| plan.moves.get(most as usize)) {
        return Err(violation(extra, "the plan has more steps than max_moves allows".to_owned()));
    }
    let together = world.all_rules.iter().filter(|rule| rule.kind == RuleKind::Together);
    let held_before: Vec<Rc<Rule>> =
        together.filter(|rule| world.are_together(&rule.vms)).cloned().collect();
    for step in &plan.moves {
        world.make(step).map_err(|cause| violation(step, cause))?;
    }
    // VMs migrate one at a time, so a together rule can only be asked to hold at the end.
    let broken = held_before.into_iter().find(|rule| !world.are_together(&rule.vms));
    match broken.and_then(|rule| plan.moves.iter().rfind(|step| rule.vms.contains(&step.vm))) {
        Some(step) => {
            Err(violation(step, "it would leave VMs that a rule keeps it with".to_owned()))
        }
        None => Ok(()),
    }
}

/// Whether one move may be made now.
pub fn check_move(snapshot: &Snapshot, step: &Move) -> Result<(), Violation> {
    World::new(snapshot).make(step).map_err(|cause| violation(step, cause))
}

struct World<'a> {
    snapshot: &'a Snapshot,
    hosts: HashMap<&'a HostName, (&'a Host, Vec<&'a Vm>)>,
    vms: HashMap<&'a VmName, (&'a Vm, Option<&'a HostName>)>,
    /// With their patterns spelt out.
    all_rules: Vec<Rc<Rule>>,
    rules: HashMap<&'a VmName, Vec<Rc<Rule>>>,
    datastores: HashMap<&'a VmName, Vec<&'a Datastore>>,
}

impl<'a> World<'a> {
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
        let (mut rules, mut all_rules): (HashMap<_, Vec<_>>, _) = (HashMap::new(), Vec::new());
        for (rule, members) in snapshot.rules.iter().zip(snapshot.rule_members()) {
            let names = members.iter().map(|&vm| &snapshot.vms[vm].name);
            let rule = Rc::new(Rule { vms: names.clone().cloned().collect(), ..rule.clone() });
            names.for_each(|vm| rules.entry(vm).or_default().push(rule.clone()));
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

    fn place_of(&self, vm: &VmName) -> Option<&'a HostName> {
        self.vms.get(vm)?.1
    }

    fn are_together(&self, vms: &[VmName]) -> bool {
        vms.iter()
            .all(|vm| self.place_of(vm).is_some() && self.place_of(vm) == self.place_of(&vms[0]))
    }

    fn make(&mut self, step: &Move) -> Result<(), String> {
        let &(vm, place) = self.vms.get(&step.vm).ok_or("the VM no longer exists")?;
        let &(target, _) = self.hosts.get(&step.to).ok_or("the cluster has no such host")?;
        self.may_leave(vm, place, step)?;
        self.obeys_rules(vm, target)?;
        self.fits(vm, target)?;
        let mut datastores = self.datastores.get(&vm.name).into_iter().flatten();
        if let Some(datastore) = datastores.find(|store| !store.is_reached_by(&target.name)) {
            return Err(format!("the host does not reach the datastore {}", datastore.name));
        }
        if let Some((_, residents)) = place.and_then(|host| self.hosts.get_mut(host)) {
            residents.retain(|resident| resident.name != vm.name);
        }
        self.hosts.entry(&target.name).and_modify(|(_, residents)| residents.push(vm));
        self.vms.insert(&vm.name, (vm, Some(&target.name)));
        Ok(())
    }

    fn may_leave(&self, vm: &Vm, place: Option<&HostName>, step: &Move) -> Result<(), String> {
        let Some(place) = place else {
            return step.from.as_ref().map_or(Ok(()), |from| Err(format!("it is not on {from}")));
        };
        if *place == step.to {
            Err("it is there already".to_owned())
        } else if Some(place) != step.from.as_ref() {
            Err(format!("it is now on {place}"))
        } else if self.hosts.get(place).is_some_and(|(host, _)| host.state == HostState::Offline) {
            Err(format!("{place} is offline"))
        } else if vm.moving_to.is_some() {
            Err("it is migrating".to_owned())
        } else {
            vm.immovable.clone().map_or(Ok(()), Err)
        }
    }

    fn obeys_rules(&self, vm: &Vm, target: &Host) -> Result<(), String> {
        for rule in self.rules.get(&vm.name).into_iter().flatten() {
            match rule.kind {
                RuleKind::Ignore => return Err("a rule says to ignore it".to_owned()),
                RuleKind::Pin if !rule.hosts.contains(&target.name) => {
                    return Err("a rule pins it elsewhere".to_owned());
                }
                RuleKind::Apart => {
                    let is_in_rule = |other: &&&Vm| {
                        self.rules.get(&other.name).is_some_and(|theirs| {
                            theirs.iter().any(|their| Rc::ptr_eq(their, rule))
                        })
                    };
                    if let Some(other) = self.hosts[&target.name].1.iter().find(is_in_rule) {
                        return Err(format!("a rule keeps it apart from {}", other.name));
                    }
                }
                RuleKind::Pin | RuleKind::Together => {}
            }
        }
        Ok(())
    }

    fn fits(&self, vm: &'a Vm, target: &Host) -> Result<(), String> {
        let policy = &self.snapshot.policy;
        let residents = || self.hosts[&target.name].1.iter().copied().chain([vm]);
        let running = || residents().filter(|vm| vm.state == VmState::Running);
        let is_gigantic = |page_size: Bytes| page_size >= Bytes::gib(1);
        let kind = vm.page_size.map(is_gigantic);
        let memory: Bytes = residents()
            .filter(|other| other.page_size.map(is_gigantic) == kind)
            .map(|vm| vm.memory)
            .sum();
        let pools =
            target.huge_pages.iter().filter(|pool| Some(is_gigantic(pool.page_size)) == kind);
        let room = if kind.is_some() {
            pools.map(|pool| pool.size).sum()
        } else {
            target.ordinary_memory()
        };
        let traffic: Bytes = running().map(|vm| vm.network_used).sum();
        let most_traffic =
            target.network.map(|speed| speed.scaled(policy.network_limit_percent / 100.0));
        let vcpus: f64 = running().map(|vm| f64::from(vm.vcpus)).sum();
        let cores: f64 = running().map(|vm| vm.cpu_used).sum();
        let (cpus, runs) = (f64::from(target.cpus), vm.state == VmState::Running);
        let rounding = 1e-6 * residents().count() as f64;
        if target.state != HostState::Online {
            Err(format!("the host's state is {}", target.state))
        } else if let Some(need) = vm.needs.iter().find(|need| !target.provides.contains(need)) {
            Err(format!("the host lacks {need}"))
        } else if !vm.memory.is_zero() && memory > room {
            Err(format!("its VMs would have {memory} of memory, and it has room for {room}"))
        } else if runs && vm.vcpus > 0 && vcpus > cpus * policy.vcpus_per_cpu {
            Err(format!("its VMs would have {vcpus} vCPUs on {cpus} CPUs"))
        } else if runs
            && vm.cpu_used > 1e-6
            && cores > cpus * policy.cpu_limit_percent / 100.0 + rounding
        {
            Err(format!("its VMs would use {cores:.1} of {cpus} cores"))
        } else if runs
            && !vm.network_used.is_zero()
            && most_traffic.is_some_and(|most| traffic > most)
        {
            Err(format!("its VMs would send and receive {traffic} a second"))
        } else {
            Ok(())
        }
    }
}
