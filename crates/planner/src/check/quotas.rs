//! Judges a plan's changes of quota.

use std::collections::{BTreeMap, HashMap, HashSet};

use model::{DatastoreName, HostName, Plan, Quota, Snapshot, VmName};

use super::violation::QuotaViolation;

/// All of a datastore's time, with room for rounding.
const MAX_DISK_PERCENT: f64 = 100.001;

/// Something that quotas share out.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Budget<'a> {
    HostCache(&'a HostName),
    StoreCache(&'a DatastoreName),
    DiskTime(&'a DatastoreName),
}

struct Balance {
    left: f64,
    /// A budget that was overdrawn before is the plan's fault only if the plan gives out some of it.
    is_drawn_on_by_plan: bool,
}

/// Each change must start from the quota in force, and no budget that the plan draws on may end up overdrawn.
pub(super) fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), QuotaViolation> {
    if plan.quota_changes.is_empty() {
        return Ok(());
    }
    let mut quotas: HashMap<&VmName, Option<Quota>> =
        snapshot.vms.iter().map(|vm| (&vm.name, vm.quota)).collect();
    for change in &plan.quota_changes {
        let in_force = quotas.insert(&change.vm, change.to);
        if in_force != Some(change.from) {
            return Err(QuotaViolation::QuotaChanged { vm: change.vm.clone() });
        }
    }
    let settings = plan.quota_changes.iter().filter(|change| change.to.is_some());
    let given: HashSet<&VmName> = settings.map(|change| &change.vm).collect();
    let hosts: HashMap<_, _> = snapshot.hosts.iter().map(|host| (&host.name, host)).collect();
    let datastores: HashMap<_, _> =
        snapshot.datastores.iter().map(|store| (&store.name, store)).collect();

    let mut balances: BTreeMap<Budget, Balance> = BTreeMap::new();
    for vm in &snapshot.vms {
        let Some(quota) = quotas[&vm.name] else { continue };
        let is_given = given.contains(&vm.name);
        let host = vm.host.as_ref().and_then(|host| hosts.get(host));
        let store = vm.reads.as_ref().and_then(|reads| datastores.get(&reads.datastore));
        let Some((host, store)) = host.zip(store) else {
            if is_given {
                return Err(QuotaViolation::UnknownReads { vm: vm.name.clone() });
            }
            continue;
        };
        let mut draw = |budget, whole: f64, part: f64| {
            let balance = balances
                .entry(budget)
                .or_insert(Balance { left: whole, is_drawn_on_by_plan: false });
            balance.left -= part;
            balance.is_drawn_on_by_plan |= is_given && part > 0.0;
        };
        let host_cache = host.cache_size.unwrap_or_default();
        draw(Budget::HostCache(&host.name), host_cache.get() as f64, quota.host_cache.get() as f64);
        draw(
            Budget::StoreCache(&store.name),
            store.cache_size.get() as f64,
            quota.store_cache.get() as f64,
        );
        draw(Budget::DiskTime(&store.name), MAX_DISK_PERCENT, quota.disk_percent);
    }
    let overdrawn =
        balances.into_iter().find(|(_, balance)| balance.is_drawn_on_by_plan && balance.left < 0.0);
    let Some((budget, _)) = overdrawn else { return Ok(()) };
    Err(match budget {
        Budget::HostCache(name) => QuotaViolation::HostCacheExceeded { host: name.clone() },
        Budget::StoreCache(name) => QuotaViolation::StoreCacheExceeded { datastore: name.clone() },
        Budget::DiskTime(name) => QuotaViolation::DiskTimeExceeded { datastore: name.clone() },
    })
}
