//! Answers the control socket, and the same calls for the HTTP API.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::Plan;
use protocol::peer::OrderId;
use serde_json::{Value, to_value};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::UCred;
use tokio::net::{UnixListener, UnixStream};

use super::hosts::SILENT_AFTER;
use super::{Manager, NotNow, amendment, devices, doctor, proposals, status, storage};
use crate::control::{self, Answer, Call, Envelope};
use crate::is_bad_input;
use crate::state::EpochRecord;
use crate::views::{PlanRecord, PlanState, Proposal, StepState};

const LONGEST_CALL: u64 = 64 << 10;

pub(super) async fn answer(manager: Arc<Manager>, listener: UnixListener) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(converse(manager.clone(), stream))),
            Err(error) => {
                tracing::warn!("cannot accept on the control socket: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn converse(manager: Arc<Manager>, mut stream: UnixStream) -> Result<()> {
    let (peer, mut line) = (stream.peer_cred()?, String::new());
    BufReader::new((&mut stream).take(LONGEST_CALL)).read_line(&mut line).await?;
    let answer = async {
        // The socket's mode says the same, until somebody loosens it.
        ensure!(
            [0, rustix::process::geteuid().as_raw()].contains(&peer.uid()),
            "only root and the manager's user may do this"
        );
        ensure!((line.len() as u64) < LONGEST_CALL, "the call is past the limit of 64 KiB");
        dispatch(&manager, &line, &caller(&peer)).await
    };
    let body = match answer.await {
        Ok(value) => Answer::Done(value),
        Err(error) if is_bad_input(&error) => Answer::BadInput(format!("{error:#}")),
        Err(error) => Answer::Failed(format!("{error:#}")),
    };
    let reply = serde_json::to_string(&Envelope { version: control::VERSION, body })? + "\n";
    Ok(stream.write_all(reply.as_bytes()).await?)
}

/// Behind sudo, the kernel still knows who logged in.
fn caller(peer: &UCred) -> String {
    let login = peer.pid().and_then(|pid| {
        std::fs::read_to_string(format!("/proc/{pid}/loginuid")).ok()?.parse().ok()
    });
    match login.filter(|&login| login != u32::MAX && login != peer.uid()) {
        Some(login) => format!("{} as {}", user_name(login), user_name(peer.uid())),
        None => user_name(peer.uid()),
    }
}

fn user_name(uid: u32) -> String {
    uzers::get_user_by_uid(uid)
        .map_or_else(|| format!("uid {uid}"), |user| user.name().to_string_lossy().into_owned())
}

async fn dispatch(manager: &Arc<Manager>, line: &str, caller: &str) -> Result<Value> {
    let call = serde_json::from_str::<Envelope<Call>>(line)
        .ok()
        .filter(|call| call.version == control::VERSION);
    let call = call.context("the manager runs another release of Kindred; restart it")?;
    obey(manager, call.body, caller).await
}

pub(super) async fn obey(manager: &Arc<Manager>, call: Call, caller: &str) -> Result<Value> {
    let plan = |id: i64| proposals::find(manager, id).map(|plan| with_progress(manager, plan));
    Ok(match call {
        Call::Status => to_value(status::now(manager).await?)?,
        Call::Doctor => to_value(doctor::examine(manager).await?)?,
        Call::Dashboard => {
            let address = manager.dashboard.get().and_then(|outcome| outcome.as_ref().ok());
            to_value(address.map(|address| format!("http://{address}/")))?
        }
        Call::Snapshot => to_value(&last_epoch(manager)?.snapshot)?,
        Call::AwaitEpoch => to_value(await_epoch(manager).await?)?,
        Call::Outlook => to_value(proposals::outlook(manager).await?.1.snapshot)?,
        Call::Datastores => to_value(storage::report::status(manager).await?)?,
        Call::Clean { ids, forget } => {
            to_value(storage::cleanup::clean(manager, &ids, forget, caller).await?)?
        }
        Call::Cancel(id) => {
            to_value(with_progress(manager, proposals::cancel(manager, id, caller)?))?
        }
        Call::Drain { name, is_datastore, drained } => {
            let proposal = amendment::drain(manager, &name, is_datastore, drained).await?;
            tracing::info!(name, drained, by = caller, "maintenance");
            to_value(proposal)?
        }
        Call::Retry(id) => {
            let proposal = amendment::retry(manager, id).await?;
            tracing::info!(plan = id, by = caller, "holds lifted");
            to_value(proposal)?
        }
        Call::Revoke(host) => {
            manager.hosts.revoke(&host)?;
            tracing::warn!(%host, by = caller, "revoked");
            // The other nodes admit the members of the open epoch, so that one ends now.
            manager.disturbed.store(true, Ordering::SeqCst);
            manager.plan_ended.notify_one();
            Value::Null
        }
        Call::Proposal => to_value(proposal(manager).await?)?,
        Call::Plan(id) => to_value(plan(id)?)?,
        Call::PlanSnapshot(id) => {
            let snapshot = manager.state.plan_snapshot(plan(id)?.id)?;
            to_value(snapshot.with_context(|| format!("the snapshot of plan {id} was damaged"))?)?
        }
        Call::Approve(id) => {
            to_value(with_progress(manager, proposals::approve(manager, id, caller)?))?
        }
        Call::Reject(id) => to_value(proposals::decide(manager, id, PlanState::Rejected, caller)?)?,
        Call::History { most } => {
            let plans = manager.state.history(most)?.into_iter();
            to_value(plans.map(|plan| with_progress(manager, plan)).collect::<Vec<_>>())?
        }
        Call::Enroll(vm) => to_value(devices::enroll(manager, &vm).await?)?,
        Call::Attach { vm, disk, image, unchecked } => {
            to_value(devices::attach(manager, &vm, disk, image, unchecked).await?)?
        }
        Call::Detach { vm, disk, unchecked } => {
            to_value(devices::detach(manager, &vm, disk, unchecked).await?)?
        }
        Call::Prepare { vm, host } => to_value(devices::prepare(manager, &vm, &host).await?)?,
    })
}

async fn await_epoch(manager: &Manager) -> Result<()> {
    ensure!(
        !manager.hosts.names().is_empty(),
        "no host has joined; `kindred token` makes a token for one"
    );
    let mut measured = manager.measured.subscribe();
    while tokio::time::timeout(SILENT_AFTER, measured.changed()).await.is_err() {
        ensure!(
            !manager.hosts.alive().is_empty(),
            "no node is running; start `kindred-node serve` on the hosts"
        );
    }
    Ok(())
}

pub(super) fn last_epoch(manager: &Manager) -> Result<Arc<EpochRecord>> {
    let seconds = manager.config.epoch().as_secs();
    let advice = || {
        NotNow(format!(
            "no epoch has ended yet. One takes {seconds} s once a node runs; `kindred plan --wait` waits for it"
        ))
    };
    Ok(manager.state.last_epoch()?.ok_or_else(advice)?)
}

pub(super) fn with_progress(manager: &Manager, mut plan: PlanRecord) -> PlanRecord {
    let activities = manager.activities.lock();
    for (step, number) in plan.steps.iter_mut().zip(0..) {
        let is_open = step.state == StepState::Running
            || step.state == StepState::Waiting && plan.state == PlanState::Running;
        let activity = activities.get(&OrderId { plan: plan.id, step: number });
        if let Some(activity) = activity.filter(|_| is_open) {
            step.progress = activity.progress;
            step.waits_for = activity.waits_for.clone();
            step.times_out_in_seconds = activity.times_out_in.map(|left| left.as_secs());
        }
    }
    plan
}

async fn proposal(manager: &Arc<Manager>) -> Result<Proposal> {
    if let Some(open) = manager.state.open_plan()? {
        return Ok(Proposal::Offered(with_progress(manager, open).into()));
    }
    let epoch = last_epoch(manager)?;
    let (number, mut plan) = (epoch.number, epoch.plan.clone());
    // What the epoch says of hosts and holds may no longer be true after a later plan.
    let outdates_epoch = |last: &PlanRecord| {
        let is_later = last.made_at > epoch.ended_at && last.made_at <= manager.state.now();
        epoch.plan.step_count() > 0 || is_later
    };
    if let Some(last) = manager.state.history(1)?.pop().filter(outdates_epoch) {
        let note = format!(
            "Nothing was planned since plan {} ({}). `kindred plan --wait` waits for the next epoch.",
            last.id, last.state
        );
        plan = Plan { notes: vec![note], ..Plan::default() };
    }
    // A drain may have begun, or its plan have ended, since the epoch was planned.
    let mut left_behind = status::left_on_drained_hosts(manager).await?;
    let told: HashSet<&String> = plan.unmet.iter().map(|unmet| &unmet.subject).collect();
    left_behind.retain(|unmet| !told.contains(&unmet.subject));
    plan.unmet.extend(left_behind);
    Ok(Proposal::Settled { id: None, epoch: number, plan: plan.into() })
}
