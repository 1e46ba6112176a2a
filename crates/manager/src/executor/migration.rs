//! One VM's migration: order it, follow it, and end the step by what libvirt shows on both hosts.

use std::time::Duration;

use anyhow::Result;
use model::inventory::{Activity, Availability, JobKind, Presence, Progress, Repair};
use model::{Bytes, HostName};
use protocol::peer::{MigrationRef, MigrationState, MigrationStatus, RequestError};
use tokio::time::{Instant, sleep};
use vmm_bridge::recovery::{
    self, MigrationEnd, MigrationFailure, MigrationOutcome, MigrationStart, Remedy,
};

use super::POLL_INTERVAL;
use super::signals::StepActivity;
use super::step::{StepContext, StepEnd, StepOutcome, StepStart};
use crate::reasons::{MigrationError, StepDetail, WaitCause};
use crate::records::MigrationJob;

/// A switch-over takes well under a second, so a longer pause is shown as a wait for the target.
const LONG_PAUSE: Duration = Duration::from_secs(3);
/// A migration that copies nothing for this long is shown as stalled.
const SHOW_STALLED_AFTER: Duration = Duration::from_secs(10);
const BLOCKED_INTERVAL: Duration = Duration::from_millis(750);
const MAX_REFUSED_REPAIRS: usize = 12;
/// How often an order is sent that may have been lost.
const MAX_ATTEMPTS: usize = 3;

pub(super) async fn run(step: StepContext<'_>, job: &MigrationJob) -> Result<StepEnd> {
    let mut monitor = MigrationMonitor::new(step, job)?;
    // After a restart nothing is ordered, because the check before the step is no longer fresh.
    if step.start == StepStart::New
        && let Some(availability) = monitor.order().await
    {
        return Ok(StepEnd::Postponed(availability));
    }
    let mut heard_at = Instant::now();
    loop {
        match monitor.poll(step.cancelled_by()?).await {
            Ok(Some(outcome)) => return Ok(StepEnd::Ended(outcome.into())),
            Ok(None) => heard_at = Instant::now(),
            Err(cause) => {
                step.show_waiting(Some(cause));
                monitor.pending_remedy = None;
                if let Some(detail) = step.revoked_host(&[&job.from, &job.to]) {
                    return Ok(StepEnd::Ended(StepOutcome::failed(detail).into()));
                }
                if step.is_silent_too_long(heard_at)? {
                    return Ok(StepEnd::LeftOpen);
                }
                sleep(BLOCKED_INTERVAL).await;
            }
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// An age that was learnt at some moment, and has grown since.
#[derive(Clone, Copy)]
struct Age {
    learnt_at: Instant,
    then: Duration,
}

impl Age {
    fn new(then: Duration) -> Self {
        Self { learnt_at: Instant::now(), then }
    }

    fn now(self) -> Duration {
        self.then + self.learnt_at.elapsed()
    }
}

enum AbortCause {
    Cancelled { by: String },
    TimedOut { limit: Duration },
}

struct MigrationMonitor<'a> {
    step: StepContext<'a>,
    job: &'a MigrationJob,
    /// What is known to have gone wrong, should the VM not arrive.
    error: MigrationError,
    step_age: Age,
    /// The age of libvirt's job, once that has been seen.
    job_age: Option<Age>,
    paused_since: Option<Instant>,
    /// How much had been copied when that last changed, and when that was.
    last_progress: Option<(Bytes, Instant)>,
    abort_cause: Option<AbortCause>,
    /// Someone else's migration of the VM has been seen in place of this one.
    is_taken_over: bool,
    /// The remedy that the hosts have called for, and since when.
    pending_remedy: Option<(Remedy, Instant)>,
    refused_repairs: usize,
}

impl<'a> MigrationMonitor<'a> {
    fn new(step: StepContext<'a>, job: &'a MigrationJob) -> Result<Self> {
        Ok(Self {
            step,
            job,
            error: MigrationError::ManagerInterrupted,
            step_age: Age::new(step.executor.journal.step_age(step.id)?),
            job_age: None,
            paused_since: None,
            last_progress: None,
            abort_cause: None,
            is_taken_over: false,
            pending_remedy: None,
            refused_repairs: 0,
        })
    }

    /// If the VM is not free, nothing is started, and this returns what occupies it.
    async fn order(&mut self) -> Option<Availability> {
        let MigrationJob { vm, from, to, .. } = self.job;
        for attempt in 0..MAX_ATTEMPTS {
            match self.step.fleet().start_migration(self.step.id.into(), *vm, from, to).await {
                // After an earlier attempt, the job that is in the way could be this order's own.
                Ok(Some(availability)) if attempt == 0 => return Some(availability),
                Ok(_) => {
                    self.error = MigrationError::NodeInterrupted(from.clone());
                    break;
                }
                Err(error) => {
                    let is_refused = matches!(error, RequestError::Refused(_));
                    self.error = MigrationError::OrderLost { host: from.clone(), error };
                    if is_refused {
                        break;
                    }
                }
            }
        }
        None
    }

    /// `None` while the migration is under way. The error says what keeps it from being followed.
    async fn poll(
        &mut self,
        cancelled_by: Option<String>,
    ) -> Result<Option<StepOutcome>, WaitCause> {
        let job = self.job;
        let MigrationStatus { migration, job_age, presence: source, availability } =
            self.status(&job.from).await?;
        self.job_age = job_age.map(Age::new).or(self.job_age);
        let is_paused = source.is_some_and(|source| source.activity == Activity::Migrating);
        self.paused_since = is_paused.then(|| self.paused_since.unwrap_or_else(Instant::now));
        let other_job = WaitCause::of(availability, is_paused);
        match migration {
            MigrationState::Running(progress) => {
                self.pending_remedy = None;
                self.abort_if_due(cancelled_by).await;
                if let Some(cause) = other_job {
                    return Err(cause);
                }
                self.show(progress)?;
                return Ok(None);
            }
            MigrationState::Failed(error) => self.error = MigrationError::Reported(error),
            MigrationState::Finished => self.error = MigrationError::ReportedSuccess,
            MigrationState::Unknown => {}
        }
        // What another migration has put on the hosts must be neither judged nor cleaned up.
        if let Availability::Job(JobKind::OutgoingMigration | JobKind::IncomingMigration) =
            availability
        {
            // While libvirt cleans up, an aborted job no longer shows by its age whose it is.
            if self.abort_cause.is_some() {
                return Err(WaitCause::MigrationJobToEnd(job.from.clone()));
            }
            self.is_taken_over |= !is_paused && source.is_some();
            if let Some(cause) = other_job {
                return Err(cause);
            }
        }
        let target = self.status(&job.to).await?.presence;
        let before = MigrationStart {
            activity: job.activity,
            was_defined_on_target: job.was_defined_on_target,
        };
        Ok(match recovery::judge(before, source, target) {
            MigrationOutcome::Arrived => Some(self.finish_arrival().await),
            MigrationOutcome::Failed(finding) => Some(self.failure(finding, source, cancelled_by)),
            MigrationOutcome::Unsettled(remedy) => self.repair_when_due(remedy).await,
        })
    }

    fn reference(&self) -> MigrationRef {
        MigrationRef {
            id: self.step.id.into(),
            vm: self.job.vm,
            age: self.step_age.now(),
            job_age: self.job_age.map(Age::now),
        }
    }

    async fn status(&self, host: &HostName) -> Result<MigrationStatus, WaitCause> {
        let status = self.step.fleet().migration_status(host, self.reference()).await;
        status.map_err(|error| match error {
            RequestError::Refused(refusal) => {
                WaitCause::RefusingHost { host: host.clone(), refusal }
            }
            _ if *host == self.job.from => WaitCause::UnreachableSource(host.clone()),
            _ => WaitCause::UnreachableHost(host.clone()),
        })
    }

    fn timeout(&self) -> Duration {
        self.step.executor.config.migration_timeout()
    }

    async fn abort_if_due(&mut self, cancelled_by: Option<String>) {
        let limit = self.timeout();
        self.abort_cause = match cancelled_by {
            Some(by) => Some(AbortCause::Cancelled { by }),
            None => (self.step_age.now() > limit).then_some(AbortCause::TimedOut { limit }),
        };
        if self.abort_cause.is_some() {
            // An abort that is lost is sent again with the next poll.
            self.step.fleet().abort_migration(&self.job.from, self.reference()).await.ok();
        }
    }

    /// The time until the time-out, if at this rate that comes before the migration's end.
    fn timeout_ahead(&self, progress: Progress) -> Option<Duration> {
        let allowed = self.timeout().saturating_sub(self.step_age.now());
        let is_too_slow = progress.bytes_per_second.is_some()
            && progress.seconds_left.is_none_or(|left| left > allowed.as_secs());
        is_too_slow.then_some(allowed)
    }

    fn show(&mut self, progress: Progress) -> Result<(), WaitCause> {
        let target = &self.job.to;
        let has_figures = !progress.total_bytes.is_zero();
        if has_figures && self.last_progress.is_none_or(|(done, _)| done != progress.done_bytes) {
            self.last_progress = Some((progress.done_bytes, Instant::now()));
        }
        if self.abort_cause.is_some() && self.last_progress.is_some() && !has_figures {
            return Err(WaitCause::CleanupAfterAbort(target.clone()));
        }
        let idle_time = self.last_progress.map(|(_, since)| since.elapsed());
        // A VM that an operator has suspended is paused too, while its memory goes on being copied.
        let is_stuck_in_pause = self.paused_since.is_some_and(|since| since.elapsed() > LONG_PAUSE)
            && idle_time.is_none_or(|time| time > LONG_PAUSE);
        let waits_for = if is_stuck_in_pause {
            WaitCause::TargetToTakeOver(target.clone())
        } else if idle_time.is_some_and(|time| time > SHOW_STALLED_AFTER) {
            WaitCause::StalledMigration { target: target.clone() }
        } else {
            let times_out_in = self.timeout_ahead(progress);
            self.step.show(StepActivity {
                progress: Some(progress),
                waits_for: None,
                times_out_in,
            });
            return Ok(());
        };
        // libvirt goes on giving the last rate, which is no longer true.
        let progress = Some(Progress { bytes_per_second: None, seconds_left: None, ..progress });
        self.step.show(StepActivity { progress, waits_for: Some(waits_for), times_out_in: None });
        Ok(())
    }

    fn failure(
        &mut self,
        finding: MigrationFailure,
        source: Option<Presence>,
        cancelled_by: Option<String>,
    ) -> StepOutcome {
        // An earlier run of the manager may have sent the abort.
        let cancelled_earlier = cancelled_by.filter(|_| self.step.start != StepStart::New);
        let cancelled_earlier = cancelled_earlier.map(|by| AbortCause::Cancelled { by });
        let abort_cause = self.abort_cause.take().or(cancelled_earlier);
        // An abort explains the failure only if it has left the VM as it was.
        let is_as_before = source.is_some_and(|source| source.activity == self.job.activity);
        match abort_cause.filter(|_| is_as_before) {
            Some(AbortCause::Cancelled { by }) => {
                StepOutcome::skipped(StepDetail::MigrationCancelled { by, finding })
            }
            Some(AbortCause::TimedOut { limit }) => {
                StepOutcome::failed(StepDetail::MigrationTimedOut { limit, finding })
            }
            None => {
                let error = self.error.clone();
                StepOutcome::failed(StepDetail::MigrationFailed { error, finding })
            }
        }
    }

    /// Repairs only once the hosts have called for the same remedy for a while. Returns an outcome if it gives up.
    async fn repair_when_due(&mut self, remedy: Remedy) -> Option<StepOutcome> {
        let since = match self.pending_remedy {
            Some((pending, since)) if pending == remedy => since,
            _ => Instant::now(),
        };
        self.pending_remedy = Some((remedy, since));
        let host = match remedy.host() {
            MigrationEnd::Source => &self.job.from,
            MigrationEnd::Target => &self.job.to,
        };
        self.step.show_waiting(Some(WaitCause::LibvirtCleanup(host.clone())));
        if since.elapsed() < remedy.grace_period() {
            return None;
        }
        tracing::warn!(vm = %self.job.vm, %host, ?remedy, "putting right what a migration has left");
        let repaired = self.repair(host, remedy).await;
        self.pending_remedy = None;
        let Err(RequestError::Refused(refusal)) = repaired else { return None };
        self.refused_repairs += 1;
        (self.refused_repairs >= MAX_REFUSED_REPAIRS).then(|| {
            let error = self.error.clone();
            StepOutcome::failed(StepDetail::RepairRefused { error, host: host.clone(), refusal })
        })
    }

    async fn repair(&self, host: &HostName, remedy: Remedy) -> Result<(), RequestError> {
        let fleet = self.step.fleet();
        let repair = match remedy.repair() {
            Some(repair) => repair,
            None => Repair::Define(fleet.persistent_xml(&self.job.from, self.job.vm).await?),
        };
        fleet.repair(host, self.job.vm, repair).await
    }

    async fn finish_arrival(&self) -> StepOutcome {
        let remark = match self.restore_autostart().await {
            Ok(()) => self.is_taken_over.then_some(StepDetail::MigratedBySomeoneElse),
            Err(error) => Some(StepDetail::AutostartNotSet { host: self.job.to.clone(), error }),
        };
        StepOutcome::done(remark)
    }

    /// libvirt does not migrate a VM's autostart.
    async fn restore_autostart(&self) -> Result<(), RequestError> {
        if !self.job.autostart {
            return Ok(());
        }
        let mut outcome = Ok(());
        for _ in 0..MAX_ATTEMPTS {
            outcome = self.step.fleet().enable_autostart(&self.job.to, self.job.vm).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}
