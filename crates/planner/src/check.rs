//! Judges plans. It shares no code with the planner, so that one mistake cannot blind both.

use std::collections::HashMap;

use model::{
    Bytes, Host, HostName, HostState, Move, Plan, Rule, RuleKind, Snapshot, Vm, VmName, VmState,
};

/// A move that must not be made.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{vm} cannot go to {to}: {cause}")]
pub struct Violation {
    vm: VmName,
    to: HostName,
    cause: String,
}

impl Violation {
    fn new(step: &Move, cause: String) -> Self {
        Self { vm: step.vm.clone(), to: step.to.clone(), cause }
    }
}

/// Runs the moves one by one on paper.
pub fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    let mut world = World::new(snapshot);
    if let Some(extra) = snapshot.policy.max_moves.and_then(|most| plan.moves.get(most as usize)) {
        return Err(Violation::new(
            extra,
            "the plan has more steps than max_moves allows".to_owned(),
        ));
    }
    let together = snapshot.rules.iter().filter(|rule| rule.kind == RuleKind::Together);
    let held_before: Vec<&Rule> = together.filter(|rule| world.are_together(&rule.vms)).collect();
    for step in &plan.moves {
        world.make(step).map_err(|cause| Violation::new(step, cause))?;
    }
    // VMs migrate one at a time, so a together rule can only be asked to hold at the end.
    let broken = held_before.into_iter().find(|rule| !world.are_together(&rule.vms));
    match broken.and_then(|rule| plan.moves.iter().rfind(|step| rule.vms.contains(&step.vm))) {
        Some(step) => {
            Err(Violation::new(step, "it would leave VMs that a rule keeps it with".to_owned()))
        }
        None => Ok(()),
    }
}

/// Whether one move may be made now.
pub fn check_move(snapshot: &Snapshot, step: &Move) -> Result<(), Violation> {
    World::new(snapshot).make(step).map_err(|cause| Violation::new(step, cause))
}

struct World<'a> {
    snapshot: &'a Snapshot,
    hosts: HashMap<&'a HostName, (&'a Host, Vec<&'a Vm>)>,
    vms: HashMap<&'a VmName, (&'a Vm, Option<&'a HostName>)>,
    rules: HashMap<&'a VmName, Vec<&'a Rule>>,
}

impl<'a> World<'a> {
    fn new(snapshot: &'a Snapshot) -> Self {
        let mut hosts: HashMap<_, _> =
            snapshot.hosts.iter().map(|host| (&host.name, (host, Vec::new()))).collect();
        for vm in &snapshot.vms {
            if let Some((_, residents)) = vm.host.as_ref().and_then(|host| hosts.get_mut(host)) {
                residents.push(vm);
            }
        }
        let mut rules: HashMap<_, Vec<_>> = HashMap::new();
        for rule in &snapshot.rules {
            rule.vms.iter().for_each(|vm| rules.entry(vm).or_default().push(rule));
        }
        let vms = snapshot.vms.iter().map(|vm| (&vm.name, (vm, vm.host.as_ref()))).collect();
        Self { snapshot, hosts, vms, rules }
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
                    if let Some(other) =
                        rule.vms.iter().find(|other| self.place_of(other) == Some(&target.name))
                    {
                        return Err(format!("a rule keeps it apart from {other}"));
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
        let memory: Bytes = residents().map(|vm| vm.memory).sum();
        let vcpus: f64 = running().map(|vm| f64::from(vm.vcpus)).sum();
        let cores: f64 = running().map(|vm| vm.cpu_used).sum();
        let (room, cpus, runs) = (
            target.memory - target.reserved_memory,
            f64::from(target.cpus),
            vm.state == VmState::Running,
        );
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
        } else {
            Ok(())
        }
    }
}
