//! Steps that outlast their plans. A host that is out of reach says nothing of how a step went, so the step stays open,
//! and is followed here until libvirt shows its end.

use std::collections::HashSet;

use anyhow::Result;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use protocol::peer::OrderId;
use tokio::time::sleep;

use super::{Errand, RETRY_INTERVAL, Start, StepEnd, verdict};
use crate::daemon::Manager;

pub(super) async fn run(manager: &Manager) {
    let mut followed = HashSet::new();
    let mut followers = FuturesUnordered::new();
    loop {
        let unsettled = manager.state.unsettled_steps().unwrap_or_else(|error| {
            tracing::error!("cannot read the journal: {error:#}");
            Vec::new()
        });
        for id in unsettled {
            if followed.insert(id) {
                followers.push(async move { (id, settle(manager, id).await) });
            }
        }
        tokio::select! {
            Some((id, outcome)) = followers.next() => {
                followed.remove(&id);
                if let Err(error) = outcome {
                    tracing::error!("cannot settle a step of plan {}: {error:#}", id.plan);
                    sleep(RETRY_INTERVAL).await;
                }
            }
            () = manager.step_left_open.notified() => {}
        }
    }
}

async fn settle(manager: &Manager, id: OrderId) -> Result<()> {
    let (state, errand) = (&manager.state, Errand { manager, id, start: Start::Late });
    let Some(job) = state.job(id.plan, id.step)? else { return Ok(()) };
    let (_, StepEnd::Ended(outcome)) = errand.run(job).await? else {
        return Ok(());
    };
    let Some(mut record) = state.plan(id.plan)? else { return errand.end(outcome) };
    if let Some(step) = record.steps.get_mut(id.step as usize) {
        step.state = outcome.state;
    }
    // The plan first, because the step is settled again after a crash in between.
    let verdict =
        verdict(record.steps.iter().map(|step| step.state), record.cancelled_by.is_some());
    state.change_plan(id.plan, record.state, verdict, None)?;
    errand.end(outcome)
}
