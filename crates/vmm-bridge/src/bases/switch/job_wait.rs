//! Waits for a change's block job, and helps one to its end that would not get there alone.

use std::time::{Duration, Instant};

use super::Switch;
use super::observation::Observation;
use crate::connection::pivot;
use crate::error::{LibvirtError, Refusal};
use crate::recovery::{Convergence, Pace};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(10);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The wait for one block job.
pub(super) struct JobWait {
    began_at: Instant,
    poll_interval: Duration,
    convergence: Convergence,
}

impl JobWait {
    pub(super) fn new() -> Self {
        Self {
            began_at: Instant::now(),
            poll_interval: MIN_POLL_INTERVAL,
            convergence: Convergence::default(),
        }
    }

    /// Whether a pivot under the running guest might never end. Once it is ordered, no pause can help it.
    pub(super) fn pivots_in_pause(&self, now: &Observation) -> bool {
        let is_behind = now.progress.is_some_and(|it| it.done_bytes < it.total_bytes);
        is_behind || self.convergence.has_trailed() || now.current().drive.limits.is_some()
    }
}

impl Switch<'_> {
    pub(super) fn wait_for_job(
        &self,
        now: &Observation,
        wait: &mut JobWait,
    ) -> Result<(), LibvirtError> {
        // A fold has no mirror: it copies an overlay that the guest no longer writes.
        let mirrored = now.current().drive.mirror.as_ref().zip(now.progress);
        let at = wait.began_at.elapsed();
        let verdict = mirrored.map(|(mirror, progress)| {
            (wait.convergence.judge(at, progress, mirror.is_ready), mirror.is_ending)
        });
        match verdict {
            Some((Pace::Gaining, _)) | None => self.host.show_progress(now.progress),
            Some((_, true)) => self.host.show_stall(Refusal::PivotWaits.into()),
            Some((Pace::Outpaced, false)) => self.host.show_stall(Refusal::Outpaced.into()),
            Some((Pace::JustBehind, false)) => {
                wait.convergence.note_pause(at);
                return self.pivot_in_pause();
            }
        }
        std::thread::sleep(wait.poll_interval);
        wait.poll_interval = MAX_POLL_INTERVAL.min(wait.poll_interval.mul_f64(1.3));
        Ok(())
    }

    fn pivot_in_pause(&self) -> Result<(), LibvirtError> {
        if let Some(length) = self.call(|_, domain, target| pivot::in_pause(domain, target))? {
            self.host.report_pause(length);
        }
        Ok(())
    }
}
