//! A plan's life before it runs: offered, kept or superseded, approved or rejected.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail};
use model::{Plan, Unmet, VmName};

use super::amendment::Amendment;
use super::calls::with_progress;
use super::holds::Holds;
use super::hosts::Sighting;
use super::survey::Survey;
use super::{Manager, NotNow, quotas, savings, staleness};
use crate::BadInput;
use crate::state::{EpochRecord, QUOTA, Subject};
use crate::views::{PlanRecord, PlanState, Proposal, Reading, StepState};

/// With the latest they make three, of which a burst in one is outvoted.
const EARLIER_EPOCHS: usize = 2;
const REPLACED_BY_DRAIN: &str = "a drain, or the end of one, has replaced the plan";
const AUTOMATIC_MODE: &str = "automatic mode";
const LEFT_TO_OPERATOR: &str =
    "Automatic mode leaves this plan to you, as you turned down another move off the same host.";

/// Plans the measured epoch, saves it, and offers its plan if that has steps. Returns how many.
pub(super) fn conclude(
    manager: &Manager,
    number: u64,
    mut survey: Survey,
    readings: BTreeMap<VmName, Reading>,
) -> Result<usize> {
    let state = &manager.state;
    // With no epoch before, nothing is known to last.
    survey.snapshot.earlier_sharing = state.last_epoch()?.map_or(vec![Vec::new()], |last| {
        let earlier = [&last.snapshot.sharing].into_iter().chain(&last.snapshot.earlier_sharing);
        earlier.take(EARLIER_EPOCHS).map(|sharing| survey.of_known_vms(sharing.clone())).collect()
    });
    let unamended = Amendment::default();
    let mut plan = plan(manager, &mut survey, &unamended)?;
    if survey.snapshot.earlier_sharing.len() < EARLIER_EPOCHS {
        plan.notes.push(
            "This is the first epoch. Sharing moves VMs only once it has lasted for two."
                .to_owned(),
        );
    }
    let (ended_at, snapshot) = (state.now(), survey.snapshot.clone());
    let epoch = std::sync::Arc::new(EpochRecord { number, ended_at, snapshot, readings, plan });
    state.save_epoch(&epoch)?;
    savings::measure_epoch(state, &epoch.snapshot)?;

    // A plan may have been approved, and even finished, while this epoch was being measured.
    if !manager.disturbed.load(Ordering::SeqCst) {
        offer(manager, &epoch, &survey, &unamended)?;
    }
    Ok(epoch.plan.step_count())
}

/// The cluster as libvirt shows it now, with what the last epoch measured. Also that epoch's number.
pub(super) async fn outlook(manager: &Manager) -> Result<(u64, Survey)> {
    manager.hosts.wait_until_gathered().await;
    let unamended = Amendment::default();
    let (number, mut survey) =
        with_measurements(manager, Survey::take(manager).await?, &unamended)?;
    mark_resting(manager, &mut survey, &unamended)?;
    Ok((number, survey))
}

fn with_measurements(
    manager: &Manager,
    mut survey: Survey,
    amendment: &Amendment,
) -> Result<(u64, Survey)> {
    let last = manager.state.last_epoch()?;
    last.iter().for_each(|last| survey.recall(&last.snapshot));
    let history = manager.state.sharing_history();
    survey.add_history(amendment.amended_history(&history).as_ref().unwrap_or(&history));
    Ok((last.map_or(0, |last| last.number), survey))
}

/// Plans at once, as if the amendment were made, and then stores both or neither.
pub(super) fn replan(manager: &Manager, survey: Survey, amendment: &Amendment) -> Result<Proposal> {
    let (number, mut survey) = with_measurements(manager, survey, amendment)?;
    let plan = tokio::task::block_in_place(|| plan(manager, &mut survey, amendment))?;
    let epoch = EpochRecord {
        number,
        ended_at: manager.state.now(),
        snapshot: survey.snapshot.clone(),
        readings: BTreeMap::new(),
        plan,
    };
    Ok(match offer(manager, &epoch, &survey, amendment)? {
        Some(open) => Proposal::Offered(open.into()),
        None => Proposal::Settled { id: None, epoch: number, plan: epoch.plan.into() },
    })
}

fn mark_resting(manager: &Manager, survey: &mut Survey, amendment: &Amendment) -> Result<Holds> {
    let moved = |period: Duration| manager.state.subjects_ended_within(StepState::Done, period);
    let vms_moved = moved(manager.config.rest())?;
    let disks_moved = moved(manager.config.disk_rest())?;
    for (vm, domain) in survey.snapshot.vms.iter_mut().zip(&survey.domains) {
        vm.resting = vms_moved.contains(&(domain.id, None));
    }
    for (disk, (_, seen)) in survey.snapshot.disks.iter_mut().zip(&survey.storage.disks) {
        disk.resting = disks_moved.contains(&(seen.vm, Some(seen.target.clone())));
    }
    let holds = amendment.holds(manager)?;
    holds.apply(manager, survey)?;
    quotas::trial::recall(manager, &holds, survey)?;
    Ok(holds)
}

fn plan(manager: &Manager, survey: &mut Survey, amendment: &Amendment) -> Result<Plan> {
    let holds = mark_resting(manager, survey, amendment)?;
    let checked = survey
        .snapshot
        .validate()
        .map_err(anyhow::Error::from)
        .and_then(|()| Ok(planner::plan(&survey.snapshot)?));
    let mut plan = checked.unwrap_or_else(|error| {
        withheld(Plan::default(), format!("No plan could be made: {error}."))
    });
    plan.notes.extend(holds.notes());
    if manager.config.automatic && holds.needs_an_operator(manager, &plan)? {
        plan.notes.push(LEFT_TO_OPERATOR.to_owned());
    }
    plan.unmet.extend(drains_out_of_reach(amendment.sightings(manager)));
    Ok(plan)
}

/// With no word of them, a plan without moves would look like an empty host.
fn drains_out_of_reach(sightings: Vec<Sighting>) -> impl Iterator<Item = Unmet> {
    sightings.into_iter().filter_map(|host| {
        let problem = host.problem.filter(|_| host.drained)?;
        let reason = format!("cannot be emptied, and may still run VMs: {problem}");
        Some(Unmet { subject: host.name.to_string(), reason })
    })
}

/// One for each of the plan's steps.
fn subjects(plan: &Plan, survey: &Survey) -> Vec<Subject> {
    let numbers = survey.snapshot.vm_numbers();
    let id = |vm: &VmName| survey.domains[numbers[vm] as usize].id;
    let seen: HashMap<_, _> =
        survey.snapshot.disks.iter().map(|disk| &disk.name).zip(&survey.storage.disks).collect();
    let vms = plan.moves.iter().map(|step| (id(&step.vm), None));
    let disks = (plan.disk_moves.iter())
        .map(|step| &seen[&step.disk].1)
        .map(|disk| (disk.vm, Some(disk.target.clone())));
    let quotas = plan.quota_changes.iter().map(|change| (id(&change.vm), Some(QUOTA.to_owned())));
    vms.chain(disks).chain(quotas).collect()
}

/// Whether all that is left of an approved plan waits for something else than its own steps, such as a window.
fn only_waits(manager: &Manager, open: &PlanRecord) -> bool {
    let steps = with_progress(manager, open.clone()).steps;
    steps.iter().all(|step| step.state != StepState::Running)
        && steps.iter().any(|step| step.waits_for.is_some())
}

/// What a fresh plan does to the one that is open.
enum Succession {
    NoneOpen,
    Keep,
    Supersede(i64, String),
    /// It is approved, and only waits.
    Replace(i64),
}

fn succession(manager: &Manager, epoch: &EpochRecord, amendment: &Amendment) -> Result<Succession> {
    let Some(open) = manager.state.open_plan()? else { return Ok(Succession::NoneOpen) };
    Ok(match staleness::of(&open.plan, &epoch.plan, &epoch.snapshot) {
        None => Succession::Keep,
        Some(_) if amendment.is_drain() && only_waits(manager, &open) => {
            Succession::Replace(open.id)
        }
        Some(_) if amendment.is_drain() => {
            Succession::Supersede(open.id, REPLACED_BY_DRAIN.to_owned())
        }
        Some(cause) => Succession::Supersede(open.id, cause.to_string()),
    })
}

/// Returns the plan that is open afterwards.
fn offer(
    manager: &Manager,
    epoch: &EpochRecord,
    survey: &Survey,
    amendment: &Amendment,
) -> Result<Option<PlanRecord>> {
    let state = &manager.state;
    let _one_at_a_time = manager.offering.lock();
    let subjects = subjects(&epoch.plan, survey);
    // An operator may have turned the waiting plan down while this one was being made.
    let holds = amendment.holds(manager)?;
    let held = holds.subjects();
    // Or have drained a host, whose plan this one would then take for unwanted.
    let is_outdated = survey.amendments != manager.amendments.load(Ordering::SeqCst);
    if is_outdated || subjects.iter().any(|subject| held.contains(subject)) {
        return amendment.commit_with(manager, || state.open_plan());
    }
    let succession = succession(manager, epoch, amendment)?;
    let (offered, approved, open) = amendment.commit_with(manager, || {
        let may_offer = match &succession {
            Succession::NoneOpen => true,
            Succession::Keep => false,
            Succession::Supersede(id, cause) => state.supersede_plan(*id, cause)?,
            Succession::Replace(id) => state.replace_idle_plan(*id, REPLACED_BY_DRAIN)?,
        };
        let offer = || state.offer_plan(epoch, &subjects, manager.config.plan_expiry());
        let offered = (may_offer && !subjects.is_empty()).then(offer).transpose()?;
        let approved = approve_automatically(manager, &holds)?;
        Ok((offered, approved, state.open_plan()?))
    })?;
    if let Succession::Replace(_) = succession {
        manager.approved.notify_one();
    }
    if let Some(id) = offered {
        tracing::info!(plan = id, "a plan waits for approval");
    }
    if let Some(id) = approved {
        tracing::info!(plan = id, state = %PlanState::Running, by = AUTOMATIC_MODE, "decided");
        wake_executor(manager);
    }
    Ok(open)
}

/// Returns the plan that it has approved.
fn approve_automatically(manager: &Manager, holds: &Holds) -> Result<Option<i64>> {
    let state = &manager.state;
    if manager.config.automatic
        && let Some(open) = state.open_plan()?
        && !holds.needs_an_operator(manager, &open.plan)?
        && state.change_plan(
            open.id,
            PlanState::Pending,
            PlanState::Running,
            Some(AUTOMATIC_MODE),
        )?
    {
        return Ok(Some(open.id));
    }
    Ok(None)
}

fn withheld(plan: Plan, note: String) -> Plan {
    Plan {
        notes: [plan.notes, vec![note]].concat(),
        unmet: plan.unmet,
        advice: plan.advice,
        ..Plan::default()
    }
}

pub(super) fn find(manager: &Manager, id: i64) -> Result<PlanRecord> {
    manager.state.plan(id)?.ok_or_else(|| {
        BadInput(format!("there is no plan {id}; `kindred plan` shows the one that waits")).into()
    })
}

pub(super) fn approve(manager: &Manager, id: i64, by: &str) -> Result<PlanRecord> {
    // Reading its snapshot ends a plan that could not be carried out for damage there.
    manager.state.plan_snapshot(find(manager, id)?.id)?;
    let record = decide(manager, id, PlanState::Running, by)?;
    wake_executor(manager);
    Ok(record)
}

fn wake_executor(manager: &Manager) {
    manager.disturbed.store(true, Ordering::SeqCst);
    manager.approved.notify_one();
}

/// Makes the change only if the plan can be shown afterwards. Returns whether it applied, and the plan.
fn change(
    manager: &Manager,
    id: i64,
    make: impl FnOnce() -> Result<bool>,
) -> Result<(bool, PlanRecord)> {
    // Damage is repaired first, so that the change is made to what is left.
    find(manager, id)?;
    manager.state.atomically(|| Ok((make()?, find(manager, id)?)))
}

/// Steps that wait are skipped, and those that run are stopped where that is still safe.
pub(super) fn cancel(manager: &Manager, id: i64, by: &str) -> Result<PlanRecord> {
    let (was_running, record) = change(manager, id, || manager.state.cancel_plan(id, by))?;
    if !was_running {
        let state = record.state;
        let advice =
            if state == PlanState::Pending { ". `kindred reject` turns it down" } else { "" };
        bail!(NotNow(format!("plan {id} is not running: its state is {state}{advice}")));
    }
    tracing::info!(plan = id, by, "cancelled");
    manager.approved.notify_one();
    Ok(record)
}

pub(super) fn decide(
    manager: &Manager,
    id: i64,
    verdict: PlanState,
    by: &str,
) -> Result<PlanRecord> {
    let decide = || manager.state.change_plan(id, PlanState::Pending, verdict, Some(by));
    let (was_waiting, record) = change(manager, id, decide)?;
    if !was_waiting {
        let state = record.state;
        let cause = record.supersession().map(|cause| format!(" ({cause})")).unwrap_or_default();
        bail!(NotNow(format!(
            "plan {id} no longer waits: its state is {state}{cause}. `kindred plan` shows what is current"
        )));
    }
    tracing::info!(plan = id, state = %verdict, by, "decided");
    Ok(record)
}
