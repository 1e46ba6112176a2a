//! The placement of Mantri's SMIO thesis: cluster by similarity, then assign greedily.

mod assignment;
mod clustering;

use crate::vms::placement::VmPlacement;

/// What the thesis calls a cluster of VMs.
#[derive(Debug, Clone)]
struct Group {
    vms: Vec<usize>,
    /// The host of a member that cannot move.
    anchor: Option<usize>,
}

pub(crate) fn goal<'a>(start: &VmPlacement<'a>, threshold: f64) -> VmPlacement<'a> {
    let cluster = start.cluster;
    let group = |vms: &Vec<usize>| {
        let host = start.common_host(vms).filter(|&host| cluster.hosts[host].online)?;
        Some(Group { vms: vms.clone(), anchor: (!cluster.is_free(vms)).then_some(host) })
    };
    let units: Vec<Group> = cluster.units.iter().filter_map(group).collect();
    let vacated = assignment::vacate(start, &units);
    let groups = clustering::cluster(start, &vacated, units, threshold, |_, _| {});
    assignment::assign(start, vacated, groups)
}
