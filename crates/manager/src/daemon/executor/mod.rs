//! Carries out an approved plan. It may refuse a step; it never picks another.
//!
//! A step is written to the journal before any host hears of it, and ends only on what libvirt shows. So all of this
//! may be dropped at any await, by a crash or a failed write, and go on from the journal.

mod late;
mod migration;
mod quota;
mod readiness;
mod relocation;
mod schedule;
mod settlement;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use model::HostName;
use model::inventory::{Availability, JobKind, Progress};
use protocol::peer::OrderId;
use tokio::time::{Instant, sleep};

use self::readiness::Readiness;
use self::schedule::{Task, Turn};
use super::Manager;
use crate::state::{Job, Leftover};
use crate::views::{PlanRecord, PlanState, StepState};

const WATCH_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// How long a plan waits for a step of which nothing can be learnt. The step is then followed [without it](late).
const BLIND_TIMEOUT: Duration = Duration::from_secs(600);
const BLIND_TIMEOUT_ONCE_CANCELLED: Duration = Duration::from_secs(15);

/// What is known of the open steps beyond the journal.
pub(super) type Activities = HashMap<OrderId, Activity>;

#[derive(Clone, Default)]
pub(super) struct Activity {
    pub(super) progress: Option<Progress>,
    pub(super) waits_for: Option<String>,
    pub(super) times_out_in: Option<Duration>,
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

enum StepEnd {
    Ended(Outcome),
    /// Nothing was started, because of this.
    Postponed(Availability),
    /// How it stands is not known.
    LeftOpen,
}

enum Event {
    Checked(u32, Readiness),
    Ended(u32, StepEnd),
    TimePassed,
}

#[derive(Clone, Copy, PartialEq)]
enum Start {
    New,
    /// An earlier run of the manager has begun the step.
    Resumed,
    /// Its plan has ended.
    Late,
}

/// One step that runs.
#[derive(Clone, Copy)]
struct Errand<'a> {
    manager: &'a Manager,
    id: OrderId,
    start: Start,
}

impl Errand<'_> {
    fn show(&self, progress: Option<Progress>, waits_for: Option<String>) {
        self.show_activity(Activity { progress, waits_for, times_out_in: None });
    }

    fn show_activity(&self, activity: Activity) {
        self.manager.activities.lock().insert(self.id, activity);
    }

    /// Why the step is to be stopped, if it is.
    fn cancellation(&self) -> Result<Option<String>> {
        Ok(self.manager.state.cancelled_by(self.id.plan)?.map(|who| format!("cancelled by {who}")))
    }

    /// For a step of which nothing has been learnt `since`. `None` while it is to be followed further.
    fn give_up(&self, hosts: &[&HostName], since: Instant) -> Result<Option<StepEnd>> {
        let members = self.manager.hosts.names();
        if let Some(gone) = hosts.iter().find(|host| !members.contains(host)) {
            let detail =
                format!("{gone} was revoked before it showed how the move ended; check with virsh");
            return Ok(Some(StepEnd::Ended(Outcome::new(StepState::Failed, detail))));
        }
        let timeout = if self.cancellation()?.is_some() {
            BLIND_TIMEOUT_ONCE_CANCELLED
        } else {
            BLIND_TIMEOUT
        };
        Ok((self.start != Start::Late && since.elapsed() > timeout).then_some(StepEnd::LeftOpen))
    }

    async fn run(self, job: Job) -> Result<(u32, StepEnd)> {
        let end = match job {
            Job::Migration(job) => migration::run(self, &job).await?,
            Job::Quota(job) => StepEnd::Ended(quota::run(self, &job).await?),
            Job::Relocation(job) => relocation::run(self, *job).await?,
        };
        Ok((self.id.step, end))
    }

    fn end(&self, Outcome { state, detail, leftover }: Outcome) -> Result<()> {
        let OrderId { plan, step } = self.id;
        self.manager.state.end_step(plan, step, state, detail.as_deref(), leftover)?;
        self.manager.activities.lock().remove(&self.id);
        tracing::info!(plan, step = step + 1, %state, detail, "a step has ended");
        Ok(())
    }
}

/// What a step waits for while its VM is so occupied.
fn awaited(availability: Availability) -> Option<String> {
    let job = match availability {
        Availability::Free => return None,
        Availability::Unresponsive => return Some("its QEMU, which does not answer".to_owned()),
        Availability::Job(JobKind::OutgoingMigration | JobKind::IncomingMigration) => "a migration",
        Availability::Job(JobKind::Backup) => "a backup",
        Availability::Job(JobKind::Snapshot) => "a snapshot",
        Availability::Job(JobKind::Save) => "the saving of its memory",
        Availability::Job(JobKind::Dump) => "a core dump",
        Availability::Job(JobKind::BlockJob) => "a block job",
        Availability::Job(_) => "a job",
    };
    Some(format!("{job} that someone else has started"))
}

/// Of a plan that starts no more steps.
fn verdict(steps: impl Iterator<Item = StepState>, is_cancelled: bool) -> PlanState {
    let undone: Vec<StepState> = steps.filter(|&state| state != StepState::Done).collect();
    if undone.is_empty() {
        PlanState::Done
    } else if undone.contains(&StepState::Failed) {
        PlanState::Failed
    } else if is_cancelled {
        PlanState::Cancelled
    } else {
        PlanState::Incomplete
    }
}

pub(super) async fn run(manager: Arc<Manager>) {
    tokio::join!(run_plans(&manager), late::run(&manager));
}

async fn run_plans(manager: &Manager) {
    loop {
        let outcome = match manager.state.open_plan() {
            Ok(Some(plan)) if plan.state == PlanState::Running => carry_out(manager, &plan).await,
            Ok(_) => {
                // The repair of a damaged plan may have ended it between two attempts to go on.
                if manager.is_moving() {
                    note_end_of_plan(manager);
                }
                manager.approved.notified().await;
                Ok(())
            }
            Err(error) => Err(error),
        };
        if let Err(error) = outcome {
            tracing::error!("cannot go on with the plan: {error:#}");
            sleep(RETRY_INTERVAL).await;
        }
    }
}

async fn carry_out(manager: &Manager, record: &PlanRecord) -> Result<()> {
    let state = &manager.state;
    let Some(planned) = state.plan_snapshot(record.id)? else {
        // Its repair has ended the plan, and left the steps that run to be followed without it.
        state.change_plan(record.id, PlanState::Running, PlanState::Failed, None)?;
        note_end_of_plan(manager);
        return Ok(());
    };
    let mut tasks = Task::all(record, &planned, state.step_subjects(record.id)?);
    let errand =
        |step: u32| Errand { manager, id: OrderId { plan: record.id, step }, start: Start::New };
    let end = |task: &mut Task, outcome: Outcome| -> Result<()> {
        task.state = outcome.state;
        errand(task.number).end(outcome)
    };
    let mut running = FuturesUnordered::new();
    for task in tasks.iter_mut().filter(|task| task.state == StepState::Running) {
        let resumed = Errand { start: Start::Resumed, ..errand(task.number) };
        match state.job(record.id, task.number)? {
            Some(job) => running.push(resumed.run(job)),
            // The repair of its damaged job has ended it so.
            None => task.state = StepState::Failed,
        }
    }
    // Steps that were found not ready, and are not asked about again for a while.
    let mut postponed = HashSet::new();
    while tasks.iter().any(Task::is_open) && state.is_running(record.id)? {
        let cancellation = errand(0).cancellation()?;
        let mut waiting = tasks.iter().filter(|task| task.state == StepState::Waiting);
        let next = waiting.find_map(|task| {
            let turn = match cancellation.clone() {
                Some(cause) => Turn::Never(cause),
                None if postponed.contains(&task.number) => return None,
                None => schedule::turn(&manager.config, &tasks, task),
            };
            match turn {
                Turn::Later(cause) => {
                    errand(task.number).show(None, cause);
                    None
                }
                turn => Some((task.number, turn)),
            }
        });
        manager.is_moving.store(!running.is_empty(), Ordering::SeqCst);
        let check = async {
            match next {
                Some((number, Turn::Never(cause))) => {
                    Ok(Event::Checked(number, Readiness::Refused(cause)))
                }
                Some((number, _)) => {
                    let task = &tasks[number as usize];
                    let checked = readiness::check(manager, record.id, &planned, &tasks, task);
                    checked.await.map(|readiness| Event::Checked(number, readiness))
                }
                None => {
                    sleep(RETRY_INTERVAL).await;
                    Ok(Event::TimePassed)
                }
            }
        };
        // The steps that run go on during a check. One that ends makes the check stale, and so does a decision.
        let event = tokio::select! {
            biased;
            Some(ended) = running.next() => ended.map(|(number, end)| Event::Ended(number, end))?,
            () = manager.approved.notified() => Event::TimePassed,
            event = check => event?,
        };
        match event {
            Event::TimePassed => postponed.clear(),
            Event::Ended(number, StepEnd::Ended(outcome)) => {
                end(&mut tasks[number as usize], outcome)?
            }
            Event::Ended(number, StepEnd::LeftOpen) => tasks[number as usize].is_left_open = true,
            Event::Ended(number, StepEnd::Postponed(availability)) => {
                state.postpone_step(errand(number).id)?;
                tasks[number as usize].state = StepState::Waiting;
                errand(number).show(None, awaited(availability));
                postponed.insert(number);
            }
            Event::Checked(number, Readiness::Ready(job)) => {
                if state.start_step(errand(number).id, &job)? {
                    manager.is_moving.store(true, Ordering::SeqCst);
                    manager.disturbed.store(true, Ordering::SeqCst);
                    tasks[number as usize].state = StepState::Running;
                    tracing::info!(plan = record.id, step = number + 1, subject = %tasks[number as usize].name(), "a step starts");
                    errand(number).show(None, None);
                    running.push(errand(number).run(job));
                }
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
    let verdict = verdict(tasks.iter().map(|task| task.state), errand(0).cancellation()?.is_some());
    state.change_plan(record.id, PlanState::Running, verdict, None)?;
    for task in tasks.iter().filter(|task| !task.is_left_open) {
        manager.activities.lock().remove(&errand(task.number).id);
    }
    note_end_of_plan(manager);
    Ok(())
}

fn note_end_of_plan(manager: &Manager) {
    manager.is_moving.store(false, Ordering::SeqCst);
    manager.plan_ended.notify_one();
    manager.step_left_open.notify_one();
}
