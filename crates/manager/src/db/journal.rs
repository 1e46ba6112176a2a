//! The journal of steps. Before a step acts, all that is needed to settle it after a restart is written here.

use std::time::Duration;

use anyhow::Result;
use model::{Sentence, Snapshot};
use rusqlite::OptionalExtension;

use super::row_checks::Table;
use super::{Journal, old_images, rows};
use crate::records::{
    OrphanedImage, PlanRecord, PlanState, StepId, StepJob, StepState, Transition,
};

impl Journal {
    /// The plan that is approved and has not ended.
    pub(crate) fn running_plan(&self) -> Result<Option<PlanRecord>> {
        let open = self.database.plans().open()?;
        Ok(open.filter(|record| record.state == PlanState::Running))
    }

    pub(crate) fn plan(&self, id: i64) -> Result<Option<PlanRecord>> {
        self.database.plans().get(id)
    }

    /// `None` if the snapshot was lost to damage.
    pub(crate) fn planned_snapshot(&self, plan: i64) -> Result<Option<Snapshot>> {
        self.database.plans().snapshot(plan)
    }

    pub(crate) fn is_running(&self, plan: i64) -> Result<bool> {
        self.database.read(&[Table::Plans], |session| {
            let query = "SELECT state = 'running' FROM plans WHERE id = ?";
            Ok(session.query_row(query, [plan], |row| row.get(0)).optional()? == Some(true))
        })
    }

    pub(crate) fn cancelled_by(&self, plan: i64) -> Result<Option<String>> {
        self.database.read(&[Table::Plans], |session| {
            let mut query =
                session.prepare_cached("SELECT cancelled_by FROM plans WHERE id = ?")?;
            Ok(query.query_row([plan], |row| row.get(0)).optional()?.flatten())
        })
    }

    /// Does nothing if the plan is no longer in the state `from`.
    pub(crate) fn end_plan(&self, plan: i64, from: PlanState, to: PlanState) -> Result<()> {
        self.database.plans().apply(plan, &Transition::new(from, to))?;
        Ok(())
    }

    /// Returns false, and starts nothing, if the plan has been replaced or cancelled since it was last read.
    pub(crate) fn start_step(&self, id: StepId, job: &StepJob) -> Result<bool> {
        self.database.write(|session| {
            let update = "UPDATE steps SET state = 'running', job = ?, started_at = ? WHERE plan = ? AND number = ?
                          AND plan IN (SELECT id FROM plans WHERE state = 'running' AND cancelled_by IS NULL)";
            let values = (serde_json::to_string(job)?, session.clock.now, id.plan, id.number);
            Ok(session.execute(update, values)? == 1)
        })
    }

    /// Replaces the job of a step that runs.
    pub(crate) fn update_job(&self, id: StepId, job: &StepJob) -> Result<()> {
        let update = "UPDATE steps SET job = ? WHERE plan = ? AND number = ?";
        self.database.execute(update, (serde_json::to_string(job)?, id.plan, id.number))?;
        Ok(())
    }

    /// Takes back the start of a step that no host has acted on.
    pub(crate) fn postpone_step(&self, id: StepId) -> Result<()> {
        let update = "UPDATE steps SET state = 'waiting', job = NULL, started_at = NULL WHERE plan = ? AND number = ?";
        self.database.execute(update, (id.plan, id.number))?;
        Ok(())
    }

    /// A step that has failed is held, and one that was made loses any hold.
    pub(crate) fn end_step(
        &self,
        id: StepId,
        state: StepState,
        detail: Option<&Sentence>,
        orphan: Option<&OrphanedImage>,
    ) -> Result<()> {
        let text = detail.map(|detail| &detail.text);
        let code = detail.map(|detail| detail.code.as_str());
        self.database.write(|session| {
            session.execute(
                "UPDATE steps SET state = ?1, ended_at = ?2, detail = ?3, detail_code = ?4,
                     held_since = CASE ?1 WHEN 'failed' THEN ?2 WHEN 'done' THEN NULL ELSE held_since END
                 WHERE plan = ?5 AND number = ?6",
                (state.as_str(), session.clock.now, text, code, id.plan, id.number),
            )?;
            orphan.map_or(Ok(()), |orphan| old_images::insert(session, id.plan, orphan))
        })
    }

    /// How long ago the step started.
    pub(crate) fn step_age(&self, id: StepId) -> Result<Duration> {
        self.database.read(&[Table::Steps], |session| {
            let query = "SELECT started_at FROM steps WHERE plan = ? AND number = ?";
            let started_at: i64 =
                session.query_row(query, (id.plan, id.number), |row| row.get(0))?;
            let milliseconds = session.clock.now.saturating_sub(started_at).max(0);
            Ok(Duration::from_millis(milliseconds as u64))
        })
    }

    /// The steps that still run though their plans have ended.
    pub(crate) fn unsettled_steps(&self) -> Result<Vec<StepId>> {
        self.database.read(&[Table::Steps], |session| {
            let mut query = session.prepare_cached(
                "SELECT plan, number FROM steps WHERE state = 'running'
                 AND plan NOT IN (SELECT id FROM plans WHERE state = 'running')",
            )?;
            query
                .query_and_then([], |row| Ok(StepId { plan: row.get(0)?, number: row.get(1)? }))?
                .collect()
        })
    }

    /// `None` if the step has not started, or its job was lost to damage.
    pub(crate) fn job(&self, id: StepId) -> Result<Option<StepJob>> {
        self.database.read(&[Table::Steps], |session| {
            let mut query = session
                .prepare_cached("SELECT state, job FROM steps WHERE plan = ? AND number = ?")?;
            let job = query.query_and_then((id.plan, id.number), rows::job)?.next();
            job.unwrap_or(Ok(None))
        })
    }
}
