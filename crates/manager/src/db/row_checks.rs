//! What makes each table's rows sound, and what becomes of a row that is not. Every column needs a rule here.
//!
//! A repair never grants anything: it admits no node and no user, starts no step, and lifts no hold and no drain.

use anyhow::{Result, ensure};
use model::history::History;
use model::{HostName, MeasuredStorm, Plan, Sentence, Snapshot, Trial};
use protocol::identity::{Identity, PeerId};
use rusqlite::Row;
use rusqlite::types::{FromSql, ValueRef};
use serde::de::DeserializeOwned;

use super::rows::{
    STEP_COUNT, StepKind, check_history_version, check_step_count, is_running, job, json,
    optional_time, parsed, time, vm_id,
};
use crate::reasons::{PlanNote, StepDetail};
use crate::records::{
    Actor, DatastoreOutcome, EpochSaving, IoSample, OrphanedImage, PlanState, QuotaGrant,
    QuotaOutcome, Role, SampleSummaries, StepState, Subject, TrafficSample,
};

const NOW: &str = "(SELECT written_at FROM clock)";
const END_PLAN: &str =
    "state = CASE state WHEN 'pending' THEN 'expired' WHEN 'running' THEN 'failed' ELSE state END";
const EXPIRE_PLAN: &str = "UPDATE plans SET state = 'expired'
    WHERE state = 'pending' AND id IN (SELECT plan FROM steps WHERE rowid = ?)";

fn sql_text(text: impl ToString) -> String {
    format!("'{}'", text.to_string().replace('\'', "''"))
}

/// The SQL values of the columns `detail` and `detail_code`.
fn sql_detail(detail: StepDetail) -> [String; 2] {
    let Sentence { code, text } = Sentence::of(&detail);
    [sql_text(text), sql_text(code)]
}

/// The statement that skips the waiting steps of a plan that a repair has ended.
fn skip_steps() -> String {
    let [text, code] = sql_detail(StepDetail::PlanRecordDamaged);
    format!(
        "UPDATE steps SET state = 'skipped', detail = {text}, detail_code = {code}
         WHERE state = 'waiting' AND plan IN (SELECT id FROM plans WHERE id = ? AND state = 'failed')"
    )
}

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
    OldImages,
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

pub(super) struct ColumnRule {
    pub(super) name: &'static str,
    pub(super) check: Check,
    /// SQL assignments, of which later ones override earlier. Without any, the row is removed.
    pub(super) repair: Option<String>,
}

pub(super) struct TableRules {
    pub(super) table: &'static str,
    /// The SQL expression that tells rows apart.
    pub(super) key: &'static str,
    /// The SQL expression by which a report names a row.
    pub(super) row_name: &'static str,
    /// The SQL columns that the checks read.
    pub(super) selection: String,
    pub(super) columns: Vec<ColumnRule>,
    /// A statement that is run with the key of a repaired row.
    pub(super) consequence: Option<String>,
}

impl TableRules {
    fn new(table: &'static str, row_name: &'static str) -> Self {
        let selection = "*".to_owned();
        Self { table, key: "rowid", row_name, selection, columns: Vec::new(), consequence: None }
    }

    /// A row whose column fails the check is deleted.
    fn or_delete(mut self, name: &'static str, check: Check) -> Self {
        self.columns.push(ColumnRule { name, check, repair: None });
        self
    }

    /// A row whose column fails the check gets these assignments.
    fn or_set(mut self, name: &'static str, check: Check, repair: impl Into<String>) -> Self {
        self.columns.push(ColumnRule { name, check, repair: Some(repair.into()) });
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
        Self::OldImages,
        Self::DrainedDatastores,
        Self::IoSamples,
        Self::LatencyPoints,
        Self::Traffic,
        Self::Quotas,
        Self::Trials,
        Self::SharingHistory,
    ];

    pub(super) fn rules(self) -> Result<TableRules> {
        Ok(match self {
            // Unix time exceeds any term that was reached, so nodes will accept this one.
            Self::Manager => TableRules::new("manager", "rowid").or_set(
                "term",
                is_count,
                format!("term = max({NOW} / 1000, 0)"),
            ),
            // A damaged node id becomes that of a key that nobody has. So the host stays listed, and must join again.
            Self::Hosts => TableRules::new("hosts", "name")
                .or_delete("name", is_word::<HostName>)
                .or_set(
                    "node",
                    is_word::<PeerId>,
                    format!("node = '{}'", Identity::generate().id()),
                )
                .or_set("drained", is_flag, "drained = 1"),
            Self::Tokens => TableRules::new("tokens", "rowid")
                .or_delete("identity", is_word::<PeerId>)
                .or_delete("made_at", is_time)
                .or_delete("expires_at", is_time),
            Self::Users => TableRules::new("users", "name")
                .or_delete("name", is::<String>)
                .or_delete("role", is_word::<Role>)
                .or_delete("token", is::<[u8; 32]>)
                .or_delete("added_at", is_time),
            Self::Epochs => TableRules::new("epochs", "number")
                .or_delete("ended_at", is_time_or_null)
                .or_delete("snapshot", is_measurement::<Snapshot>)
                .or_delete("readings", is_measurement::<SampleSummaries>)
                .or_delete("plan", is_measurement::<Plan>),
            Self::Steps => steps(),
            Self::Plans => plans()?,
            Self::Snapshots => TableRules {
                selection: "snapshot".to_owned(),
                consequence: Some(skip_steps()),
                ..TableRules::new("plans", "id")
            }
            .or_set(
                "snapshot",
                is_json::<Option<Snapshot>>,
                format!("snapshot = 'null', {END_PLAN}"),
            ),
            Self::OldImages => TableRules::new("leftovers", "id")
                .or_set("plan", is::<i64>, "plan = 0")
                .or_set("kept_at", is_time, format!("kept_at = {NOW}"))
                .or_delete("leftover", is_json::<OrphanedImage>),
            Self::DrainedDatastores => {
                TableRules::new("drained_datastores", "key").or_delete("key", is::<String>)
            }
            Self::IoSamples => {
                TableRules::new("io_samples", "taken_at").or_delete("sample", is_json::<IoSample>)
            }
            Self::LatencyPoints => TableRules {
                key: "hex(datastore) || ' ' || hex(number)",
                ..TableRules::new("latency_points", "number")
            }
            .or_delete("datastore", is::<String>)
            .or_delete("number", is_count)
            .or_delete("outstanding", is_finite)
            .or_delete("latency_ms", is_finite),
            Self::Traffic => TableRules::new("traffic", "number")
                .or_delete("ended_at", is_time)
                .or_delete("served", is_json::<TrafficSample>),
            Self::Quotas => TableRules::new("quotas", "vm")
                .or_delete("vm", is_vm)
                .or_delete("quota", is_json::<QuotaGrant>),
            Self::Trials => TableRules::new("trials", "vm")
                .or_delete("vm", is_vm)
                .or_delete("made_at", is_time)
                .or_delete("trial", is_json::<Trial>),
            Self::SharingHistory => TableRules::new("sharing_history", "id")
                .or_delete("version", |row, _| check_history_version(row))
                .or_delete("history", is_json::<History>),
            Self::DamagedRows => TableRules::new("damaged_rows", "id")
                .or_delete("found_at", is_time)
                .or_delete("table_name", is::<String>)
                .or_delete("row_name", is::<String>)
                .or_delete("columns", is::<String>)
                .or_delete("content", is::<String>),
        })
    }
}

/// A step that may have acted is left for libvirt to settle if its job can be read. If not, it has failed, and is held.
fn steps() -> TableRules {
    let [text, code] = sql_detail(StepDetail::StepDamaged);
    let state = format!(
        "state = CASE WHEN started_at IS NULL THEN 'skipped' WHEN ended_at IS NULL THEN 'running' ELSE 'failed' END,
         held_since = {NOW}, detail = {text}, detail_code = {code}"
    );
    let [text, code] = sql_detail(StepDetail::RunningStepDamaged);
    let job = format!(
        "job = NULL,
         held_since = iif(state = 'running', {NOW}, held_since),
         ended_at = iif(state = 'running', {NOW}, ended_at),
         detail = iif(state = 'running', {text}, detail),
         detail_code = iif(state = 'running', {code}, detail_code),
         state = iif(state = 'running', 'failed', state)"
    );
    let unknown_vm = format!("vm = '{}'", Subject::unknown_vm());
    let unknown_subject = format!("kind = 'vm', disk = NULL, {unknown_vm}");
    TableRules {
        consequence: Some(EXPIRE_PLAN.to_owned()),
        ..TableRules::new("steps", "(number + 1) || ' of plan ' || plan")
    }
    .or_delete("plan", is::<i64>)
    .or_delete("number", is::<u32>)
    .or_set("vm", is_vm, unknown_vm)
    .or_set("kind", is_step_kind, &unknown_subject)
    .or_set("disk", is::<Option<String>>, unknown_subject)
    .or_set("detail", is::<Option<String>>, "detail = NULL")
    .or_set("detail_code", is::<Option<String>>, "detail_code = NULL")
    .or_set("job", is_job, job)
    .or_set("started_at", is_start, format!("started_at = {NOW}"))
    .or_set("ended_at", is_time_or_null, format!("ended_at = {NOW}"))
    .or_set("held_since", is_time_or_null, format!("held_since = {NOW}"))
    .or_set("state", is_word::<StepState>, state)
}

/// The row stays, because its steps hold VMs and may still run.
fn plans() -> Result<TableRules> {
    let mut lost = Plan::default();
    lost.add_note(Sentence::of(&PlanNote::PlanDamaged));
    let plan = format!("plan = {}, {END_PLAN}", sql_text(serde_json::to_string(&lost)?));
    let someone = sql_text(Actor::Unknown);
    let state = "state = iif(id IN (SELECT steps.plan FROM steps WHERE started_at NOT NULL), 'failed', 'expired')";
    let selection = format!(
        "epoch, state, made_at, expires_at, decided_by, cancelled_by, plan, epochs_since, measured,
         measured_datastores, measured_quotas, measured_storm, announced, {STEP_COUNT}"
    );
    let rules =
        TableRules { selection, consequence: Some(skip_steps()), ..TableRules::new("plans", "id") };
    Ok(rules
        .or_set("epoch", is_count, "epoch = 0")
        .or_set("made_at", is_time, "made_at = 0")
        .or_set("expires_at", is_time, "expires_at = 0")
        .or_set("decided_by", is::<Option<String>>, format!("decided_by = {someone}"))
        .or_set("cancelled_by", is::<Option<String>>, format!("cancelled_by = {someone}"))
        .or_set("epochs_since", is::<u32>, "epochs_since = 0")
        .or_set("measured", is_json::<Option<EpochSaving>>, "measured = 'null'")
        .or_set(
            "measured_datastores",
            is_json::<Vec<DatastoreOutcome>>,
            "measured_datastores = '[]'",
        )
        .or_set("measured_quotas", is_json::<Option<QuotaOutcome>>, "measured_quotas = 'null'")
        .or_set("measured_storm", is_json::<Option<MeasuredStorm>>, "measured_storm = 'null'")
        .or_set("announced", is::<Option<String>>, "announced = NULL")
        .or_set("plan", |row, column| check_step_count(row, &json(row, column)?), plan)
        .or_set("state", is_word::<PlanState>, state))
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
    vm_id(row, column).map(drop)
}

/// A count must leave room to go on counting.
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
    time(row, column).map(drop)
}

fn is_time_or_null(row: &Row, column: &str) -> Result<()> {
    optional_time(row, column).map(drop)
}

/// An epoch that is still open has no measurements yet.
fn is_measurement<T: DeserializeOwned>(row: &Row, column: &str) -> Result<()> {
    if matches!(optional_time(row, "ended_at"), Ok(None)) {
        Ok(())
    } else {
        is_json::<T>(row, column)
    }
}

/// The move of a disk must say which disk.
fn is_step_kind(row: &Row, column: &str) -> Result<()> {
    let kind: StepKind = parsed(row, column)?;
    ensure!(kind != StepKind::Disk || row.get_ref("disk")? != ValueRef::Null);
    Ok(())
}

fn is_start(row: &Row, column: &str) -> Result<()> {
    if is_running(row) { is_time(row, column) } else { is_time_or_null(row, column) }
}

fn is_job(row: &Row, _: &str) -> Result<()> {
    job(row).map(drop)
}
