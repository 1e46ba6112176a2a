//! Gives each group a host (thesis 4.3.7), starting from empty hosts and taking the highest τ first.

use std::cmp::Reverse;

use model::CacheKind;

use super::Group;
use crate::vms::placement::VmPlacement;
use crate::vms::traffic;

/// The placement without the VMs that are free to move.
pub(super) fn vacate<'a>(start: &VmPlacement<'a>, units: &[Group]) -> VmPlacement<'a> {
    let mut placement = start.clone();
    for &vm in units.iter().filter(|unit| unit.anchor.is_none()).flat_map(|unit| &unit.vms) {
        placement.put(vm, None);
    }
    placement
}

pub(super) fn assign<'a>(
    start: &VmPlacement<'a>,
    vacated: VmPlacement<'a>,
    groups: Vec<Group>,
) -> VmPlacement<'a> {
    let cluster = start.cluster;
    let is_merged =
        |group: &&Group| group.vms.len() > cluster.units[cluster.vms[group.vms[0]].unit].len();
    let merged: Vec<&Group> = groups.iter().filter(is_merged).collect();
    let mut bids = bids(start, &merged);
    // The thesis takes for granted that the rest will fit. Where it does not, the least valuable group gives way.
    loop {
        let mut placement = vacated.clone();
        let mut placed = vec![false; merged.len()];
        let mut last_moved = None;
        for &(group, host) in &bids {
            let vms = &merged[group].vms;
            if !placed[group] && placement.refusal(vms, host).is_none() {
                for &vm in vms.iter() {
                    placement.put(vm, Some(host));
                }
                placed[group] = true;
                last_moved =
                    if start.common_host(vms) == Some(host) { last_moved } else { Some(group) };
            }
        }
        match (place_the_rest(start, placement), last_moved) {
            (Some(placement), _) => return placement,
            (None, Some(dropped)) => bids.retain(|&(group, _)| group != dropped),
            (None, None) => return start.clone(),
        }
    }
}

/// Every group and host whose τ, the group's saving there less the cost of gathering it, is positive. Best first.
fn bids(start: &VmPlacement, groups: &[&Group]) -> Vec<(usize, usize)> {
    let cluster = start.cluster;
    let mut bids = Vec::new();
    for (number, group) in groups.iter().enumerate() {
        let saved = [CacheKind::Content, CacheKind::Image, CacheKind::None]
            .map(|cache| traffic::saved_together(cluster, cache, &group.vms));
        for (host, facts) in cluster.snapshot.hosts.iter().enumerate() {
            let cost: f64 =
                group.vms.iter().map(|&vm| cluster.move_cost(vm, start.host_of(vm), host)).sum();
            let benefit = saved[facts.cache as usize] - cost;
            if benefit > 0.0 && group.anchor.is_none_or(|anchor| anchor == host) {
                // Between equal bids, the host with fewer other VMs to displace wins.
                let others =
                    start.residents(host).iter().filter(|vm| !group.vms.contains(vm)).count();
                bids.push((benefit, others, number, host));
            }
        }
    }
    bids.sort_by(|a, b| b.0.total_cmp(&a.0).then((a.1, a.2, a.3).cmp(&(b.1, b.2, b.3))));
    bids.into_iter().map(|(_, _, group, host)| (group, host)).collect()
}

/// A VM alone has τ = 0 where it is and less elsewhere, so it stays if it can and else goes to the nearest host.
fn place_the_rest<'a>(
    start: &VmPlacement<'a>,
    mut placement: VmPlacement<'a>,
) -> Option<VmPlacement<'a>> {
    let cluster = start.cluster;
    let unplaced = cluster.units.iter().filter(|unit| placement.host_of(unit[0]).is_none());
    let mut rest: Vec<(&Vec<usize>, usize)> =
        unplaced.filter_map(|unit| Some((unit, start.common_host(unit)?))).collect();
    rest.sort_by_key(|(unit, _)| Reverse(cluster.demand(unit)));
    let gains_vms =
        |host: usize| placement.residents(host).iter().any(|&vm| start.host_of(vm) != Some(host));
    let receiving: Vec<bool> = (0..cluster.hosts.len()).map(gains_vms).collect();

    let mut displaced = Vec::new();
    for (unit, home) in rest {
        if receiving[home] && placement.refusal(unit, home).is_some() {
            displaced.push((unit, home));
        } else {
            for &vm in unit.iter() {
                placement.put(vm, Some(home));
            }
        }
    }
    for (unit, home) in displaced {
        let nearest = placement
            .hosts_with_room(unit)
            .min_by_key(|&host| cluster.distance(home, host) as u8)?;
        for &vm in unit.iter() {
            placement.put(vm, Some(nearest));
        }
    }
    Some(placement)
}
