//! Attaches, refreshes or detaches one VM's disks. The node carries each order through by itself, so this only follows.

use anyhow::Result;
use backing::survey::{SwitchOrder, SwitchState};
use model::HostName;
use protocol::peer::RequestError;
use tokio::time::{Instant, sleep};

use super::step::{StepContext, StepEnd, StepOutcome, StepStart};
use super::{POLL_INTERVAL, RETRY_INTERVAL};
use crate::reasons::{StepDetail, WaitCause};
use crate::records::CacheJob;

pub(super) async fn run(step: StepContext<'_>, job: &CacheJob) -> Result<StepEnd> {
    for (position, order) in job.orders.iter().enumerate() {
        // A change that has begun is never broken off, so a cancellation counts only between two disks.
        if let Some(by) =
            step.cancelled_by()?.filter(|_| position > 0 && step.start == StepStart::New)
        {
            return Ok(StepEnd::Ended(StepOutcome::skipped(StepDetail::Cancelled { by }).into()));
        }
        if let Some(end) = follow(step, job.host.clone(), order).await? {
            return Ok(end);
        }
    }
    Ok(StepEnd::Ended(StepOutcome::done(None).into()))
}

/// `None` once it is done.
async fn follow(
    step: StepContext<'_>,
    mut host: HostName,
    order: &SwitchOrder,
) -> Result<Option<StepEnd>> {
    let failed = |cause| {
        let detail = StepDetail::CacheChangeFailed { disk: order.target.clone(), cause };
        Ok(Some(StepEnd::Ended(StepOutcome::failed(detail).into())))
    };
    let mut watches = step.start != StepStart::New;
    let mut heard_at = Instant::now();
    loop {
        let answer = step.fleet().follow_switch(&mut host, order.clone(), watches).await;
        if answer.is_ok() {
            heard_at = Instant::now();
        }
        let was_ordered = !std::mem::replace(&mut watches, true);
        match answer {
            Ok(SwitchState::Done) => return Ok(None),
            Ok(SwitchState::Failed(cause)) => return failed(cause),
            Ok(SwitchState::NotBegun) => watches = false,
            Ok(SwitchState::Running(progress)) => step.show_progress(progress.unwrap_or_default()),
            Ok(SwitchState::Waiting(cause)) => {
                step.show_waiting(Some(WaitCause::CacheChangeToGoOn { cause }))
            }
            Err(error) if was_ordered && error.is_final() => return failed(error.to_string()),
            Err(_) if let Some(revoked) = step.revoked_host(&[&host]) => {
                return Ok(Some(StepEnd::Ended(StepOutcome::failed(revoked).into())));
            }
            Err(_) if step.is_silent_too_long(heard_at)? => return Ok(Some(StepEnd::LeftOpen)),
            Err(RequestError::Refused(refusal)) => {
                step.show_waiting(Some(WaitCause::RefusingHost { host: host.clone(), refusal }));
                sleep(RETRY_INTERVAL).await;
            }
            Err(_) => step.show_waiting(Some(WaitCause::UnreachableHost(host.clone()))),
        }
        sleep(POLL_INTERVAL).await;
    }
}
