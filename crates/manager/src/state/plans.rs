//! Plans, and the journal of their steps.

use std::time::Duration;

use anyhow::{Context, Result};
use model::inventory::Activity;
use model::{Snapshot, VmId};
use rusqlite::{Connection, Params};

use super::{EpochRecord, State, after, json, now, parsed, time};
use crate::views::{Measured, PlanRecord, PlanState, Step, StepState};

const KEPT_PLANS: i64 = 1000;

/// What a move must preserve.
#[derive(Clone, Copy)]
pub(crate) struct Before {
    pub(crate) activity: Activity,
    pub(crate) autostart: bool,
}

impl State {
    /// Offers the epoch's plan for approval. `vms` has the VM of each move.
    pub(crate) fn offer_plan(
        &self,
        epoch: &EpochRecord,
        vms: &[VmId],
        expiry: Duration,
    ) -> Result<i64> {
        let (plan, snapshot) =
            (serde_json::to_string(&epoch.plan)?, serde_json::to_string(&epoch.snapshot)?);
        let mut connection = self.connection();
        let transaction = connection.transaction()?;
        transaction.execute(
            "INSERT INTO plans (epoch, state, made_at, expires_at, plan, snapshot) VALUES (?, 'pending', ?, ?, ?, ?)",
            (epoch.number as i64, now(), after(expiry), plan, snapshot),
        )?;
        let id = transaction.last_insert_rowid();
        for (vm, number) in vms.iter().zip(0u32..) {
            transaction.execute(
                "INSERT INTO steps (plan, number, vm, state) VALUES (?, ?, ?, 'waiting')",
                (id, number, vm.to_string()),
            )?;
        }
        transaction.execute("DELETE FROM plans WHERE id <= ?", [id - KEPT_PLANS])?;
        transaction.commit()?;
        Ok(id)
    }

    /// Returns whether the plan was still in the state `from`.
    pub(crate) fn change_plan(
        &self,
        id: i64,
        from: PlanState,
        to: PlanState,
        by: Option<&str>,
    ) -> Result<bool> {
        let connection = self.connection();
        expire(&connection)?;
        let update = "UPDATE plans SET state = ?, decided_by = coalesce(?, decided_by) WHERE id = ? AND state = ?";
        Ok(connection.execute(update, (to.as_str(), by, id, from.as_str()))? == 1)
    }

    pub(crate) fn end_step(
        &self,
        plan: i64,
        number: u32,
        state: StepState,
        detail: Option<&str>,
    ) -> Result<()> {
        let update =
            "UPDATE steps SET state = ?, detail = ?, ended_at = ? WHERE plan = ? AND number = ?";
        self.connection().execute(update, (state.as_str(), detail, now(), plan, number))?;
        Ok(())
    }

    pub(crate) fn begin_step(&self, plan: i64, number: u32, before: Before) -> Result<()> {
        let update = "UPDATE steps SET state = 'running', activity = ?, autostart = ?, started_at = ? WHERE plan = ? AND number = ?";
        self.connection()
            .execute(update, (before.activity.as_str(), before.autostart, now(), plan, number))?;
        Ok(())
    }

    pub(crate) fn before_step(&self, plan: i64, number: u32) -> Result<Before> {
        let query = "SELECT * FROM steps WHERE plan = ? AND number = ?";
        self.connection().query_row_and_then(query, (plan, number), |row| {
            Ok(Before { activity: parsed(row, "activity")?, autostart: row.get("autostart")? })
        })
    }

    pub(crate) fn plan(&self, id: i64) -> Result<Option<PlanRecord>> {
        Ok(self.plans("WHERE id = ?", [id])?.pop())
    }

    /// The one plan that waits or runs.
    pub(crate) fn open_plan(&self) -> Result<Option<PlanRecord>> {
        Ok(self.plans("WHERE state IN ('pending', 'running')", [])?.pop())
    }

    pub(crate) fn last_plan_run(&self) -> Result<Option<PlanRecord>> {
        Ok(self
            .plans("WHERE state IN ('done', 'incomplete', 'failed') ORDER BY id DESC LIMIT 1", [])?
            .pop())
    }

    /// Counts one more epoch since the plan ran, and returns how many that makes.
    pub(crate) fn count_epoch_since(&self, id: i64) -> Result<u32> {
        let update =
            "UPDATE plans SET epochs_since = epochs_since + 1 WHERE id = ? RETURNING epochs_since";
        Ok(self.connection().query_row(update, [id], |row| row.get(0))?)
    }

    pub(crate) fn save_measured(&self, id: i64, measured: Measured) -> Result<()> {
        self.connection().execute(
            "UPDATE plans SET measured = ? WHERE id = ?",
            (serde_json::to_string(&measured)?, id),
        )?;
        Ok(())
    }

    /// Newest first.
    pub(crate) fn history(&self, most: u32) -> Result<Vec<PlanRecord>> {
        self.plans("ORDER BY id DESC LIMIT ?", [most])
    }

    /// Those made in the last `period` that were rejected or failed.
    pub(crate) fn refused_plans(&self, period: Duration) -> Result<Vec<PlanRecord>> {
        self.plans(
            "WHERE state IN ('rejected', 'failed') AND made_at > ?",
            [now() - period.as_millis() as i64],
        )
    }

    pub(crate) fn plan_snapshot(&self, id: i64) -> Result<Snapshot> {
        self.connection().query_row_and_then(
            "SELECT snapshot FROM plans WHERE id = ?",
            [id],
            |row| json(row, "snapshot"),
        )
    }

    pub(crate) fn vms_moved_within(
        &self,
        period: Duration,
    ) -> Result<std::collections::HashSet<VmId>> {
        let connection = self.connection();
        let mut query = connection
            .prepare_cached("SELECT vm FROM steps WHERE state = 'done' AND ended_at > ?")?;
        query
            .query_and_then([now() - period.as_millis() as i64], |row| parsed(row, "vm").map(VmId))?
            .collect()
    }

    pub(crate) fn step_vm(&self, plan: i64, number: u32) -> Result<VmId> {
        let query = "SELECT vm FROM steps WHERE plan = ? AND number = ?";
        self.connection()
            .query_row_and_then(query, (plan, number), |row| parsed(row, "vm").map(VmId))
    }

    fn plans(&self, clause: &str, parameters: impl Params) -> Result<Vec<PlanRecord>> {
        let connection = self.connection();
        expire(&connection)?;
        let columns = "id, epoch, state, made_at, expires_at, decided_by, plan, measured";
        let mut query =
            connection.prepare_cached(&format!("SELECT {columns} FROM plans {clause}"))?;
        let plans = query.query_and_then(parameters, |row| {
            Ok(PlanRecord {
                id: row.get("id")?,
                epoch: row.get::<_, i64>("epoch")? as u64,
                state: parsed(row, "state")?,
                made_at: time(row, "made_at")?.context("a stored plan has no time")?,
                expires_at: time(row, "expires_at")?.context("a stored plan has no expiry")?,
                decided_by: row.get("decided_by")?,
                plan: json(row, "plan")?,
                measured: json(row, "measured")?,
                steps: steps(&connection, row.get("id")?)?,
            })
        });
        plans?.collect()
    }
}

fn expire(connection: &Connection) -> Result<()> {
    connection
        .prepare_cached(
            "UPDATE plans SET state = 'expired' WHERE state = 'pending' AND expires_at <= ?",
        )?
        .execute([now()])?;
    Ok(())
}

fn steps(connection: &Connection, plan: i64) -> Result<Vec<Step>> {
    let mut query =
        connection.prepare_cached("SELECT * FROM steps WHERE plan = ? ORDER BY number")?;
    let steps = query.query_and_then([plan], |row| {
        let (started_at, ended_at) = (time(row, "started_at")?, time(row, "ended_at")?);
        Ok(Step {
            state: parsed(row, "state")?,
            detail: row.get("detail")?,
            started_at,
            ended_at,
            progress: None,
        })
    });
    steps?.collect()
}
