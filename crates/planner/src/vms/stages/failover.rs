//! N+1 failover capacity: room for the running VMs of any one host on the others.

use std::cmp::Reverse;

use model::VmState;

use crate::vms::placement::{Purpose, Step, VmPlacement};

/// Each try simulates the failure of every host, so they are limited.
const MAX_TRIES: usize = 2000;

/// The hosts whose failure would leave VMs without room, each with the memory of those VMs. Empty without `n_plus_one`.
pub(crate) fn shortfalls(placement: &mut VmPlacement) -> Vec<(usize, u64)> {
    let cluster = placement.cluster;
    if !cluster.snapshot.policy.n_plus_one {
        return Vec::new();
    }
    let mut hosts: Vec<usize> = placement.online_hosts().collect();
    hosts.sort_by_key(|&host| Reverse(placement.free(host)));
    let mut shortfalls = Vec::new();
    for &lost in &hosts {
        let mut units = placement.groups_on(lost);
        units.retain(|unit| {
            unit.iter().any(|&vm| cluster.snapshot.vms[vm].state == VmState::Running)
        });
        units.sort_by_key(|unit| Reverse(cluster.memory(unit)));
        let mut steps = Vec::new();
        let mut stranded = 0;
        for unit in &units {
            match hosts.iter().find(|&&host| host != lost && placement.fits(unit, host)) {
                Some(&host) => steps.extend(placement.step(unit, host, Purpose::Failover)),
                None => stranded += cluster.memory(unit).max(1),
            }
        }
        placement.undo(&steps);
        if stranded > 0 {
            shortfalls.push((lost, stranded));
        }
    }
    shortfalls
}

/// The sum of the shortfalls. Only a required move may raise it.
pub(crate) fn shortfall(placement: &mut VmPlacement) -> u64 {
    shortfalls(placement).iter().map(|(_, stranded)| stranded).sum()
}

/// Gathers scattered free memory, by moving small VMs off the emptiest hosts onto the fullest that take them.
pub(crate) fn restore(placement: &mut VmPlacement, max_moves: usize) -> Vec<Step> {
    let cluster = placement.cluster;
    let mut steps = Vec::new();
    let mut lowest_shortfall = shortfall(placement);
    let mut tries = MAX_TRIES.min(2_000_000 / cluster.vms.len().max(1));
    'improved: while lowest_shortfall > 0 {
        let mut hosts: Vec<usize> = placement.online_hosts().collect();
        hosts.sort_by_key(|&host| Reverse(placement.free(host)));
        for &from in &hosts {
            let mut units: Vec<&[usize]> = placement
                .units_on(from)
                .filter(|unit| cluster.can_move(unit) && steps.len() + unit.len() <= max_moves)
                .collect();
            units.sort_by_key(|unit| cluster.memory(unit));
            for (unit, &to) in
                units.into_iter().flat_map(|unit| hosts.iter().rev().map(move |to| (unit, to)))
            {
                if to == from || !placement.fits(unit, to) {
                    continue;
                }
                let Some(left) = tries.checked_sub(1) else { break 'improved };
                let tried = placement.step(unit, to, Purpose::Failover);
                let now = shortfall(placement);
                if now < lowest_shortfall {
                    steps.extend(tried);
                    lowest_shortfall = now;
                    continue 'improved;
                }
                placement.undo(&tried);
                tries = left;
            }
        }
        break;
    }
    steps
}
