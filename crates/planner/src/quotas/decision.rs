//! Decides whether a group's quotas change, stay or are lifted.

use model::{Code, QuotaChange, Unmet, UnmetSubject, Vm};

use super::group::{BusyVm, CacheUse, Group, ProposedQuota};
use super::latency::latency_cost;
use crate::reasons::{LatencyGain, QuotaReason, UnmetReason};

/// Quotas change only if the mean latency falls by this share, and by so many milliseconds.
const MIN_GAIN: f64 = 0.1;
const MIN_GAIN_MS: f64 = 0.1;

#[derive(Default)]
pub(super) struct Decision {
    pub(super) changes: Vec<QuotaChange>,
    /// What the changes should bring. `None` if they only lift quotas.
    pub(super) gain: Option<LatencyGain>,
}

pub(super) fn decide(group: &Group, cache_use: &CacheUse) -> Decision {
    let vms = &group.vms;
    if vms.len() == 1 {
        return lift_all(group, &QuotaReason::NoContention);
    }
    let proposals = group.best_quotas(cache_use);
    let measured: Vec<f64> = vms.iter().map(|busy| busy.reads.latency_ms).collect();
    let predicted: Vec<f64> = proposals.iter().map(|proposal| proposal.latency_ms).collect();
    if let Some(unlimited) = group.unlimited_latency()
        && !is_worth_it(vms, &vec![unlimited; vms.len()], &predicted)
    {
        return lift_all(
            group,
            &QuotaReason::LimitsUseless { datastore: vms[0].datastore.name.clone() },
        );
    }
    if !is_worth_it(vms, &measured, &predicted) {
        return Decision::default();
    }
    let changes: Vec<QuotaChange> = vms
        .iter()
        .zip(&proposals)
        .filter(|(busy, proposal)| busy.vm.quota != Some(proposal.quota))
        .map(|(busy, proposal)| setting(busy, proposal))
        .collect();
    let gain = (!changes.is_empty()).then(|| LatencyGain {
        vms: vms.iter().map(|busy| busy.vm.name.clone()).collect(),
        latency_ms: [weighted_mean(vms, &measured), weighted_mean(vms, &predicted)],
    });
    Decision { changes, gain }
}

/// `before` and `after` have one latency for each VM.
fn is_worth_it(vms: &[BusyVm], before: &[f64], after: &[f64]) -> bool {
    let cost = |latencies: &[f64]| -> f64 {
        vms.iter().zip(latencies).map(|(busy, &ms)| latency_cost(busy.vm, ms)).sum()
    };
    cost(before) - cost(after) >= (MIN_GAIN * cost(before)).max(MIN_GAIN_MS * total_weight(vms))
}

fn total_weight(vms: &[BusyVm]) -> f64 {
    vms.iter().map(BusyVm::weight).sum()
}

fn weighted_mean(vms: &[BusyVm], latencies: &[f64]) -> f64 {
    vms.iter().zip(latencies).map(|(busy, ms)| busy.weight() * ms).sum::<f64>() / total_weight(vms)
}

fn setting(busy: &BusyVm, proposal: &ProposedQuota) -> QuotaChange {
    let latency_ms = [busy.reads.latency_ms, proposal.latency_ms];
    let reason = QuotaReason::LowersLatency {
        latency_ms,
        miss_ratio: busy.datastore.cached.then_some(proposal.miss_ratio),
        target_ms: busy.vm.latency_target_ms,
    };
    QuotaChange {
        vm: busy.vm.name.clone(),
        from: busy.vm.quota,
        to: Some(proposal.quota),
        latency_ms: Some(latency_ms),
        reason: reason.to_string(),
        code: Code::of(&reason),
    }
}

pub(super) fn lifting(vm: &Vm, reason: &QuotaReason) -> QuotaChange {
    QuotaChange {
        vm: vm.name.clone(),
        from: vm.quota,
        to: None,
        latency_ms: None,
        reason: reason.to_string(),
        code: Code::of(reason),
    }
}

fn lift_all(group: &Group, reason: &QuotaReason) -> Decision {
    let with_quota = group.vms.iter().filter(|busy| busy.vm.quota.is_some());
    Decision { changes: with_quota.map(|busy| lifting(busy.vm, reason)).collect(), gain: None }
}

pub(super) fn missed_targets(group: &Group, changes: &[QuotaChange]) -> Vec<Unmet> {
    let missed = group.vms.iter().filter_map(|busy| {
        let target_ms = busy.vm.latency_target_ms?;
        let change = changes.iter().find(|change| change.vm == busy.vm.name);
        let predicted = change.and_then(|change| change.latency_ms).map(|[_, after]| after);
        let latency_ms = predicted.unwrap_or(busy.reads.latency_ms);
        let reason = UnmetReason::LatencyTargetMissed { latency_ms, target_ms };
        (latency_ms > target_ms).then(|| reason.about(UnmetSubject::Vm(busy.vm.name.clone())))
    });
    missed.collect()
}
