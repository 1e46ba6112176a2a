//! Shares out the two caches and the disks' time, once VMs and disks are where they should be.

mod group;
mod latency;
mod search;

use std::collections::HashSet;

use model::text::{list, milliseconds};
use model::{Plan, QuotaChange, Snapshot, Unmet, Vm, VmName};

use self::group::{Group, Surroundings};
pub use self::latency::{is_harm, latency_cost};

/// Quotas change only for a gain of this share, and of so many milliseconds in the mean.
const MIN_GAIN: f64 = 0.1;
const MIN_GAIN_MS: f64 = 0.1;

pub(crate) fn extend(snapshot: &Snapshot, plan: &mut Plan) {
    let is_on = snapshot.policy.quotas;
    if plan.step_count() > 0
        || snapshot.vms.iter().all(|vm| vm.reads.is_none() && vm.quota.is_none())
    {
        return;
    }
    let ignored = crate::cluster::ignored_vms(snapshot).into_iter();
    let ignored: HashSet<&VmName> = ignored.map(|vm| &snapshot.vms[vm].name).collect();
    let (groups, surroundings) = (Group::all(snapshot, &ignored), Surroundings::of(snapshot));
    let mut changes = Vec::new();
    for group in
        groups.iter().filter(|group| group.members.iter().all(|member| !member.reads.resting))
    {
        let (wanted, summary) = decide(group, &surroundings);
        if is_on {
            plan.unmet.extend(missed_targets(group, &wanted));
            changes.extend(wanted);
        }
        plan.notes.extend(summary.map(|summary| match is_on {
            true => format!("The quotas should take {summary}. They are undone if they do harm."),
            false => format!(
                "Quotas would take {summary}. `quotas = true` in the policy has them planned."
            ),
        }));
    }
    let busy: HashSet<&VmName> =
        groups.iter().flat_map(|group| &group.members).map(|member| &member.vm.name).collect();
    // What a VM no longer uses is only in the way once others are to have it. A limit is not left unwatched.
    let is_in_the_way =
        |quota: model::Quota| !changes.is_empty() || quota.reads_per_second.is_some();
    let is_spare = |vm: &&Vm| {
        vm.quota.is_some_and(|quota| {
            !is_on || ignored.contains(&vm.name) || is_in_the_way(quota) && !busy.contains(&vm.name)
        })
    };
    let cause = if is_on {
        "it is no longer among the busy VMs that quotas are planned for"
    } else {
        "the policy has quotas off"
    };
    let mut all: Vec<QuotaChange> =
        snapshot.vms.iter().filter(is_spare).map(|vm| lifting(vm, cause)).collect();
    changes.sort_by_key(|change| {
        change.to.map(|to| {
            Some(to.host_cache + to.store_cache)
                > change.from.map(|from| from.host_cache + from.store_cache)
        })
    });
    all.extend(changes);
    if snapshot.policy.max_moves.is_some_and(|most| all.len() > most as usize) {
        return plan.notes.push(format!(
            "The {} changes of quota make sense only together, and max_moves is lower.",
            all.len()
        ));
    }
    plan.quota_changes = all;
}

fn lifting(vm: &Vm, reason: &str) -> QuotaChange {
    QuotaChange {
        vm: vm.name.clone(),
        from: vm.quota,
        to: None,
        latency_ms: None,
        reason: reason.to_owned(),
    }
}

/// With what new quotas should bring, if the changes are those.
fn decide(group: &Group, surroundings: &Surroundings) -> (Vec<QuotaChange>, Option<String>) {
    let members = &group.members;
    let lift = |reason: &str| {
        members
            .iter()
            .filter(|member| member.vm.quota.is_some())
            .map(|member| lifting(member.vm, reason))
            .collect()
    };
    if members.len() == 1 {
        return (lift("no other busy VM shares its cache or its disk"), None);
    }
    let now: Vec<f64> = members.iter().map(|member| member.reads.latency_ms).collect();
    let cost = |latencies: &[f64]| {
        members.iter().zip(latencies).map(|(member, &ms)| latency_cost(member.vm, ms)).sum::<f64>()
    };
    let weights: f64 = members.iter().map(|member| member.vm.weight.unwrap_or(1.0)).sum();
    let pays = |then: &[f64], before: &[f64]| {
        cost(before) - cost(then) >= (MIN_GAIN * cost(before)).max(MIN_GAIN_MS * weights)
    };
    let offers = group.best(surroundings);
    let then: Vec<f64> = offers.iter().map(|offer| offer.latency_ms).collect();
    if group.unlimited_latency().is_some_and(|ms| !pays(&then, &vec![ms; members.len()])) {
        return (lift(&format!("{} no longer gains from limits", members[0].datastore.name)), None);
    }
    if !pays(&then, &now) {
        return (Vec::new(), None);
    }
    let changes = members
        .iter()
        .zip(&offers)
        .filter(|(member, offer)| member.vm.quota != Some(offer.quota))
        .map(|(member, offer)| {
            let latency_ms = [member.reads.latency_ms, offer.latency_ms];
            let [from, to] = latency_ms.map(milliseconds);
            let misses = member.datastore.cached.then(|| {
                format!(", with {:.0}% of them reaching the disk", 100.0 * offer.miss_ratio)
            });
            let target = member
                .vm
                .latency_target_ms
                .map(|target| format!("; its target is {}", milliseconds(target)));
            QuotaChange {
                vm: member.vm.name.clone(),
                from: member.vm.quota,
                to: Some(offer.quota),
                latency_ms: Some(latency_ms),
                reason: format!(
                    "its reads should go from {from} to {to}{}{}",
                    misses.unwrap_or_default(),
                    target.unwrap_or_default()
                ),
            }
        });
    let changes: Vec<QuotaChange> = changes.collect();
    let mean = |latencies: &[f64]| {
        milliseconds(
            members
                .iter()
                .zip(latencies)
                .map(|(member, ms)| member.vm.weight.unwrap_or(1.0) * ms)
                .sum::<f64>()
                / weights,
        )
    };
    let names = list(members.iter().map(|member| &member.vm.name), 5);
    let summary = (!changes.is_empty()).then(|| {
        format!("the mean read latency of {names} from {} to {}", mean(&now), mean(&then))
    });
    (changes, summary)
}

fn missed_targets(group: &Group, changes: &[QuotaChange]) -> Vec<Unmet> {
    let missed = group.members.iter().filter_map(|member| {
        let predicted = changes
            .iter()
            .find(|change| change.vm == member.vm.name)
            .and_then(|change| change.latency_ms);
        let latency = predicted.map_or(member.reads.latency_ms, |[_, then]| then);
        let [latency, target] =
            [latency, member.vm.latency_target_ms.filter(|&target| latency > target)?]
                .map(milliseconds);
        Some(Unmet {
            subject: member.vm.name.as_str().to_owned(),
            reason: format!(
                "reads in {latency} against a target of {target}, and no quota does much better"
            ),
        })
    });
    missed.collect()
}
