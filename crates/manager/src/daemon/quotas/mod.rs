//! The manager's part in quotas: measuring what they rest on, having the hosts enforce them, and undoing harmful ones.

pub(super) mod measurement;
pub(super) mod trial;

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use futures::future::join_all;
use model::images::{Location, ReadLimit};
use model::inventory::{Activity, Inventory};
use model::{HostName, VmId};
use protocol::cache::VmQuota;
use protocol::peer::Command;

use super::survey::Survey;
use super::{Manager, storage};
use crate::state::Grant;

/// Puts the quotas in force, and what the operator wants for each VM, into the snapshot.
pub(super) fn add(manager: &Manager, survey: &mut Survey) -> Result<()> {
    let grants = manager.state.grants()?;
    for (vm, domain) in survey.snapshot.vms.iter_mut().zip(&survey.domains) {
        vm.quota = grants.get(&domain.id).map(|grant| grant.quota);
        let goal = manager
            .config
            .quotas
            .goals
            .iter()
            .find(|goal| goal.vms.iter().any(|name| name.matches(&vm.name)));
        (vm.weight, vm.latency_target_ms) =
            goal.map(|goal| (goal.weight, goal.latency_target_ms)).unwrap_or_default();
    }
    Ok(())
}

/// For the VMs that run on the host, and whose disks still lie where their quotas were given.
fn order(
    manager: &Manager,
    host: &HostName,
    inventory: &Inventory,
    grants: &HashMap<VmId, Grant>,
) -> Command {
    let mut held: BTreeMap<VmId, (&Location, Vec<String>)> = BTreeMap::new();
    for disk in &inventory.storage.disks {
        let place = || storage::key(host, &disk.image.location, &inventory.storage.datastores);
        let is_running =
            || inventory.domain(disk.vm).is_some_and(|domain| domain.activity != Activity::Stopped);
        if grants.get(&disk.vm).is_some_and(|grant| grant.datastore == place() && is_running()) {
            held.entry(disk.vm)
                .or_insert((&disk.image.location, Vec::new()))
                .1
                .push(disk.target.clone());
        }
    }
    let (mut cached, mut limits) = (Vec::new(), Vec::new());
    for (vm, (location, targets)) in held {
        let model::Quota { host_cache, store_cache, disk_percent, reads_per_second } =
            grants[&vm].quota;
        if let Location::Store(store) = location {
            let (store, levels) = (store.clone(), manager.config.policy.cache_levels);
            cached.push(VmQuota { vm, host_cache, store, store_cache, disk_percent, levels });
        } else {
            limits.extend(reads_per_second.map(|per_second| ReadLimit { vm, targets, per_second }));
        }
    }
    Command::Quotas { cached, limits }
}

/// Tells each host all its quotas. The result says for each why it has not taken them.
pub(super) async fn enforce(manager: &Manager, hosts: &[HostName]) -> Result<Vec<Option<String>>> {
    // Or an order with older quotas could be stamped after one with newer.
    let _turn = manager.enforcing.lock().await;
    let grants = manager.state.grants()?;
    let answers = hosts.iter().map(async |host| match manager.hosts.last_seen(host).await {
        Some(inventory) => manager
            .hosts
            .ask(host, order(manager, host, &inventory, &grants))
            .await
            .err()
            .map(|error| error.to_string()),
        None => Some("its node does not answer".to_owned()),
    });
    Ok(join_all(answers).await)
}

/// After each epoch, since caches forget their quotas when they restart, and VMs their limits.
pub(super) async fn enforce_everywhere(manager: &Manager) -> Result<()> {
    let hosts: Vec<HostName> = manager.hosts.alive().into_iter().map(|(host, _)| host).collect();
    for (host, refusal) in hosts.iter().zip(enforce(manager, &hosts).await?) {
        refusal
            .iter()
            .for_each(|refusal| tracing::warn!(%host, "quotas are not in force: {refusal}"));
    }
    Ok(())
}
