//! Every change of quotas is on trial. Once the caches have settled it is measured, and undone if it did harm.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;
use model::{Plan, Snapshot, Trial, Vm, VmId};

use crate::records::{PlanRecord, PlanState, QuotaOutcome};

/// A time in the future was stored under another clock, and counts as long ago.
fn is_older(moment: Timestamp, age: Duration, now: Timestamp) -> bool {
    Duration::try_from(now.duration_since(moment)).ok().is_none_or(|elapsed| elapsed >= age)
}

/// Whether the plan's quotas have been in force for `duration`, and have not been judged yet.
pub(crate) fn is_trial_over(record: &PlanRecord, duration: Duration, now: Timestamp) -> bool {
    record.quota_outcome.is_none()
        && record.state != PlanState::Running
        && record.ended_at().is_some_and(|ended_at| is_older(ended_at, duration, now))
}

/// Quotas stay as they are during a trial, and for `cooldown` after one that did harm.
pub(crate) fn are_quotas_in_cooldown(
    last_change: &PlanRecord,
    cooldown: Duration,
    now: Timestamp,
) -> bool {
    let outcome = last_change.quota_outcome;
    outcome.is_none_or(|outcome| outcome.undone && !is_older(outcome.ended_at, cooldown, now))
}

/// A VM that was busy both before and after the change.
struct Affected<'a> {
    id: VmId,
    vm: &'a Vm,
    before_ms: f64,
    after_ms: f64,
}

/// Gives the outcome, and each VM's latency under its present quota. With no snapshot from `before`, nothing is undone.
pub(crate) fn judge_trial<'a>(
    plan: &Plan,
    before: Option<&Snapshot>,
    after: impl Iterator<Item = (VmId, &'a Vm)>,
    now: Timestamp,
) -> (QuotaOutcome, Vec<(VmId, Trial)>) {
    let affected = affected(plan, before, after);
    let sums = |term: fn(&Vm, f64) -> f64| -> [f64; 2] {
        let before = affected.iter().map(|it| term(it.vm, it.before_ms)).sum();
        let after = affected.iter().map(|it| term(it.vm, it.after_ms)).sum();
        [before, after]
    };
    let [cost_before, cost_after] = sums(planner::latency_cost);
    let total_weight: f64 = affected.iter().map(|it| weight(it.vm)).sum();
    let mean_ms = sums(|vm, latency_ms| weight(vm) * latency_ms).map(|sum| sum / total_weight);
    // A quota that was lifted for the policy's sake, or because its VM is idle, is never brought back.
    let sets_a_quota = plan.quota_changes.iter().any(|change| change.to.is_some());
    let outcome = QuotaOutcome {
        ended_at: now,
        latency_ms: (total_weight > 0.0).then_some(mean_ms),
        undone: sets_a_quota && planner::is_harm(cost_before, cost_after),
    };
    let trial =
        |it: &Affected| Some((it.id, Trial { quota: it.vm.quota?, latency_ms: it.after_ms }));
    (outcome, affected.iter().filter_map(trial).collect())
}

fn weight(vm: &Vm) -> f64 {
    vm.weight.unwrap_or(1.0)
}

/// A VM whose own quota has stayed may be harmed too, so all that read from the same datastores count.
fn affected<'a>(
    plan: &Plan,
    before: Option<&Snapshot>,
    after: impl Iterator<Item = (VmId, &'a Vm)>,
) -> Vec<Affected<'a>> {
    let vms_before = before.iter().flat_map(|snapshot| &snapshot.vms);
    let reads_before: HashMap<_, _> =
        vms_before.filter_map(|vm| Some((&vm.name, vm.reads.as_ref()?))).collect();
    let changed = plan.quota_changes.iter().filter_map(|change| reads_before.get(&change.vm));
    let datastores: HashSet<_> = changed.map(|reads| &reads.datastore).collect();
    let affected = after.filter_map(|(id, vm)| {
        let before = reads_before.get(&vm.name).filter(|it| datastores.contains(&it.datastore))?;
        let after = vm.reads.as_ref()?;
        Some(Affected { id, vm, before_ms: before.latency_ms, after_ms: after.latency_ms })
    });
    affected.collect()
}

#[cfg(test)]
mod tests {
    use model::{Bytes, Reads};

    use super::*;
    use crate::records::examples::{quota_change, vm_id};

    const MINUTE: Duration = Duration::from_secs(60);

    /// a and b read from one datastore, and c from another.
    fn snapshot(latencies_ms: [f64; 3]) -> Snapshot {
        let vms = [("a", "x"), ("b", "x"), ("c", "y")].into_iter().zip(latencies_ms);
        let vms = vms.map(|((name, datastore), latency_ms)| Vm {
            reads: Some(Reads::new(datastore.parse().unwrap(), latency_ms, None, 1.0)),
            quota: (name == "a").then(Default::default),
            ..Vm::new(name.parse().unwrap(), None, Bytes::gib(1), 1)
        });
        Snapshot::new(Vec::new(), vms.collect())
    }

    fn judge(plan: &Plan, after_ms: [f64; 3]) -> (QuotaOutcome, Vec<(VmId, Trial)>) {
        let after = snapshot(after_ms);
        let vms = after.vms.iter().map(|vm| (vm_id(&vm.name), vm));
        judge_trial(plan, Some(&snapshot([10.0; 3])), vms, Timestamp::UNIX_EPOCH)
    }

    #[test]
    fn harm_to_a_neighbour_undoes_a_quota_and_harm_elsewhere_does_not() {
        let mut plan = Plan { quota_changes: vec![quota_change("a")], ..Plan::default() };
        let (kept, trials) = judge(&plan, [4.0, 10.0, 99.0]);
        assert_eq!((kept.undone, kept.latency_ms), (false, Some([10.0, 7.0])));
        assert!(matches!(trials[..], [(_, Trial { latency_ms: 4.0, .. })]));
        assert!(judge(&plan, [4.0, 40.0, 10.0]).0.undone);
        plan.quota_changes[0].to = None;
        assert!(!judge(&plan, [4.0, 40.0, 10.0]).0.undone);
    }

    #[test]
    fn quotas_stay_during_a_trial_and_for_a_while_after_harm() {
        let at = |minutes: u32| Timestamp::UNIX_EPOCH + minutes * MINUTE;
        let plan = Plan { quota_changes: vec![quota_change("a")], ..Plan::default() };
        let mut record = PlanRecord::pending(plan).with_states(PlanState::Done, &[]);
        record.steps[0].ended_at = Some(at(0));
        assert_eq!([4, 5].map(|now| is_trial_over(&record, 5 * MINUTE, at(now))), [false, true]);
        assert!(are_quotas_in_cooldown(&record, MINUTE, at(99)));
        for (undone, expected) in [(false, [false, false]), (true, [true, false])] {
            record.quota_outcome = Some(QuotaOutcome { ended_at: at(5), latency_ms: None, undone });
            let at_times = [5, 6].map(|now| are_quotas_in_cooldown(&record, MINUTE, at(now)));
            assert_eq!(at_times, expected);
            assert!(!is_trial_over(&record, MINUTE, at(99)));
        }
    }
}
