//! Version 1 of the HTTP API. openapi.json describes it, and a test holds the two to each other.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Json, Router};
use serde_json::{Value, json};
use tokio::task::block_in_place;

use super::{Refusal, Web, heat_map};
use crate::control::Call;
use crate::daemon::calls::{last_epoch, obey};
use crate::daemon::storage::traffic;
use crate::matrix::{MAX_ROWS, Matrix, Period};
use crate::views::{PlanRecord, Role, StepState, Traffic, User};

type Shared = State<Arc<Web>>;
type Parameters = Query<HashMap<String, String>>;
type Answer<T = Value> = Result<Json<T>, Refusal>;

pub(super) fn routes() -> Router<Arc<Web>> {
    Router::new()
        .route("/user", get(async |Extension(user): Extension<User>| Json(user)))
        .route("/status", heavy(|| Call::Status))
        .route("/datastores", heavy(|| Call::Datastores))
        .route("/snapshot", heavy(|| Call::Snapshot))
        .route("/sharing", get(sharing))
        .route("/groups", get(heat_map::groups))
        .route("/heat-map", get(heat_map::whole))
        .route("/traffic", get(traffic))
        .route("/plan", get(async |State(web): Shared| ask(&web, Call::Proposal, "").await))
        .route("/plans", get(plans))
        .route("/plans/{id}", get(plan))
        .route("/plans/{id}/approve", decision(Call::Approve))
        .route("/plans/{id}/reject", decision(Call::Reject))
        .route("/plans/{id}/cancel", decision(Call::Cancel))
}

/// On a task of its own, so that a client that hangs up cannot cut a call short.
async fn ask(web: &Web, call: Call, caller: &str) -> Answer {
    let (manager, caller) = (web.manager.clone(), caller.to_owned());
    let answer = tokio::spawn(async move { obey(&manager, call, &caller).await });
    Ok(Json(answer.await.map_err(anyhow::Error::from)??))
}

fn heavy(call: fn() -> Call) -> MethodRouter<Arc<Web>> {
    get(async move |State(web): Shared| {
        // The turn goes with the work, which outlasts a client that hangs up.
        let turn = web.heavy.clone().lock_owned().await;
        let work = tokio::spawn(async move { (ask(&web, call(), "").await, turn).0 });
        work.await.map_err(anyhow::Error::from)?
    })
}

fn decision(call: fn(i64) -> Call) -> MethodRouter<Arc<Web>> {
    post(
        async move |State(web): Shared,
                    Extension(user): Extension<User>,
                    Path(id): Path<String>| {
            if user.role != Role::Approver {
                let reason = format!("{} is a viewer, and only an approver may decide", user.name);
                return Err(Refusal(StatusCode::FORBIDDEN, reason));
            }
            ask(&web, call(plan_number(&id)?), &format!("{} over HTTP", user.name)).await
        },
    )
}

fn plan_number(id: &str) -> Result<i64, Refusal> {
    let reason = || format!("\"{id:.40}\" is not the number of a plan");
    id.parse().map_err(|_| Refusal(StatusCode::BAD_REQUEST, reason()))
}

/// The value of a route's one parameter.
fn parameter(
    Query(given): &Parameters,
    name: &str,
    range: RangeInclusive<u32>,
    default: u32,
) -> Result<u32, Refusal> {
    let bad = |reason: String| Refusal(StatusCode::BAD_REQUEST, reason);
    if let Some(other) = given.keys().find(|key| *key != name) {
        return Err(bad(format!("unknown parameter \"{other:.40}\"; this route takes \"{name}\"")));
    }
    let value = given.get(name).map_or(Some(default), |text| text.parse().ok());
    value.filter(|value| range.contains(value)).ok_or_else(|| {
        bad(format!("{name} must be a whole number from {} to {}", range.start(), range.end()))
    })
}

async fn plan(State(web): Shared, Path(id): Path<String>) -> Answer {
    ask(&web, Call::Plan(plan_number(&id)?), "").await
}

async fn plans(State(web): Shared, given: Parameters) -> Answer {
    let most = parameter(&given, "most", 1..=1000, 20)?;
    let records = block_in_place(|| web.manager.state.history(most))?;
    Ok(Json(json!({"plans": records.iter().map(summary).collect::<Vec<_>>()})))
}

/// Without its steps, of which there may be thousands.
fn summary(record: &PlanRecord) -> Value {
    json!({
        "id": record.id,
        "state": record.state,
        "made_at": record.made_at,
        "decided_by": record.decided_by,
        "step_count": record.steps.len(),
        "steps_done": record.steps.iter().filter(|step| step.state == StepState::Done).count(),
        "fetched_bytes_per_epoch": record.plan.fetched_bytes_per_epoch,
        "saved_bytes_per_epoch": record.plan.saved_bytes_per_epoch,
        "moved_bytes": record.plan.moved_bytes,
        "measured": record.measured,
        "measured_storm": record.measured_storm,
        "storm_saving": record.plan.main_storm().map(|storm| {
            json!({"saved_bytes": storm.saved_bytes, "later_bytes": storm.later_bytes})
        }),
    })
}

async fn sharing(State(web): Shared, given: Parameters) -> Answer {
    // Pairs grow with the square. The heat map has them all, in less room.
    let most = parameter(&given, "most", 1..=MAX_ROWS as u32 / 4, 100)?;
    let _turn = web.heavy.lock().await;
    block_in_place(|| {
        let epoch = last_epoch(&web.manager)?;
        let period = Period::most_telling(&epoch.snapshot);
        Ok(Json(Matrix::new(&epoch.snapshot, period, &[], most as usize)?.to_json()))
    })
}

async fn traffic(State(web): Shared, given: Parameters) -> Answer<Traffic> {
    let span = Duration::from_mins(parameter(&given, "minutes", 1..=10_080, 60)?.into());
    Ok(Json(block_in_place(|| traffic::report(&web.manager, span))?))
}
