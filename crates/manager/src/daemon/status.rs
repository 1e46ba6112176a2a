//! Hosts and VMs as libvirt has just shown them, with the last epoch's readings.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use model::text::{count, suggest};
use model::{Snapshot, Unmet, VmName};

use super::calls::with_progress;
use super::holds::Holds;
use super::hosts::Sighting;
use super::survey::Survey;
use super::{Manager, damage, duplicates};
use crate::terminal::span;
use crate::views::{HostStatus, Status, VmStatus};

/// A host that takes longer is shown as it last was.
const HOST_TIMEOUT: Duration = Duration::from_secs(1);

/// For telling a VM that runs twice from one that migrates. What takes longer shows the next time.
const REVIEW_TIMEOUT: Duration = Duration::from_secs(3);

/// Waits for no host for long.
pub(super) async fn now(manager: &Arc<Manager>) -> Result<Status> {
    let looks = manager.hosts.names().into_iter().map(async |host| {
        // A dashboard asks every few seconds, and its questions must not pile up on a slow host.
        if !manager.hosts.is_keeping_us_waiting(&host, HOST_TIMEOUT) {
            let (manager, host) = (manager.clone(), host.clone());
            // On a task of its own, so that a late answer is there for the next time.
            let look = tokio::spawn(async move { manager.hosts.look_at(&host).await });
            if let Ok(Ok(sighting)) = tokio::time::timeout(HOST_TIMEOUT, look).await {
                return (sighting, None);
            }
        }
        let last = manager.hosts.recall(&host);
        let age = last.seen_at.map(|then| then.elapsed());
        (last, age)
    });
    let (sightings, ages): (Vec<_>, Vec<_>) = join_all(looks).await.into_iter().unzip();
    let review = {
        let (manager, sightings) = (manager.clone(), sightings.clone());
        tokio::spawn(async move { duplicates::review_unless_busy(&manager, &sightings).await })
    };
    tokio::time::timeout(REVIEW_TIMEOUT, review).await.ok();
    let mut status = of(manager, &sightings)?;
    for (host, age) in status.hosts.iter_mut().zip(ages) {
        let stale = age.map(|age| {
            format!("it is slow to answer, and is shown as it was {} ago", span(age.as_secs_f64()))
        });
        host.problem = host.problem.take().or(stale);
    }
    Ok(status)
}

pub(super) async fn left_on_drained_hosts(manager: &Arc<Manager>) -> Result<Vec<Unmet>> {
    let mut drained = manager.hosts.names();
    drained.retain(|host| manager.hosts.recall(host).drained);
    if drained.is_empty() {
        return Ok(Vec::new());
    }
    let vms = now(manager).await?.vms.into_iter().filter(|vm| drained.contains(&vm.host));
    let unmet = vms.map(|vm| {
        let obstacle = vm.immovable.map(|cause| format!(": {cause}")).unwrap_or_default();
        let reason = format!("stays on {}, which is in maintenance{obstacle}", vm.host);
        Unmet { subject: vm.name.to_string(), reason }
    });
    Ok(unmet.collect())
}

pub(super) fn of(manager: &Manager, sightings: &[Sighting]) -> Result<Status> {
    let mut survey = Survey::of(manager, sightings)?;
    Holds::load(manager)?.apply(manager, &mut survey)?;
    let Survey { snapshot, domains, unknown_in_rules, storage, duplicates, .. } = survey;
    let old_images = manager.state.leftovers()?;
    let reminder = (!old_images.is_empty()).then(|| {
        let size: model::Bytes = old_images.iter().map(|image| image.leftover.size_bytes).sum();
        format!(
            "Moves have left {} of {size}: `kindred clean` lists them.",
            count(old_images.len(), "old image")
        )
    });
    let epoch = manager.state.last_epoch()?;
    let measured_vms: HashMap<_, _> =
        epoch.iter().flat_map(|epoch| &epoch.snapshot.vms).map(|vm| (&vm.name, vm)).collect();
    let worths = epoch.iter().filter(|epoch| epoch.snapshot.validate().is_ok()).flat_map(|epoch| {
        epoch
            .snapshot
            .hosts
            .iter()
            .map(|host| &host.name)
            .zip(planner::worth_of_twice_the_cache(&epoch.snapshot))
    });
    let worths: HashMap<_, _> = worths.collect();
    let vms = snapshot.vms.iter().zip(&domains).filter_map(|(vm, domain)| {
        let measured = measured_vms.get(&vm.name);
        let host = sightings.iter().find(|host| Some(&host.name) == vm.host.as_ref())?;
        Some(VmStatus {
            name: vm.name.clone(),
            host: host.name.clone(),
            state: host.problem.is_none().then_some(domain.activity),
            memory_bytes: vm.memory,
            vcpus: vm.vcpus,
            enrolled: domain.has_channel,
            cached: domain.is_cached,
            immovable: vm.immovable.clone(),
            quota: vm.quota,
            read_latency_ms: measured.and_then(|vm| Some(vm.reads.as_ref()?.latency_ms)),
            miss_ratios: measured.map(|vm| vm.miss_ratios.clone()).unwrap_or_default(),
            reading: epoch.as_ref().and_then(|epoch| epoch.readings.get(&vm.name)).cloned(),
        })
    });
    let vms: Vec<VmStatus> = vms.collect();
    let hosts = snapshot.hosts.iter().zip(sightings).map(|(host, sighting)| HostStatus {
        name: host.name.clone(),
        driver: sighting.inventory.as_ref().map(|inventory| inventory.driver),
        state: host.state,
        problem: problem_of(sighting),
        fetched_bytes: epoch
            .iter()
            .flat_map(|epoch| &epoch.snapshot.hosts)
            .find(|then| then.name == host.name)
            .and_then(|then| then.fetched),
        cpus: host.cpus,
        used_bytes: vms.iter().filter(|vm| vm.host == host.name).map(|vm| vm.memory_bytes).sum(),
        usable_bytes: host.memory - host.reserved_memory,
        cpu_used: snapshot
            .vms
            .iter()
            .filter(|vm| vm.host.as_ref() == Some(&host.name))
            .fold(0.0, |sum, vm| sum + vm.cpu_used),
        cache: host.cache,
        cache_bytes: host.cache_size,
        twice_the_cache_saves_bytes: worths.get(&host.name).copied().unwrap_or_default(),
    });
    let measured = epoch
        .iter()
        .flat_map(|epoch| &epoch.snapshot.measurement)
        .flat_map(|measurement| measurement.notes.clone());
    Ok(Status {
        epoch: epoch.as_ref().map(|epoch| epoch.number),
        epoch_ended_at: epoch.as_ref().map(|epoch| epoch.ended_at),
        epoch_seconds: manager.config.epoch().as_secs(),
        automatic: manager.config.automatic,
        hosts: hosts.collect(),
        plan: manager.state.open_plan()?.map(|plan| with_progress(manager, plan)),
        last_plan: manager.state.last_plan_run()?,
        notes: measured
            .chain(configuration_notes(manager, &snapshot, &unknown_in_rules))
            .chain(storage.notes)
            .chain(reminder)
            .chain(damage::note(&manager.state.damaged_rows()?))
            .collect(),
        faults: (duplicates.iter().map(duplicates::Duplicate::finding))
            .chain(manager.state.file_damage().as_ref().map(damage::file_finding))
            .collect(),
        vms,
    })
}

/// The gravest.
fn problem_of(sighting: &Sighting) -> Option<String> {
    sighting.problem.clone().or_else(|| {
        let inventory = sighting.inventory.as_ref()?;
        let hung = inventory.hung_mounts.first();
        let hung = hung.map(|at| format!("the storage at {at} does not answer"));
        hung.or_else(|| inventory.cache.as_ref()?.problems.first().cloned())
    })
}

/// The names in kindred.toml that mean nothing.
pub(super) fn configuration_notes(
    manager: &Manager,
    snapshot: &Snapshot,
    unknown_in_rules: &[VmName],
) -> Vec<String> {
    let joined = manager.hosts.names();
    let unknown_hosts =
        manager.config.hosts.keys().filter(|name| !joined.contains(name)).map(|name| {
            format!(
                "kindred.toml describes {name}, which has not joined; {}",
                suggest(name.as_str(), joined.iter().map(|n| n.as_str()))
            )
        });
    let unknown_vms = unknown_in_rules.iter().map(|name| {
        format!(
            "A rule in kindred.toml names {name}, which is no VM; {}",
            suggest(name.as_str(), snapshot.vms.iter().map(|vm| vm.name.as_str()))
        )
    });
    unknown_hosts.chain(unknown_vms).collect()
}
