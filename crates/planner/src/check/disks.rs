//! Judges the moves of disks.

use std::collections::{HashMap, HashSet};

use model::{
    Bytes, Datastore, DatastoreName, Disk, DiskMove, DiskName, HostName, HostState, Move, Plan,
    RuleKind, Snapshot, VmName,
};

use super::Violation;

fn violation(step: &DiskMove, cause: String) -> Violation {
    Violation(format!("{} cannot go to {}: {cause}", step.disk, step.to))
}

pub(super) fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    let Some(last) = plan.disk_moves.last() else { return Ok(()) };
    if snapshot.policy.max_moves.is_some_and(|most| plan.step_count() > most as usize) {
        return Err(violation(last, "the plan has more steps than max_moves allows".to_owned()));
    }
    let (before, mut world) = (World::new(snapshot, &[]), World::new(snapshot, &plan.moves));
    for step in &plan.disk_moves {
        world.make(step).map_err(|cause| violation(step, cause))?;
    }
    // Disks move one at a time, so these two can only be asked to hold at the end. A swap passes through a worse state.
    let bandwidth = |world: &World, name: &DatastoreName| -> Bytes {
        world.residents(name).filter_map(|disk| disk.bandwidth).sum()
    };
    let mut judged = HashSet::new();
    for step in plan.disk_moves.iter().rev().filter(|step| judged.insert(&step.to)) {
        let share = snapshot.policy.bandwidth_limit_percent / 100.0;
        let limit = world.datastores[&step.to].bandwidth.map(|all| all.scaled(share));
        let carried = bandwidth(&world, &step.to);
        if limit.is_some_and(|limit| carried > limit.max(bandwidth(&before, &step.to))) {
            return Err(violation(
                step,
                format!("its disks would read and write {carried} a second"),
            ));
        }
    }
    for (rule, members) in snapshot.disk_rules.iter().zip(&world.members) {
        let is_split = |world: &World| {
            members.iter().any(|&disk| {
                world.places[disk].is_none_or(|_| world.places[disk] != world.places[members[0]])
            })
        };
        let is_member = |step: &&DiskMove| members.contains(&world.numbers[&step.disk]);
        if rule.kind == RuleKind::Together
            && is_split(&world)
            && !is_split(&before)
            && let Some(step) = plan.disk_moves.iter().rfind(is_member)
        {
            return Err(violation(
                step,
                "it would leave disks that a rule keeps it with".to_owned(),
            ));
        }
    }
    Ok(())
}

/// Whether one move may be made now.
pub fn check_disk_move(snapshot: &Snapshot, step: &DiskMove) -> Result<(), Violation> {
    World::new(snapshot, &[]).make(step).map_err(|cause| violation(step, cause))
}

struct World<'a> {
    snapshot: &'a Snapshot,
    datastores: HashMap<&'a DatastoreName, &'a Datastore>,
    numbers: HashMap<&'a DiskName, usize>,
    places: Vec<Option<&'a DatastoreName>>,
    contents: HashMap<&'a DatastoreName, HashSet<usize>>,
    hosts: HashMap<&'a VmName, &'a HostName>,
    /// Those whose disks must be left alone, and why.
    untouchable: HashMap<&'a VmName, &'static str>,
    members: Vec<Vec<usize>>,
}

impl<'a> World<'a> {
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
        let mut untouchable = HashMap::new();
        for vm in &snapshot.vms {
            if vm.host.as_ref().is_some_and(|host| offline.contains(host)) {
                untouchable.insert(&vm.name, "its VM's host is offline");
            } else if vm.moving_to.is_some() {
                untouchable.insert(&vm.name, "its VM is migrating");
            }
        }
        for (rule, members) in snapshot.rules.iter().zip(snapshot.rule_members()) {
            for vm in members.into_iter().filter(|_| rule.kind == RuleKind::Ignore) {
                untouchable.insert(&snapshot.vms[vm].name, "a rule says to ignore its VM");
            }
        }
        Self {
            snapshot,
            datastores: snapshot.datastores.iter().map(|store| (&store.name, store)).collect(),
            numbers: snapshot.disks.iter().map(|disk| &disk.name).zip(0..).collect(),
            places,
            contents,
            hosts: hosts.chain(moves.iter().map(|step| (&step.vm, &step.to))).collect(),
            untouchable,
            members: snapshot.disk_rule_members(),
        }
    }

    fn residents(&self, name: &DatastoreName) -> impl Iterator<Item = &'a Disk> {
        self.contents.get(name).into_iter().flatten().map(|&disk| &self.snapshot.disks[disk])
    }

    fn make(&mut self, step: &DiskMove) -> Result<(), String> {
        let number = *self.numbers.get(&step.disk).ok_or("the disk no longer exists")?;
        let target = *self.datastores.get(&step.to).ok_or("the cluster has no such datastore")?;
        self.may_leave(number, target, step)?;
        self.obeys_rules(number, target)?;
        self.fits(&self.snapshot.disks[number], target)?;
        if let Some(source) = self.places[number].replace(&target.name) {
            self.contents.entry(source).or_default().remove(&number);
        }
        self.contents.entry(&target.name).or_default().insert(number);
        Ok(())
    }

    fn may_leave(&self, number: usize, target: &Datastore, step: &DiskMove) -> Result<(), String> {
        let disk = &self.snapshot.disks[number];
        let Some(source) = self.places[number].and_then(|name| self.datastores.get(name)) else {
            return step.from.as_ref().map_or(Ok(()), |from| Err(format!("it is not on {from}")));
        };
        if source.name == target.name {
            Err("it is there already".to_owned())
        } else if Some(&source.name) != step.from.as_ref() {
            Err(format!("it is now on {}", source.name))
        } else if source.state == HostState::Offline {
            Err(format!("{} is offline", source.name))
        } else if target.cached && !source.cached {
            Err("only `kindred cache attach` puts a disk behind the cache".to_owned())
        } else if let Some(cause) = disk.vm.as_ref().and_then(|vm| self.untouchable.get(vm)) {
            Err((*cause).to_owned())
        } else {
            disk.immovable.clone().map_or(Ok(()), Err)
        }
    }

    fn obeys_rules(&self, number: usize, target: &Datastore) -> Result<(), String> {
        let rules = self.snapshot.disk_rules.iter().zip(&self.members);
        for (rule, members) in rules.filter(|(_, members)| members.binary_search(&number).is_ok()) {
            let neighbour = members.iter().find(|&&other| self.places[other] == Some(&target.name));
            match (rule.kind, neighbour) {
                (RuleKind::Ignore, _) => return Err("a rule says to ignore it".to_owned()),
                (RuleKind::Pin, _) if !rule.datastores.contains(&target.name) => {
                    return Err("a rule pins it elsewhere".to_owned());
                }
                (RuleKind::Apart, Some(&other)) => {
                    let other = &self.snapshot.disks[other].name;
                    return Err(format!("a rule keeps it apart from {other}"));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn fits(&self, disk: &Disk, target: &Datastore) -> Result<(), String> {
        let host = disk.vm.as_ref().and_then(|vm| self.hosts.get(vm));
        let used = self.residents(&target.name).map(|disk| disk.size).sum::<Bytes>()
            + target.other_used
            + disk.size;
        let room = target.capacity.scaled(self.snapshot.policy.space_limit_percent / 100.0);
        if target.state != HostState::Online {
            Err(format!("the datastore's state is {}", target.state))
        } else if let Some(host) = host.filter(|host| !target.is_reached_by(host)) {
            Err(format!("{host} does not reach it"))
        } else if !disk.size.is_zero() && used > room {
            Err(format!("it would hold {used}, and has room for {room}"))
        } else {
            target.closed.clone().map_or(Ok(()), Err)
        }
    }
}
