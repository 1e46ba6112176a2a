//! Moves that are made whether or not they pay: emptying hosts, mending rules, relieving overload, first placements.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use model::HostState;

use crate::resources::{HOST_RESOURCES, HostResource, Load};
use crate::vms::cluster::reads;
use crate::vms::placement::{Purpose, Step, VmPlacement};
use crate::vms::traffic;

/// Of the hosts with room, so many with the most free memory are weighed, and as many that have VMs of the same data.
const HOSTS_WEIGHED: usize = 8;
/// Making room is tried on so many hosts.
const HOSTS_CLEARED: usize = 16;
/// After so many VMs for which no room could be made, the cluster is taken to be full.
const MAX_FAILURES: usize = 64;

/// Why the VM may not stay where it is, whatever the others do.
pub(crate) fn must_move(placement: &VmPlacement, vm: usize) -> Option<Purpose> {
    let Some(host) = placement.host_of(vm) else { return Some(Purpose::FirstPlacement) };
    let is_outside_its_pin = placement.cluster.vms[vm]
        .pinned_to
        .as_ref()
        .is_some_and(|allowed| !allowed.contains(&host));
    match placement.cluster.snapshot.hosts[host].state {
        HostState::Maintenance => Some(Purpose::Maintenance),
        HostState::Online if is_outside_its_pin => Some(Purpose::Pin),
        _ => None,
    }
}

pub(crate) fn fulfil(placement: &mut VmPlacement, max_moves: usize) -> Vec<Step> {
    let cluster = placement.cluster;
    let mut work = Work { placement, steps: Vec::new(), max_moves, failures: 0 };
    // The largest are the hardest to fit, so they choose first.
    let mut units: Vec<&[usize]> = cluster.units.iter().map(Vec::as_slice).collect();
    units.sort_by_cached_key(|unit| Reverse(cluster.memory(unit)));
    for purpose in [Purpose::Maintenance, Purpose::Pin] {
        units.iter().for_each(|unit| work.rehome(unit, purpose));
    }
    for unit in units.iter().rev() {
        work.unite(unit);
        work.separate(unit);
    }
    work.placement.online_hosts().for_each(|host| work.relieve(host));
    units.iter().for_each(|unit| work.rehome(unit, Purpose::FirstPlacement));
    work.steps
}

struct Work<'l, 'a> {
    placement: &'l mut VmPlacement<'a>,
    steps: Vec<Step>,
    max_moves: usize,
    failures: usize,
}

impl Work<'_, '_> {
    /// Sends the whole unit if it can. Of one that is split already, those that share a host go together.
    fn rehome(&mut self, unit: &[usize], purpose: Purpose) {
        let due: Vec<usize> = unit
            .iter()
            .copied()
            .filter(|&vm| must_move(self.placement, vm) == Some(purpose))
            .collect();
        let is_split = self.placement.common_host(unit).is_none()
            && unit.iter().any(|&vm| self.placement.host_of(vm).is_some());
        let why = |vm: usize| if due.contains(&vm) { purpose } else { Purpose::Together };
        if !due.is_empty() && !self.send(unit, why) && is_split {
            let is_due = |group: &&Vec<usize>| group.iter().any(|vm| due.contains(vm));
            self.parts(unit).iter().filter(is_due).for_each(|group| _ = self.send(group, why));
        }
    }

    /// The unit's VMs, host by host.
    fn parts(&self, unit: &[usize]) -> Vec<Vec<usize>> {
        let (mut vms, host) = (unit.to_vec(), |vm: &usize| self.placement.host_of(*vm));
        vms.sort_by_key(host);
        vms.chunk_by(|a, b| host(a) == host(b)).map(<[usize]>::to_vec).collect()
    }

    fn separate(&mut self, unit: &[usize]) {
        for group in self.parts(unit) {
            if group.iter().any(|&vm| self.placement.is_in_conflict(vm)) {
                self.send(&group, |_| Purpose::Apart);
            }
        }
    }

    fn unite(&mut self, unit: &[usize]) {
        if self.placement.common_host(unit).is_none()
            && unit.iter().all(|&vm| self.placement.host_of(vm).is_some())
        {
            self.send(unit, |_| Purpose::Together);
        }
    }

    /// Moves off the host what lessens its excess most for the memory copied, until none is left or nothing can go.
    fn relieve(&mut self, host: usize) {
        let cluster = self.placement.cluster;
        loop {
            let excess = self.placement.excess(host);
            let Some(resource) = HOST_RESOURCES.into_iter().find(|&resource| excess[resource] > 0)
            else {
                return;
            };
            let relief =
                |unit: &[usize]| excess.minus(excess.minus(cluster.demand(unit))).share_of(excess);
            let mut units = self.placement.groups_on(host);
            units.retain(|unit| relief(unit) > 0.0);
            units.sort_by(|a, b| {
                relief(b).total_cmp(&relief(a)).then(cluster.memory(a).cmp(&cluster.memory(b)))
            });
            if !units.iter().any(|unit| self.send(unit, |_| Purpose::Overload(resource))) {
                return;
            }
        }
    }

    /// Brings `vms` onto one host that suits them all, and not the one that has them all now.
    fn send(&mut self, vms: &[usize], why: impl Fn(usize) -> Purpose) -> bool {
        let placement = &mut *self.placement;
        let (cluster, home) = (placement.cluster, placement.common_host(vms));
        let suits = |placement: &VmPlacement, host: usize| {
            let may_be_there = |&vm: &usize| match placement.host_of(vm) == Some(host) {
                true => must_move(placement, vm).is_none(),
                false => cluster.vms[vm].hold.is_none(),
            };
            Some(host) != home && vms.iter().all(may_be_there)
        };
        if home.is_some() && !cluster.can_move(vms) {
            return false;
        }
        let mut steps = Vec::new();
        let mut target = best_host(placement, vms, |host| suits(placement, host));
        if target.is_none() && self.failures < MAX_FAILURES {
            let mut hosts: Vec<usize> = placement
                .online_hosts()
                .filter(|&host| suits(placement, host) && placement.could_fit(vms, host))
                .collect();
            hosts.sort_by_key(|&host| Reverse(placement.free(host)));
            target = hosts
                .into_iter()
                .take(HOSTS_CLEARED)
                .find(|&host| clear(placement, vms, host).map(|made| steps = made).is_some());
            self.failures += usize::from(target.is_none());
        }
        let Some(target) = target else { return false };
        for &vm in vms {
            let purpose =
                if placement.host_of(vm).is_none() { Purpose::FirstPlacement } else { why(vm) };
            steps.extend(placement.step(&[vm], target, purpose));
        }
        if self.steps.len() + steps.len() > self.max_moves {
            placement.undo(&steps);
            return false;
        }
        self.steps.extend(steps);
        true
    }
}

/// Moves others off the host until `vms` fit there, in the way that copies least.
fn clear(placement: &mut VmPlacement, vms: &[usize], host: usize) -> Option<Vec<Step>> {
    let cluster = placement.cluster;
    let mut rising = placement.groups_on(host);
    rising.retain(|unit| cluster.can_move(unit) && !vms.contains(&unit[0]));
    rising.sort_by_key(|unit| cluster.memory(unit));
    // Small ones can use up the only room that a large one would have found.
    let falling: Vec<Vec<usize>> = rising.iter().rev().cloned().collect();
    let ways = rising.chunks(1).chain([&rising[..], &falling]).filter_map(|others| {
        let mut steps = Vec::new();
        for other in others {
            if placement.is_in_the_way(other, vms, host)
                && let Some(elsewhere) = placement.nearest_with_room(other, host)
            {
                steps.extend(placement.step(other, elsewhere, Purpose::RoomFor(vms[0])));
            }
        }
        let is_enough = placement.fits(vms, host);
        placement.undo(&steps);
        is_enough.then_some(steps)
    });
    let copied = |steps: &[Step]| steps.iter().map(|step| cluster.copied(step.vm)).sum::<u64>();
    let steps = ways.min_by_key(|steps| (copied(steps), steps.len()))?;
    steps.iter().for_each(|step| placement.put(step.vm, Some(step.to)));
    Some(steps)
}

/// Where fewest have to move; else where they save most, from warm caches and then from cold ones; else beside their
/// image's clones; else the emptiest.
pub(crate) fn best_host(
    placement: &VmPlacement,
    vms: &[usize],
    suits: impl Fn(usize) -> bool,
) -> Option<usize> {
    let cluster = placement.cluster;
    let mut hosts: Vec<usize> =
        placement.hosts_with_room(vms).filter(|&host| suits(host)).collect();
    let image =
        cluster.snapshot.vms[vms[0]].image.as_ref().filter(|_| placement.host_of(vms[0]).is_none());
    let clones = |host: usize| {
        image.map_or(0, |_| {
            placement
                .residents(host)
                .iter()
                .filter(|&&vm| cluster.snapshot.vms[vm].image.as_ref() == image)
                .count()
        })
    };
    let emptiness = |host: usize| {
        (
            clones(host),
            placement.free(host)[HostResource::Memory],
            placement.free(host),
            Reverse(host),
        )
    };
    if hosts.len() > 4 * HOSTS_WEIGHED {
        let kin = vms.iter().copied().chain(reads::partners(cluster, vms[0], HOSTS_WEIGHED));
        let wanted: BTreeSet<usize> = kin.filter_map(|vm| placement.host_of(vm)).collect();
        let mut keys: Vec<_> = hosts
            .iter()
            .map(|&host| {
                (
                    Reverse((
                        wanted.contains(&host),
                        clones(host),
                        placement.free(host)[HostResource::Memory],
                    )),
                    host,
                )
            })
            .collect();
        let kept = (wanted.len() + HOSTS_WEIGHED).min(keys.len());
        keys.select_nth_unstable(kept - 1);
        hosts = keys[..kept].iter().map(|&(_, host)| host).collect();
    }
    let score = |&host: &usize| -> (usize, i64, i64, (usize, u64, Load, Reverse<usize>)) {
        let (present, coming): (Vec<usize>, Vec<usize>) =
            vms.iter().partition(|&&vm| placement.host_of(vm) == Some(host));
        let cost: f64 =
            coming.iter().map(|&vm| cluster.move_cost(vm, placement.host_of(vm), host)).sum();
        (
            present.len(),
            (traffic::saved_by_moving(placement, &coming, host) - cost) as i64,
            traffic::saved_when_cold_by_moving(placement, &coming, host).round() as i64,
            emptiness(host),
        )
    };
    hosts.into_iter().max_by_key(score)
}
