//! The last epoch's matrix in a form that a browser can hold, worked out once for all viewers.

use std::sync::Arc;

use anyhow::Result;
use axum::Json;
use axum::extract::State;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tokio::task::block_in_place;

use super::{Refusal, Web};
use crate::daemon::Manager;
use crate::daemon::calls::last_epoch;
use crate::matrix::{MAX_ROWS, Matrix, Period};

/// By the epoch's number.
pub(super) type Latest = tokio::sync::Mutex<Option<(u64, Value)>>;

const CELLS: [&str; 2] = ["vms", "similarity_percent"];

fn work_out(manager: &Manager) -> Result<(u64, Value)> {
    let epoch = last_epoch(manager)?;
    let matrix =
        Matrix::new(&epoch.snapshot, Period::most_telling(&epoch.snapshot), &[], MAX_ROWS)?;
    let order = matrix.order();
    let below_diagonal = order.iter().enumerate().flat_map(|(place, &row)| {
        let percent = |column: &usize| (100.0 * matrix.overlap(row, *column).similarity()).round();
        order[..place].iter().map(percent).map(|percent| percent as u8).collect::<Vec<_>>()
    });
    let map = json!({
        "epoch": epoch.number,
        "groups": matrix.named_groups(),
        "not_shown": matrix.not_shown,
        "notes": matrix.notes,
        "vms": order.iter().map(|&row| &matrix.vms[row].name).collect::<Vec<_>>(),
        "similarity_percent": BASE64_STANDARD.encode(below_diagonal.collect::<Vec<u8>>()),
    });
    Ok((epoch.number, map))
}

async fn without(web: &Web, keys: &[&str]) -> Result<Json<Value>, Refusal> {
    let mut latest = web.heat_map.lock().await;
    let number = web.manager.state.last_epoch()?.map(|epoch| epoch.number);
    let (_, map) = match latest.take().filter(|(epoch, _)| Some(*epoch) == number) {
        Some(current) => latest.insert(current),
        None => latest.insert(block_in_place(|| work_out(&web.manager))?),
    };
    let kept = map.as_object().into_iter().flatten().filter(|(key, _)| !keys.contains(&&***key));
    Ok(Json(kept.map(|(key, value)| (key.clone(), value.clone())).collect()))
}

pub(super) async fn groups(State(web): State<Arc<Web>>) -> Result<Json<Value>, Refusal> {
    without(&web, &CELLS).await
}

pub(super) async fn whole(State(web): State<Arc<Web>>) -> Result<Json<Value>, Refusal> {
    without(&web, &[]).await
}
