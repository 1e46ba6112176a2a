//! The checks of what VMs need in order to be measured and moved.

use std::collections::{BTreeSet, HashSet};

use model::inventory::{Activity, NOT_SHARED};
use model::text::{count, shell_word};
use model::{CacheKind, HostState, Snapshot};

use super::{by_cause, names};
use crate::daemon::duplicates::Duplicate;
use crate::daemon::hosts::Sighting;
use crate::daemon::measurement::NO_SAMPLES;
use crate::views::{Check, Finding, Status, VmStatus};

fn running(status: &Status) -> impl Iterator<Item = &VmStatus> {
    status.vms.iter().filter(|vm| vm.state == Some(Activity::Running))
}

pub(super) fn shared_storage(snapshot: &Snapshot, sightings: &[Sighting]) -> Check {
    let is_local = |vm: &&model::Vm| vm.immovable.iter().any(|why| why.contains(NOT_SHARED));
    let local: Vec<_> = snapshot.vms.iter().filter(is_local).map(|vm| &vm.name).collect();
    let mut findings = Vec::from_iter(local.first().map(|first| {
        Finding::warning(
            format!("{} cannot move, as a disk {NOT_SHARED}.", names(&local)),
            format!("`kindred why {}` names it. If every host has the same data there, add its folder to shared_paths in each node.toml.", shell_word(first)),
        )
    }));
    let needs: BTreeSet<&String> = snapshot.vms.iter().flat_map(|vm| &vm.needs).collect();
    // A mount that hangs looks like one that is missing, and the check of hangs tells of it.
    let has_hung_mount =
        |host: &Sighting| host.inventory.as_ref().is_some_and(|its| !its.hung_mounts.is_empty());
    let hosts: Vec<_> = (snapshot.hosts.iter().zip(sightings))
        .filter(|(host, sighting)| host.state != HostState::Offline && !has_hung_mount(sighting))
        .map(|(host, _)| host)
        .collect();
    let provided: Vec<HashSet<&String>> =
        hosts.iter().map(|h| h.provides.iter().collect()).collect();
    for need in needs {
        let lacking = hosts.iter().zip(&provided).filter(|(_, has)| !has.contains(need));
        let lacking: Vec<_> = lacking.map(|(host, _)| &host.name).collect();
        let vms = snapshot.vms.iter().filter(|vm| vm.needs.contains(need)).map(|vm| &vm.name);
        findings.extend((!lacking.is_empty()).then(|| {
            Finding::warning(
                format!("{} cannot go to {}, for lack of {need}.", names(vms), names(&lacking)),
                "Provide it there under the same name, unless those hosts are not meant for these VMs.",
            )
        }));
    }
    let checked =
        if sightings.iter().any(has_hung_mount) { "host whose mounts answer" } else { "host" };
    let summary = format!(
        "Every {checked} has the storage and networks of all {}.",
        count(snapshot.vms.len(), "VM")
    );
    Check::new("storage", summary, findings)
}

pub(super) fn caches(sightings: &[Sighting], status: &Status) -> Check {
    let problems = sightings.iter().filter(|host| host.problem.is_none()).flat_map(|host| {
        let cache = host.inventory.iter().flat_map(|inventory| &inventory.cache);
        cache.flat_map(|cache| &cache.problems).map(|problem| (problem, &host.name))
    });
    let mut findings: Vec<_> = by_cause(problems)
        .map(|(problem, hosts)| {
            let remedy = "Do what it says. For a store out of reach, check that kindred-store runs and knows the host's key.";
            Finding::fault(format!("The cache on {}: {problem}.", names(hosts)), remedy)
        })
        .collect();
    let online = status.hosts.iter().filter(|host| host.state != HostState::Offline);
    let (needed, optional): (Vec<_>, Vec<_>) = online
        .clone()
        .filter(|host| host.cache == CacheKind::None)
        .map(|host| &host.name)
        .partition(|&host| status.vms.iter().any(|vm| vm.cached && vm.host == *host));
    findings.extend((!needed.is_empty()).then(|| {
        Finding::fault(
            format!("No cache answers on {}, where VMs have disks behind it.", names(&needed)),
            "Run `systemctl start kindred-cache` there. VMs that have paused then go on.",
        )
    }));
    findings.extend((!optional.is_empty()).then(|| {
        Finding::warning(
            format!("There is no cache on {}, so no VM moves there for sharing.", names(&optional)),
            "Set up /etc/default/kindred-cache and start kindred-cache. For linked clones, cache = \"image\" under [hosts.NAME] in kindred.toml counts the page cache.",
        )
    }));
    Check::new(
        "caches",
        format!("There is one on each of {}.", count(online.count(), "host")),
        findings,
    )
}

pub(super) fn hangs(sightings: &[Sighting]) -> Check {
    let online = sightings.iter().filter(|host| host.problem.is_none());
    let inventories: Vec<_> =
        online.filter_map(|host| Some((&host.name, host.inventory.as_ref()?))).collect();
    let mounts = inventories
        .iter()
        .flat_map(|(host, inventory)| inventory.hung_mounts.iter().map(move |at| (at, host)));
    let mut findings: Vec<_> = by_cause(mounts)
        .map(|(at, hosts)| {
            Finding::fault(
                format!("The storage at {at} does not answer on {}.", names(hosts)),
                "Check its server and the network to it. Until then, VMs with disks there neither leave nor come.",
            )
        })
        .collect();
    for (host, inventory) in inventories {
        let hung = inventory.domains.iter().filter(|domain| domain.is_hung);
        let hung: Vec<_> = hung.map(|domain| &domain.name).collect();
        findings.extend((!hung.is_empty()).then(|| {
            Finding::fault(
                format!("On {host}, QEMU or libvirt does not answer for {}.", names(&hung)),
                "Look for a stopped QEMU process or hung storage there. The host's other VMs can still move.",
            )
        }));
    }
    Check::new("hangs", "No QEMU and no shared mount is seen to hang.".to_owned(), findings)
}

pub(super) fn duplicates(duplicates: &[Duplicate]) -> Check {
    let findings = duplicates.iter().map(Duplicate::finding).collect();
    Check::new("vms", "None runs on two hosts.".to_owned(), findings)
}

pub(super) fn channels(status: &Status) -> Check {
    let unheard: Vec<_> =
        running(status).filter(|vm| !vm.enrolled && !vm.cached).map(|vm| &vm.name).collect();
    let finding = unheard.first().map(|first| {
        Finding::warning(
            format!(
                "The reads of {} are not seen: no channel, and no disk behind the cache.",
                names(&unheard)
            ),
            format!(
                "Run `kindred enroll {}`, and so on, and install kindred-guest inside.",
                shell_word(first)
            ),
        )
    });
    let summary = format!(
        "Each of {} has one, or is behind the cache.",
        count(running(status).count(), "running VM")
    );
    Check::new("channels", summary, finding.into_iter().collect())
}

pub(super) fn agents(status: &Status) -> Check {
    let readings = || running(status).filter_map(|vm| Some((vm, vm.reading.as_ref()?)));
    let troubles = readings().filter_map(|(vm, reading)| {
        let (trouble, remedy) = match reading.left_out.as_deref() {
            Some(NO_SAMPLES) if vm.cached => return None,
            Some(NO_SAMPLES) => (NO_SAMPLES, "Install kindred-guest inside. If it is there, `journalctl -u kindred-guest` says why it is silent."),
            Some(reason) => (reason, "If this lasts, check that the agent is of this release and has its usual options, and that the nodes reach each other."),
            None if reading.dropped_samples > 0 => ("samples were dropped", "If this lasts, raise the agent's --one-in."),
            None => return None,
        };
        Some(((trouble, remedy), &vm.name))
    });
    let findings = by_cause(troubles).map(|((trouble, remedy), vms)| {
        Finding::warning(format!("{}: {trouble} in the last epoch.", names(vms)), remedy)
    });
    let summary = match status.epoch {
        None => "No epoch has ended yet. `kindred plan --wait` waits for one.".to_owned(),
        Some(_) => {
            let heard = readings().filter(|(_, reading)| reading.left_out.is_none()).count();
            format!(
                "{} reported in the last epoch, by an agent or through the cache.",
                count(heard, "VM")
            )
        }
    };
    Check::new("agents", summary, findings.collect())
}
