//! One disk's move: create the image, run a block copy, pivot, and read both of the VM's definitions back.
//!
//! Until the pivot is in the journal, the new image is worth nothing and is deleted on any failure. From then on the
//! guest may have written to it, and only an operator deletes either image.

use std::time::Duration;

use anyhow::Result;
use model::Bytes;
use model::images::{Copying, DiskState};
use model::inventory::Progress;
use protocol::peer::{DiskAction, RequestError};
use tokio::time::{Instant, sleep};
use vmm_bridge::recovery::{Convergence, CopyFailure, CopyOutcome, CopyPhase, Pace, judge_copy};

use super::step::{StepContext, StepEnd, StepOutcome, StepStart};
use super::{POLL_INTERVAL, RETRY_INTERVAL};
use crate::reasons::{StepDetail, WaitCause};
use crate::records::{DiskMoveJob, OrphanKind, OrphanedImage, StepJob};

/// A copy that comes no closer to its end for this long is aborted. After twice as long, the step fails in any case.
const STALL_TIMEOUT: Duration = Duration::from_secs(300);
/// The same goes for a host that refuses so many actions.
const MAX_REFUSALS: usize = 10;
/// The rest must shrink by this share of what is copied.
const MIN_GAIN: f64 = 0.05;

pub(super) async fn run(step: StepContext<'_>, job: DiskMoveJob) -> Result<StepEnd> {
    let mut monitor = CopyMonitor {
        step,
        job,
        abort_cause: None,
        refusals: 0,
        last_advance: (Progress::default(), Instant::now()),
        first_progress: None,
        convergence: Convergence::default(),
        began_at: Instant::now(),
    };
    if step.start == StepStart::New
        && let Err(error) = monitor.start_copy().await
    {
        monitor.abort_cause = Some(AbortCause::NotStarted(error));
    }
    let mut next_action = DiskAction::Query;
    let mut heard_at = Instant::now();
    loop {
        if let Some(by) = step.cancelled_by()? {
            monitor.abort_cause.get_or_insert(AbortCause::Cancelled { by });
        }
        // After a failure, only a fresh look tells what to do next.
        let action = std::mem::replace(&mut next_action, DiskAction::Query);
        match monitor.act(action).await {
            Ok(state) => {
                if action == DiskAction::Pivot && state.copy.is_some_and(|copy| !copy.is_ending) {
                    monitor.note_missed_pivot()?;
                }
                match monitor.next(state).await? {
                    Next::End(outcome) => return Ok(StepEnd::Ended(outcome)),
                    Next::Act(action) => next_action = action,
                }
                heard_at = Instant::now();
            }
            Err(RequestError::Refused(refusal)) if action != DiskAction::Query => {
                monitor.refusals += 1;
                if monitor.refusals >= 2 * MAX_REFUSALS {
                    let detail = StepDetail::DiskActionsRefused(refusal);
                    return Ok(StepEnd::Ended(monitor.failure(detail).into()));
                }
                sleep(RETRY_INTERVAL).await;
            }
            Err(error) => {
                step.show_waiting(Some(monitor.wait_cause(error)));
                if let Some(detail) = step.revoked_host(&[&monitor.job.host]) {
                    return Ok(StepEnd::Ended(monitor.failure(detail).into()));
                }
                if step.is_silent_too_long(heard_at)? {
                    return Ok(StepEnd::LeftOpen);
                }
                sleep(RETRY_INTERVAL).await;
                // A copy that could not be watched has not been seen to stall.
                monitor.last_advance.1 = Instant::now();
            }
        }
        sleep(POLL_INTERVAL).await;
    }
}

fn left(progress: Progress) -> Bytes {
    progress.total_bytes - progress.done_bytes
}

/// By how much the rest has shrunk. `None` if that is so little of what was copied that it may be chance.
fn gain(before: Progress, now: Progress) -> Option<Bytes> {
    let gained = left(before) - left(now);
    let copied = now.done_bytes - before.done_bytes;
    (gained > copied.scaled(MIN_GAIN)).then_some(gained)
}

/// libvirt gives no rate for a copy, so this is the mean since `first`. The time left allows for the guest's writes.
fn with_rate(progress: Progress, first: Progress, followed: Duration) -> Progress {
    let per_second = |bytes: Bytes| bytes.get() as f64 / followed.as_secs_f64();
    let rate = per_second(progress.done_bytes - first.done_bytes);
    if followed < Duration::from_secs(1) || rate < 1.0 {
        return progress;
    }
    let seconds_left = |gained| (left(progress).get() as f64 / per_second(gained)).ceil() as u64;
    Progress {
        bytes_per_second: Some(Bytes::new(rate as u64)),
        seconds_left: gain(first, progress).map(seconds_left),
        ..progress
    }
}

/// A copy that its guest outpaces is busy for ever, so until the pivot only a smaller rest counts.
fn has_advanced(phase: CopyPhase, before: Progress, now: Progress) -> bool {
    // libvirt may not know the total before the first byte is copied.
    if phase != CopyPhase::Copying || before.done_bytes == Bytes::ZERO {
        return now.done_bytes != before.done_bytes;
    }
    gain(before, now).is_some()
}

enum Next {
    Act(DiskAction),
    End(Box<StepOutcome>),
}

enum AbortCause {
    Cancelled { by: String },
    NotStarted(RequestError),
    Stalled,
}

struct CopyMonitor<'a> {
    step: StepContext<'a>,
    job: DiskMoveJob,
    abort_cause: Option<AbortCause>,
    refusals: usize,
    /// How the copy stood when it last advanced, and when that was.
    last_advance: (Progress, Instant),
    /// The first figures that were seen of the copy, and when that was.
    first_progress: Option<(Progress, Instant)>,
    convergence: Convergence,
    began_at: Instant,
}

impl CopyMonitor<'_> {
    async fn act(&self, action: DiskAction) -> Result<DiskState, RequestError> {
        self.step.fleet().act_on_disk(&self.job.host, &self.job.relocation, action).await
    }

    async fn start_copy(&self) -> Result<(), RequestError> {
        self.act(DiskAction::Create).await?;
        self.act(DiskAction::Copy(self.step.executor.config.copy_bandwidth)).await?;
        Ok(())
    }

    fn wait_cause(&self, error: RequestError) -> WaitCause {
        let host = self.job.host.clone();
        match error {
            RequestError::Refused(refusal) => WaitCause::RefusingHost { host, refusal },
            _ => WaitCause::UnreachableHost(host),
        }
    }

    fn enter(&mut self, phase: CopyPhase) -> Result<()> {
        if self.job.phase != phase {
            self.job.phase = phase;
            let job = StepJob::DiskMove(self.job.clone().into());
            self.step.executor.journal.update_job(self.step.id, &job)?;
        }
        Ok(())
    }

    /// The copy did not catch up in its pause. The guest has never been on the new image, so the step can be given up.
    fn note_missed_pivot(&mut self) -> Result<()> {
        self.convergence.note_pause(self.began_at.elapsed());
        match self.job.phase {
            CopyPhase::Pivoting => self.enter(CopyPhase::Copying),
            CopyPhase::Copying | CopyPhase::Pivoted => Ok(()),
        }
    }

    fn show(&mut self, progress: Progress, pace: Pace) {
        if progress.total_bytes.is_zero() {
            return self.step.show_progress(progress);
        }
        let (first, seen_at) = *self.first_progress.get_or_insert((progress, Instant::now()));
        let mut shown = with_rate(progress, first, seen_at.elapsed());
        // The mean would hide that a copy which has come far is now outpaced.
        shown.seconds_left = shown.seconds_left.filter(|_| pace != Pace::Outpaced);
        self.step.show_progress(shown);
    }

    async fn next(&mut self, state: DiskState) -> Result<Next> {
        self.enter(self.job.phase.advanced_by(state))?;
        let outcome = match judge_copy(self.job.phase, state) {
            CopyOutcome::Running(copy) => return self.follow(copy),
            CopyOutcome::NeedsDefinitionUpdate => {
                return Ok(Next::Act(DiskAction::UpdateDefinition));
            }
            CopyOutcome::Done => self.leaving(OrphanKind::Old, StepOutcome::done(None)),
            CopyOutcome::Failed(failure) if failure.may_delete_new_image() => {
                self.discard_copy(failure).await
            }
            CopyOutcome::Failed(failure) => {
                let outcome = StepOutcome::failed(StepDetail::CopyLeftInDoubt(failure));
                self.leaving(OrphanKind::Doubtful, outcome)
            }
        };
        Ok(Next::End(outcome.into()))
    }

    fn follow(&mut self, Copying { progress, is_ready, is_ending }: Copying) -> Result<Next> {
        let pace = self.convergence.judge(self.began_at.elapsed(), progress, is_ready);
        self.show(progress, pace);
        if has_advanced(self.job.phase, self.last_advance.0, progress) {
            self.last_advance = (progress, Instant::now());
        }
        let idle_time = self.last_advance.1.elapsed();
        if idle_time > 2 * STALL_TIMEOUT {
            return Ok(Next::End(self.failure(StepDetail::CopyStuck).into()));
        }
        let is_refused_too_often = self.refusals >= MAX_REFUSALS;
        if idle_time > STALL_TIMEOUT || is_refused_too_often {
            self.abort_cause.get_or_insert(AbortCause::Stalled);
        }
        // Once a pivot has been ordered, finishing is safer than aborting, unless libvirt keeps refusing.
        let may_abort = self.job.phase == CopyPhase::Copying || is_refused_too_often;
        // An order to pivot that got no answer is repeated.
        let is_due = pace == Pace::JustBehind || self.job.phase == CopyPhase::Pivoting;
        Ok(Next::Act(if self.abort_cause.is_some() && may_abort {
            DiskAction::Cancel
        } else if is_due && !is_ending {
            self.enter(CopyPhase::Pivoting)?;
            DiskAction::Pivot
        } else {
            DiskAction::Query
        }))
    }

    async fn discard_copy(&mut self, failure: CopyFailure) -> StepOutcome {
        let [stays_on, _] = self.job.datastores.clone();
        let outcome = match self.abort_cause.take() {
            Some(AbortCause::Cancelled { by }) => {
                StepOutcome::skipped(StepDetail::CopyCancelled { by, stays_on })
            }
            Some(AbortCause::NotStarted(error)) => {
                StepOutcome::failed(StepDetail::CopyNotStarted { error, stays_on })
            }
            Some(AbortCause::Stalled) => StepOutcome::failed(StepDetail::CopyStalled { stays_on }),
            None => StepOutcome::failed(StepDetail::CopyFailed { failure, stays_on }),
        };
        let relocation = &self.job.relocation;
        let folders = relocation.folders.clone();
        match self.step.fleet().remove_image(&self.job.host, &relocation.new, folders).await {
            Ok(()) => outcome,
            Err(_) => self.leaving(OrphanKind::Unfinished, outcome),
        }
    }

    /// Ends the step without knowing how the copy stands, so the new image is kept.
    fn failure(&self, detail: StepDetail) -> StepOutcome {
        let may_have_pivoted = self.job.phase != CopyPhase::Copying;
        let kind = if may_have_pivoted { OrphanKind::Doubtful } else { OrphanKind::Unfinished };
        self.leaving(kind, StepOutcome::failed(detail))
    }

    /// Adds to the outcome the image that the step leaves behind.
    fn leaving(&self, kind: OrphanKind, outcome: StepOutcome) -> StepOutcome {
        let job = &self.job;
        let [source, target] = &job.datastores;
        let (datastore, image) = match kind {
            OrphanKind::Old => (source, &job.relocation.old),
            OrphanKind::Unfinished | OrphanKind::Doubtful => (target, &job.relocation.new),
        };
        let orphan = OrphanedImage {
            kind,
            disk: job.disk.clone(),
            datastore: datastore.clone(),
            host: job.host.clone(),
            image: image.clone(),
            size_bytes: job.size,
        };
        StepOutcome { orphan: Some(orphan), ..outcome }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mib(done: u64, total: u64) -> Progress {
        Progress {
            done_bytes: Bytes::mib(done),
            total_bytes: Bytes::mib(total),
            ..Progress::default()
        }
    }

    #[test]
    fn a_copys_time_left_counts_only_what_it_was_seen_to_gain_on_its_guest() {
        let shown = |now| {
            let shown = with_rate(now, mib(50, 100), Duration::from_secs(10));
            (shown.bytes_per_second, shown.seconds_left)
        };
        assert_eq!(shown(mib(70, 100)), (Some(Bytes::mib(2)), Some(15)));
        assert_eq!(shown(mib(70, 110)), (Some(Bytes::mib(2)), Some(40)));
        assert_eq!(shown(mib(70, 125)), (Some(Bytes::mib(2)), None));
        assert_eq!(with_rate(mib(70, 100), mib(50, 100), Duration::ZERO), mib(70, 100));
    }

    #[test]
    fn a_copy_that_its_guest_outpaces_does_not_advance() {
        assert!(has_advanced(CopyPhase::Copying, mib(0, 0), mib(1, 100)));
        assert!(!has_advanced(CopyPhase::Copying, mib(0, 0), mib(0, 100)));
        assert!(has_advanced(CopyPhase::Copying, mib(50, 100), mib(70, 110)));
        assert!(!has_advanced(CopyPhase::Copying, mib(50, 100), mib(70, 120)));
        assert!(!has_advanced(CopyPhase::Copying, mib(50, 110), mib(750, 806)));
        // A pivot that has been ordered is waited for as long as QEMU works on it.
        assert!(has_advanced(CopyPhase::Pivoting, mib(50, 100), mib(70, 120)));
    }
}
