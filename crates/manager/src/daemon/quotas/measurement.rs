//! Turns an epoch's counts into the curves and latencies from which quotas are planned.

use std::collections::{BTreeMap, HashMap};

use futures::future::join_all;
use model::images::Location;
use model::io::Flow;
use model::{DatastoreName, HostName, MissRatio, Reads, VmId};
use protocol::cache::Usage;
use protocol::peer::{Command, Response};

use crate::daemon::Manager;
use crate::daemon::survey::Survey;

/// By its reads in an epoch, or by its waiting: one that a quota starves makes few, and must not be taken for idle.
fn is_busy(reads: &Flow, outstanding: f64) -> bool {
    reads.requests >= 100 || outstanding >= 0.1
}

/// Of the hosts that have a cache, since they were last asked.
pub(in crate::daemon) async fn gather(manager: &Manager) -> Vec<(HostName, Usage)> {
    let answers = manager.hosts.alive().into_iter().map(async |(host, _)| {
        match manager.hosts.ask(&host, Command::Usage).await {
            Ok(Response::Usage(usage)) => Some((host, usage)),
            _ => None,
        }
    });
    join_all(answers).await.into_iter().flatten().collect()
}

pub(in crate::daemon) fn add(manager: &Manager, usages: &[(HostName, Usage)], survey: &mut Survey) {
    add_plain(manager, survey);
    let places =
        survey.storage.places.iter().zip(0..).filter_map(
            |(place, number): (_, usize)| match &place.location {
                Location::Store(identity) => Some((identity, number)),
                _ => None,
            },
        );
    let stores: HashMap<&String, usize> = places.collect();
    let vms: HashMap<VmId, usize> =
        survey.domains.iter().map(|domain| domain.id).zip(0..).collect();
    let mut in_use: HashMap<VmId, Vec<&String>> = HashMap::new();
    for (_, disk) in &survey.storage.disks {
        if let Location::Store(identity) = &disk.image.location {
            in_use.entry(disk.vm).or_default().push(identity);
        }
    }
    let snapshot = &mut survey.snapshot;
    for (host, usage) in usages {
        for (store, size) in
            usage.stores.iter().filter_map(|(identity, size)| Some((*stores.get(identity)?, *size)))
        {
            snapshot.datastores[store].cache_size = size;
        }
        for used in &usage.vms {
            // A node speaks only for the VMs that are on its host.
            let Some(vm) = vms
                .get(&used.vm)
                .map(|&vm| &mut snapshot.vms[vm])
                .filter(|vm| vm.host.as_ref() == Some(host))
            else {
                continue;
            };
            vm.miss_ratios = sound(used.miss_ratios());
            let its_own = used.disks.iter().filter(|(identity, _)| {
                in_use.get(&used.vm).is_some_and(|all| all.contains(&identity))
            });
            let main = its_own
                .max_by_key(|(_, disk)| disk.read)
                .filter(|_| is_busy(&used.reads, used.reads.outstanding(used.span)));
            if let Some((store, disk)) =
                main.and_then(|(identity, disk)| Some((*stores.get(identity)?, disk)))
            {
                vm.reads = Some(used.served_by(snapshot.datastores[store].name.clone(), disk));
            }
        }
    }
}

/// Nothing of a curve that makes no sense.
fn sound(curve: Vec<MissRatio>) -> Vec<MissRatio> {
    if MissRatio::is_sound(&curve) { curve } else { Vec::new() }
}

/// For disks outside any store, by libvirt's counts, which include the wait for a limit.
fn add_plain(manager: &Manager, survey: &mut Survey) {
    let counted = manager.io.lock().take_reads();
    let mut by_place: BTreeMap<(VmId, &DatastoreName), (Flow, f64, bool)> = BTreeMap::new();
    for (disk, (_, seen)) in survey.snapshot.disks.iter().zip(&survey.storage.disks) {
        let Some(datastore) = &disk.datastore else { continue };
        let (span, flow) =
            counted.get(&(seen.vm, seen.target.clone())).copied().unwrap_or_default();
        let (all, outstanding, takes_limits) =
            by_place.entry((seen.vm, datastore)).or_insert((Flow::default(), 0.0, true));
        (*all, *outstanding, *takes_limits) = (
            *all + flow,
            *outstanding + flow.outstanding(span),
            *takes_limits && seen.takes_limits,
        );
    }
    // A limit from the least that P can be would hold a fast device to what it does now.
    let datastores =
        survey.snapshot.datastores.iter().zip(&survey.storage.places).filter(|(store, place)| {
            !store.cached
                && place.fit.is_none_or(|fit| {
                    fit.margin.is_some() || store.performance != Some(fit.performance)
                })
        });
    let lines: HashMap<_, _> = datastores
        .filter_map(|(store, _)| {
            Some((&store.name, (store.idle_latency_ms.unwrap_or(0.0), store.performance?)))
        })
        .collect();
    let mut busiest: HashMap<VmId, (u64, Reads)> = HashMap::new();
    for ((vm, datastore), (flow, outstanding, takes_limits)) in by_place {
        let Some((idle, performance)) =
            lines.get(datastore).filter(|_| takes_limits && is_busy(&flow, outstanding))
        else {
            continue;
        };
        let (latency_ms, alone) =
            (flow.latency_ms().unwrap_or(0.0), idle + outstanding / performance);
        if busiest.get(&vm).is_none_or(|(requests, _)| *requests < flow.requests) {
            busiest.insert(
                vm,
                (
                    flow.requests,
                    Reads::new(datastore.clone(), latency_ms, Some(alone), outstanding),
                ),
            );
        }
    }
    for (vm, domain) in survey.snapshot.vms.iter_mut().zip(&survey.domains) {
        vm.reads = busiest.remove(&domain.id).map(|(_, reads)| reads);
    }
}
