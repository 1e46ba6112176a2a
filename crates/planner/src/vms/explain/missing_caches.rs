//! Works out what content caches would save on the hosts that have none, and for the VMs that do not use them.

use std::collections::HashSet;

use model::{Bytes, CacheKind, Host, HostState, Plan, Snapshot, Vm, VmState};

use crate::reasons::{CacheSaving, Note};

/// `replan` gives the plan for a changed snapshot. `None` if more caches would save nothing.
pub(crate) fn note(
    snapshot: &Snapshot,
    plan: &Plan,
    replan: fn(&Snapshot) -> Plan,
) -> Option<Note> {
    let hosts = snapshot.hosts.iter().filter(|host| lacks_cache(host));
    let hosts: Vec<_> = hosts.map(|host| host.name.clone()).collect();
    let in_storms: HashSet<_> = plan.storms.iter().flat_map(|storm| &storm.vms).collect();
    let bypasses_cache =
        |vm: &&Vm| !vm.cached && (vm.state == VmState::Running || in_storms.contains(&vm.name));
    let vms: Vec<_> =
        snapshot.vms.iter().filter(bypasses_cache).map(|vm| vm.name.clone()).collect();
    if hosts.is_empty() && vms.is_empty() {
        return None;
    }
    let saving = saving(snapshot, plan, replan);
    if saving.per_epoch.is_zero() && saving.in_storms.is_zero() {
        None
    } else if hosts.is_empty() {
        Some(Note::VmsWithoutCache { vms, saving })
    } else {
        Some(Note::HostsWithoutCache { hosts, saving })
    }
}

fn lacks_cache(host: &Host) -> bool {
    host.cache != CacheKind::Content && host.state == HostState::Online
}

fn saving(snapshot: &Snapshot, plan: &Plan, replan: fn(&Snapshot) -> Plan) -> CacheSaving {
    // What the caches were seen to fetch says nothing about reads that bypass them, so both sides are planned without it.
    let mut changed = snapshot.clone();
    for host in &mut changed.hosts {
        host.fetched = None;
    }
    let was_measured = snapshot.hosts.iter().any(|host| host.fetched.is_some());
    let traffic_today =
        if was_measured { steady_traffic(&replan(&changed)) } else { steady_traffic(plan) };

    for host in changed.hosts.iter_mut().filter(|host| lacks_cache(host)) {
        host.cache = CacheKind::Content;
        host.cache_size = None;
    }
    for vm in &mut changed.vms {
        vm.cached = true;
    }
    let with_caches = replan(&changed);
    CacheSaving {
        per_epoch: traffic_today - steady_traffic(&with_caches),
        in_storms: storm_traffic(plan) - storm_traffic(&with_caches),
        storms: plan.storms.len(),
        moves: with_caches.moves.len(),
    }
}

/// Per epoch, after the plan.
pub(crate) fn steady_traffic(plan: &Plan) -> Bytes {
    plan.fetched_bytes_per_epoch - plan.saved_bytes_per_epoch
}

/// In one occurrence of each storm, after the plan.
pub(crate) fn storm_traffic(plan: &Plan) -> Bytes {
    plan.storms.iter().map(|storm| storm.later_bytes).sum()
}
