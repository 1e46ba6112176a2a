//! What a plan leaves undone for the VMs and hosts, and why.

use std::collections::{BTreeMap, BTreeSet};

use model::{Bytes, HostName, Rule, RuleKind, Unmet, UnmetSubject, VmName};

use crate::reasons::{HostRefusal, HostRefusals, NoHostCause, UnmetReason, VmImmobility};
use crate::resources::HOST_RESOURCES;
use crate::vms::cluster::Cluster;
use crate::vms::placement::{Purpose, VmPlacement};
use crate::vms::stages::{failover, required};

pub(super) fn all(end: &mut VmPlacement) -> Vec<Unmet> {
    let mut unmet = stranded_vms(end);
    unmet.extend(broken_rules(end));
    unmet.extend(overloads(end));
    for (host, memory) in failover::shortfalls(end) {
        let reason = UnmetReason::NoFailoverRoom { memory: Bytes::new(memory) };
        unmet.push(reason.about(UnmetSubject::Host(end.cluster.host_name(host))));
    }
    unmet
}

/// Why the unit of this VM cannot move at all.
pub(super) fn hold(cluster: &Cluster, vm: usize) -> Option<VmImmobility> {
    cluster.vms[vm].hold.clone().or_else(|| {
        let held = cluster.unit_of(vm).iter().find(|&&other| cluster.vms[other].hold.is_some())?;
        Some(VmImmobility::TiedTo(cluster.vm_name(*held)))
    })
}

/// Counts the refusals of all hosts but `home`. `None` if none of them refuses.
pub(super) fn refusals(
    placement: &VmPlacement,
    vms: &[usize],
    home: Option<usize>,
) -> Option<HostRefusals> {
    let cluster = placement.cluster;
    let others = (0..cluster.hosts.len()).filter(|&host| Some(host) != home);
    let mut counts: BTreeMap<HostRefusal<usize>, usize> = BTreeMap::new();
    for refusal in others.filter_map(|host| placement.refusal(vms, host)) {
        *counts.entry(refusal).or_default() += 1;
    }
    let named = counts.iter().map(|(&refusal, &hosts)| (with_requirement(cluster, refusal), hosts));
    (!counts.is_empty()).then(|| HostRefusals(named.collect()))
}

/// Replaces a requirement's number by the requirement.
pub(super) fn with_requirement(cluster: &Cluster, refusal: HostRefusal<usize>) -> HostRefusal {
    match refusal {
        HostRefusal::Lacks(number) => HostRefusal::Lacks(cluster.requirements.get(number).clone()),
        HostRefusal::Full(resource) => HostRefusal::Full(resource),
        HostRefusal::Apart => HostRefusal::Apart,
        HostRefusal::Pinned => HostRefusal::Pinned,
        HostRefusal::NotOnline => HostRefusal::NotOnline,
    }
}

/// VMs that still have no host, or are still on one in maintenance.
fn stranded_vms(end: &VmPlacement) -> Vec<Unmet> {
    let cluster = end.cluster;
    let is_stranded = |&vm: &usize| {
        matches!(required::must_move(end, vm), Some(Purpose::FirstPlacement | Purpose::Maintenance))
    };
    let unmet = (0..cluster.vms.len()).filter(is_stranded).map(|vm| {
        let obstacle = obstacle(end, vm);
        let reason = match end.host_of(vm) {
            Some(host) => UnmetReason::VmNotDrained { host: cluster.host_name(host), obstacle },
            None => UnmetReason::NoHost(obstacle),
        };
        reason.about(UnmetSubject::Vm(cluster.vm_name(vm)))
    });
    unmet.collect()
}

fn obstacle(end: &VmPlacement, vm: usize) -> NoHostCause {
    let cluster = end.cluster;
    let unit = cluster.unit_of(vm);
    if let Some(hold) = hold(cluster, vm) {
        NoHostCause::Immovable(hold)
    } else if end.hosts_with_room(unit).next().is_none() {
        refusals(end, unit, end.host_of(vm))
            .map_or(NoHostCause::NoOtherHost, NoHostCause::HostsRefuse)
    } else if cluster.snapshot.policy.max_moves.is_some() {
        NoHostCause::MaxMoves
    } else {
        NoHostCause::ConflictingRules
    }
}

fn broken_rules(end: &VmPlacement) -> Vec<Unmet> {
    let snapshot = end.cluster.snapshot;
    let known: BTreeSet<_> = snapshot.hosts.iter().map(|host| &host.name).collect();
    let mut unmet = Vec::new();
    for (rule, members) in snapshot.rules.iter().zip(&end.cluster.rules) {
        let subject = || UnmetSubject::Rule { kind: rule.kind, vms: rule.vms.clone() };
        let unknown: Vec<_> =
            rule.hosts.iter().filter(|name| !known.contains(name)).cloned().collect();
        if !unknown.is_empty() {
            unmet.push(UnmetReason::UnknownHosts(unknown).about(subject()));
        }
        let offenders = offenders(end, rule, members);
        if !offenders.is_empty() {
            unmet.push(UnmetReason::RuleBroken { offenders }.about(subject()));
        }
    }
    unmet
}

/// The hosts on which the rule is broken, each with the rule's VMs on it.
fn offenders(end: &VmPlacement, rule: &Rule, members: &[usize]) -> Vec<(HostName, Vec<VmName>)> {
    let cluster = end.cluster;
    let mut by_host: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
    for &vm in members {
        if let Some(host) = end.host_of(vm) {
            by_host.entry(host).or_default().push(vm);
        }
    }
    let is_split = by_host.len() > 1;
    by_host.retain(|&host, vms| match rule.kind {
        RuleKind::Apart => vms.len() > 1,
        RuleKind::Together => is_split,
        RuleKind::Pin => !rule.hosts.contains(&cluster.snapshot.hosts[host].name),
        RuleKind::Ignore => false,
    });
    by_host
        .into_iter()
        .map(|(host, vms)| (cluster.host_name(host), cluster.vm_names(vms)))
        .collect()
}

fn overloads(end: &VmPlacement) -> Vec<Unmet> {
    let unmet = end.online_hosts().filter_map(|host| {
        let resource =
            HOST_RESOURCES.into_iter().find(|&resource| end.excess(host)[resource] > 0)?;
        let reason = UnmetReason::HostOverloaded {
            resource,
            used: end.used(host)[resource],
            limit: end.cluster.hosts[host].limit[resource],
        };
        Some(reason.about(UnmetSubject::Host(end.cluster.host_name(host))))
    });
    unmet.collect()
}
