//! N+1: room for the running VMs of any one host on the others.

use std::cmp::Reverse;

use model::VmState;

use crate::vms::placement::{Purpose, Step, VmPlacement};

/// Each try costs a look at the whole cluster.
const MAX_TRIES: usize = 2000;

/// For each host whose loss would leave VMs without room, the memory of those. Empty unless the policy asks.
pub(crate) fn shortfalls(placement: &mut VmPlacement) -> Vec<(usize, u64)> {
    let cluster = placement.cluster;
    let mut hosts: Vec<usize> =
        placement.online_hosts().filter(|_| cluster.snapshot.policy.n_plus_one).collect();
    hosts.sort_by_key(|&host| Reverse(placement.free(host)));
    let mut shortfalls = Vec::new();
    for &lost in &hosts {
        let mut units = placement.groups_on(lost);
        units.retain(|unit| {
            unit.iter().any(|&vm| cluster.snapshot.vms[vm].state == VmState::Running)
        });
        units.sort_by_key(|unit| Reverse(cluster.memory(unit)));
        let (mut steps, mut stranded) = (Vec::new(), 0);
        for unit in &units {
            match hosts.iter().find(|&&host| host != lost && placement.fits(unit, host)) {
                Some(&host) => steps.extend(placement.step(unit, host, Purpose::Failover)),
                None => stranded += cluster.memory(unit).max(1),
            }
        }
        placement.undo(&steps);
        shortfalls.extend((stranded > 0).then_some((lost, stranded)));
    }
    shortfalls
}

/// What no move that is merely welcome may raise.
pub(crate) fn shortfall(placement: &mut VmPlacement) -> u64 {
    shortfalls(placement).iter().map(|(_, stranded)| stranded).sum()
}

/// Gathers scattered free memory, by moving small VMs off the emptiest hosts onto the fullest that take them.
pub(crate) fn restore(placement: &mut VmPlacement, max_moves: usize) -> Vec<Step> {
    let (cluster, mut steps, mut least) = (placement.cluster, Vec::new(), shortfall(placement));
    let mut tries = MAX_TRIES.min(2_000_000 / cluster.vms.len().max(1));
    'improved: while least > 0 {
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
                let (tried, now) =
                    (placement.step(unit, to, Purpose::Failover), shortfall(placement));
                if now < least {
                    steps.extend(tried);
                    least = now;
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
