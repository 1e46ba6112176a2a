//! Adds what quotas are planned from: the quotas in force, and each VM's miss ratios and read latency in an epoch.

use std::collections::{BTreeMap, HashMap};

use model::images::Location;
use model::io::Flow;
use model::{DatastoreName, HostName, MissRatio, Reads, VmId};
use protocol::cache::Usage;

use super::io_history::EpochDiskReads;
use super::view::ClusterView;
use crate::records::QuotaGrant;

pub(crate) fn add_grants(view: &mut ClusterView, grants: &HashMap<VmId, QuotaGrant>) {
    for (vm, domain) in view.vms_mut() {
        vm.quota = grants.get(&domain.id).map(|grant| grant.quota);
    }
}

/// `counted` comes from libvirt's counters, and `usages` from the hosts' caches.
pub(crate) fn add_reads(
    view: &mut ClusterView,
    counted: &EpochDiskReads,
    usages: &[(HostName, Usage)],
) {
    add_direct_reads(view, counted);
    add_cached_reads(view, usages);
}

/// A VM that a quota starves makes few reads, and must not be taken for idle. So its waiting counts too.
fn is_busy(reads: &Flow, outstanding: f64) -> bool {
    reads.requests >= 100 || outstanding >= 0.1
}

fn add_cached_reads(view: &mut ClusterView, usages: &[(HostName, Usage)]) {
    let mut stores: HashMap<&String, usize> = HashMap::new();
    for (position, details) in view.datastore_details.iter().enumerate() {
        if let Location::Store(identity) = &details.location {
            stores.insert(identity, position);
        }
    }
    let mut stores_of_vm: HashMap<VmId, Vec<&String>> = HashMap::new();
    for disk in view.disk_details.iter().map(|details| &details.reported) {
        if let Location::Store(identity) = &disk.image.location {
            stores_of_vm.entry(disk.vm).or_default().push(identity);
        }
    }
    let vms: HashMap<VmId, usize> = view.domains.iter().map(|domain| domain.id).zip(0..).collect();
    let snapshot = &mut view.snapshot;
    for (host, usage) in usages {
        for (identity, cache_size) in &usage.stores {
            if let Some(&store) = stores.get(identity) {
                snapshot.datastores[store].cache_size = *cache_size;
            }
        }
        for used in &usage.vms {
            let Some(&position) = vms.get(&used.vm) else { continue };
            let vm = &mut snapshot.vms[position];
            // A node speaks only for the VMs that are on its host.
            if vm.host.as_ref() != Some(host) {
                continue;
            }
            let curve = used.miss_ratios();
            vm.miss_ratios = if MissRatio::is_sound(&curve) { curve } else { Vec::new() };
            let own_stores = stores_of_vm.get(&used.vm).map_or(&[][..], Vec::as_slice);
            let disks = used.disks.iter().filter(|(identity, _)| own_stores.contains(&identity));
            if let Some((identity, disk)) = disks.max_by_key(|(_, disk)| disk.read)
                && is_busy(&used.reads, used.reads.outstanding(used.span))
                && let Some(&store) = stores.get(identity)
            {
                vm.reads = Some(used.served_by(snapshot.datastores[store].name.clone(), disk));
            }
        }
    }
}

/// One VM's reads from one datastore.
struct DirectReads {
    flow: Flow,
    outstanding: f64,
    /// Whether libvirt can limit every one of those disks.
    takes_limits: bool,
}

/// For the disks outside any kindred-store. libvirt's counts include the time that a request waits for a limit.
fn add_direct_reads(view: &mut ClusterView, counted: &EpochDiskReads) {
    let mut sums: BTreeMap<(VmId, &DatastoreName), DirectReads> = BTreeMap::new();
    for (disk, details) in view.disks() {
        let Some(datastore) = &disk.datastore else { continue };
        let (span, flow) = counted.get(&details.key()).copied().unwrap_or_default();
        let none = DirectReads { flow: Flow::default(), outstanding: 0.0, takes_limits: true };
        let sum = sums.entry((details.reported.vm, datastore)).or_insert(none);
        sum.flow += flow;
        sum.outstanding += flow.outstanding(span);
        sum.takes_limits &= details.reported.takes_limits;
    }
    let models = latency_models(view);
    let mut busiest: HashMap<VmId, (u64, Reads)> = HashMap::new();
    for ((vm, datastore), DirectReads { flow, outstanding, takes_limits }) in sums {
        let Some((idle_latency_ms, performance)) = models.get(datastore) else { continue };
        let is_busiest = busiest.get(&vm).is_none_or(|(requests, _)| *requests < flow.requests);
        if takes_limits && is_busy(&flow, outstanding) && is_busiest {
            let latency_ms = flow.latency_ms().unwrap_or(0.0);
            let alone_ms = idle_latency_ms + outstanding / performance;
            let reads = Reads::new(datastore.clone(), latency_ms, Some(alone_ms), outstanding);
            busiest.insert(vm, (flow.requests, reads));
        }
    }
    for (vm, domain) in view.vms_mut() {
        vm.reads = busiest.remove(&domain.id).map(|(_, reads)| reads);
    }
}

/// The idle latency and the performance of each datastore on which reads can be limited.
fn latency_models(view: &ClusterView) -> HashMap<&DatastoreName, (f64, f64)> {
    let mut models = HashMap::new();
    for (store, details) in view.datastores().filter(|(store, _)| !store.cached) {
        let Some(performance) = store.performance else { continue };
        // A fit without a margin is only a lower bound. A limit from that would hold a fast device to its present load.
        let is_lower_bound =
            details.fit.is_some_and(|fit| fit.margin.is_none() && fit.performance == performance);
        if !is_lower_bound {
            models.insert(&store.name, (store.idle_latency_ms.unwrap_or(0.0), performance));
        }
    }
    models
}
