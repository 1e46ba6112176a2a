//! Has the state checked while the manager runs, and says what damage was found.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use model::text::{count, list};

use super::Manager;
use crate::state::{DamagedRow, FileDamage};
use crate::views::{Check, Finding};

const AUDIT_INTERVAL: Duration = Duration::from_hours(1);

pub(super) async fn run(manager: Arc<Manager>) {
    loop {
        tokio::time::sleep(AUDIT_INTERVAL).await;
        if let Err(error) = audit(&manager).await {
            tracing::warn!("the check of the state has failed: {error:#}");
        }
    }
}

pub(super) async fn audit(manager: &Manager) -> Result<()> {
    let state = manager.state.clone();
    tokio::task::spawn_blocking(move || state.audit()).await??;
    // A repair may have ended a plan, or left a step to be settled.
    manager.approved.notify_one();
    manager.step_left_open.notify_one();
    Ok(())
}

pub(crate) fn file_finding(damage: &FileDamage) -> Finding {
    Finding::fault(format!("{}.", damage.problem()), format!("To go on, {}.", FileDamage::REMEDY))
}

/// For `kindred doctor`, with the outcome of its audit.
pub(super) fn check(manager: &Manager, audit: Result<()>) -> Check {
    let rows = audit.and_then(|()| manager.state.damaged_rows());
    let findings = match (manager.state.file_damage(), rows) {
        (Some(damage), _) => vec![file_finding(&damage)],
        (None, Ok(rows)) => rows.iter().map(row_finding).collect(),
        (None, Err(error)) => vec![Finding::fault(
            format!("It cannot be checked: {error:#}."),
            "See that the manager's disk works and has room.",
        )],
    };
    Check::new("state", "Its database is whole.".to_owned(), findings)
}

fn row_finding(DamagedRow { table, row, columns }: &DamagedRow) -> Finding {
    let problem = match row.as_str() {
        "" if columns.is_empty() => {
            format!("The database had damage in {table}, which is made anew.")
        }
        _ => format!("Row {row} of {table} was damaged in {columns}, and is set aside."),
    };
    let cost = match table.as_str() {
        "hosts" => "The host may be drained now, or have to join again with a new token.",
        "users" => "`kindred user add` gives the user a new token.",
        "tokens" => "`kindred token` makes another.",
        "plans" | "steps" => "`kindred history` shows what is left of the plan.",
        "leftovers" => "`kindred clean` may no longer list that old image.",
        "drained_datastores" => "Drain that datastore again.",
        "quotas" => "That VM has no quota until one is planned again.",
        "epochs" | "io_samples" | "latency_points" | "traffic" | "trials" | "sharing_history" => {
            "Only measurements are lost."
        }
        _ => "Nothing needs to be done about it.",
    };
    Finding::warning(
        problem,
        format!("{cost} Check the manager's disk and memory. This is shown for a day."),
    )
}

/// For `kindred status`.
pub(super) fn note(rows: &[DamagedRow]) -> Option<String> {
    let tables: std::collections::BTreeSet<_> = rows.iter().map(|row| &row.table).collect();
    (!rows.is_empty()).then(|| {
        format!(
            "The state had {} in the last day, in {}: `kindred doctor` says what that has cost.",
            count(rows.len(), "damaged row"),
            list(tables, 6)
        )
    })
}
