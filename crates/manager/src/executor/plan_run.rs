//! The event loop of one approved plan: it starts each step whose turn has come, and records how each one ends.

use std::collections::HashSet;

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use model::Snapshot;
use tokio::time::sleep;

use super::preflight::{self, Readiness};
use super::schedule::{self, Task, Turn};
use super::step::{StepContext, StepEnd, StepOutcome, StepStart};
use super::{Executor, RETRY_INTERVAL, run_step};
use crate::lifecycle::final_state;
use crate::reasons::{StepDetail, WaitCause};
use crate::records::{PlanRecord, PlanState, StepId, StepJob, StepState};

enum Event {
    Checked(u32, Readiness),
    Ended(u32, StepEnd),
    TimePassed,
}

/// The next step to deal with.
enum Next {
    Check(u32),
    Skip(u32, StepDetail),
}

struct PlanRun<'a> {
    executor: &'a Executor,
    plan: i64,
    planned: &'a Snapshot,
    /// The position of each is its step's number.
    tasks: Vec<Task<'a>>,
    /// The steps that were found not ready, and are not checked again for a while.
    postponed: HashSet<u32>,
}

pub(super) async fn carry_out(executor: &Executor, record: &PlanRecord) -> Result<()> {
    let journal = &executor.journal;
    let planned = journal.planned_snapshot(record.id)?;
    let tasks = planned.as_ref().and_then(|planned| Task::all(record, planned));
    let Some((planned, tasks)) = planned.as_ref().zip(tasks) else {
        // The plan's record is damaged. Its steps that run are followed without it.
        return journal.end_plan(record.id, PlanState::Running, PlanState::Failed);
    };
    let mut run = PlanRun { executor, plan: record.id, planned, tasks, postponed: HashSet::new() };
    let mut running = FuturesUnordered::new();
    for (step, job) in run.interrupted_steps()? {
        running.push(run_to_event(step, job));
    }
    while run.tasks.iter().any(Task::is_open) && journal.is_running(record.id)? {
        let next = run.next()?;
        executor.disturbance.set_moving(!running.is_empty());
        // Running steps go on during a check. The end of one makes the check stale, and so does a decision.
        let event = tokio::select! {
            biased;
            Some(event) = running.next() => event?,
            () = executor.handle.plan_changed.notified() => Event::TimePassed,
            event = run.check(next) => event?,
        };
        if let Some((step, job)) = run.apply(event)? {
            running.push(run_to_event(step, job));
        }
    }
    run.finish()
}

async fn run_to_event(step: StepContext<'_>, job: StepJob) -> Result<Event> {
    let end = run_step(step, job).await?;
    Ok(Event::Ended(step.id.number, end))
}

impl<'a> PlanRun<'a> {
    fn step(&self, number: u32) -> StepContext<'a> {
        let id = StepId { plan: self.plan, number };
        StepContext { executor: self.executor, id, start: StepStart::New }
    }

    fn task(&mut self, number: u32) -> &mut Task<'a> {
        &mut self.tasks[number as usize]
    }

    /// The steps that an earlier run of the manager has begun.
    fn interrupted_steps(&mut self) -> Result<Vec<(StepContext<'a>, StepJob)>> {
        let running = self.tasks.iter().filter(|task| task.state == StepState::Running);
        let numbers: Vec<u32> = running.map(|task| task.number).collect();
        let mut steps = Vec::new();
        for number in numbers {
            let step = StepContext { start: StepStart::Resumed, ..self.step(number) };
            match self.executor.journal.job(step.id)? {
                Some(job) => steps.push((step, job)),
                // The job was damaged, and its repair has marked the step as failed.
                None => self.task(number).state = StepState::Failed,
            }
        }
        Ok(steps)
    }

    /// Also shows what the waiting steps before that one wait for.
    fn next(&self) -> Result<Option<Next>> {
        let cancelled_by = self.executor.journal.cancelled_by(self.plan)?;
        let now = jiff::Zoned::now().datetime();
        for task in self.tasks.iter().filter(|task| task.state == StepState::Waiting) {
            if let Some(by) = cancelled_by {
                return Ok(Some(Next::Skip(task.number, StepDetail::Cancelled { by })));
            }
            if self.postponed.contains(&task.number) {
                continue;
            }
            match schedule::turn(&self.executor.config, &self.tasks, task, now) {
                Turn::Now => return Ok(Some(Next::Check(task.number))),
                Turn::Never(cause) => return Ok(Some(Next::Skip(task.number, cause))),
                Turn::Later(cause) => self.step(task.number).show_waiting(cause),
            }
        }
        Ok(None)
    }

    async fn check(&self, next: Option<Next>) -> Result<Event> {
        Ok(match next {
            Some(Next::Skip(number, cause)) => Event::Checked(number, Readiness::Refused(cause)),
            Some(Next::Check(number)) => {
                let readiness = preflight::check(self.step(number), self.planned, &self.tasks);
                Event::Checked(number, readiness.await?)
            }
            None => {
                sleep(RETRY_INTERVAL).await;
                Event::TimePassed
            }
        })
    }

    /// Returns the step that the event has started, if any.
    fn apply(&mut self, event: Event) -> Result<Option<(StepContext<'a>, StepJob)>> {
        match event {
            Event::TimePassed => self.postponed.clear(),
            Event::Checked(number, Readiness::Ready(job)) => return self.start(number, job),
            Event::Checked(number, Readiness::NotYet(cause)) => self.postpone(number, Some(cause)),
            Event::Checked(number, Readiness::Refused(cause)) => {
                self.end(number, StepOutcome::skipped(cause))?;
            }
            Event::Ended(number, StepEnd::Ended(outcome)) => self.end(number, *outcome)?,
            Event::Ended(number, StepEnd::LeftOpen) => self.task(number).is_left_open = true,
            Event::Ended(number, StepEnd::Postponed(availability)) => {
                self.executor.journal.postpone_step(self.step(number).id)?;
                self.task(number).state = StepState::Waiting;
                self.postpone(number, WaitCause::of(availability, false));
            }
        }
        Ok(None)
    }

    fn start(&mut self, number: u32, job: StepJob) -> Result<Option<(StepContext<'a>, StepJob)>> {
        let step = self.step(number);
        if !self.executor.journal.start_step(step.id, &job)? {
            return Ok(None);
        }
        self.executor.disturbance.set_moving(true);
        self.executor.disturbance.disturb_epoch();
        self.task(number).state = StepState::Running;
        let subject = self.task(number).name();
        tracing::info!(plan = self.plan, step = step.id.ordinal(), %subject, "a step starts");
        step.show_waiting(None);
        Ok(Some((step, job)))
    }

    fn postpone(&mut self, number: u32, cause: Option<WaitCause>) {
        self.step(number).show_waiting(cause);
        self.postponed.insert(number);
    }

    fn end(&mut self, number: u32, outcome: StepOutcome) -> Result<()> {
        self.task(number).state = outcome.state;
        self.step(number).end(outcome)
    }

    fn finish(self) -> Result<()> {
        let journal = &self.executor.journal;
        let is_cancelled = journal.cancelled_by(self.plan)?.is_some();
        let state = final_state(self.tasks.iter().map(|task| task.state), is_cancelled);
        journal.end_plan(self.plan, PlanState::Running, state)?;
        for task in self.tasks.iter().filter(|task| !task.is_left_open) {
            self.step(task.number).clear_activity();
        }
        Ok(())
    }
}
