//! The journal of a plan's steps. What a step needs to be settled after a restart is written here before it acts.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use model::images::Relocation;
use model::inventory::Activity;
use model::{Bytes, DatastoreName, DiskName, HostName, VmId};
use rusqlite::{Connection, Row};
use serde::{Deserialize, Serialize};

use super::{Grant, Leftover, State, json, now, parsed, storage, time};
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

fn subject(row: &Row) -> Result<Subject> {
    Ok((VmId(parsed(row, "vm")?), row.get("disk")?))
}

impl State {
    pub(crate) fn journal(&self, plan: i64, number: u32, job: &Job) -> Result<()> {
        let update = "UPDATE steps SET state = 'running', job = ?, started_at = coalesce(started_at, ?) WHERE plan = ? AND number = ?";
        self.connection().execute(update, (serde_json::to_string(job)?, now(), plan, number))?;
        Ok(())
    }

    pub(crate) fn job(&self, plan: i64, number: u32) -> Result<Job> {
        let query = "SELECT job FROM steps WHERE plan = ? AND number = ?";
        self.connection().query_row_and_then(query, (plan, number), |row| json(row, "job"))
    }

    pub(crate) fn end_step(
        &self,
        plan: i64,
        number: u32,
        state: StepState,
        detail: Option<&str>,
        leftover: Option<Leftover>,
    ) -> Result<()> {
        let mut connection = self.connection();
        let transaction = connection.transaction()?;
        let update =
            "UPDATE steps SET state = ?, detail = ?, ended_at = ? WHERE plan = ? AND number = ?";
        transaction.execute(update, (state.as_str(), detail, now(), plan, number))?;
        leftover.map(|leftover| storage::keep(&transaction, plan, &leftover)).transpose()?;
        Ok(transaction.commit()?)
    }

    /// In the order of the steps.
    pub(crate) fn step_subjects(&self, plan: i64) -> Result<Vec<Subject>> {
        let connection = self.connection();
        let mut query = connection
            .prepare_cached("SELECT vm, disk FROM steps WHERE plan = ? ORDER BY number")?;
        query.query_and_then([plan], subject)?.collect()
    }

    /// Those whose move ended in this state in the last `period`.
    pub(crate) fn subjects_ended_within(
        &self,
        state: StepState,
        period: Duration,
    ) -> Result<HashSet<Subject>> {
        let connection = self.connection();
        let mut query = connection
            .prepare_cached("SELECT vm, disk FROM steps WHERE state = ? AND ended_at > ?")?;
        query
            .query_and_then((state.as_str(), now() - period.as_millis() as i64), subject)?
            .collect()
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
        })
    });
    steps?.collect()
}
