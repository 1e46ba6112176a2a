//! Steps that outlast their plans. A host that is out of reach says nothing of how a step went, so the step stays open,
//! and is followed here until libvirt shows its end.

use std::collections::HashSet;

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::sleep;

use super::step::{StepContext, StepEnd, StepStart};
use super::{Executor, RETRY_INTERVAL, run_step};
use crate::lifecycle::final_state;
use crate::records::{StepId, StepRecord};

pub(super) async fn follow(executor: &Executor) {
    let mut followed = HashSet::new();
    let mut settling = FuturesUnordered::new();
    loop {
        let unsettled = executor.journal.unsettled_steps().unwrap_or_else(|error| {
            tracing::error!("cannot read the journal: {error:#}");
            Vec::new()
        });
        for id in unsettled {
            if followed.insert(id) {
                settling.push(async move { (id, settle(executor, id).await) });
            }
        }
        tokio::select! {
            Some((id, outcome)) = settling.next() => {
                followed.remove(&id);
                if let Err(error) = outcome {
                    tracing::error!("cannot settle a step of plan {}: {error:#}", id.plan);
                    sleep(RETRY_INTERVAL).await;
                }
            }
            () = executor.handle.step_left_open.notified() => {}
        }
    }
}

async fn settle(executor: &Executor, id: StepId) -> Result<()> {
    let journal = &executor.journal;
    let step = StepContext { executor, id, start: StepStart::Unsettled };
    let Some(job) = journal.job(id)? else { return Ok(()) };
    let StepEnd::Ended(outcome) = run_step(step, job).await? else { return Ok(()) };
    // The plan is updated first. After a crash in between, the step is then settled again.
    if let Some(record) = journal.plan(id.plan)? {
        let state_of =
            |other: &StepRecord| if other.id == id { outcome.state } else { other.state };
        let state = final_state(record.steps.iter().map(state_of), record.cancelled_by.is_some());
        journal.end_plan(id.plan, record.state, state)?;
    }
    step.end(*outcome)
}
