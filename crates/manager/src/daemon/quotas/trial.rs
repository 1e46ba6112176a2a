//! Every change of quotas is on trial: once the caches have settled, it is measured, and undone if it did harm.

use std::collections::HashMap;

use anyhow::Result;
use model::{Trial, Vm, VmId};

use crate::daemon::Manager;
use crate::daemon::holds::Holds;
use crate::daemon::survey::Survey;
use crate::state::{Job, QUOTA};
use crate::views::{PlanRecord, PlanState, QuotaVerdict, StepState};

/// For an epoch that has just been measured. It may change the quotas in force.
pub(in crate::daemon) fn review(manager: &Manager, survey: &mut Survey) -> Result<()> {
    let Some(record) =
        manager.state.last_quota_plan()?.filter(|record| record.measured_quotas.is_none())
    else {
        return Ok(());
    };
    let ended = record.ended_at().filter(|_| record.state != PlanState::Running);
    if ended.is_none_or(|ended| {
        manager.state.age(ended) < manager.config.quota_trial() + manager.config.epoch()
    }) {
        return Ok(());
    }
    // With the snapshot lost, the trial ends with nothing to compare.
    let then = manager.state.plan_snapshot(record.id)?;
    let now = &survey.snapshot;
    let earlier: HashMap<_, _> = then
        .iter()
        .flat_map(|then| &then.vms)
        .filter_map(|vm| Some((&vm.name, vm.reads.as_ref()?)))
        .collect();
    // Those whose own quotas stayed may be harmed too.
    let changed = record.plan.quota_changes.iter().filter_map(|change| earlier.get(&change.vm));
    let datastores: std::collections::HashSet<_> = changed.map(|reads| &reads.datastore).collect();
    let concerned = now.vms.iter().zip(&survey.domains).filter_map(|(vm, domain)| {
        let before = earlier.get(&vm.name).filter(|reads| datastores.contains(&reads.datastore))?;
        Some((domain.id, vm, [before.latency_ms, vm.reads.as_ref()?.latency_ms]))
    });
    let concerned: Vec<(VmId, &Vm, [f64; 2])> = concerned.collect();
    let sums = |term: fn(&Vm, f64) -> f64| {
        [0, 1].map(|side| concerned.iter().map(|(_, vm, both)| term(vm, both[side])).sum::<f64>())
    };
    let ([before, after], [weights, _]) =
        (sums(planner::latency_cost), sums(|vm, _| vm.weight.unwrap_or(1.0)));
    // Nobody gets back a quota that the policy, or its own idleness, has lifted.
    let was_a_choice = record.plan.quota_changes.iter().any(|change| change.to.is_some());
    let verdict = QuotaVerdict {
        ended_at: manager.state.now(),
        latency_ms: (weights > 0.0)
            .then(|| sums(|vm, ms| vm.weight.unwrap_or(1.0) * ms).map(|sum| sum / weights)),
        undone: was_a_choice && planner::is_harm(before, after),
    };
    let trials: Vec<(VmId, Trial)> = concerned
        .iter()
        .filter_map(|&(id, vm, [_, latency_ms])| Some((id, Trial { quota: vm.quota?, latency_ms })))
        .collect();
    let restored = if verdict.undone { earlier_grants(manager, &record)? } else { Vec::new() };
    manager.state.end_trial(record.id, &verdict, &trials, &restored)?;
    tracing::info!(plan = record.id, latency_ms = ?verdict.latency_ms, undone = verdict.undone, "its quotas have been measured");
    super::add(manager, survey)
}

fn earlier_grants(
    manager: &Manager,
    record: &PlanRecord,
) -> Result<Vec<(VmId, Option<crate::state::Grant>)>> {
    let mut grants = Vec::new();
    for (_, number) in
        record.steps.iter().zip(0..).filter(|(step, _)| step.state == StepState::Done)
    {
        if let Some(Job::Quota(job)) = manager.state.job(record.id, number)? {
            grants.push((job.vm, job.from));
        }
    }
    Ok(grants)
}

/// Adds what earlier trials measured. Quotas rest while one goes on, and for a while after a refusal, a failure or harm.
pub(in crate::daemon) fn recall(
    manager: &Manager,
    holds: &Holds,
    survey: &mut Survey,
) -> Result<()> {
    let (state, retry) = (&manager.state, manager.config.retry());
    let is_resting = state.last_quota_plan()?.is_some_and(|record| {
        record.measured_quotas.is_none_or(|verdict| {
            verdict.undone && state.age(verdict.ended_at) < retry + manager.config.epoch()
        })
    });
    let (held, mut trials) = (holds.subjects(), HashMap::<_, Vec<_>>::new());
    state.trials()?.into_iter().for_each(|(vm, trial)| trials.entry(vm).or_default().push(trial));
    for (vm, domain) in survey.snapshot.vms.iter_mut().zip(&survey.domains) {
        if let Some(reads) = &mut vm.reads {
            let runs_twice = survey.duplicates.iter().any(|duplicate| duplicate.vm == domain.id);
            reads.resting =
                is_resting || runs_twice || held.contains(&(domain.id, Some(QUOTA.to_owned())));
            reads.trials = trials.remove(&domain.id).unwrap_or_default();
        }
    }
    Ok(())
}
