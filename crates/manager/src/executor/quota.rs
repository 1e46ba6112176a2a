//! One change of a quota. Making it twice does no harm.

use anyhow::Result;

use super::step::{StepContext, StepOutcome};
use crate::reasons::StepDetail;
use crate::records::QuotaJob;

pub(super) async fn run(step: StepContext<'_>, job: &QuotaJob) -> Result<StepOutcome> {
    let quotas = &step.executor.quotas;
    let enforced = quotas.change(&job.host, job.vm, job.to.as_ref()).await?;
    match enforced {
        Err(error) if job.to.is_some() => {
            quotas.change(&job.host, job.vm, job.from.as_ref()).await?.ok();
            Ok(StepOutcome::failed(StepDetail::QuotaRefused { host: job.host.clone(), error }))
        }
        // A host that is out of reach drops a lifted quota when it is back.
        _ => Ok(StepOutcome::done(None)),
    }
}
