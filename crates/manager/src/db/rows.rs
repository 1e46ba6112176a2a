//! Reads typed values out of rows. An error here means that the row is damaged.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use model::{Plan, Sentence, VmId};
use rusqlite::Row;
use serde::de::DeserializeOwned;

use crate::records::{PlanState, StepJob, StepState, Subject};

/// The version of the JSON in the table `sharing_history`. A new one comes with a new schema, so that an older release
/// refuses the database untouched.
pub(super) const SHARING_HISTORY_VERSION: u32 = 1;

/// Selects the number of a plan's steps, for [`check_step_count`]. It is null if their numbers have a gap.
pub(super) const STEP_COUNT: &str =
    "(SELECT CASE WHEN count(*) = coalesce(max(number) + 1, 0) THEN count(*) END
    FROM steps WHERE steps.plan = plans.id) AS step_count";

pub(super) fn time(row: &Row, column: &str) -> Result<Timestamp> {
    optional_time(row, column)?.with_context(|| format!("a stored {column} is missing"))
}

pub(super) fn optional_time(row: &Row, column: &str) -> Result<Option<Timestamp>> {
    let milliseconds: Option<i64> = row.get(column)?;
    Ok(milliseconds.map(Timestamp::from_millisecond).transpose()?)
}

pub(super) fn json<T: DeserializeOwned>(row: &Row, column: &str) -> Result<T> {
    let text = row.get_ref(column)?.as_str()?;
    serde_json::from_str(text).with_context(|| format!("a stored {column} is damaged"))
}

pub(super) fn parsed<T: FromStr>(row: &Row, column: &str) -> Result<T> {
    let text = row.get_ref(column)?.as_str()?;
    text.parse().ok().with_context(|| format!("a stored {column} is damaged"))
}

pub(super) fn vm_id(row: &Row, column: &str) -> Result<VmId> {
    parsed(row, column).map(VmId)
}

model::keywords! {
    /// The column `steps.kind`.
    pub(super) enum StepKind as "kind" {
        Vm = "vm",
        Disk = "disk",
        Quota = "quota",
        Cache = "cache",
    }
}

pub(super) fn subject(step: &Row) -> Result<Subject> {
    let vm = vm_id(step, "vm")?;
    Ok(match parsed(step, "kind")? {
        StepKind::Vm => Subject::Vm(vm),
        StepKind::Disk => Subject::Disk { vm, target: step.get("disk")? },
        StepKind::Quota => Subject::Quota(vm),
        StepKind::Cache => Subject::Cache(vm),
    })
}

/// The values of the columns `kind` and `disk`.
pub(super) fn subject_columns(subject: &Subject) -> (StepKind, Option<&str>) {
    match subject {
        Subject::Vm(_) => (StepKind::Vm, None),
        Subject::Disk { target, .. } => (StepKind::Disk, Some(target)),
        Subject::Quota(_) => (StepKind::Quota, None),
        Subject::Cache(_) => (StepKind::Cache, None),
    }
}

pub(super) fn detail(step: &Row) -> Result<Option<Sentence>> {
    let text: Option<String> = step.get("detail")?;
    let code: Option<String> = step.get("detail_code")?;
    Ok(text.map(|text| Sentence { code: code.map(Into::into).unwrap_or_default(), text }))
}

pub(super) fn is_running(step: &Row) -> bool {
    matches!(parsed(step, "state"), Ok(StepState::Running))
}

/// A step that runs must have a job.
pub(super) fn job(step: &Row) -> Result<Option<StepJob>> {
    let is_null = step.get_ref("job")?.as_str_or_null()?.is_none();
    if is_null && !is_running(step) { Ok(None) } else { json(step, "job").map(Some) }
}

/// A plan that is still to be carried out must have all its steps.
pub(super) fn check_step_count(row: &Row, plan: &Plan) -> Result<()> {
    let is_open = matches!(parsed(row, "state"), Ok(PlanState::Pending | PlanState::Running));
    let stored: Option<i64> = row.get("step_count")?;
    ensure!(!is_open || stored == Some(plan.step_count() as i64), "a stored plan lacks a step");
    Ok(())
}

pub(super) fn check_history_version(row: &Row) -> Result<()> {
    let version: u32 = row.get("version").context("its version is damaged")?;
    ensure!(
        version == SHARING_HISTORY_VERSION,
        "its version is {version}, and this release reads {SHARING_HISTORY_VERSION}"
    );
    Ok(())
}
