//! The checks of hosts.

use std::collections::{BTreeMap, HashMap};

use model::HostName;
use protocol::peer::HostDiagnostics;

use super::{DiagnosedHost, by_cause, if_any};
use crate::api::Check;
use crate::reasons::{CheckSummary, Problem, Program};
use crate::records::HostInventory;

/// This is well above the time that an answer is under way.
const MAX_SKEW_SECONDS: f64 = 5.0;

fn answers(hosts: &[DiagnosedHost]) -> impl Iterator<Item = (&HostName, &HostDiagnostics)> {
    hosts.iter().filter_map(|host| Some((&host.name, host.diagnostics.as_ref().ok()?)))
}

pub(super) fn nodes(inventories: &[HostInventory], diagnosed: &[DiagnosedHost]) -> Check {
    let offline = inventories.iter().filter_map(|host| Some((host.problem.clone()?, &host.name)));
    let mut problems: Vec<_> = by_cause(offline)
        .map(|(problem, hosts)| Problem::HostsOffline { hosts, problem })
        .collect();
    let failed =
        diagnosed.iter().filter_map(|it| Some((it.diagnostics.as_ref().err()?.clone(), &it.name)));
    problems
        .extend(by_cause(failed).map(|(error, hosts)| Problem::DiagnosticsFailed { hosts, error }));
    if inventories.is_empty() {
        problems.push(Problem::NoHostJoined);
    }
    Check::new(CheckSummary::Hosts { answering: diagnosed.len() }, problems)
}

pub(super) fn versions(hosts: &[DiagnosedHost]) -> Check {
    let caches = answers(hosts)
        .filter_map(|(host, its)| Some(((Program::Cache, its.cache_release.clone()?), host)));
    let nodes = answers(hosts).map(|(host, its)| ((Program::Node, its.release.clone()), host));
    let mut problems = Vec::new();
    for ((program, release), hosts) in by_cause(caches.chain(nodes)) {
        if release != program::RELEASE {
            problems.push(Problem::ReleaseDiffers { program, release, hosts });
        }
    }
    let stores: BTreeMap<_, _> =
        answers(hosts).flat_map(|(_, its)| its.store_releases.iter().cloned()).collect();
    for (store, release) in stores {
        if release != program::RELEASE {
            problems.push(Problem::StoreReleaseDiffers { store, release });
        }
    }
    problems.extend(if_any(mixed_hypervisors(hosts), Problem::HypervisorsDiffer));
    Check::new(CheckSummary::Versions, problems)
}

/// The hosts whose hypervisor differs from that of a host they may migrate to, by version.
fn mixed_hypervisors(hosts: &[DiagnosedHost]) -> Vec<(String, Vec<HostName>)> {
    let versions: HashMap<_, _> =
        answers(hosts).map(|(host, its)| (host, &its.hypervisor_version)).collect();
    let mixed = hosts.iter().filter_map(|host| {
        let own = *versions.get(&host.name)?;
        let mut of_targets = host.targets.iter().filter_map(|(target, _)| versions.get(target));
        of_targets.any(|other| *other != own).then(|| (own.clone(), &host.name))
    });
    let mut mixed: Vec<_> = by_cause(mixed).collect();
    mixed.sort();
    mixed
}

pub(super) fn clocks(hosts: &[DiagnosedHost]) -> Check {
    let skewed = hosts.iter().filter(|host| host.clock_ahead_seconds.abs() > MAX_SKEW_SECONDS);
    let problems = skewed.map(|host| Problem::ClockSkewed {
        host: host.name.clone(),
        seconds_ahead: host.clock_ahead_seconds,
    });
    Check::new(CheckSummary::Clocks { max_skew_seconds: MAX_SKEW_SECONDS }, problems)
}

pub(super) fn migration_uris(hosts: &[DiagnosedHost]) -> Check {
    let uuids: HashMap<_, _> =
        answers(hosts).filter_map(|(host, its)| Some((host, its.uuid.as_ref()?))).collect();
    let mut routes_tried = 0;
    let mut failures = Vec::new();
    for host in hosts {
        let probes = host.diagnostics.iter().flat_map(|its| &its.probes);
        for ((target, uri), probe) in host.targets.iter().zip(probes) {
            routes_tried += 1;
            let error = match (probe, uuids.get(target)) {
                (Err(failure), _) => Some(failure.clone()),
                (Ok(Some(found)), Some(expected)) if found != *expected => None,
                _ => continue,
            };
            failures.push(((target.clone(), uri.clone(), error), &host.name));
        }
    }
    failures.sort();
    let mut problems = Vec::new();
    for ((target, uri, error), sources) in by_cause(failures.into_iter()) {
        problems.push(Problem::MigrationUriUnreachable { sources, target, uri, error });
    }
    let by_uuid =
        by_cause(answers(hosts).filter_map(|(host, its)| Some((its.uuid.as_ref()?, host))));
    let twins = by_uuid.map(|(_, hosts)| hosts).filter(|hosts| hosts.len() > 1);
    problems.extend(twins.map(Problem::HostUuidShared));
    Check::new(CheckSummary::Migration { routes_tried }, problems)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_address_a_twin_and_other_versions_are_found() {
        let host =
            |name: &str, uuid: &str, version: &str, target: &str, found: &str| DiagnosedHost {
                name: name.parse().unwrap(),
                targets: vec![(target.parse().unwrap(), format!("qemu://{target}"))],
                diagnostics: Ok(HostDiagnostics {
                    release: program::RELEASE.to_owned(),
                    cache_release: (name == "a").then(|| "0.0.1".to_owned()),
                    store_releases: vec![("ab".to_owned(), "0.1.0".to_owned())],
                    hypervisor_version: version.to_owned(),
                    uuid: Some(uuid.to_owned()),
                    probes: vec![Ok(Some(found.to_owned()))],
                    ..HostDiagnostics::default()
                }),
                clock_ahead_seconds: 0.0,
            };
        let hosts = [
            host("a", "1", "7.2", "b", "1"),
            host("b", "2", "7.2", "c", "2"),
            host("c", "2", "9.0", "a", "1"),
        ];
        let findings =
            [migration_uris(&hosts), versions(&hosts)].into_iter().flat_map(|c| c.findings);
        assert_eq!(
            findings.map(|finding| finding.problem).collect::<Vec<_>>(),
            [
                "a cannot reach the libvirt of b: another host answers there.",
                "b and c have one UUID, so libvirt refuses to migrate between them.",
                &format!(
                    "kindred-cache is release 0.0.1 on a, and the manager {}.",
                    program::RELEASE
                ),
                &format!("The store ab is release 0.1.0, and the manager {}.", program::RELEASE),
                "The hypervisor is version 7.2 on b; 9.0 on c.",
            ]
        );
    }
}
