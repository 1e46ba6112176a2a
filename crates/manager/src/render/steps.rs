//! How far a plan's steps are, and how they ended.

use model::inventory::Progress;
use model::text::span;

use super::figures::between;
use crate::api::{Plan, Step};
use crate::records::StepState;

/// "web3: h2 → h1".
pub(super) fn route(step: &Step) -> String {
    step.action.as_ref().map_or_else(|| format!("step {}", step.number), ToString::to_string)
}

/// "[2/5] web3: h2 → h1".
pub(crate) fn label(step: &Step, plan: &Plan) -> String {
    format!("[{}/{}] {}", step.number, plan.steps.len(), route(step))
}

/// One line of `kindred approve`.
pub(crate) fn news(step: &Step, plan: &Plan) -> String {
    format!("{}, {}", label(step, plan), outcome(step))
}

pub(super) fn outcome(step: &Step) -> String {
    let state = step.state;
    if let Some(cause) = &step.waits_for {
        format!("waiting for {cause}")
    } else if let Some(detail) = &step.detail {
        format!("{state}: {detail}")
    } else if let Some((start, end)) = step.started_at.zip(step.ended_at) {
        format!("{state} in {}", between(start, end))
    } else if step.progress.is_some() {
        format!("{state}, {}", progress(step))
    } else {
        state.to_string()
    }
}

/// "96 MiB of 2 GiB, 1 MiB/s, 32 min left, but it times out in 9 min (moves.timeout_seconds)".
pub(crate) fn progress(step: &Step) -> String {
    let figures = figures(step.progress.unwrap_or_default());
    match step.times_out_in_seconds {
        Some(left) => {
            format!("{figures}, but it times out in {} (moves.timeout_seconds)", span(left as f64))
        }
        None => figures,
    }
}

fn figures(progress: Progress) -> String {
    if progress.total_bytes.is_zero() {
        return "no figures yet".to_owned();
    }
    let amounts = format!("{} of {}", progress.done_bytes, progress.total_bytes);
    match (progress.bytes_per_second, progress.seconds_left) {
        (Some(rate), Some(left)) => format!("{amounts}, {rate}/s, {} left", span(left as f64)),
        (Some(rate), None) => format!("{amounts}, {rate}/s, no faster than the guest changes it"),
        (None, _) => amounts,
    }
}

/// What an approved plan is doing. It follows the plan's name.
pub(super) fn course(plan: &Plan) -> String {
    let is_moving = plan.steps_in(StepState::Running).next().is_some();
    let waiting = plan.steps.iter().find_map(|step| Some((step, step.waits_for.as_ref()?)));
    match waiting.filter(|_| !is_moving) {
        Some((step, cause)) => format!("is approved. Its step {} waits for {cause}.", route(step)),
        None => format!(
            "is running: `kindred history {}` shows how far it is. Meanwhile no epoch is planned, and the figures stay those of the last.",
            plan.id
        ),
    }
}
