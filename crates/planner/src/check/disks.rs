//! Judges the moves of disks.

use std::collections::{HashMap, HashSet};

use model::{
    Bytes, Datastore, DatastoreName, Disk, DiskMove, DiskName, HostName, HostState, Move, Plan,
    RuleKind, Snapshot, VmName,
};

use super::violation::{DiskMoveViolation, Violation};

fn violation(step: &DiskMove, cause: DiskMoveViolation) -> Violation {
    Violation::DiskMove { disk: step.disk.clone(), to: step.to.clone(), cause }
}

pub(super) fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    let Some(last) = plan.disk_moves.last() else { return Ok(()) };
    if snapshot.policy.max_moves.is_some_and(|max| plan.step_count() > max as usize) {
        return Err(violation(last, DiskMoveViolation::MaxMoves));
    }
    let before = Simulation::new(snapshot, &[]);
    let mut simulation = Simulation::new(snapshot, &plan.moves);
    for step in &plan.disk_moves {
        simulation.make(step).map_err(|cause| violation(step, cause))?;
    }
    // A swap passes through a worse state, and disks move one at a time. So bandwidth and together rules are judged
    // only at the end.
    let bandwidth = |simulation: &Simulation, name: &DatastoreName| -> Bytes {
        simulation.residents(name).filter_map(|disk| disk.bandwidth).sum()
    };
    let mut judged = HashSet::new();
    for step in plan.disk_moves.iter().rev().filter(|step| judged.insert(&step.to)) {
        let share = snapshot.policy.bandwidth_limit_percent / 100.0;
        let limit = simulation.datastores[&step.to].bandwidth.map(|all| all.scaled(share));
        let carried = bandwidth(&simulation, &step.to);
        if limit.is_some_and(|limit| carried > limit.max(bandwidth(&before, &step.to))) {
            return Err(violation(step, DiskMoveViolation::BandwidthLimit { per_second: carried }));
        }
    }
    for (rule, members) in snapshot.disk_rules.iter().zip(&simulation.members) {
        let is_split = |simulation: &Simulation| {
            members.iter().any(|&disk| {
                simulation.places[disk]
                    .is_none_or(|_| simulation.places[disk] != simulation.places[members[0]])
            })
        };
        let is_member = |step: &&DiskMove| members.contains(&simulation.numbers[&step.disk]);
        if rule.kind == RuleKind::Together
            && is_split(&simulation)
            && !is_split(&before)
            && let Some(step) = plan.disk_moves.iter().rfind(is_member)
        {
            return Err(violation(step, DiskMoveViolation::TogetherRule));
        }
    }
    Ok(())
}

/// Whether one move may be made now.
pub fn check_disk_move(snapshot: &Snapshot, step: &DiskMove) -> Result<(), Violation> {
    Simulation::new(snapshot, &[]).make(step).map_err(|cause| violation(step, cause))
}

/// The datastores as they are after the moves made so far.
struct Simulation<'a> {
    snapshot: &'a Snapshot,
    datastores: HashMap<&'a DatastoreName, &'a Datastore>,
    numbers: HashMap<&'a DiskName, usize>,
    places: Vec<Option<&'a DatastoreName>>,
    contents: HashMap<&'a DatastoreName, HashSet<usize>>,
    hosts: HashMap<&'a VmName, &'a HostName>,
    /// Those whose disks must be left alone, and why.
    held_vms: HashMap<&'a VmName, DiskMoveViolation>,
    members: Vec<Vec<usize>>,
}

impl<'a> Simulation<'a> {
    fn new(snapshot: &'a Snapshot, moves: &'a [Move]) -> Self {
        let places: Vec<_> = snapshot.disks.iter().map(|disk| disk.datastore.as_ref()).collect();
        let mut contents: HashMap<_, HashSet<_>> = HashMap::new();
        for (disk, place) in places.iter().enumerate().filter_map(|(n, place)| Some((n, (*place)?)))
        {
            contents.entry(place).or_default().insert(disk);
        }
        let hosts = snapshot.vms.iter().filter_map(|vm| Some((&vm.name, vm.host.as_ref()?)));
        let offline = snapshot.hosts.iter().filter(|host| host.state == HostState::Offline);
        let offline: HashSet<_> = offline.map(|host| &host.name).collect();
        let mut held_vms = HashMap::new();
        for vm in &snapshot.vms {
            if vm.host.as_ref().is_some_and(|host| offline.contains(host)) {
                held_vms.insert(&vm.name, DiskMoveViolation::HostOffline);
            } else if vm.moving_to.is_some() {
                held_vms.insert(&vm.name, DiskMoveViolation::VmMigrating);
            }
        }
        for (rule, members) in snapshot.rules.iter().zip(snapshot.rule_members()) {
            if rule.kind != RuleKind::Ignore {
                continue;
            }
            for vm in members {
                held_vms.insert(&snapshot.vms[vm].name, DiskMoveViolation::VmIgnored);
            }
        }
        Self {
            snapshot,
            datastores: snapshot.datastores.iter().map(|store| (&store.name, store)).collect(),
            numbers: snapshot.disks.iter().map(|disk| &disk.name).zip(0..).collect(),
            places,
            contents,
            hosts: hosts.chain(moves.iter().map(|step| (&step.vm, &step.to))).collect(),
            held_vms,
            members: snapshot.disk_rule_members(),
        }
    }

    fn residents(&self, name: &DatastoreName) -> impl Iterator<Item = &'a Disk> {
        self.contents.get(name).into_iter().flatten().map(|&disk| &self.snapshot.disks[disk])
    }

    fn make(&mut self, step: &DiskMove) -> Result<(), DiskMoveViolation> {
        let number = *self.numbers.get(&step.disk).ok_or(DiskMoveViolation::UnknownDisk)?;
        let target = *self.datastores.get(&step.to).ok_or(DiskMoveViolation::UnknownDatastore)?;
        self.may_leave(number, target, step)?;
        self.obeys_rules(number, target)?;
        self.fits(&self.snapshot.disks[number], target)?;
        if let Some(source) = self.places[number].replace(&target.name) {
            self.contents.entry(source).or_default().remove(&number);
        }
        self.contents.entry(&target.name).or_default().insert(number);
        Ok(())
    }

    fn may_leave(
        &self,
        number: usize,
        target: &Datastore,
        step: &DiskMove,
    ) -> Result<(), DiskMoveViolation> {
        let disk = &self.snapshot.disks[number];
        let Some(source) = self.places[number].and_then(|name| self.datastores.get(name)) else {
            return match step.from.clone() {
                Some(expected) => Err(DiskMoveViolation::NotOnSource { expected }),
                None => Ok(()),
            };
        };
        if source.name == target.name {
            Err(DiskMoveViolation::AlreadyThere)
        } else if Some(&source.name) != step.from.as_ref() {
            Err(DiskMoveViolation::MovedElsewhere { datastore: source.name.clone() })
        } else if source.state == HostState::Offline {
            Err(DiskMoveViolation::SourceOffline { datastore: source.name.clone() })
        } else if target.cached && !source.cached {
            Err(DiskMoveViolation::EntersCache)
        } else if let Some(cause) = disk.vm.as_ref().and_then(|vm| self.held_vms.get(vm)) {
            Err(cause.clone())
        } else if let Some(obstacles) = disk.immovable.clone() {
            Err(DiskMoveViolation::Immovable { obstacles })
        } else {
            Ok(())
        }
    }

    fn obeys_rules(&self, number: usize, target: &Datastore) -> Result<(), DiskMoveViolation> {
        let rules = self.snapshot.disk_rules.iter().zip(&self.members);
        for (rule, members) in rules.filter(|(_, members)| members.binary_search(&number).is_ok()) {
            let neighbour = members.iter().find(|&&other| self.places[other] == Some(&target.name));
            match (rule.kind, neighbour) {
                (RuleKind::Ignore, _) => return Err(DiskMoveViolation::IgnoreRule),
                (RuleKind::Pin, _) if !rule.datastores.contains(&target.name) => {
                    return Err(DiskMoveViolation::PinRule);
                }
                (RuleKind::Apart, Some(&other)) => {
                    let other = self.snapshot.disks[other].name.clone();
                    return Err(DiskMoveViolation::ApartRule { other });
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn fits(&self, disk: &Disk, target: &Datastore) -> Result<(), DiskMoveViolation> {
        let host = disk.vm.as_ref().and_then(|vm| self.hosts.get(vm));
        let used = self.residents(&target.name).map(|disk| disk.size).sum::<Bytes>()
            + target.other_used
            + disk.size;
        let room = target.capacity.scaled(self.snapshot.policy.space_limit_percent / 100.0);
        if target.state != HostState::Online {
            Err(DiskMoveViolation::TargetNotOnline { state: target.state })
        } else if let Some(host) = host.filter(|host| !target.is_reached_by(host)) {
            Err(DiskMoveViolation::DatastoreUnreachable { host: (*host).clone() })
        } else if !disk.size.is_zero() && used > room {
            Err(DiskMoveViolation::SpaceLimit { used, limit: room })
        } else if let Some(reason) = target.closed.clone() {
            Err(DiskMoveViolation::TargetClosed { reason })
        } else {
            Ok(())
        }
    }
}
