//! The epoch clock: fixes each epoch's members, gathers what they measured, and has it planned.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use model::HostName;
use protocol::cache::Usage;
use protocol::identity::PeerId;
use protocol::network::RequestError;
use protocol::peer::{Command, Epoch, Response};
use tokio::time::{Instant, sleep, timeout_at};

use super::measurement::{Member, Tally};
use super::survey::Survey;
use super::{Manager, proposals, quotas, savings, storms};

/// Long enough for every living node to say hello.
const GATHERING_TIME: Duration = Duration::from_secs(3);

struct Open {
    number: u64,
    opened_at: Instant,
    members: Vec<(HostName, PeerId)>,
}

pub(super) async fn run(manager: Arc<Manager>) {
    let mut open: Option<Open> = None;
    loop {
        while open.is_none() {
            let was_empty = manager.hosts.alive().is_empty();
            sleep(if was_empty { Duration::from_millis(200) } else { GATHERING_TIME }).await;
            if !was_empty {
                break;
            }
        }
        let ends_at = Instant::now() + manager.config.epoch();
        if let Err(error) = turn(&manager, &mut open).await {
            tracing::error!("the epoch could not be finished: {error:#}");
        }
        // An epoch that moves have spoilt ends with them.
        while open.is_some() && timeout_at(ends_at, manager.plan_ended.notified()).await.is_ok() {
            if manager.disturbed.load(Ordering::SeqCst) {
                break;
            }
        }
    }
}

/// Opens the next epoch, then measures and plans the one that this closed.
async fn turn(manager: &Arc<Manager>, open: &mut Option<Open>) -> Result<()> {
    let (closed, ended_at) = (open.take(), Instant::now());
    let next = Open {
        number: manager.state.open_epoch()?,
        opened_at: ended_at,
        members: manager.hosts.alive(),
    };
    let moving = manager.is_moving();
    let disturbed = manager.disturbed.swap(moving, Ordering::SeqCst) || moving;
    let epoch = Epoch {
        number: next.number,
        members: next.members.iter().map(|(_, node)| *node).collect(),
    };
    let answers = join_all(
        next.members
            .iter()
            .map(|(host, _)| manager.hosts.ask(host, Command::Advance(epoch.clone()))),
    )
    .await;
    let answers: HashMap<PeerId, _> = epoch.members.into_iter().zip(answers).collect();
    let members = closed.iter().flat_map(|closed| &closed.members).map(|(host, node)| {
        let closing = match answers.get(node) {
            Some(Ok(Response::Closed(Some(closing)))) => Ok(closing.clone()),
            Some(Ok(_)) => Err("its node was out of step".to_owned()),
            Some(Err(RequestError::Unreachable | RequestError::Closed)) | None => {
                Err("its node was silent".to_owned())
            }
            Some(Err(error)) => Err(error.to_string()),
        };
        Member { host: host.clone(), node: *node, closing }
    });
    let members: Vec<Member> = members.collect();
    *open = Some(next).filter(|next| !next.members.is_empty());
    // Asking starts the counts anew, which an epoch that is not measured needs too.
    let usages = quotas::measurement::gather(manager).await;
    match closed {
        Some(closed) if !disturbed => {
            measure(manager, &closed, ended_at, members, Use::Planning(&usages)).await?
        }
        // One that a plan's end has cut short would make a few reads look like a burst.
        Some(closed) if ended_at - closed.opened_at > manager.config.epoch() / 2 => {
            manager.io.lock().take_reads();
            measure(manager, &closed, ended_at, members, Use::History).await?
        }
        _ => drop(manager.io.lock().take_reads()),
    }
    // A host that is slow to answer does not hold up the epochs.
    if let Ok(turn) = manager.enforcing.try_lock() {
        let manager = manager.clone();
        drop(turn);
        tokio::spawn(async move {
            quotas::enforce_everywhere(&manager)
                .await
                .unwrap_or_else(|error| tracing::warn!("cannot read the quotas: {error:#}"))
        });
    }
    Ok(())
}

/// What an epoch is measured for.
#[derive(Clone, Copy)]
enum Use<'a> {
    Planning(&'a [(HostName, Usage)]),
    /// VMs were moved in it, so it says little of any placement. Its storms count all the same.
    History,
}

async fn measure(
    manager: &Arc<Manager>,
    closed: &Open,
    ended_at: Instant,
    members: Vec<Member>,
    purpose: Use<'_>,
) -> Result<()> {
    let epoch = closed.number;
    let mut survey = Survey::take(manager).await?;
    if let Use::Planning(usages) = purpose {
        quotas::measurement::add(manager, usages, &mut survey);
        quotas::trial::review(manager, &mut survey)?;
    }
    let is_planned = matches!(purpose, Use::Planning(_));
    let length = ended_at.duration_since(closed.opened_at);
    let reads = storms::gather(manager, epoch, length, &members, &survey).await;
    let tally = Tally::new(members, &survey);
    let request = Command::Classes { epoch, rate: tally.rate, heard: tally.heard() };
    let answers = join_all(tally.owners().map(async |host| {
        match manager.hosts.ask(host, request.clone()).await {
            Ok(Response::Classes(classes)) => Ok(classes),
            answer => Err(answer.err().unwrap_or(RequestError::Unexpected).to_string()),
        }
    }));
    let answers = answers.await;
    let manager = manager.clone();
    let planning = tokio::task::spawn_blocking(move || {
        let readings = tally.finish(answers, &mut survey.snapshot);
        let gathering_ms = ended_at.elapsed().as_millis();
        if let Some(storm) = storms::record(&manager, reads, &mut survey)? {
            tracing::info!(epoch, seconds = storm.age.as_secs(), "a storm has ended");
            savings::measure_storm(&manager.state, &storm)?;
        }
        if !is_planned {
            return Ok(());
        }
        let moves = proposals::conclude(&manager, epoch, survey, readings)?;
        let total_ms = ended_at.elapsed().as_millis();
        tracing::info!(epoch, moves, gathering_ms, total_ms, "measured and planned");
        manager.measured.send_replace(epoch);
        Ok(())
    });
    planning.await?
}
