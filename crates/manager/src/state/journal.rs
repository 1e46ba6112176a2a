//! The journal of a plan's steps. What a step needs to be settled after a restart is written here before it acts.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use model::images::Relocation;
use model::inventory::Activity;
use model::{Bytes, DatastoreName, DiskName, HostName, VmId};
use protocol::peer::OrderId;
use rusqlite::{Connection, Row};
use serde::{Deserialize, Serialize};

use super::{Grant, Leftover, State, Table, parsed, storage, tables, time};
use crate::views::{Step, StepState};

/// A VM, or with a target one of its disks.
pub(crate) type Subject = (VmId, Option<String>);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Job {
    Migration(MigrationJob),
    Relocation(Box<RelocationJob>),
    Quota(QuotaJob),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct QuotaJob {
    pub(crate) vm: VmId,
    pub(crate) host: HostName,
    pub(crate) from: Option<Grant>,
    pub(crate) to: Option<Grant>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MigrationJob {
    pub(crate) vm: VmId,
    pub(crate) from: HostName,
    pub(crate) to: HostName,
    /// These three are as libvirt showed them just before the step.
    pub(crate) activity: Activity,
    pub(crate) autostart: bool,
    pub(crate) was_defined_on_target: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RelocationJob {
    pub(crate) host: HostName,
    pub(crate) disk: DiskName,
    /// From and to.
    pub(crate) datastores: [DatastoreName; 2],
    pub(crate) size: Bytes,
    pub(crate) phase: Phase,
    pub(crate) relocation: Relocation,
}

model::keywords! {
    pub(crate) enum Phase as "phase" {
        Copying = "copying",
        /// The pivot may have been ordered.
        Pivoting = "pivoting",
        /// libvirt has shown the disk on its new image.
        Pivoted = "pivoted",
    }
}

pub(super) fn subject(row: &Row) -> Result<Subject> {
    Ok((VmId(parsed(row, "vm")?), row.get("disk")?))
}

impl State {
    /// Of a step that runs.
    pub(crate) fn journal(&self, plan: i64, number: u32, job: &Job) -> Result<()> {
        self.write(|database| {
            let update = "UPDATE steps SET job = ? WHERE plan = ? AND number = ?";
            database.execute(update, (serde_json::to_string(job)?, plan, number))?;
            Ok(())
        })
    }

    /// Returns false, and starts nothing, if the plan has been replaced or cancelled since it was last read.
    pub(crate) fn start_step(&self, id: OrderId, job: &Job) -> Result<bool> {
        self.write(|database| {
            let update = "UPDATE steps SET state = 'running', job = ?, started_at = ? WHERE plan = ? AND number = ?
                          AND plan IN (SELECT id FROM plans WHERE state = 'running' AND cancelled_by IS NULL)";
            let values = (serde_json::to_string(job)?, database.clock.now, id.plan, id.step);
            Ok(database.execute(update, values)? == 1)
        })
    }

    /// For a step that no host has acted on.
    pub(crate) fn postpone_step(&self, id: OrderId) -> Result<()> {
        self.write(|database| {
            let update = "UPDATE steps SET state = 'waiting', job = NULL, started_at = NULL WHERE plan = ? AND number = ?";
            Ok(database.execute(update, (id.plan, id.step)).map(drop)?)
        })
    }

    /// How long ago it started.
    pub(crate) fn step_age(&self, id: OrderId) -> Result<Duration> {
        self.read(&[Table::Steps], |database| {
            let query = "SELECT started_at FROM steps WHERE plan = ? AND number = ?";
            let started_at: i64 =
                database.query_row(query, (id.plan, id.step), |row| row.get(0))?;
            Ok(Duration::from_millis(database.clock.now.saturating_sub(started_at).max(0) as u64))
        })
    }

    /// Those that still run, of plans that have ended.
    pub(crate) fn unsettled_steps(&self) -> Result<Vec<OrderId>> {
        self.read(&[Table::Steps], |database| {
            let mut query = database.prepare_cached(
                "SELECT plan, number FROM steps WHERE state = 'running'
             AND plan NOT IN (SELECT id FROM plans WHERE state = 'running')",
            )?;
            query
                .query_and_then([], |row| Ok(OrderId { plan: row.get(0)?, step: row.get(1)? }))?
                .collect()
        })
    }

    /// `None` if the step has not started, or its job was lost to damage.
    pub(crate) fn job(&self, plan: i64, number: u32) -> Result<Option<Job>> {
        self.read(&[Table::Steps], |database| {
            let mut query = database
                .prepare_cached("SELECT state, job FROM steps WHERE plan = ? AND number = ?")?;
            let job = query.query_and_then((plan, number), tables::job)?.next();
            job.unwrap_or(Ok(None))
        })
    }

    pub(crate) fn end_step(
        &self,
        plan: i64,
        number: u32,
        state: StepState,
        detail: Option<&str>,
        leftover: Option<Leftover>,
    ) -> Result<()> {
        self.write(|database| {
            let update =
                "UPDATE steps SET state = ?1, detail = ?2, ended_at = ?3,
                     held_since = CASE ?1 WHEN 'failed' THEN ?3 WHEN 'done' THEN NULL ELSE held_since END
                 WHERE plan = ?4 AND number = ?5";
            database.execute(update, (state.as_str(), detail, database.clock.now, plan, number))?;
            leftover.map(|leftover| storage::keep(database, plan, &leftover)).transpose()?;
            Ok(())
        })
    }

    /// In the order of the steps.
    pub(crate) fn step_subjects(&self, plan: i64) -> Result<Vec<Subject>> {
        self.read(&[Table::Steps], |database| {
            let mut query = database
                .prepare_cached("SELECT vm, disk FROM steps WHERE plan = ? ORDER BY number")?;
            query.query_and_then([plan], subject)?.collect()
        })
    }

    /// Those whose move ended in this state in the last `period`.
    pub(crate) fn subjects_ended_within(
        &self,
        state: StepState,
        period: Duration,
    ) -> Result<HashSet<Subject>> {
        self.read(&[Table::Steps], |database| {
            let [oldest, now] = database.clock.last(period);
            let mut query = database.prepare_cached(
                "SELECT vm, disk FROM steps WHERE state = ? AND ended_at > ? AND ended_at <= ?",
            )?;
            query.query_and_then((state.as_str(), oldest, now), subject)?.collect()
        })
    }
}

pub(super) fn steps(connection: &Connection, plan: i64) -> Result<Vec<Step>> {
    let mut query =
        connection.prepare_cached("SELECT * FROM steps WHERE plan = ? ORDER BY number")?;
    let steps = query.query_and_then([plan], |row| {
        Ok(Step {
            state: parsed(row, "state")?,
            detail: row.get("detail")?,
            started_at: time(row, "started_at")?,
            ended_at: time(row, "ended_at")?,
            progress: None,
            waits_for: None,
            times_out_in_seconds: None,
        })
    });
    steps?.collect()
}
