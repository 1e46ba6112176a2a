//! Shares out the two caches and the disks' time, once VMs and disks are where they should be.
//!
//! `group` finds the VMs that compete, `latency` predicts what a quota gives a VM, `search` finds the best quotas, and
//! `decision` judges whether they are worth a change.

mod decision;
mod group;
mod latency;
mod search;

use std::collections::HashSet;

use model::{Plan, Quota, QuotaChange, Sentence, Snapshot, VmName};

use self::decision::{decide, lifting, missed_targets};
use self::group::{CacheUse, Group};
pub use self::latency::{is_harm, latency_cost};
use crate::max_steps;
use crate::reasons::{Note, QuotaReason};
use crate::rules::ignored_vms;

/// Adds the changes of quota to a plan that moves nothing.
pub(crate) fn extend(snapshot: &Snapshot, plan: &mut Plan) {
    let is_idle = snapshot.vms.iter().all(|vm| vm.reads.is_none() && vm.quota.is_none());
    if plan.step_count() > 0 || is_idle {
        return;
    }
    let ignored: HashSet<&VmName> =
        ignored_vms(snapshot).into_iter().map(|vm| &snapshot.vms[vm].name).collect();
    let groups = Group::all(snapshot, &ignored);
    let cache_use = CacheUse::of(snapshot);
    let mut changes = Vec::new();
    for group in groups.iter().filter(|group| !group.is_in_cooldown()) {
        let decision = decide(group, &cache_use);
        let note = if snapshot.policy.quotas {
            plan.unmet.extend(missed_targets(group, &decision.changes));
            changes.extend(decision.changes);
            decision.gain.map(Note::QuotasPlanned)
        } else {
            decision.gain.map(Note::QuotasWouldHelp)
        };
        if let Some(note) = note {
            plan.add_note(Sentence::of(&note));
        }
    }
    // Changes that free some cache come before those that take it.
    let cache = |quota: Quota| quota.host_cache + quota.store_cache;
    changes.sort_by_key(|change| change.to.map(|to| Some(cache(to)) > change.from.map(cache)));

    let mut all = lift_unused(snapshot, &groups, &ignored, !changes.is_empty());
    all.extend(changes);
    if all.len() > max_steps(snapshot) {
        plan.add_note(Sentence::of(&Note::TooManyQuotaChanges { changes: all.len() }));
    } else {
        plan.quota_changes = all;
    }
}

/// Lifts the quotas of VMs that no quotas are planned for.
fn lift_unused(
    snapshot: &Snapshot,
    groups: &[Group],
    ignored: &HashSet<&VmName>,
    others_change: bool,
) -> Vec<QuotaChange> {
    let is_on = snapshot.policy.quotas;
    let busy: HashSet<&VmName> =
        groups.iter().flat_map(|group| &group.vms).map(|busy| &busy.vm.name).collect();
    let reason = if is_on { QuotaReason::NoLongerBusy } else { QuotaReason::QuotasOff };
    let mut changes = Vec::new();
    for vm in &snapshot.vms {
        let Some(quota) = vm.quota else { continue };
        // An idle VM's share of cache does no harm until others are to have it. A libvirt limit would throttle it unwatched.
        let is_in_the_way = others_change || quota.reads_per_second.is_some();
        if !is_on || ignored.contains(&vm.name) || (is_in_the_way && !busy.contains(&vm.name)) {
            changes.push(lifting(vm, &reason));
        }
    }
    changes
}
