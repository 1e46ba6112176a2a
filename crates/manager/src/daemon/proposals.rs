//! A plan's life before it runs: offered, kept or superseded, approved or rejected.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail};
use jiff::Timestamp;
use model::{Plan, Unmet, VmName};

use super::calls::with_progress;
use super::holds::Holds;
use super::survey::Survey;
use super::{Manager, NotNow, quotas, savings, staleness};
use crate::BadInput;
use crate::state::{EpochRecord, QUOTA, Subject};
use crate::views::{PlanRecord, PlanState, Proposal, Reading, StepState};

/// With the latest they make three, of which a burst in one is outvoted.
const EARLIER_EPOCHS: usize = 2;
const REPLACED_BY_DRAIN: &str = "a drain, or the end of one, has replaced the plan";
const LEFT_TO_OPERATOR: &str =
    "Automatic mode leaves this plan to you, as you turned down another move off the same host.";

/// Why a plan is being made.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Occasion {
    Routine,
    /// It also takes the place of an approved plan that only waits.
    Drain,
}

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
    let mut plan = plan(manager, &mut survey)?;
    if survey.snapshot.earlier_sharing.len() < EARLIER_EPOCHS {
        plan.notes.push(
            "This is the first epoch. Sharing moves VMs only once it has lasted for two."
                .to_owned(),
        );
    }
    let (ended_at, snapshot) = (Timestamp::now(), survey.snapshot.clone());
    let epoch = std::sync::Arc::new(EpochRecord { number, ended_at, snapshot, readings, plan });
    state.save_epoch(&epoch)?;
    savings::measure_epoch(state, &epoch.snapshot)?;

    // A plan may have been approved, and even finished, while this epoch was being measured.
    if !manager.disturbed.load(Ordering::SeqCst) {
        offer(manager, &epoch, &survey, Occasion::Routine)?;
    }
    Ok(epoch.plan.step_count())
}

/// The cluster as libvirt shows it now, with what the last epoch measured. Also that epoch's number.
pub(super) async fn outlook(manager: &Manager) -> Result<(u64, Survey)> {
    manager.hosts.wait_until_gathered().await;
    with_measurements(manager, Survey::take(manager).await?)
}

fn with_measurements(manager: &Manager, mut survey: Survey) -> Result<(u64, Survey)> {
    let last = manager.state.last_epoch()?;
    last.iter().for_each(|last| survey.recall(&last.snapshot));
    survey.add_history(&manager.state.sharing_history());
    mark_resting(manager, &mut survey)?;
    Ok((last.map_or(0, |last| last.number), survey))
}

/// Plans at once, without waiting for the epoch to end.
pub(super) fn replan(manager: &Manager, survey: Survey, occasion: Occasion) -> Result<Proposal> {
    let (number, mut survey) = with_measurements(manager, survey)?;
    let plan = tokio::task::block_in_place(|| plan(manager, &mut survey))?;
    let epoch = EpochRecord {
        number,
        ended_at: Timestamp::now(),
        snapshot: survey.snapshot.clone(),
        readings: BTreeMap::new(),
        plan,
    };
    offer(manager, &epoch, &survey, occasion)?;
    Ok(manager
        .state
        .open_plan()?
        .map_or(Proposal::Settled { id: None, epoch: number, plan: epoch.plan.into() }, |open| {
            Proposal::Offered(open.into())
        }))
}

fn mark_resting(manager: &Manager, survey: &mut Survey) -> Result<Holds> {
    let moved = |period: Duration| manager.state.subjects_ended_within(StepState::Done, period);
    let vms_moved = moved(manager.config.rest())?;
    let disks_moved = moved(manager.config.disk_rest())?;
    for (vm, domain) in survey.snapshot.vms.iter_mut().zip(&survey.domains) {
        vm.resting = vms_moved.contains(&(domain.id, None));
    }
    for (disk, (_, seen)) in survey.snapshot.disks.iter_mut().zip(&survey.storage.disks) {
        disk.resting = disks_moved.contains(&(seen.vm, Some(seen.target.clone())));
    }
    let holds = Holds::load(manager)?;
    holds.apply(manager, survey)?;
    quotas::trial::recall(manager, &holds, survey)?;
    Ok(holds)
}

fn plan(manager: &Manager, survey: &mut Survey) -> Result<Plan> {
    let holds = mark_resting(manager, survey)?;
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
    plan.unmet.extend(drains_out_of_reach(manager));
    Ok(plan)
}

/// With no word of them, a plan without moves would look like an empty host.
fn drains_out_of_reach(manager: &Manager) -> impl Iterator<Item = Unmet> {
    manager.hosts.names().into_iter().filter_map(|host| {
        let last = manager.hosts.recall(&host);
        let problem = last.problem.filter(|_| last.drained)?;
        let reason = format!("cannot be emptied, and may still run VMs: {problem}");
        Some(Unmet { subject: host.to_string(), reason })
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

fn offer(
    manager: &Manager,
    epoch: &EpochRecord,
    survey: &Survey,
    occasion: Occasion,
) -> Result<()> {
    let state = &manager.state;
    let _one_at_a_time = manager.offering.lock();
    let subjects = subjects(&epoch.plan, survey);
    // An operator may have turned the waiting plan down while this one was being made.
    let holds = Holds::load(manager)?;
    let held = holds.subjects();
    if subjects.iter().any(|subject| held.contains(subject)) {
        return Ok(());
    }
    let may_offer = match state.open_plan()? {
        None => true,
        Some(open) => match staleness::of(&open.plan, &epoch.plan, &epoch.snapshot) {
            None => false,
            Some(_) if occasion == Occasion::Drain && only_waits(manager, &open) => {
                let is_replaced = state.replace_idle_plan(open.id, REPLACED_BY_DRAIN)?;
                manager.approved.notify_one();
                is_replaced
            }
            Some(_) if occasion == Occasion::Drain => {
                state.supersede_plan(open.id, REPLACED_BY_DRAIN)?
            }
            Some(cause) => state.supersede_plan(open.id, &cause.to_string())?,
        },
    };
    if may_offer && !subjects.is_empty() {
        let id = state.offer_plan(epoch, &subjects, manager.config.plan_expiry())?;
        tracing::info!(plan = id, "a plan waits for approval");
    }
    if let Some(open) = state
        .open_plan()?
        .filter(|open| manager.config.automatic && open.state == PlanState::Pending)
        && !holds.needs_an_operator(manager, &open.plan)?
    {
        approve(manager, open.id, "automatic mode")?;
    }
    Ok(())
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

pub(super) fn approve(manager: &Manager, id: i64, by: &str) -> Result<()> {
    decide(manager, id, PlanState::Running, by)?;
    manager.disturbed.store(true, Ordering::SeqCst);
    manager.approved.notify_one();
    Ok(())
}

/// Steps that wait are skipped, and those that run are stopped where that is still safe.
pub(super) fn cancel(manager: &Manager, id: i64, by: &str) -> Result<()> {
    if !manager.state.cancel_plan(id, by)? {
        let state = find(manager, id)?.state;
        let advice =
            if state == PlanState::Pending { ". `kindred reject` turns it down" } else { "" };
        bail!(NotNow(format!("plan {id} is not running: its state is {state}{advice}")));
    }
    tracing::info!(plan = id, by, "cancelled");
    manager.approved.notify_one();
    Ok(())
}

pub(super) fn decide(manager: &Manager, id: i64, verdict: PlanState, by: &str) -> Result<()> {
    if !manager.state.change_plan(id, PlanState::Pending, verdict, Some(by))? {
        let record = find(manager, id)?;
        let state = record.state;
        let cause = record.supersession().map(|cause| format!(" ({cause})")).unwrap_or_default();
        bail!(NotNow(format!(
            "plan {id} no longer waits: its state is {state}{cause}. `kindred plan` shows what is current"
        )));
    }
    tracing::info!(plan = id, state = %verdict, by, "decided");
    Ok(())
}
