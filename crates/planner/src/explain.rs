//! Puts steps into words and real units, and lists what they leave undone.

use std::collections::BTreeMap;

use model::text::list;
use model::{Bytes, Move, Plan, RuleKind, Unmet};

use crate::cluster::{Cluster, Load};
use crate::layout::{Layout, Purpose, Refusal, Step};
use crate::{duties, traffic};

pub(crate) fn plan(cluster: &Cluster, steps: &[Step]) -> Plan {
    let snapshot = cluster.snapshot;
    let mut end = Layout::current(cluster);
    steps.iter().for_each(|step| end.put(step.vm, Some(step.to)));
    // A VM that had no host had no traffic to save.
    let mut compared = end.clone();
    steps.iter().filter(|step| step.from.is_none()).for_each(|step| compared.put(step.vm, None));
    let start = Layout::current(cluster);
    let [warm, cold] = [traffic::total, traffic::total_when_cold].map(|total| {
        [total(&start), total(&start) - total(&compared)].map(|bytes| Bytes::new(bytes as u64))
    });
    let moves = steps.iter().map(|step| Move {
        vm: snapshot.vms[step.vm].name.clone(),
        from: step.from.map(|host| snapshot.hosts[host].name.clone()),
        to: snapshot.hosts[step.to].name.clone(),
        reason: reason(&end, step),
    });
    Plan {
        moves: moves.collect(),
        unmet: [stranded(&end), broken_rules(&end), overloads(&end)].concat(),
        fetched_bytes_per_epoch: warm[0],
        saved_bytes_per_epoch: warm[1],
        cold_fetched_bytes: cold[0],
        cold_saved_bytes: cold[1],
        moved_bytes: steps
            .iter()
            .filter(|step| step.from.is_some())
            .map(|s| Bytes::new(cluster.copied(s.vm)))
            .sum(),
        ..Plan::default()
    }
}

fn reason(end: &Layout, step: &Step) -> String {
    let cluster = end.cluster;
    let origin = cluster.vms[step.vm].origin;
    let origin_name =
        origin.map(|host| cluster.snapshot.hosts[host].name.to_string()).unwrap_or_default();
    let cost = match cluster.copied(step.vm) {
        0 => "only its definition moves".to_owned(),
        bytes => format!("copies {} once", Bytes::new(bytes)),
    };
    match (step.purpose, likeness(end, step)) {
        (Purpose::FirstPlacement, Some(likeness)) => format!("needs a host, and {likeness}"),
        (Purpose::FirstPlacement, None) => "needs a host, and this one has room".to_owned(),
        (Purpose::Maintenance, Some(likeness)) => {
            format!("{origin_name} is in maintenance; {likeness}; {cost}")
        }
        (Purpose::Maintenance, None) => format!("{origin_name} is in maintenance; {cost}"),
        (Purpose::Waiting, _) => format!("waits here while full hosts trade VMs; {cost}"),
        (Purpose::Sharing, likeness) => {
            let lost_by_staying =
                origin.map_or(0.0, |origin| -traffic::saved_by_moving(end, &[step.vm], origin));
            let saved = Bytes::new(lost_by_staying as u64);
            match likeness {
                Some(likeness) if !saved.is_zero() => {
                    format!("{likeness}; saves {saved} per epoch, {cost}")
                }
                Some(likeness) => format!("{likeness}; {cost}"),
                None if cluster.units[cluster.vms[step.vm].unit].len() > 1 => {
                    format!("a rule keeps it with others that move; {cost}")
                }
                None => format!("makes room on {origin_name} for VMs that share data; {cost}"),
            }
        }
    }
}

/// "reads 82% the same as web1 and web2", naming the neighbours that matter.
fn likeness(end: &Layout, step: &Step) -> Option<String> {
    let cluster = end.cluster;
    let neighbours = end.residents(step.to).iter().copied().filter(|&other| other != step.vm);
    let mut shared: Vec<(usize, u64)> =
        neighbours.map(|vm| (vm, traffic::overlap(cluster, &[step.vm], &[vm]).common)).collect();
    shared.sort_unstable();
    let most = shared.iter().map(|&(_, common)| common).max().filter(|&most| most > 0)?;
    let partners: Vec<usize> = shared
        .iter()
        .filter(|&&(_, common)| common >= most.div_ceil(4))
        .map(|&(vm, _)| vm)
        .collect();
    let percent = 100.0 * traffic::overlap(cluster, &[step.vm], &partners).common as f64
        / cluster.vms[step.vm].blocks_read as f64;
    let names = list(partners.iter().map(|&vm| &cluster.snapshot.vms[vm].name), 3);
    (percent >= 1.0).then(|| format!("reads {percent:.0}% the same as {names}"))
}

/// VMs that still have no host, or are still on one in maintenance.
fn stranded(end: &Layout) -> Vec<Unmet> {
    let cluster = end.cluster;
    let unmet = (0..cluster.vms.len()).filter(|&vm| duties::duty(end, vm).is_some()).map(|vm| {
        let unit = &cluster.units[cluster.vms[vm].unit];
        let held_companion = unit.iter().find(|&&other| cluster.vms[other].held.is_some());
        let obstacle = match (&cluster.vms[vm].held, held_companion) {
            (Some(held), _) => held.clone(),
            (None, Some(&other)) => format!(
                "a rule keeps it with {}, which cannot move",
                cluster.snapshot.vms[other].name
            ),
            (None, None) => refusals(end, unit, end.host_of(vm)),
        };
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

/// "3 hosts lack memory and 1 host is not online".
fn refusals(end: &Layout, vms: &[usize], home: Option<usize>) -> String {
    let mut counts: BTreeMap<Refusal, usize> = BTreeMap::new();
    for host in (0..end.cluster.hosts.len()).filter(|&host| Some(host) != home) {
        match end.refusal(vms, host) {
            Some(refusal) => *counts.entry(refusal).or_default() += 1,
            None => return "max_moves cut the plan short".to_owned(),
        }
    }
    let phrases = counts.iter().map(|(refusal, &hosts)| {
        let [one, many, rest] = match refusal {
            Refusal::Memory => ["lacks", "lack", "memory"],
            Refusal::Vcpus => ["lacks", "lack", "vCPUs"],
            Refusal::CpuUse => ["lacks", "lack", "idle CPU"],
            Refusal::Apart => ["has", "have", "a VM that it must stay apart from"],
            Refusal::Pinned => ["is", "are", "outside its pin rule"],
            Refusal::Lacks(need) => ["lacks", "lack", end.cluster.needs[*need]],
            Refusal::NotOnline => ["is", "are", "not online"],
        };
        if hosts == 1 {
            format!("1 host {one} {rest}")
        } else {
            format!("{hosts} hosts {many} {rest}")
        }
    });
    if counts.is_empty() { "there is no other host".to_owned() } else { list(phrases, usize::MAX) }
}

fn broken_rules(end: &Layout) -> Vec<Unmet> {
    let snapshot = end.cluster.snapshot;
    let mut unmet = Vec::new();
    for (rule, members) in snapshot.rules.iter().zip(&end.cluster.rules) {
        let mut by_host: BTreeMap<usize, Vec<&model::VmName>> = BTreeMap::new();
        for (host, vm) in members.iter().filter_map(|&vm| Some((end.host_of(vm)?, vm))) {
            by_host.entry(host).or_default().push(&snapshot.vms[vm].name);
        }
        let offends = |host: usize, vms: usize| match rule.kind {
            RuleKind::Apart => vms > 1,
            RuleKind::Together => by_host.len() > 1,
            RuleKind::Pin => !rule.hosts.contains(&snapshot.hosts[host].name),
            RuleKind::Ignore => false,
        };
        let offenders = by_host.iter().filter(|(host, vms)| offends(**host, vms.len()));
        let places = list(
            offenders
                .map(|(&host, vms)| format!("{} has {}", snapshot.hosts[host].name, list(vms, 3))),
            3,
        );
        let gone = list(
            rule.hosts.iter().filter(|name| snapshot.hosts.iter().all(|host| host.name != **name)),
            3,
        );
        let subject = format!("{} rule for {}", rule.kind, list(&rule.vms, 3));
        if !gone.is_empty() {
            unmet.push(Unmet {
                subject: subject.clone(),
                reason: format!("names {gone}, which the cluster does not have"),
            });
        }
        if !places.is_empty() {
            unmet.push(Unmet { subject, reason: format!("is broken: {places}") });
        }
    }
    unmet
}

fn overloads(end: &Layout) -> Vec<Unmet> {
    let hosts = end.cluster.hosts.iter().enumerate().filter(|(_, facts)| facts.online);
    let unmet = hosts.filter_map(|(host, facts)| {
        let resource = end.used(host).first_lacking(Load::default(), facts.limit)?;
        let (used, limit) = (end.used(host).0[resource], facts.limit.0[resource]);
        let reason = match resource {
            0 => format!(
                "has VMs with {} of memory, and room for {}",
                Bytes::new(used),
                Bytes::new(limit)
            ),
            1 => format!("has VMs with {used} vCPUs, and room for {limit}"),
            _ => format!(
                "has VMs that use {:.1} cores, and room for {:.1}",
                used as f64 / 1e6,
                limit as f64 / 1e6
            ),
        };
        Some(Unmet { subject: end.cluster.snapshot.hosts[host].name.as_str().to_owned(), reason })
    });
    unmet.collect()
}
