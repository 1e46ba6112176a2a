//! One VM's move: order it, follow it, and settle it by what both hosts show.

use std::time::Duration;

use anyhow::Result;
use model::inventory::{Activity, Availability, JobKind, Progress, Repair};
use model::{Bytes, HostName};
use protocol::network::RequestError;
use protocol::peer::{
    Command, MigrationOrder, MigrationRef, MigrationState, MigrationStatus, Response,
};
use tokio::time::{Instant, sleep};

use super::settlement::{Remedy, Verdict, judge};
use super::{Errand, Outcome, Start, StepEnd, WATCH_INTERVAL, awaited};
use crate::state::MigrationJob;
use crate::views::StepState;

/// libvirt's hosts notice within 30 s that the other has gone, and then clear up by themselves.
const GRACE_FOR_QEMU: Duration = Duration::from_secs(40);
const GRACE_FOR_DEFINITIONS: Duration = Duration::from_secs(3);
/// A switch-over takes well under a second.
const LONG_PAUSE: Duration = Duration::from_secs(3);
const STALL: Duration = Duration::from_secs(10);
const BLOCKED_INTERVAL: Duration = Duration::from_millis(750);
const MAX_REMEDIES: usize = 12;
const MAX_SENDINGS: usize = 3;

pub(super) async fn run(errand: Errand<'_>, job: &MigrationJob) -> Result<StepEnd> {
    let Errand { manager, id, start } = errand;
    let started = (Instant::now(), manager.state.step_age(id)?);
    let order = MigrationOrder { id, vm: job.vm, uri: manager.config.migration_uri(&job.to) };
    let mut complaint = "the manager was interrupted, and saw no cause".to_owned();
    // After a restart nothing is ordered: the check before the step is no longer fresh.
    for sending in (0..MAX_SENDINGS).filter(|_| start == Start::New) {
        let sent = manager.hosts.ask(&job.from, Command::Migrate(order.clone())).await;
        complaint = match &sent {
            // After an earlier sending, the job that is in the way could be this order's own.
            Ok(Response::Availability(availability)) if sending == 0 => {
                return Ok(StepEnd::Postponed(*availability));
            }
            Ok(_) => format!("the node on {} was interrupted, and saw no cause", job.from),
            Err(error) => format!("the order did not reach {}: {error}", job.from),
        };
        if matches!(sent, Ok(_) | Err(RequestError::Refused(_))) {
            break;
        }
    }
    let mut follower = Follower {
        errand,
        job,
        complaint,
        started,
        job_seen: None,
        paused_since: None,
        headway: None,
        stop: None,
        is_taken_over: false,
        unsettled: None,
        remedies: 0,
    };
    let mut heard_at = Instant::now();
    loop {
        match follower.look(errand.cancellation()?).await {
            Ok(Some(outcome)) => return Ok(StepEnd::Ended(outcome)),
            Ok(None) => heard_at = Instant::now(),
            Err(Blocked(cause)) => {
                errand.show(None, Some(cause));
                follower.unsettled = None;
                if let Some(end) = errand.give_up(&[&job.from, &job.to], heard_at)? {
                    return Ok(end);
                }
                sleep(BLOCKED_INTERVAL).await;
            }
        }
        sleep(WATCH_INTERVAL).await;
    }
}

/// What keeps the step from being followed.
struct Blocked(String);

struct Follower<'a> {
    errand: Errand<'a>,
    job: &'a MigrationJob,
    /// What is said to have gone wrong, should the VM not arrive.
    complaint: String,
    /// When this follower started, and how old the step was by then.
    started: (Instant, Duration),
    /// The same for libvirt's job, as it was last seen.
    job_seen: Option<(Instant, Duration)>,
    paused_since: Option<Instant>,
    /// How far it was, and since when.
    headway: Option<(Bytes, Instant)>,
    /// Why the migration was aborted, and how the step ends if that leaves the VM as it was.
    stop: Option<(String, StepState)>,
    /// Someone else's migration of the VM has been seen in place of this one.
    is_taken_over: bool,
    /// Since when.
    unsettled: Option<(Remedy, Instant)>,
    remedies: usize,
}

impl Follower<'_> {
    async fn ask(&self, host: &HostName, command: Command) -> Result<Response, RequestError> {
        self.errand.manager.hosts.ask(host, command).await
    }

    fn ordered(&self) -> MigrationRef {
        let age_now = |(since, earlier): (Instant, Duration)| earlier + since.elapsed();
        let (age, job_age) = (age_now(self.started), self.job_seen.map(age_now));
        MigrationRef { id: self.errand.id, vm: self.job.vm, age, job_age }
    }

    async fn watch(&self, host: &HostName) -> Result<MigrationStatus, Blocked> {
        match self.ask(host, Command::Watch(self.ordered())).await {
            Ok(Response::Migration(standing)) => Ok(standing),
            Err(RequestError::Refused(reason)) => Err(Blocked(format!("{host}: {reason}"))),
            _ if *host == self.job.from => Err(Blocked(format!(
                "{host}, which is out of reach; meanwhile only `virsh domjobabort` there can stop the migration"
            ))),
            _ => Err(Blocked(format!("{host}, which is out of reach"))),
        }
    }

    /// Why the migration is to be aborted, if it is.
    fn reason_to_stop(&self, cancellation: Option<String>) -> Option<(String, StepState)> {
        let limit = self.errand.manager.config.migration_timeout();
        let timeout = (self.ordered().age > limit).then(|| {
            let seconds = limit.as_secs();
            (format!("it took longer than {seconds} s (moves.timeout_seconds)"), StepState::Failed)
        });
        cancellation.map(|cause| (cause, StepState::Skipped)).or(timeout)
    }

    /// The time until the time-out, if at this rate that comes before the migration's end.
    fn timeout_ahead(&self, progress: Progress) -> Option<Duration> {
        let limit = self.errand.manager.config.migration_timeout();
        let allowed = limit.saturating_sub(self.ordered().age);
        let is_too_slow = progress.bytes_per_second.is_some()
            && progress.seconds_left.is_none_or(|left| left > allowed.as_secs());
        is_too_slow.then_some(allowed)
    }

    fn show(&mut self, progress: Progress) -> Result<(), Blocked> {
        let target = &self.job.to;
        let has_figures = !progress.total_bytes.is_zero();
        if has_figures && self.headway.is_none_or(|(done, _)| done != progress.done_bytes) {
            self.headway = Some((progress.done_bytes, Instant::now()));
        }
        if self.stop.is_some() && self.headway.is_some() && !has_figures {
            return Err(Blocked(format!("libvirt on {target} to clear up after the abort")));
        }
        let without_headway = self.headway.map(|(_, since)| since.elapsed());
        // A VM that an operator has suspended is paused too, while its memory goes on being copied.
        let is_stuck = self.paused_since.is_some_and(|since| since.elapsed() > LONG_PAUSE)
            && without_headway.is_none_or(|time| time > LONG_PAUSE);
        let is_stalled = without_headway.is_some_and(|time| time > STALL);
        let waits_for = match (is_stuck, is_stalled) {
            (true, _) => format!("{target} to take over; the VM is paused meanwhile"),
            (false, true) => format!("{target}, as the migration makes no headway"),
            (false, false) => {
                self.errand.show_activity(super::Activity {
                    progress: Some(progress),
                    waits_for: None,
                    times_out_in: self.timeout_ahead(progress),
                });
                return Ok(());
            }
        };
        // libvirt goes on giving the last rate.
        let progress = Progress { bytes_per_second: None, seconds_left: None, ..progress };
        self.errand.show(Some(progress), Some(waits_for));
        Ok(())
    }

    /// `None` while it is under way.
    async fn look(&mut self, cancellation: Option<String>) -> Result<Option<Outcome>, Blocked> {
        let job = self.job;
        let MigrationStatus { migration, job_age, presence: source, availability } =
            self.watch(&job.from).await?;
        self.job_seen = job_age.map(|age| (Instant::now(), age)).or(self.job_seen);
        let is_paused = source.is_some_and(|source| source.activity == Activity::Migrating);
        self.paused_since = is_paused.then(|| self.paused_since.unwrap_or_else(Instant::now));
        let pause = if is_paused { "; the VM is paused meanwhile" } else { "" };
        let blocked = awaited(availability).map(|cause| Blocked(cause + pause));
        match migration {
            MigrationState::Running(progress) => {
                self.unsettled = None;
                self.stop = self.reason_to_stop(cancellation);
                if self.stop.is_some() {
                    self.ask(&job.from, Command::Abort(self.ordered())).await.ok();
                }
                blocked.map_or(Ok(()), Err)?;
                return self.show(progress).map(|()| None);
            }
            // libvirt passes on lines of QEMU's log.
            MigrationState::Failed(reason) => self.complaint = reason.trim().replace('\n', " "),
            MigrationState::Finished => self.complaint = "libvirt reported success".to_owned(),
            MigrationState::Unknown => {}
        }
        // What another migration has put on the hosts is neither to be judged nor cleared up.
        if let Availability::Job(JobKind::OutgoingMigration | JobKind::IncomingMigration) =
            availability
        {
            self.is_taken_over |= self.stop.is_none() && !is_paused && source.is_some();
            // While libvirt clears up, an aborted job no longer shows by its age whose it is.
            let after_abort = format!("libvirt on {} to end the VM's migration job", job.from);
            let cause = self.stop.is_some().then_some(Blocked(after_abort));
            cause.or(blocked).map_or(Ok(()), Err)?;
        }
        Ok(match judge(job, source, self.watch(&job.to).await?.presence) {
            Verdict::Arrived => Some(self.arrived().await),
            Verdict::Failed(finding) => {
                let is_as_before = source.is_some_and(|source| source.activity == job.activity);
                // An earlier follower may have sent the abort.
                let earlier = cancellation.filter(|_| self.errand.start != Start::New);
                let stop = self.stop.take().or(earlier.map(|cause| (cause, StepState::Skipped)));
                let (cause, state) = stop
                    .filter(|_| is_as_before)
                    .unwrap_or((self.complaint.clone(), StepState::Failed));
                Some(Outcome::new(state, format!("{cause}; {finding}")))
            }
            Verdict::Unsettled(remedy) => self.put_right(remedy).await,
        })
    }

    /// Only once the same has been seen for a while, and never by more than one remedy at a time.
    async fn put_right(&mut self, remedy: Remedy) -> Option<Outcome> {
        let (job, (_, since)) = (
            self.job,
            *self.unsettled.insert(
                self.unsettled
                    .filter(|(same, _)| *same == remedy)
                    .unwrap_or((remedy, Instant::now())),
            ),
        );
        let (host, repair, grace) = match remedy {
            Remedy::DiscardOnSource => (&job.from, Some(Repair::Discard), GRACE_FOR_DEFINITIONS),
            Remedy::DiscardOnTarget => (&job.to, Some(Repair::Discard), GRACE_FOR_QEMU),
            Remedy::ResumeOnSource => (&job.from, Some(Repair::Resume), GRACE_FOR_DEFINITIONS),
            Remedy::UndefineOnSource => (&job.from, Some(Repair::Undefine), GRACE_FOR_DEFINITIONS),
            Remedy::UndefineOnTarget => (&job.to, Some(Repair::Undefine), GRACE_FOR_DEFINITIONS),
            Remedy::SaveOnTarget => (&job.to, None, GRACE_FOR_DEFINITIONS),
        };
        self.errand.show(None, Some(format!("libvirt on {host} to clear up")));
        if since.elapsed() < grace {
            return None;
        }
        tracing::warn!(vm = %job.vm, %host, ?remedy, "putting right what a migration has left");
        let repaired = async {
            let repair = match repair {
                Some(repair) => repair,
                None => match self.ask(&job.from, Command::Definition(job.vm)).await? {
                    Response::Definition(xml) => Repair::Define(xml),
                    _ => return Err(RequestError::Unexpected),
                },
            };
            self.ask(host, Command::Repair(job.vm, repair)).await
        };
        let refusal = match repaired.await {
            Err(RequestError::Refused(reason)) => Some(reason),
            _ => None,
        };
        (self.unsettled, self.remedies) = (None, self.remedies + usize::from(refusal.is_some()));
        refusal.filter(|_| self.remedies >= MAX_REMEDIES).map(|reason| {
            Outcome::new(
                StepState::Failed,
                format!("{}; what it left on {host} needs virsh: {reason}", self.complaint),
            )
        })
    }

    async fn arrived(&self) -> Outcome {
        let mut remark = None;
        for _ in (0..MAX_SENDINGS).filter(|_| self.job.autostart) {
            let refusal = self.ask(&self.job.to, Command::EnableAutostart(self.job.vm)).await.err();
            remark = refusal.map(|error| {
                format!("but run `virsh autostart` for it on {}: {error}", self.job.to)
            });
            if remark.is_none() {
                break;
            }
        }
        let credit =
            self.is_taken_over.then(|| "by a migration that someone else started".to_owned());
        Outcome::new(StepState::Done, remark.or(credit))
    }
}
