//! Carries out an approved plan. It may refuse a step; it never picks another.
//!
//! A step is written to the journal before any host hears of it, and ends only on what libvirt shows. So all of this
//! may be dropped at any await, by a crash or a failed write, and go on from the journal.

mod migration;
mod quota;
mod readiness;
mod relocation;
mod schedule;
mod settlement;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use model::inventory::Progress;
use protocol::peer::OrderId;
use tokio::time::sleep;

use self::readiness::Readiness;
use self::schedule::{Task, Turn};
use super::Manager;
use crate::state::{Job, Leftover};
use crate::views::{PlanRecord, PlanState, StepState};

const WATCH_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// How long a host may be out of reach before its step is given up as failed.
const PATIENCE: Duration = Duration::from_secs(600);

/// What is known of the open plan's steps beyond the journal, by their numbers.
pub(super) type Activities = BTreeMap<u32, Activity>;

#[derive(Clone, Default)]
pub(super) struct Activity {
    pub(super) progress: Option<Progress>,
    pub(super) waits_for: Option<String>,
}

struct Outcome {
    state: StepState,
    detail: Option<String>,
    leftover: Option<Leftover>,
}

impl Outcome {
    fn new(state: StepState, detail: impl Into<Option<String>>) -> Self {
        Self { state, detail: detail.into(), leftover: None }
    }
}

enum Event {
    Checked(u32, Readiness),
    Ended(u32, Outcome),
    TimePassed,
}

/// One step that runs.
#[derive(Clone, Copy)]
struct Errand<'a> {
    manager: &'a Manager,
    id: OrderId,
}

impl Errand<'_> {
    fn show(&self, progress: Option<Progress>, waits_for: Option<String>) {
        self.manager.activities.lock().insert(self.id.step, Activity { progress, waits_for });
    }

    /// Why the step is to be stopped, if it is.
    fn cancellation(&self) -> Result<Option<String>> {
        Ok(self.manager.state.cancelled_by(self.id.plan)?.map(|who| format!("cancelled by {who}")))
    }

    /// `is_new` unless an earlier run has begun the step.
    async fn run(self, job: Job, is_new: bool) -> Result<(u32, Outcome)> {
        let outcome = match job {
            Job::Migration(job) => migration::run(self, &job, is_new).await?,
            Job::Quota(job) => quota::run(self, &job).await?,
            Job::Relocation(job) => relocation::run(self, *job, is_new).await?,
        };
        Ok((self.id.step, outcome))
    }
}

pub(super) async fn run(manager: Arc<Manager>) {
    loop {
        let outcome = match manager.state.open_plan() {
            Ok(Some(plan)) if plan.state == PlanState::Running => carry_out(&manager, &plan).await,
            other => other.map(drop),
        };
        match outcome {
            Ok(()) => manager.approved.notified().await,
            Err(error) => {
                tracing::error!("cannot go on with the plan: {error:#}");
                sleep(RETRY_INTERVAL).await;
            }
        }
    }
}

async fn carry_out(manager: &Manager, record: &PlanRecord) -> Result<()> {
    let (state, planned) = (&manager.state, manager.state.plan_snapshot(record.id)?);
    let mut tasks = Task::all(record, &planned, state.step_subjects(record.id)?);
    let errand = |step: u32| Errand { manager, id: OrderId { plan: record.id, step } };
    let end = |task: &mut Task, Outcome { state: ended, detail, leftover }| -> Result<()> {
        state.end_step(record.id, task.number, ended, detail.as_deref(), leftover)?;
        tracing::info!(plan = record.id, step = %task.name(), state = %ended, detail, "a step has ended");
        task.state = ended;
        Ok(())
    };
    let mut running = FuturesUnordered::new();
    for task in tasks.iter().filter(|task| task.state == StepState::Running) {
        running.push(errand(task.number).run(state.job(record.id, task.number)?, false));
    }
    // Steps that were found not ready, and are not asked about again for a while.
    let mut postponed = HashSet::new();
    while tasks.iter().any(Task::is_open) {
        let cancellation = errand(0).cancellation()?;
        let mut waiting = tasks
            .iter()
            .filter(|task| task.state == StepState::Waiting && !postponed.contains(&task.number));
        let next = waiting.find_map(|task| {
            match cancellation
                .clone()
                .map_or_else(|| schedule::turn(&manager.config, &tasks, task), Turn::Never)
            {
                Turn::Later(cause) => {
                    errand(task.number).show(None, cause);
                    None
                }
                turn => Some((task.number, turn)),
            }
        });
        manager.is_moving.store(!running.is_empty(), Ordering::SeqCst);
        let verdict = async {
            match next {
                Some((number, Turn::Never(cause))) => {
                    Ok(Event::Checked(number, Readiness::Refused(cause)))
                }
                Some((number, _)) => {
                    let checked = readiness::check(
                        manager,
                        record.id,
                        &planned,
                        &tasks,
                        &tasks[number as usize],
                    );
                    checked.await.map(|readiness| Event::Checked(number, readiness))
                }
                None => {
                    sleep(RETRY_INTERVAL).await;
                    Ok(Event::TimePassed)
                }
            }
        };
        // The steps that run go on during a check. One that ends makes the check stale.
        let event = tokio::select! {
            biased;
            Some(ended) = running.next() => ended.map(|(number, outcome)| Event::Ended(number, outcome))?,
            event = verdict => event?,
        };
        match event {
            Event::Ended(number, outcome) => end(&mut tasks[number as usize], outcome)?,
            Event::TimePassed => postponed.clear(),
            Event::Checked(number, Readiness::Ready(job)) => {
                manager.is_moving.store(true, Ordering::SeqCst);
                manager.disturbed.store(true, Ordering::SeqCst);
                state.journal(record.id, number, &job)?;
                tasks[number as usize].state = StepState::Running;
                errand(number).show(None, None);
                running.push(errand(number).run(job, true));
            }
            Event::Checked(number, Readiness::NotYet(cause)) => {
                errand(number).show(None, Some(cause));
                postponed.insert(number);
            }
            Event::Checked(number, Readiness::Refused(cause)) => {
                end(&mut tasks[number as usize], Outcome::new(StepState::Skipped, cause))?
            }
        }
    }
    let any = |wanted: StepState| tasks.iter().any(|task| task.state == wanted);
    let verdict = match (any(StepState::Failed), any(StepState::Skipped)) {
        (true, _) => PlanState::Failed,
        (false, true) if errand(0).cancellation()?.is_some() => PlanState::Cancelled,
        (false, true) => PlanState::Incomplete,
        (false, false) => PlanState::Done,
    };
    state.change_plan(record.id, PlanState::Running, verdict, None)?;
    manager.activities.lock().clear();
    manager.is_moving.store(false, Ordering::SeqCst);
    manager.plan_ended.notify_one();
    Ok(())
}
