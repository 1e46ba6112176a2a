//! One disk's move: make the image, copy, pivot, and read both definitions back.
//!
//! Until the pivot is in the journal, the new image is worth nothing and is deleted on any failure. From then on the
//! guest may have written to it, and only an operator deletes either image.

use std::time::Duration;

use anyhow::Result;
use model::Bytes;
use model::images::{DiskState, NamedImage};
use model::inventory::Progress;
use protocol::network::RequestError;
use protocol::peer::{Command, DiskAction, Response};
use tokio::time::{Instant, sleep};

use super::{Errand, Outcome, RETRY_INTERVAL, Start, StepEnd, WATCH_INTERVAL};
use crate::state::{Job, Leftover, Phase, RelocationJob};
use crate::views::{LeftoverKind, StepState};

/// A copy that makes no headway for this long is given up.
const STALL: Duration = Duration::from_secs(300);
const MAX_REFUSALS: usize = 10;

pub(super) async fn run(errand: Errand<'_>, job: RelocationJob) -> Result<StepEnd> {
    let is_new = errand.start == Start::New;
    let mut copier = Copier {
        errand,
        job,
        stop: None,
        refusals: 0,
        headway: (Bytes::ZERO, Instant::now()),
        first_seen: None,
    };
    let bandwidth = errand.manager.config.moves.copy_bandwidth;
    for action in [DiskAction::Create, DiskAction::Copy(bandwidth)].into_iter().filter(|_| is_new) {
        if let Err(error) = copier.ask(action).await {
            copier.stop = Some((error.to_string(), StepState::Failed));
            break;
        }
    }
    let (mut action, mut heard_at) = (DiskAction::Query, Instant::now());
    loop {
        let cancellation = errand.cancellation()?;
        copier.stop = copier.stop.take().or(cancellation.map(|cause| (cause, StepState::Skipped)));
        let asked = std::mem::replace(&mut action, DiskAction::Query);
        match copier.ask(asked).await {
            Ok(state) => match copier.next(state).await? {
                Next::End(outcome) => return Ok(StepEnd::Ended(*outcome)),
                Next::Ask(next) => (action, heard_at) = (next, Instant::now()),
            },
            Err(RequestError::Refused(reason)) if asked != DiskAction::Query => {
                copier.refusals += 1;
                if copier.refusals >= 2 * MAX_REFUSALS {
                    let detail = format!("{reason}; check the disk with virsh");
                    return Ok(StepEnd::Ended(copier.failure(detail)));
                }
                sleep(RETRY_INTERVAL).await;
            }
            Err(error) => {
                let host = &copier.job.host;
                let cause = match error {
                    RequestError::Refused(reason) => format!("{host}: {reason}"),
                    _ => format!("{host}, which is out of reach"),
                };
                errand.show(None, Some(cause));
                match errand.give_up(&[host], heard_at)? {
                    Some(StepEnd::Ended(Outcome { detail, .. })) => {
                        return Ok(StepEnd::Ended(copier.failure(detail.unwrap_or_default())));
                    }
                    Some(end) => return Ok(end),
                    None => {}
                }
                sleep(RETRY_INTERVAL).await;
                copier.headway.1 = Instant::now();
            }
        }
        sleep(WATCH_INTERVAL).await;
    }
}

/// libvirt gives no rate for a copy, so it is the mean over the time for which the copy has been followed.
fn with_rate(progress: Progress, done_before: Bytes, followed: Duration) -> Progress {
    let per_second = (progress.done_bytes - done_before).get() as f64 / followed.as_secs_f64();
    if followed < Duration::from_secs(1) || per_second < 1.0 {
        return progress;
    }
    let remaining = progress.total_bytes - progress.done_bytes;
    Progress {
        bytes_per_second: Some(Bytes::new(per_second as u64)),
        seconds_left: Some((remaining.get() as f64 / per_second).ceil() as u64),
        ..progress
    }
}

enum Next {
    Ask(DiskAction),
    End(Box<Outcome>),
}

struct Copier<'a> {
    errand: Errand<'a>,
    job: RelocationJob,
    /// Why the copy is to be given up, and how the step then ends.
    stop: Option<(String, StepState)>,
    refusals: usize,
    /// How far the copy was, and since when.
    headway: (Bytes, Instant),
    /// The same for the first look at it.
    first_seen: Option<(Bytes, Instant)>,
}

impl Copier<'_> {
    async fn ask(&self, action: DiskAction) -> Result<DiskState, RequestError> {
        match self
            .errand
            .manager
            .hosts
            .ask(&self.job.host, Command::Relocate(self.job.relocation.clone(), action))
            .await?
        {
            Response::Disk(state) => Ok(state),
            _ => Err(RequestError::Unexpected),
        }
    }

    fn enter(&mut self, phase: Phase) -> Result<()> {
        if self.job.phase < phase {
            self.job.phase = phase;
            self.errand.manager.state.journal(
                self.errand.id.plan,
                self.errand.id.step,
                &Job::Relocation(self.job.clone().into()),
            )?;
        }
        Ok(())
    }

    async fn next(&mut self, DiskState { live, saved, copy }: DiskState) -> Result<Next> {
        if live == Some(NamedImage::New) || saved == Some(NamedImage::New) && live.is_none() {
            self.enter(Phase::Pivoted)?;
        }
        let outcome = match (self.job.phase, copy) {
            (Phase::Pivoted, _) => match (live, saved) {
                (Some(NamedImage::Old | NamedImage::Neither), _) => self.failure("after the pivot the VM was started on another image; its last writes are in the new one".to_owned()),
                (_, Some(NamedImage::Old)) => return Ok(Next::Ask(DiskAction::UpdateDefinition)),
                (None, None) => self.failure("after the pivot the VM left its host; check which image it names".to_owned()),
                _ => Outcome { leftover: Some(self.leftover(LeftoverKind::Old)), ..Outcome::new(StepState::Done, None) },
            },
            (phase, Some(copy)) => {
                let (done_then, then) = *self.first_seen.get_or_insert((copy.progress.done_bytes, Instant::now()));
                self.errand.show(Some(with_rate(copy.progress, done_then, then.elapsed())), None);
                if copy.progress.done_bytes != self.headway.0 {
                    self.headway = (copy.progress.done_bytes, Instant::now());
                }
                if self.headway.1.elapsed() > STALL || self.refusals >= MAX_REFUSALS {
                    self.stop.get_or_insert(("the copy has stalled".to_owned(), StepState::Failed));
                }
                if self.headway.1.elapsed() > 2 * STALL {
                    self.failure("the copy neither goes on nor ends; look with `virsh blockjob`".to_owned())
                } else if self.stop.is_some() && (phase == Phase::Copying || self.refusals >= MAX_REFUSALS) {
                    return Ok(Next::Ask(DiskAction::Cancel));
                } else if copy.is_ready {
                    self.enter(Phase::Pivoting)?;
                    return Ok(Next::Ask(DiskAction::Pivot));
                } else {
                    return Ok(Next::Ask(DiskAction::Query));
                }
            }
            (Phase::Pivoting, None) => self.failure("the copy ended as it was to pivot; the definition names the old image, and the new one is kept".to_owned()),
            (Phase::Copying, None) if live.or(saved) == Some(NamedImage::Old) => self.discard(live).await,
            // Somebody else may have pivoted, and moved the VM on.
            (Phase::Copying, None) => Outcome {
                leftover: Some(self.leftover(LeftoverKind::Doubtful)),
                ..Outcome::new(StepState::Failed, "the VM left its host or its image during the copy".to_owned())
            },
        };
        Ok(Next::End(outcome.into()))
    }

    async fn discard(&mut self, live: Option<NamedImage>) -> Outcome {
        let cause = match live {
            Some(NamedImage::Old) => {
                "the copy broke off, as it does when its target is full or out of reach"
            }
            _ => "the VM stopped during the copy",
        };
        let (cause, state) = self.stop.take().unwrap_or((cause.to_owned(), StepState::Failed));
        let relocation = &self.job.relocation;
        let removed = self
            .errand
            .manager
            .hosts
            .ask(
                &self.job.host,
                Command::Remove(relocation.new.clone(), relocation.folders.clone()),
            )
            .await;
        Outcome {
            leftover: removed.is_err().then(|| self.leftover(LeftoverKind::Unfinished)),
            ..Outcome::new(state, format!("{cause}; the disk stays on {}", self.job.datastores[0]))
        }
    }

    fn failure(&self, detail: String) -> Outcome {
        let kind = if self.job.phase == Phase::Copying {
            LeftoverKind::Unfinished
        } else {
            LeftoverKind::Doubtful
        };
        Outcome { leftover: Some(self.leftover(kind)), ..Outcome::new(StepState::Failed, detail) }
    }

    fn leftover(&self, kind: LeftoverKind) -> Leftover {
        let (job, is_old) = (&self.job, kind == LeftoverKind::Old);
        Leftover {
            kind,
            disk: job.disk.clone(),
            datastore: job.datastores[usize::from(!is_old)].clone(),
            host: job.host.clone(),
            image: if is_old { job.relocation.old.clone() } else { job.relocation.new.clone() },
            size_bytes: job.size,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copys_rate_counts_only_what_was_seen_to_be_copied() {
        let progress = Progress {
            done_bytes: Bytes::mib(70),
            total_bytes: Bytes::mib(100),
            ..Progress::default()
        };
        let after = |seconds| with_rate(progress, Bytes::mib(50), Duration::from_secs(seconds));
        assert_eq!(
            (after(10).bytes_per_second, after(10).seconds_left),
            (Some(Bytes::mib(2)), Some(15))
        );
        assert_eq!(after(0), progress);
    }
}
