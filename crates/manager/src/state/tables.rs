//! What makes each table's rows sound, and what becomes of a row that is not.
//!
//! Doubt never grants anything: it admits no node and no user, starts no step, and lifts no hold and no drain.

use anyhow::{Context, Result, ensure};
use model::history::History;
use model::{HostName, MeasuredStorm, Plan, Snapshot, Trial, VmId};
use protocol::identity::{Identity, PeerId};
use rusqlite::Row;
use rusqlite::types::FromSql;
use serde::de::DeserializeOwned;

use super::epochs::Readings;
use super::{Grant, IoSample, Job, Leftover, Served, json, parsed, sharing_history, time};
use crate::views::{Measured, MeasuredDatastore, PlanState, QuotaVerdict, Role, StepState};

/// Stands for the VM of a step that no longer says which it was.
pub(crate) fn unknown_vm() -> VmId {
    0.into()
}

/// Of a plan, for [`check_steps`]. It is null if there is a gap in their numbers.
pub(super) const STEP_COUNT: &str =
    "(SELECT CASE WHEN count(*) = coalesce(max(number) + 1, 0) THEN count(*) END
    FROM steps WHERE steps.plan = plans.id) AS step_count";

const NOW: &str = "(SELECT written_at FROM clock)";
const END_PLAN: &str =
    "state = CASE state WHEN 'pending' THEN 'expired' WHEN 'running' THEN 'failed' ELSE state END";
const SKIP_STEPS: &str =
    "UPDATE steps SET state = 'skipped', detail = 'the record of its plan was damaged'
    WHERE state = 'waiting' AND plan IN (SELECT id FROM plans WHERE id = ? AND state = 'failed')";
const EXPIRE_PLAN: &str = "UPDATE plans SET state = 'expired'
    WHERE state = 'pending' AND id IN (SELECT plan FROM steps WHERE rowid = ?)";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Table {
    Manager,
    Hosts,
    Tokens,
    Users,
    Epochs,
    Steps,
    Plans,
    /// The snapshots of plans, apart from the rest because they are most of the database.
    Snapshots,
    Leftovers,
    DrainedDatastores,
    IoSamples,
    LatencyPoints,
    Traffic,
    Quotas,
    Trials,
    SharingHistory,
    DamagedRows,
}

type Check = fn(&Row, &str) -> Result<()>;

pub(super) struct Column {
    pub(super) name: &'static str,
    pub(super) check: Check,
    /// SQL assignments, of which later ones override earlier. Without any, the row is removed.
    pub(super) repair: Option<String>,
}

pub(super) struct Rules {
    pub(super) table: &'static str,
    /// These three are SQL: what tells rows apart, what people call one, and what the checks read.
    pub(super) key: &'static str,
    pub(super) row_name: &'static str,
    pub(super) selection: String,
    pub(super) columns: Vec<Column>,
    /// A statement that is run with the key of a repaired row.
    pub(super) consequence: Option<&'static str>,
}

impl Rules {
    fn new(table: &'static str, row_name: &'static str) -> Self {
        let selection = "*".to_owned();
        Self { table, key: "rowid", row_name, selection, columns: Vec::new(), consequence: None }
    }

    fn needs(mut self, name: &'static str, check: Check) -> Self {
        self.columns.push(Column { name, check, repair: None });
        self
    }

    fn repairs(mut self, name: &'static str, check: Check, repair: impl Into<String>) -> Self {
        self.columns.push(Column { name, check, repair: Some(repair.into()) });
        self
    }
}

impl Table {
    /// Steps come before plans, which are judged by them.
    pub(super) const ALL: [Self; 17] = [
        Self::DamagedRows,
        Self::Manager,
        Self::Hosts,
        Self::Tokens,
        Self::Users,
        Self::Epochs,
        Self::Steps,
        Self::Plans,
        Self::Snapshots,
        Self::Leftovers,
        Self::DrainedDatastores,
        Self::IoSamples,
        Self::LatencyPoints,
        Self::Traffic,
        Self::Quotas,
        Self::Trials,
        Self::SharingHistory,
    ];

    pub(super) fn rules(self) -> Result<Rules> {
        Ok(match self {
            // Unix time exceeds any term that was reached, so nodes will accept this one.
            Self::Manager => Rules::new("manager", "rowid").repairs(
                "term",
                is_count,
                format!("term = max({NOW} / 1000, 0)"),
            ),
            // With the id of a key that nobody has, the host stays listed and drained, and must join again.
            Self::Hosts => Rules::new("hosts", "name")
                .needs("name", is_word::<HostName>)
                .repairs(
                    "node",
                    is_word::<PeerId>,
                    format!("node = '{}'", Identity::generate().id()),
                )
                .repairs("drained", is_flag, "drained = 1"),
            Self::Tokens => Rules::new("tokens", "rowid")
                .needs("identity", is_word::<PeerId>)
                .needs("made_at", is_time)
                .needs("expires_at", is_time),
            Self::Users => Rules::new("users", "name")
                .needs("name", is::<String>)
                .needs("role", is_word::<Role>)
                .needs("token", is::<[u8; 32]>)
                .needs("added_at", is_time),
            Self::Epochs => Rules::new("epochs", "number")
                .needs("ended_at", is_time_or_null)
                .needs("snapshot", is_measurement::<Snapshot>)
                .needs("readings", is_measurement::<Readings>)
                .needs("plan", is_measurement::<Plan>),
            Self::Steps => steps(),
            Self::Plans => plans()?,
            Self::Snapshots => Rules {
                selection: "snapshot".to_owned(),
                consequence: Some(SKIP_STEPS),
                ..Rules::new("plans", "id")
            }
            .repairs(
                "snapshot",
                is_json::<Option<Snapshot>>,
                format!("snapshot = 'null', {END_PLAN}"),
            ),
            Self::Leftovers => Rules::new("leftovers", "id")
                .repairs("plan", is::<i64>, "plan = 0")
                .repairs("kept_at", is_time, format!("kept_at = {NOW}"))
                .needs("leftover", is_json::<Leftover>),
            Self::DrainedDatastores => {
                Rules::new("drained_datastores", "key").needs("key", is::<String>)
            }
            Self::IoSamples => {
                Rules::new("io_samples", "taken_at").needs("sample", is_json::<IoSample>)
            }
            Self::LatencyPoints => Rules {
                key: "hex(datastore) || ' ' || hex(number)",
                ..Rules::new("latency_points", "number")
            }
            .needs("datastore", is::<String>)
            .needs("number", is_count)
            .needs("outstanding", is_finite)
            .needs("latency_ms", is_finite),
            Self::Traffic => Rules::new("traffic", "number")
                .needs("ended_at", is_time)
                .needs("served", is_json::<Served>),
            Self::Quotas => {
                Rules::new("quotas", "vm").needs("vm", is_vm).needs("quota", is_json::<Grant>)
            }
            Self::Trials => Rules::new("trials", "vm")
                .needs("vm", is_vm)
                .needs("made_at", is_time)
                .needs("trial", is_json::<Trial>),
            Self::SharingHistory => Rules::new("sharing_history", "id")
                .needs("version", |row, _| sharing_history::check_version(row))
                .needs("history", is_json::<History>),
            Self::DamagedRows => Rules::new("damaged_rows", "id")
                .needs("found_at", is_time)
                .needs("table_name", is::<String>)
                .needs("row_name", is::<String>)
                .needs("columns", is::<String>)
                .needs("content", is::<String>),
        })
    }
}

/// A step that may have acted is left for libvirt to settle if its job can be read. If not, it has failed, and is held.
fn steps() -> Rules {
    let state = format!(
        "state = CASE WHEN started_at IS NULL THEN 'skipped' WHEN ended_at IS NULL THEN 'running' ELSE 'failed' END,
         held_since = {NOW}, detail = 'its record was damaged'"
    );
    let job = format!(
        "job = NULL,
         held_since = iif(state = 'running', {NOW}, held_since),
         ended_at = iif(state = 'running', {NOW}, ended_at),
         detail = iif(state = 'running', 'its record was damaged while it ran; check with virsh how it ended', detail),
         state = iif(state = 'running', 'failed', state)"
    );
    Rules {
        consequence: Some(EXPIRE_PLAN),
        ..Rules::new("steps", "(number + 1) || ' of plan ' || plan")
    }
    .needs("plan", is::<i64>)
    .needs("number", is::<u32>)
    .repairs("vm", is_vm, format!("vm = '{}'", unknown_vm()))
    .repairs("disk", is::<Option<String>>, format!("disk = NULL, vm = '{}'", unknown_vm()))
    .repairs("detail", is::<Option<String>>, "detail = NULL")
    .repairs("job", is_job, job)
    .repairs("started_at", is_start, format!("started_at = {NOW}"))
    .repairs("ended_at", is_time_or_null, format!("ended_at = {NOW}"))
    .repairs("held_since", is_time_or_null, format!("held_since = {NOW}"))
    .repairs("state", is_word::<StepState>, state)
}

/// The row stays, because its steps hold VMs and may still run.
fn plans() -> Result<Rules> {
    let lost =
        Plan { notes: vec!["The record of this plan was damaged.".to_owned()], ..Plan::default() };
    let plan = format!("plan = '{}', {END_PLAN}", serde_json::to_string(&lost)?);
    let state = "state = iif(id IN (SELECT steps.plan FROM steps WHERE started_at NOT NULL), 'failed', 'expired')";
    let selection = format!(
        "epoch, state, made_at, expires_at, decided_by, cancelled_by, plan, epochs_since, measured,
         measured_datastores, measured_quotas, measured_storm, announced, {STEP_COUNT}"
    );
    let rules = Rules { selection, consequence: Some(SKIP_STEPS), ..Rules::new("plans", "id") };
    Ok(rules
        .repairs("epoch", is_count, "epoch = 0")
        .repairs("made_at", is_time, "made_at = 0")
        .repairs("expires_at", is_time, "expires_at = 0")
        .repairs("decided_by", is::<Option<String>>, "decided_by = 'someone'")
        .repairs("cancelled_by", is::<Option<String>>, "cancelled_by = 'someone'")
        .repairs("epochs_since", is::<u32>, "epochs_since = 0")
        .repairs("measured", is_json::<Option<Measured>>, "measured = 'null'")
        .repairs(
            "measured_datastores",
            is_json::<Vec<MeasuredDatastore>>,
            "measured_datastores = '[]'",
        )
        .repairs("measured_quotas", is_json::<Option<QuotaVerdict>>, "measured_quotas = 'null'")
        .repairs("measured_storm", is_json::<Option<MeasuredStorm>>, "measured_storm = 'null'")
        .repairs("announced", is::<Option<String>>, "announced = NULL")
        .repairs("plan", |row, column| check_steps(row, &json(row, column)?), plan)
        .repairs("state", is_word::<PlanState>, state))
}

/// With a step missing, the others would be taken for the wrong moves.
pub(super) fn check_steps(row: &Row, plan: &Plan) -> Result<()> {
    let is_open = matches!(parsed(row, "state"), Ok(PlanState::Pending | PlanState::Running));
    let stored: Option<i64> = row.get("step_count")?;
    ensure!(!is_open || stored == Some(plan.step_count() as i64), "a stored plan lacks a step");
    Ok(())
}

fn is<T: FromSql>(row: &Row, column: &str) -> Result<()> {
    row.get::<_, T>(column)?;
    Ok(())
}

fn is_word<T: std::str::FromStr>(row: &Row, column: &str) -> Result<()> {
    parsed::<T>(row, column).map(drop)
}

fn is_json<T: DeserializeOwned>(row: &Row, column: &str) -> Result<()> {
    json::<T>(row, column).map(drop)
}

fn is_vm(row: &Row, column: &str) -> Result<()> {
    parsed(row, column).map(VmId).map(drop)
}

/// With room to count on.
fn is_count(row: &Row, column: &str) -> Result<()> {
    ensure!((0..1 << 62).contains(&row.get::<_, i64>(column)?));
    Ok(())
}

fn is_flag(row: &Row, column: &str) -> Result<()> {
    ensure!(row.get::<_, u8>(column)? <= 1);
    Ok(())
}

fn is_finite(row: &Row, column: &str) -> Result<()> {
    ensure!(row.get::<_, f64>(column)?.is_finite());
    Ok(())
}

fn is_time(row: &Row, column: &str) -> Result<()> {
    time(row, column)?.map(drop).context("it is null")
}

fn is_time_or_null(row: &Row, column: &str) -> Result<()> {
    time(row, column).map(drop)
}

/// An epoch that is still open has none.
fn is_measurement<T: DeserializeOwned>(row: &Row, column: &str) -> Result<()> {
    if matches!(time(row, "ended_at"), Ok(None)) { Ok(()) } else { is_json::<T>(row, column) }
}

fn is_running(step: &Row) -> bool {
    matches!(parsed(step, "state"), Ok(StepState::Running))
}

fn is_start(row: &Row, column: &str) -> Result<()> {
    if is_running(row) { is_time(row, column) } else { is_time_or_null(row, column) }
}

fn is_job(row: &Row, _: &str) -> Result<()> {
    job(row).map(drop)
}

/// Every step that runs has one.
pub(super) fn job(step: &Row) -> Result<Option<Job>> {
    let is_absent = step.get_ref("job")?.as_str_or_null()?.is_none() && !is_running(step);
    if is_absent { Ok(None) } else { json(step, "job").map(Some) }
}
