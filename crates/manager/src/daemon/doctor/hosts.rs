//! The checks of hosts.

use std::collections::{BTreeMap, HashMap};

use model::HostName;
use model::text::count;
use protocol::peer::HostDiagnostics;

use super::{Patient, by_cause, names};
use crate::daemon::hosts::Sighting;
use crate::terminal::span;
use crate::views::{Check, Finding};

/// Well above the time that an answer is under way.
const MAX_SKEW_SECONDS: f64 = 5.0;

fn examined(patients: &[Patient]) -> impl Iterator<Item = (&HostName, &HostDiagnostics)> + Clone {
    patients.iter().filter_map(|host| Some((&host.name, host.examination.as_ref().ok()?)))
}

pub(super) fn nodes(sightings: &[Sighting], patients: &[Patient]) -> Check {
    let silent = sightings.iter().filter_map(|host| Some((host.problem.as_ref()?, &host.name)));
    let refusing =
        patients.iter().filter_map(|host| Some((host.examination.as_ref().err()?, &host.name)));
    let mut findings: Vec<_> = by_cause(silent.chain(refusing))
        .map(|(problem, hosts)| {
            let remedy = "`journalctl -u kindred-node` there has more. `kindred revoke HOST` removes a host that is gone for good.";
            Finding::fault(format!("{}: {problem}.", names(hosts)), remedy)
        })
        .collect();
    findings.extend(sightings.is_empty().then(|| {
        let remedy = "Run `kindred token` here, and `kindred-node join TOKEN` on a host.";
        Finding::fault("No host has joined.", remedy)
    }));
    Check::new(
        "hosts",
        format!("Node and libvirt answer on {}.", count(patients.len(), "host")),
        findings,
    )
}

pub(super) fn versions(patients: &[Patient]) -> Check {
    let own = program::RELEASE;
    let nodes = examined(patients).map(|(host, its)| (("kindred-node", &its.release), host));
    let caches = examined(patients)
        .filter_map(|(host, its)| Some((("kindred-cache", its.cache_release.as_ref()?), host)));
    let others = by_cause(nodes.chain(caches)).filter(|((_, release), _)| *release != own);
    let mut findings: Vec<_> = others
        .map(|((program, release), hosts)| {
            let remedy = match program {
                "kindred-cache" => "Upgrade the older one. An upgrade leaves the cache running: `kindred drain HOST`, then restart it. Until then, a cache of 0.1.0 lets a VM run twice.",
                _ => "Upgrade the older one, and restart it.",
            };
            let problem = format!("{program} is release {release} on {}, and the manager {own}.", names(hosts));
            Finding::warning(problem, remedy)
        })
        .collect();
    let stores: BTreeMap<_, _> =
        examined(patients).flat_map(|(_, its)| its.store_releases.iter().cloned()).collect();
    findings.extend(stores.iter().filter(|(_, release)| *release != own).map(|(store, release)| {
        let remedy = "Upgrade the older one, and restart it. Until then, a store of 0.1.0 lets two VMs write one image.";
        Finding::warning(format!("The store {store} is release {release}, and the manager {own}."), remedy)
    }));
    let version: HashMap<_, _> =
        examined(patients).map(|(host, its)| (host, &its.hypervisor_version)).collect();
    let mixed = patients.iter().filter(|host| {
        let differs =
            |other| version.get(&host.name).zip(version.get(other)).is_some_and(|(a, b)| a != b);
        host.targets.iter().any(|(other, _)| differs(other))
    });
    let mixed = by_cause(mixed.map(|host| (version[&host.name], &host.name)));
    let mixed: Vec<_> =
        mixed.map(|(version, hosts)| format!("{version} on {}", names(hosts))).collect();
    findings.extend((!mixed.is_empty()).then(|| {
        Finding::warning(
            format!("The hypervisor is version {}.", mixed.join("; ")),
            "A migration to an older one may fail. Upgrade all hosts to one version.",
        )
    }));
    Check::new("versions", format!("All that answers is release {own}."), findings)
}

pub(super) fn clocks(patients: &[Patient]) -> Check {
    let skewed = patients.iter().filter(|host| host.clock_ahead_seconds.abs() > MAX_SKEW_SECONDS);
    let findings = skewed.map(|Patient { name, clock_ahead_seconds: ahead, .. }| {
        let way = if *ahead > 0.0 { "ahead of" } else { "behind" };
        Finding::warning(
            format!("The clock of {name} is {} {way} the manager's.", span(ahead.abs())),
            "Run `timedatectl set-ntp true` on both. Kindred compares no clocks, but a guest that migrates may take its new host's.",
        )
    });
    Check::new("clocks", format!("None is off by over {MAX_SKEW_SECONDS} s."), findings.collect())
}

pub(super) fn reach(patients: &[Patient]) -> Check {
    let uuids: HashMap<_, _> =
        examined(patients).filter_map(|(host, its)| Some((host, its.uuid.as_ref()?))).collect();
    let attempts = patients.iter().flat_map(|host| {
        let outcomes = host.examination.iter().flat_map(|its| &its.reached);
        host.targets.iter().zip(outcomes).map(|(target, outcome)| (&host.name, target, outcome))
    });
    let failures = attempts.clone().filter_map(|(source, (target, uri), outcome)| {
        let cause = match (outcome, uuids.get(target)) {
            (Err(cause), _) => cause.as_str(),
            (Ok(Some(found)), Some(meant)) if found != *meant => "another host answers there",
            _ => return None,
        };
        Some(((target, uri, cause), source))
    });
    let mut findings: Vec<_> = by_cause(failures)
        .map(|((target, uri, cause), sources)| {
            Finding::fault(
                format!("{} cannot reach the libvirt of {target}: {cause}.", names(&sources)),
                format!("Make `virsh -c '{uri}' list` work as root on {}, or change migration_uri in kindred.toml.", sources[0]),
            )
        })
        .collect();
    let twins =
        by_cause(examined(patients).filter_map(|(host, its)| Some((its.uuid.as_ref()?, host))));
    findings.extend(twins.filter(|(_, hosts)| hosts.len() > 1).map(|(_, hosts)| {
        Finding::fault(
            format!("{} have one UUID, so libvirt refuses to migrate between them.", names(hosts)),
            "Give each its own host_uuid in /etc/libvirt/libvirtd.conf, and restart libvirtd.",
        )
    }));
    let summary = match attempts.count() {
        0 => "No host has another to migrate to.".to_owned(),
        tried => format!("libvirt connects from host to host, in all {tried} ways tried."),
    };
    Check::new("migration", summary, findings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_address_a_twin_and_other_versions_are_found() {
        let patient = |name: &str, uuid: &str, version: &str, target: &str, found: &str| Patient {
            name: name.parse().unwrap(),
            targets: vec![(target.parse().unwrap(), format!("qemu://{target}"))],
            examination: Ok(HostDiagnostics {
                release: program::RELEASE.to_owned(),
                cache_release: (name == "a").then(|| "0.0.1".to_owned()),
                store_releases: vec![("ab".to_owned(), "0.1.0".to_owned())],
                hypervisor_version: version.to_owned(),
                uuid: Some(uuid.to_owned()),
                reached: vec![Ok(Some(found.to_owned()))],
                ..HostDiagnostics::default()
            }),
            clock_ahead_seconds: 0.0,
        };
        let hosts = [
            patient("a", "1", "7.2", "b", "1"),
            patient("b", "2", "7.2", "c", "2"),
            patient("c", "2", "9.0", "a", "1"),
        ];
        let findings = [reach(&hosts), versions(&hosts)].into_iter().flat_map(|c| c.findings);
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
