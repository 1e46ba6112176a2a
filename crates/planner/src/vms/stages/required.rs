//! Required moves, which are made whether or not they pay: draining hosts, enforcing rules, relieving overloaded hosts,
//! and first placements.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use model::HostState;

use crate::resources::{HOST_RESOURCES, HostResource, Load};
use crate::vms::cluster::reads;
use crate::vms::placement::{Purpose, Step, VmPlacement};
use crate::vms::traffic;

/// In a large cluster, only so many hosts with the most free memory are scored, and the hosts of as many similar VMs.
const MAX_CANDIDATE_HOSTS: usize = 8;
/// Making room is tried on so many hosts.
const MAX_HOSTS_TO_CLEAR: usize = 16;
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
    let mut work = RequiredMoves { placement, steps: Vec::new(), max_moves, failures: 0 };
    // The largest are the hardest to fit, so they choose first.
    let mut units: Vec<&[usize]> = cluster.units.iter().map(Vec::as_slice).collect();
    units.sort_by_cached_key(|unit| Reverse(cluster.memory(unit)));
    for purpose in [Purpose::Maintenance, Purpose::Pin] {
        for unit in units.iter() {
            work.move_if_required(unit, purpose);
        }
    }
    for unit in units.iter().rev() {
        work.reunite(unit);
        work.separate(unit);
    }
    for host in work.placement.online_hosts() {
        work.relieve(host);
    }
    for unit in units.iter() {
        work.move_if_required(unit, Purpose::FirstPlacement);
    }
    work.steps
}

struct RequiredMoves<'l, 'a> {
    placement: &'l mut VmPlacement<'a>,
    steps: Vec<Step>,
    max_moves: usize,
    failures: usize,
}

impl RequiredMoves<'_, '_> {
    /// Moves the whole unit if any of it must move for this purpose. If that fails for a unit that is split already, each
    /// host's part of it moves by itself.
    fn move_if_required(&mut self, unit: &[usize], purpose: Purpose) {
        let due: Vec<usize> = unit
            .iter()
            .copied()
            .filter(|&vm| must_move(self.placement, vm) == Some(purpose))
            .collect();
        let is_split = self.placement.common_host(unit).is_none()
            && unit.iter().any(|&vm| self.placement.host_of(vm).is_some());
        let purpose_of = |vm: usize| if due.contains(&vm) { purpose } else { Purpose::Together };
        if due.is_empty() {
            return;
        }
        let has_moved = self.send(unit, purpose_of);
        if !has_moved && is_split {
            let is_due = |group: &&Vec<usize>| group.iter().any(|vm| due.contains(vm));
            for group in self.parts(unit).iter().filter(is_due) {
                self.send(group, purpose_of);
            }
        }
    }

    /// The unit's VMs, host by host.
    fn parts(&self, unit: &[usize]) -> Vec<Vec<usize>> {
        let mut vms = unit.to_vec();
        let host = |vm: &usize| self.placement.host_of(*vm);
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

    fn reunite(&mut self, unit: &[usize]) {
        if self.placement.common_host(unit).is_none()
            && unit.iter().all(|&vm| self.placement.host_of(vm).is_some())
        {
            self.send(unit, |_| Purpose::Together);
        }
    }

    /// Moves units off an overloaded host until it is within its limits or nothing can go. The unit that relieves it most
    /// goes first, and among equals the one with least memory.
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

    /// Brings `vms` together on a host other than the one that they share now, if any. Returns whether it did.
    fn send(&mut self, vms: &[usize], purpose_of: impl Fn(usize) -> Purpose) -> bool {
        let placement = &mut *self.placement;
        let cluster = placement.cluster;
        let home = placement.common_host(vms);
        let suits = |placement: &VmPlacement, host: usize| {
            let may_be_there = |&vm: &usize| {
                if placement.host_of(vm) == Some(host) {
                    must_move(placement, vm).is_none()
                } else {
                    cluster.vms[vm].hold.is_none()
                }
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
            for host in hosts.into_iter().take(MAX_HOSTS_TO_CLEAR) {
                if let Some(evictions) = make_room(placement, vms, host) {
                    steps = evictions;
                    target = Some(host);
                    break;
                }
            }
            if target.is_none() {
                self.failures += 1;
            }
        }
        let Some(target) = target else { return false };
        for &vm in vms {
            let purpose = if placement.host_of(vm).is_none() {
                Purpose::FirstPlacement
            } else {
                purpose_of(vm)
            };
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
fn make_room(placement: &mut VmPlacement, vms: &[usize], host: usize) -> Option<Vec<Step>> {
    let cluster = placement.cluster;
    let mut smallest_first = placement.groups_on(host);
    smallest_first.retain(|unit| cluster.can_move(unit) && !vms.contains(&unit[0]));
    smallest_first.sort_by_key(|unit| cluster.memory(unit));
    // Small ones can use up the only room that a large one would have found.
    let largest_first: Vec<Vec<usize>> = smallest_first.iter().rev().cloned().collect();
    let ways = smallest_first.chunks(1).chain([&smallest_first[..], &largest_first]).filter_map(
        |others| {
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
        },
    );
    let copied = |steps: &[Step]| steps.iter().map(|step| cluster.copied(step.vm)).sum::<u64>();
    let steps = ways.min_by_key(|steps| (copied(steps), steps.len()))?;
    for step in steps.iter() {
        placement.put(step.vm, Some(step.to));
    }
    Some(steps)
}

/// The host with room that ranks highest by these, in this order:
///
/// 1. how many of `vms` are on it already;
/// 2. the traffic saved with warm caches, less the cost of moving;
/// 3. the traffic saved with cold caches;
/// 4. for a new VM, how many clones of its image it has;
/// 5. its free memory.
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
    if hosts.len() > 4 * MAX_CANDIDATE_HOSTS {
        let related =
            vms.iter().copied().chain(reads::partners(cluster, vms[0], MAX_CANDIDATE_HOSTS));
        let wanted: BTreeSet<usize> = related.filter_map(|vm| placement.host_of(vm)).collect();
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
        let kept = (wanted.len() + MAX_CANDIDATE_HOSTS).min(keys.len());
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
