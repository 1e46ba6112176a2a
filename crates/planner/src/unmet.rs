//! What a plan leaves undone, and why.

use std::collections::{BTreeMap, BTreeSet};

use model::text::list;
use model::{Bytes, RuleKind, Unmet};

use crate::cluster::{RESOURCES, Resource};
use crate::explain::{names, resource_name};
use crate::layout::{Layout, Purpose, Refusal};
use crate::{duties, spare};

pub(crate) fn all(end: &mut Layout, may_be_cut_short: bool) -> Vec<Unmet> {
    let hosts = &end.cluster.snapshot.hosts;
    let unprotected = spare::shortfalls(end).into_iter().map(|(host, stranded)| Unmet {
        subject: hosts[host].name.as_str().to_owned(),
        reason: format!(
            "has VMs with {} of memory that would find no room if it failed",
            Bytes::new(stranded)
        ),
    });
    [stranded(end, may_be_cut_short), broken_rules(end), overloads(end), unprotected.collect()]
        .concat()
}

/// Why the unit of this VM cannot move at all.
pub(crate) fn hold(layout: &Layout, vm: usize) -> Option<String> {
    let cluster = layout.cluster;
    let companion = cluster.unit_of(vm).iter().find(|&&other| cluster.vms[other].held.is_some());
    let by_rule = || {
        companion.map(|&other| {
            format!("a rule keeps it with {}, which cannot move", names(layout, [other]))
        })
    };
    cluster.vms[vm].held.clone().or_else(by_rule)
}

/// VMs that still have no host, or are still on one in maintenance.
fn stranded(end: &Layout, may_be_cut_short: bool) -> Vec<Unmet> {
    let cluster = end.cluster;
    let is_stranded = |&vm: &usize| {
        matches!(duties::duty(end, vm), Some(Purpose::FirstPlacement | Purpose::Maintenance))
    };
    let unmet = (0..cluster.vms.len()).filter(is_stranded).map(|vm| {
        let unit = cluster.unit_of(vm);
        let obstacle = hold(end, vm).unwrap_or_else(|| match end.hosts_with_room(unit).next() {
            Some(_) if may_be_cut_short => "max_moves cut the plan short".to_owned(),
            Some(_) => "its rules contradict each other".to_owned(),
            None => {
                refusals(end, unit, end.host_of(vm)).unwrap_or("there is no other host".to_owned())
            }
        });
        let reason = match end.host_of(vm) {
            Some(host) => format!(
                "stays on {}, which is in maintenance: {obstacle}",
                cluster.snapshot.hosts[host].name
            ),
            None => format!("has no host: {obstacle}"),
        };
        Unmet { subject: cluster.snapshot.vms[vm].name.as_str().to_owned(), reason }
    });
    unmet.collect()
}

/// What stands between "3 hosts" and the end of the sentence, for one host and for many.
pub(crate) fn refusal_words(layout: &Layout, refusal: Refusal) -> [String; 2] {
    let [one, many, rest] = match refusal {
        Refusal::Full(resource) => ["lacks", "lack", resource_name(resource)],
        Refusal::Apart => ["has", "have", "a VM that it must stay apart from"],
        Refusal::Pinned => ["is", "are", "outside its pin rule"],
        Refusal::Lacks(need) => ["lacks", "lack", layout.cluster.needs[need]],
        Refusal::NotOnline => ["is", "are", "not online"],
    };
    [one, many].map(|verb| format!("{verb} {rest}"))
}

/// "3 hosts lack memory and 1 host is not online". `None` if no other host refuses.
pub(crate) fn refusals(layout: &Layout, vms: &[usize], home: Option<usize>) -> Option<String> {
    let mut counts: BTreeMap<Refusal, usize> = BTreeMap::new();
    let others = (0..layout.cluster.hosts.len()).filter(|&host| Some(host) != home);
    others
        .filter_map(|host| layout.refusal(vms, host))
        .for_each(|refusal| *counts.entry(refusal).or_default() += 1);
    let phrases =
        counts.iter().map(|(&refusal, &hosts)| match (hosts, refusal_words(layout, refusal)) {
            (1, [one, _]) => format!("1 host {one}"),
            (_, [_, many]) => format!("{hosts} hosts {many}"),
        });
    (!counts.is_empty()).then(|| list(phrases, usize::MAX))
}

fn broken_rules(end: &Layout) -> Vec<Unmet> {
    let snapshot = end.cluster.snapshot;
    let known: BTreeSet<_> = snapshot.hosts.iter().map(|host| &host.name).collect();
    let mut unmet = Vec::new();
    for (rule, members) in snapshot.rules.iter().zip(&end.cluster.rules) {
        let mut by_host: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (host, vm) in members.iter().filter_map(|&vm| Some((end.host_of(vm)?, vm))) {
            by_host.entry(host).or_default().push(vm);
        }
        let offends = |host: usize, vms: usize| match rule.kind {
            RuleKind::Apart => vms > 1,
            RuleKind::Together => by_host.len() > 1,
            RuleKind::Pin => !rule.hosts.contains(&snapshot.hosts[host].name),
            RuleKind::Ignore => false,
        };
        let offenders = by_host.iter().filter(|(host, vms)| offends(**host, vms.len()));
        let places = list(
            offenders.map(|(&host, vms)| {
                format!("{} has {}", snapshot.hosts[host].name, names(end, vms.clone()))
            }),
            3,
        );
        let gone = list(rule.hosts.iter().filter(|name| !known.contains(name)), 3);
        let reasons = [
            (!gone.is_empty()).then(|| format!("names {gone}, which the cluster does not have")),
            (!places.is_empty()).then(|| format!("is broken: {places}")),
        ];
        unmet.extend(reasons.into_iter().flatten().map(|reason| Unmet {
            subject: format!("{} rule for {}", rule.kind, list(&rule.vms, 3)),
            reason,
        }));
    }
    unmet
}

fn overloads(end: &Layout) -> Vec<Unmet> {
    let unmet = end.online_hosts().filter_map(|host| {
        let resource = RESOURCES.into_iter().find(|&resource| end.excess(host)[resource] > 0)?;
        let [used, limit] =
            [end.used(host), end.cluster.hosts[host].limit].map(|load| match resource {
                Resource::Vcpus => load[resource].to_string(),
                Resource::CpuUse => format!("{:.1} cores", load[resource] as f64 / 1e6),
                Resource::Network => format!("{}/s", Bytes::new(load[resource])),
                _ => Bytes::new(load[resource]).to_string(),
            });
        let reason = format!(
            "is short of {}: its VMs take {used}, and the limit is {limit}",
            resource_name(resource)
        );
        Some(Unmet { subject: end.cluster.snapshot.hosts[host].name.as_str().to_owned(), reason })
    });
    unmet.collect()
}
