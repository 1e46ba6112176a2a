//! The checks of what VMs need in order to be measured and moved.

use std::collections::{BTreeMap, HashSet};

use backing::survey::CacheObstacle;
use model::inventory::{Activity, Domain};
use model::{CacheKind, Code, HostName, HostState, Need, Vm, VmName};

use super::{DiagnosedHost, by_cause, if_any};
use crate::api::Check;
use crate::assemble::ClusterView;
use crate::reasons::{AgentTrouble, CheckSummary, Problem, SampleExclusion};
use crate::records::{EpochRecord, HostInventory, SampleSummary};

/// The VMs that are known to run: their hosts answer.
fn running<'a>(view: &'a ClusterView, hosts: &[HostInventory]) -> Vec<(&'a Vm, &'a Domain)> {
    let answering: HashSet<_> = hosts.iter().filter(|it| it.answers()).map(|it| &it.name).collect();
    let runs = |(vm, domain): &(&Vm, &Domain)| {
        let is_known = vm.host.as_ref().is_some_and(|host| answering.contains(host));
        is_known && domain.activity == Activity::Running
    };
    view.vms().filter(runs).collect()
}

fn has_hung_mount(host: &HostInventory) -> bool {
    host.inventory.as_ref().is_some_and(|inventory| !inventory.hung_mounts.is_empty())
}

pub(super) fn shared_storage(view: &ClusterView, hosts: &[HostInventory]) -> Check {
    let unshared = if_any(view.vms_with_unshared_disks(), Problem::DisksNotShared);
    let summary = CheckSummary::Storage {
        vms: view.snapshot.vms.len(),
        has_hung_mounts: hosts.iter().any(has_hung_mount),
    };
    Check::new(summary, unshared.into_iter().chain(needs_not_provided(view, hosts)))
}

fn needs_not_provided(view: &ClusterView, hosts: &[HostInventory]) -> Vec<Problem> {
    let mut needs: BTreeMap<&Need, Vec<VmName>> = BTreeMap::new();
    for (vm, domain) in view.vms() {
        for need in &domain.requirements {
            needs.entry(need).or_default().push(vm.name.clone());
        }
    }
    // A mount that hangs looks like one that is missing. The check of hangs reports it.
    let checked = view.snapshot.hosts.iter().zip(hosts).filter_map(|(host, reported)| {
        let is_checked = host.state != HostState::Offline && !has_hung_mount(reported);
        let capabilities = &reported.current().filter(|_| is_checked)?.capabilities;
        Some((&host.name, capabilities.iter().collect()))
    });
    let provided: Vec<(&HostName, HashSet<&Need>)> = checked.collect();
    let problems = needs.into_iter().filter_map(|(need, mut vms)| {
        vms.dedup();
        let lacking = provided.iter().filter(|(_, capabilities)| !capabilities.contains(need));
        let hosts = lacking.map(|&(host, _)| host.clone()).collect();
        if_any(hosts, |hosts| Problem::NeedNotProvided { vms, hosts, need: need.clone() })
    });
    problems.collect()
}

pub(super) fn caches(
    view: &ClusterView,
    hosts: &[HostInventory],
    diagnosed: &[DiagnosedHost],
) -> Check {
    let complaints = hosts.iter().flat_map(|host| {
        let cache = host.current().and_then(|inventory| inventory.cache.as_ref());
        cache.into_iter().flat_map(|cache| &cache.problems).map(|text| (text.clone(), &host.name))
    });
    let mut problems: Vec<_> =
        by_cause(complaints).map(|(text, hosts)| Problem::CacheUnhealthy { hosts, text }).collect();
    let online = view.snapshot.hosts.iter().filter(|host| host.state != HostState::Offline);
    let has_cached_vm = |host: &HostName| {
        view.vms().any(|(vm, domain)| domain.is_cached && vm.host.as_ref() == Some(host))
    };
    let without_cache = online.clone().filter(|host| host.cache == CacheKind::None);
    let (needed, optional) = without_cache.map(|host| host.name.clone()).partition(has_cached_vm);
    let mut needs = view.vms().flat_map(|(_, domain)| &domain.requirements);
    let is_any_attached = needs.any(|need| matches!(need, Need::Relay { .. }));
    let has_cache = |name: &HostName| {
        online.clone().any(|host| host.name == *name && host.cache != CacheKind::None)
    };
    let obstacles = diagnosed.iter().filter_map(|host| {
        let obstacle = host.diagnostics.as_ref().ok()?.relay_obstacle.clone()?;
        // SELinux is named ahead of the first attach. A hook may be missing on purpose until then.
        let is_ahead = obstacle == CacheObstacle::SelinuxModuleMissing && has_cache(&host.name);
        (is_any_attached || is_ahead).then_some((obstacle, &host.name))
    });
    problems.extend(
        by_cause(obstacles).map(|(obstacle, hosts)| Problem::RelayUnavailable { hosts, obstacle }),
    );
    problems.extend(if_any(needed, Problem::CacheDown));
    problems.extend(if_any(optional, Problem::NoCache));
    Check::new(CheckSummary::Caches { hosts: online.count() }, problems)
}

pub(super) fn hangs(hosts: &[HostInventory]) -> Check {
    let inventories = || hosts.iter().filter_map(|host| Some((&host.name, host.current()?)));
    let mounts = inventories().flat_map(|(host, inventory)| {
        inventory.hung_mounts.iter().map(move |path| (path.clone(), host))
    });
    let mut problems: Vec<_> =
        by_cause(mounts).map(|(path, hosts)| Problem::StorageHangs { path, hosts }).collect();
    for (host, inventory) in inventories() {
        let hung = inventory.domains.iter().filter(|domain| domain.is_hung);
        let vms = hung.map(|domain| domain.name.clone()).collect();
        problems.extend(if_any(vms, |vms| Problem::VmsHang { host: host.clone(), vms }));
    }
    Check::new(CheckSummary::Hangs, problems)
}

pub(super) fn duplicates(view: &ClusterView) -> Check {
    Check::new(CheckSummary::Vms, view.duplicates.iter().map(|duplicate| duplicate.problem()))
}

pub(super) fn channels(view: &ClusterView, hosts: &[HostInventory]) -> Check {
    let running = running(view, hosts);
    let unseen = running.iter().filter(|(_, domain)| !domain.has_channel && !domain.is_cached);
    let problem = if_any(unseen.map(|(vm, _)| vm.name.clone()).collect(), Problem::ReadsUnseen);
    Check::new(CheckSummary::Channels { running_vms: running.len() }, problem)
}

pub(super) fn agents(
    view: &ClusterView,
    hosts: &[HostInventory],
    last_epoch: Option<&EpochRecord>,
) -> Check {
    let mut reporting = 0;
    let mut troubles = Vec::new();
    for (vm, domain) in running(view, hosts) {
        let Some(samples) = last_epoch.and_then(|epoch| epoch.samples.get(&vm.name)) else {
            continue;
        };
        reporting += usize::from(samples.left_out.is_none());
        troubles.extend(agent_trouble(samples, domain).map(|trouble| (trouble, &vm.name)));
    }
    let problems = by_cause(troubles.into_iter())
        .map(|(trouble, vms)| Problem::AgentsTroubled { vms, trouble });
    Check::new(CheckSummary::Agents { reporting: last_epoch.map(|_| reporting) }, problems)
}

fn agent_trouble(samples: &SampleSummary, domain: &Domain) -> Option<AgentTrouble> {
    match samples.why_left_out() {
        // A VM behind the cache needs no agent, and is silent only because it has read nothing.
        Some(cause) if cause.code == Code::of(&SampleExclusion::NoSamples) => {
            (!domain.is_cached).then_some(AgentTrouble::NoSamples)
        }
        Some(cause) => Some(AgentTrouble::LeftOut(cause)),
        None => (samples.dropped_samples > 0).then_some(AgentTrouble::SamplesDropped),
    }
}
