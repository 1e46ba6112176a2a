//! Moves that must be made whether or not they pay: off hosts in maintenance, and first placements.

use std::cmp::Reverse;

use model::HostState;

use crate::layout::{Layout, Purpose, Step};
use crate::traffic;

/// Why the VM may not stay where it is.
pub(crate) fn duty(layout: &Layout, vm: usize) -> Option<Purpose> {
    match layout.host_of(vm).map(|host| layout.cluster.snapshot.hosts[host].state) {
        None => Some(Purpose::FirstPlacement),
        Some(HostState::Maintenance) => Some(Purpose::Maintenance),
        Some(_) => None,
    }
}

pub(crate) fn fulfil(layout: &mut Layout, most_moves: usize) -> Vec<Step> {
    let cluster = layout.cluster;
    let due =
        |unit: &Vec<usize>| unit.iter().copied().filter(|&vm| duty(layout, vm).is_some()).collect();
    let mut groups: Vec<Vec<usize>> = cluster.units.iter().map(due).collect();
    groups.retain(|group| {
        !group.is_empty() && group.iter().all(|&vm| cluster.vms[vm].held.is_none())
    });
    // The largest are the hardest to fit, so they choose first.
    groups.sort_by_key(|group| {
        (layout.host_of(group[0]).is_none(), Reverse(cluster.demand(group).0))
    });

    let mut steps = Vec::new();
    for group in groups {
        if let Some(host) =
            best_host(layout, &group).filter(|_| steps.len() + group.len() <= most_moves)
        {
            for vm in group {
                steps.extend(duty(layout, vm).map(|purpose| layout.step(vm, host, purpose)));
            }
        }
    }
    steps
}

/// Beside the rest of its unit; else where it saves most; else where most memory is free.
fn best_host(layout: &Layout, group: &[usize]) -> Option<usize> {
    let cluster = layout.cluster;
    let unit = &cluster.units[cluster.vms[group[0]].unit];
    let score = |host: usize| {
        let companions = unit.iter().filter(|&&vm| layout.host_of(vm) == Some(host)).count();
        let cost: f64 =
            group.iter().map(|&vm| cluster.move_cost(vm, layout.host_of(vm), host)).sum();
        let free_memory = cluster.hosts[host].limit.0[0].saturating_sub(layout.used(host).0[0]);
        (
            companions,
            (traffic::saved_by_moving(layout, group, host) - cost) as i64,
            free_memory,
            Reverse(host),
        )
    };
    layout.hosts_with_room(group).max_by_key(|&host| score(host))
}
