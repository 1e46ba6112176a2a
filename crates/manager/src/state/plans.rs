//! Plans, and what has been decided about them.

use std::time::Duration;

use anyhow::{Context, Result};
use model::Snapshot;
use rusqlite::{OptionalExtension, Params};

use super::holds::hold_steps;
use super::journal::steps;
use super::tables::{STEP_COUNT, check_steps};
use super::{Database, EpochRecord, State, Subject, Table, json, parsed, time};
use crate::views::{Measured, MeasuredDatastore, PlanRecord, PlanState};

const KEPT_PLANS: i64 = 1000;

impl State {
    /// Offers the epoch's plan for approval. `subjects` has one for each step.
    pub(crate) fn offer_plan(
        &self,
        epoch: &EpochRecord,
        subjects: &[Subject],
        expiry: Duration,
    ) -> Result<i64> {
        let (plan, snapshot) =
            (serde_json::to_string(&epoch.plan)?, serde_json::to_string(&epoch.snapshot)?);
        self.write(|database| {
            database.execute(
                "INSERT INTO plans (epoch, state, made_at, expires_at, plan, snapshot) VALUES (?, 'pending', ?, ?, ?, ?)",
                (epoch.number as i64, database.clock.now, database.clock.after(expiry), plan, snapshot),
            )?;
            let id = database.last_insert_rowid();
            for ((vm, disk), number) in subjects.iter().zip(0u32..) {
                database.execute(
                    "INSERT INTO steps (plan, number, vm, disk, state) VALUES (?, ?, ?, ?, 'waiting')",
                    (id, number, vm.to_string(), disk),
                )?;
            }
            database.execute(
                "DELETE FROM plans WHERE id <= (SELECT id FROM plans ORDER BY id DESC LIMIT 1 OFFSET ?)
                 AND id NOT IN (SELECT steps.plan FROM steps WHERE state = 'running')",
                [KEPT_PLANS],
            )?;
            Ok(id)
        })
    }

    /// Returns whether the plan was still in the state `from`.
    pub(crate) fn change_plan(
        &self,
        id: i64,
        from: PlanState,
        to: PlanState,
        by: Option<&str>,
    ) -> Result<bool> {
        self.write(|database| {
            expire(database)?;
            let update = "UPDATE plans SET state = ?, decided_by = coalesce(?, decided_by) WHERE id = ? AND state = ?";
            let is_changed = database.execute(update, (to.as_str(), by, id, from.as_str()))? == 1;
            if is_changed && to == PlanState::Rejected {
                hold_steps(database, id)?;
            }
            Ok(is_changed)
        })
    }

    /// Returns whether the plan was still waiting for approval. Each of its steps gets the detail.
    pub(crate) fn supersede_plan(&self, id: i64, detail: &str) -> Result<bool> {
        self.write(|database| {
            expire(database)?;
            let end = "UPDATE plans SET state = 'superseded' WHERE id = ? AND state = 'pending'";
            if database.execute(end, [id])? == 0 {
                return Ok(false);
            }
            database.execute("UPDATE steps SET detail = ? WHERE plan = ?", (detail, id))?;
            Ok(true)
        })
    }

    /// Ends an approved plan of which no step runs. Returns whether it was one.
    pub(crate) fn replace_idle_plan(&self, id: i64, detail: &str) -> Result<bool> {
        self.write(|database| {
            // One that has made steps keeps its place among the plans that ran.
            let end = "UPDATE plans SET state = CASE
                           WHEN EXISTS (SELECT 1 FROM steps WHERE steps.plan = ?1 AND state = 'failed') THEN 'failed'
                           WHEN EXISTS (SELECT 1 FROM steps WHERE steps.plan = ?1 AND state = 'done') THEN 'incomplete'
                           ELSE 'superseded' END
                       WHERE id = ?1 AND state = 'running' AND cancelled_by IS NULL
                       AND NOT EXISTS (SELECT 1 FROM steps WHERE steps.plan = ?1 AND state = 'running')";
            if database.execute(end, [id])? == 0 {
                return Ok(false);
            }
            let skip = "UPDATE steps SET state = 'skipped', detail = ?, ended_at = ? WHERE plan = ? AND state = 'waiting'";
            database.execute(skip, (detail, database.clock.now, id))?;
            Ok(true)
        })
    }

    /// Returns whether the plan was running.
    pub(crate) fn cancel_plan(&self, id: i64, by: &str) -> Result<bool> {
        self.write(|database| {
            let update = "UPDATE plans SET cancelled_by = coalesce(cancelled_by, ?) WHERE id = ? AND state = 'running'";
            let was_running = database.execute(update, (by, id))? == 1;
            if was_running {
                hold_steps(database, id)?;
            }
            Ok(was_running)
        })
    }

    pub(crate) fn is_running(&self, id: i64) -> Result<bool> {
        self.read(&[Table::Plans], |database| {
            let query = "SELECT state = 'running' FROM plans WHERE id = ?";
            Ok(database.query_row(query, [id], |row| row.get(0)).optional()? == Some(true))
        })
    }

    pub(crate) fn cancelled_by(&self, id: i64) -> Result<Option<String>> {
        self.read(&[Table::Plans], |database| {
            let mut query =
                database.prepare_cached("SELECT cancelled_by FROM plans WHERE id = ?")?;
            Ok(query.query_row([id], |row| row.get(0)).optional()?.flatten())
        })
    }

    pub(crate) fn save_measured_datastores(
        &self,
        id: i64,
        measured: &[MeasuredDatastore],
    ) -> Result<()> {
        self.write(|database| {
            let update = "UPDATE plans SET measured_datastores = ? WHERE id = ?";
            Ok(database.execute(update, (serde_json::to_string(measured)?, id)).map(drop)?)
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
            .plans("WHERE state IN ('done', 'incomplete', 'failed', 'cancelled') ORDER BY id DESC LIMIT 1", [])?
            .pop())
    }

    /// Oldest first.
    pub(crate) fn plans_run_since(&self, since: jiff::Timestamp) -> Result<Vec<PlanRecord>> {
        let clause = "WHERE id IN (SELECT plan FROM steps WHERE started_at NOT NULL AND coalesce(ended_at > ? AND ended_at <= ?, 1)) ORDER BY id";
        self.plans(clause, [since, self.now()].map(jiff::Timestamp::as_millisecond))
    }

    /// The oldest that has come to wait or to fail since the webhook last dealt with it.
    pub(crate) fn unannounced_plan(&self) -> Result<Option<PlanRecord>> {
        let clause = "WHERE id = (SELECT min(id) FROM plans WHERE state IN ('pending', 'failed', 'incomplete') AND announced IS NOT state)";
        Ok(self.plans(clause, [])?.pop())
    }

    pub(crate) fn mark_announced(&self, id: i64, state: PlanState) -> Result<()> {
        self.write(|database| {
            let update = "UPDATE plans SET announced = ? WHERE id = ?";
            Ok(database.execute(update, (state.as_str(), id)).map(drop)?)
        })
    }

    /// Counts one more epoch since the plan ran, and returns how many that makes.
    pub(crate) fn count_epoch_since(&self, id: i64) -> Result<u32> {
        self.write(|database| {
            let update =
                "UPDATE plans SET epochs_since = epochs_since + 1 WHERE id = ? RETURNING epochs_since";
            Ok(database.query_row(update, [id], |row| row.get(0))?)
        })
    }

    pub(crate) fn save_measured(&self, id: i64, measured: Measured) -> Result<()> {
        self.write(|database| {
            database.execute(
                "UPDATE plans SET measured = ? WHERE id = ?",
                (serde_json::to_string(&measured)?, id),
            )?;
            Ok(())
        })
    }

    /// Newest first.
    pub(crate) fn history(&self, most: u32) -> Result<Vec<PlanRecord>> {
        self.plans("ORDER BY id DESC LIMIT ?", [most])
    }

    /// `None` if it was lost to damage. The plan is then no longer open.
    pub(crate) fn plan_snapshot(&self, id: i64) -> Result<Option<Snapshot>> {
        self.read_row(&[Table::Snapshots], Some(id), |database| {
            let query = "SELECT snapshot FROM plans WHERE id = ?";
            database.query_row_and_then(query, [id], |row| json(row, "snapshot"))
        })
    }

    fn plans(&self, clause: &str, parameters: impl Params + Copy) -> Result<Vec<PlanRecord>> {
        self.read(&[Table::Steps, Table::Plans], |database| {
            expire(database)?;
            let columns = "id, epoch, state, made_at, expires_at, decided_by, cancelled_by, plan, measured, measured_storm, measured_datastores, measured_quotas";
            let mut query =
                database.prepare_cached(&format!("SELECT {columns}, {STEP_COUNT} FROM plans {clause}"))?;
            let plans = query.query_and_then(parameters, |row| {
                let mut record = PlanRecord {
                    id: row.get("id")?,
                    epoch: row.get::<_, i64>("epoch")? as u64,
                    state: parsed(row, "state")?,
                    made_at: time(row, "made_at")?.context("a stored plan has no time")?,
                    expires_at: time(row, "expires_at")?.context("a stored plan has no expiry")?,
                    decided_by: row.get("decided_by")?,
                    plan: json(row, "plan")?,
                    cancelled_by: row.get("cancelled_by")?,
                    measured: json(row, "measured")?,
                    measured_storm: json(row, "measured_storm")?,
                    measured_datastores: json(row, "measured_datastores")?,
                    measured_quotas: json(row, "measured_quotas")?,
                    steps: steps(database, row.get("id")?)?,
                };
                check_steps(row, &record.plan)?;
                // The first release stored a saving for plans that had moved nothing, too.
                record.measured = record.measured.filter(|_| record.has_moved_vms());
                Ok(record)
            });
            plans?.collect()
        })
    }
}

/// A plan from the future was made under another clock, so its age is unknown.
fn expire(database: &Database) -> Result<()> {
    let update = "UPDATE plans SET state = 'expired' WHERE state = 'pending' AND (expires_at <= ?1 OR made_at > ?1)";
    database.prepare_cached(update)?.execute([database.clock.now])?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_plans_and_epochs_are_kept_with_their_steps() {
        let state = State::create(":memory:".as_ref()).unwrap();
        for _ in 0..KEPT_PLANS + 5 {
            let (number, snapshot) =
                (state.open_epoch().unwrap(), Snapshot::new(Vec::new(), Vec::new()));
            let (ended_at, readings, plan) = Default::default();
            let epoch =
                std::sync::Arc::new(EpochRecord { number, ended_at, snapshot, readings, plan });
            state
                .save_epoch(&epoch)
                .and_then(|()| state.offer_plan(&epoch, &[(1.into(), None)], Duration::ZERO))
                .unwrap();
        }
        let rows = |table: &str| {
            state
                .database()
                .query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get::<_, i64>(0))
                .unwrap()
        };
        assert_eq!(["plans", "steps", "epochs"].map(rows), [KEPT_PLANS, KEPT_PLANS, 10]);
    }
}
