//! Judges a plan's changes of quota.

use std::collections::{HashMap, HashSet};

use model::{Plan, Quota, Snapshot, VmName};

use super::Violation;

/// Each change starts from the quota in force, and at the end no cache or disk that gave more is given out twice.
pub(super) fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    if plan.quota_changes.is_empty() {
        return Ok(());
    }
    let mut quotas: HashMap<&VmName, Option<Quota>> =
        snapshot.vms.iter().map(|vm| (&vm.name, vm.quota)).collect();
    for change in &plan.quota_changes {
        if quotas.insert(&change.vm, change.to) != Some(change.from) {
            return Err(Violation(format!(
                "{} does not have the quota that the plan changes",
                change.vm
            )));
        }
    }
    let given: HashSet<&VmName> = plan
        .quota_changes
        .iter()
        .filter(|change| change.to.is_some())
        .map(|change| &change.vm)
        .collect();
    let hosts: HashMap<_, _> = snapshot.hosts.iter().map(|host| (&host.name, host)).collect();
    let datastores: HashMap<_, _> =
        snapshot.datastores.iter().map(|store| (&store.name, store)).collect();
    // What is left of each, and whether the plan gives out any of it.
    let mut left: std::collections::BTreeMap<(&str, &str), (f64, bool)> = Default::default();
    for vm in &snapshot.vms {
        let (Some(quota), is_given) = (quotas[&vm.name], given.contains(&vm.name)) else {
            continue;
        };
        let host = vm.host.as_ref().and_then(|host| hosts.get(host));
        let Some((host, store)) =
            host.zip(vm.reads.as_ref().and_then(|reads| datastores.get(&reads.datastore)))
        else {
            if is_given {
                return Err(Violation(format!("the reads of {} are not known", vm.name)));
            }
            continue;
        };
        for (resource, whole, part) in [
            (
                ("cache", host.name.as_str()),
                host.cache_size.unwrap_or_default().get() as f64,
                quota.host_cache.get() as f64,
            ),
            (
                ("own cache", store.name.as_str()),
                store.cache_size.get() as f64,
                quota.store_cache.get() as f64,
            ),
            (("time", store.name.as_str()), 100.001, quota.disk_percent),
        ] {
            let entry = left.entry(resource).or_insert((whole, false));
            *entry = (entry.0 - part, entry.1 || is_given && part > 0.0);
        }
    }
    match left.iter().find(|(_, (left, is_given))| *is_given && *left < 0.0) {
        Some(((what, name), _)) => {
            Err(Violation(format!("the quotas add up to more than the {what} of {name}")))
        }
        None => Ok(()),
    }
}
