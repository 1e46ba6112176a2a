//! Plans, what has been decided about them, and what they were measured to bring.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use model::{MeasuredStorm, Snapshot};
use rusqlite::{OptionalExtension, Params, Row};
use serde::Serialize;

use super::row_checks::Table;
use super::rows::{self, STEP_COUNT, StepKind, json, optional_time, parsed, time};
use super::{Plans, Session};
use crate::records::{
    DatastoreOutcome, EpochRecord, EpochSaving, PlanRecord, PlanState, QuotaOutcome, StepEffect,
    StepId, StepRecord, Subject, Transition,
};

const KEPT_PLANS: i64 = 1000;

impl Plans {
    /// Stores the epoch's plan as pending, and returns its id. `subjects` has one for each step.
    pub(crate) fn offer(
        &self,
        epoch: &EpochRecord,
        subjects: &[Subject],
        expiry: Duration,
    ) -> Result<i64> {
        let plan = serde_json::to_string(&epoch.plan)?;
        let snapshot = serde_json::to_string(&epoch.snapshot)?;
        self.database.write(|session| {
            session.execute(
                "INSERT INTO plans (epoch, state, made_at, expires_at, plan, snapshot) VALUES (?, 'pending', ?, ?, ?, ?)",
                (epoch.number as i64, session.clock.now, session.clock.after(expiry), plan, snapshot),
            )?;
            let id = session.last_insert_rowid();
            for (subject, number) in subjects.iter().zip(0u32..) {
                let (kind, disk) = rows::subject_columns(subject);
                session.execute(
                    "INSERT INTO steps (plan, number, kind, vm, disk, state) VALUES (?, ?, ?, ?, ?, 'waiting')",
                    (id, number, kind.as_str(), subject.vm().to_string(), disk),
                )?;
            }
            session.execute(
                "DELETE FROM plans WHERE id <= (SELECT id FROM plans ORDER BY id DESC LIMIT 1 OFFSET ?)
                 AND id NOT IN (SELECT steps.plan FROM steps WHERE state = 'running')",
                [KEPT_PLANS],
            )?;
            Ok(id)
        })
    }

    /// Returns false, and changes nothing, if the plan is no longer in the state that the transition starts from.
    pub(crate) fn apply(&self, id: i64, transition: &Transition) -> Result<bool> {
        let Transition { from, to, decided_by, cancelled_by, steps } = transition;
        self.database.write(|session| {
            expire(session)?;
            let changed = session.execute(
                "UPDATE plans SET state = ?, decided_by = coalesce(?, decided_by), cancelled_by = coalesce(cancelled_by, ?)
                 WHERE id = ? AND state = ?",
                (to.as_str(), decided_by, cancelled_by, id, from.as_str()),
            )?;
            if changed == 1 {
                change_steps(session, id, steps)?;
            }
            Ok(changed == 1)
        })
    }

    pub(crate) fn get(&self, id: i64) -> Result<Option<PlanRecord>> {
        Ok(self.select("WHERE id = ?", [id])?.pop())
    }

    /// The plan that waits or runs. There is never more than one.
    pub(crate) fn open(&self) -> Result<Option<PlanRecord>> {
        Ok(self.select("WHERE state IN ('pending', 'running')", [])?.pop())
    }

    /// Newest first.
    pub(crate) fn latest(&self, count: u32) -> Result<Vec<PlanRecord>> {
        self.select("ORDER BY id DESC LIMIT ?", [count])
    }

    /// The last plan that was approved and has ended.
    pub(crate) fn last_run(&self) -> Result<Option<PlanRecord>> {
        let clause =
            "WHERE state IN ('done', 'incomplete', 'failed', 'cancelled') ORDER BY id DESC LIMIT 1";
        Ok(self.select(clause, [])?.pop())
    }

    /// The plans of which a step has run since then, oldest first.
    pub(crate) fn run_since(&self, since: Timestamp) -> Result<Vec<PlanRecord>> {
        let clause = "WHERE id IN (SELECT plan FROM steps WHERE started_at NOT NULL AND coalesce(ended_at > ? AND ended_at <= ?, 1))
                      ORDER BY id";
        self.select(clause, [since, self.database.clock().now()].map(Timestamp::as_millisecond))
    }

    pub(crate) fn last_that_moved_vms(&self) -> Result<Option<PlanRecord>> {
        self.last_with_step_made(StepKind::Vm)
    }

    pub(crate) fn last_that_changed_quotas(&self) -> Result<Option<PlanRecord>> {
        self.last_with_step_made(StepKind::Quota)
    }

    fn last_with_step_made(&self, kind: StepKind) -> Result<Option<PlanRecord>> {
        let query =
            "SELECT plan FROM steps WHERE kind = ? AND state = 'done' ORDER BY plan DESC LIMIT 1";
        let id = self.database.read(&[Table::Steps], |session| {
            Ok(session.query_row(query, [kind.as_str()], |row| row.get(0)).optional()?)
        })?;
        id.map_or(Ok(None), |id| self.get(id))
    }

    /// The subjects of the steps that were made in the last `period`.
    pub(crate) fn changed_within(&self, period: Duration) -> Result<HashSet<Subject>> {
        self.database.read(&[Table::Steps], |session| {
            let mut query = session.prepare_cached(
                "SELECT kind, vm, disk FROM steps WHERE state = 'done' AND ended_at > ? AND ended_at <= ?",
            )?;
            query.query_and_then(session.clock.last(period), rows::subject)?.collect()
        })
    }

    /// The snapshot that the plan was made from. If that is damaged, reading it ends the plan and gives `None`.
    pub(crate) fn snapshot(&self, id: i64) -> Result<Option<Snapshot>> {
        self.database.read_row(&[Table::Snapshots], Some(id), |session| {
            let query = "SELECT snapshot FROM plans WHERE id = ?";
            session.query_row_and_then(query, [id], |row| json(row, "snapshot"))
        })
    }

    /// The oldest plan that has come to wait, or has failed, since the webhook last dealt with it.
    pub(crate) fn next_unannounced(&self) -> Result<Option<PlanRecord>> {
        let clause = "WHERE id = (SELECT min(id) FROM plans WHERE state IN ('pending', 'failed', 'incomplete') AND announced IS NOT state)";
        Ok(self.select(clause, [])?.pop())
    }

    pub(crate) fn mark_announced(&self, id: i64, state: PlanState) -> Result<()> {
        self.database
            .execute("UPDATE plans SET announced = ? WHERE id = ?", (state.as_str(), id))?;
        Ok(())
    }

    /// Counts one more epoch since the plan ran, and returns how many that makes.
    pub(crate) fn count_epoch_since(&self, id: i64) -> Result<u32> {
        self.database.write(|session| {
            let update =
                "UPDATE plans SET epochs_since = epochs_since + 1 WHERE id = ? RETURNING epochs_since";
            Ok(session.query_row(update, [id], |row| row.get(0))?)
        })
    }

    pub(crate) fn save_epoch_saving(&self, id: i64, saving: EpochSaving) -> Result<()> {
        self.save_json(id, "measured", saving)
    }

    pub(crate) fn save_storm_saving(&self, id: i64, saving: MeasuredStorm) -> Result<()> {
        self.save_json(id, "measured_storm", saving)
    }

    pub(crate) fn save_datastore_outcomes(
        &self,
        id: i64,
        outcomes: &[DatastoreOutcome],
    ) -> Result<()> {
        self.save_json(id, "measured_datastores", outcomes)
    }

    pub(super) fn save_quota_outcome(&self, id: i64, outcome: QuotaOutcome) -> Result<()> {
        self.save_json(id, "measured_quotas", outcome)
    }

    fn save_json(&self, id: i64, column: &'static str, value: impl Serialize) -> Result<()> {
        let update = format!("UPDATE plans SET {column} = ? WHERE id = ?");
        self.database.execute(&update, (serde_json::to_string(&value)?, id))?;
        Ok(())
    }

    fn select(&self, clause: &str, values: impl Params + Copy) -> Result<Vec<PlanRecord>> {
        self.database.read(&[Table::Steps, Table::Plans], |session| {
            expire(session)?;
            let mut query = session.prepare_cached(&format!(
                "SELECT id, epoch, state, made_at, expires_at, decided_by, cancelled_by, plan, measured, measured_storm,
                 measured_datastores, measured_quotas, {STEP_COUNT} FROM plans {clause}"
            ))?;
            query.query_and_then(values, |row| plan_record(session, row))?.collect()
        })
    }
}

fn plan_record(session: &Session, row: &Row) -> Result<PlanRecord> {
    let id = row.get("id")?;
    let mut record = PlanRecord {
        id,
        epoch: row.get::<_, i64>("epoch")? as u64,
        state: parsed(row, "state")?,
        made_at: time(row, "made_at")?,
        expires_at: time(row, "expires_at")?,
        decided_by: row.get("decided_by")?,
        cancelled_by: row.get("cancelled_by")?,
        plan: json(row, "plan")?,
        steps: steps(session, id)?,
        epoch_saving: json(row, "measured")?,
        storm_saving: json(row, "measured_storm")?,
        datastore_outcomes: json(row, "measured_datastores")?,
        quota_outcome: json(row, "measured_quotas")?,
    };
    rows::check_step_count(row, &record.plan)?;
    StepRecord::link(&mut record.steps, &record.plan);
    // Release 0.1.0 also stored a saving for plans that had moved nothing.
    if !record.has_moved_vms() {
        record.epoch_saving = None;
    }
    Ok(record)
}

fn steps(session: &Session, plan: i64) -> Result<Vec<StepRecord>> {
    let mut query = session.prepare_cached("SELECT * FROM steps WHERE plan = ? ORDER BY number")?;
    let steps = query.query_and_then([plan], |row| {
        Ok(StepRecord {
            id: StepId { plan, number: row.get("number")? },
            subject: rows::subject(row)?,
            action: None,
            after: Vec::new(),
            state: parsed(row, "state")?,
            detail: rows::detail(row)?,
            started_at: optional_time(row, "started_at")?,
            ended_at: optional_time(row, "ended_at")?,
        })
    });
    steps?.collect()
}

fn change_steps(session: &Session, plan: i64, effect: &StepEffect) -> Result<()> {
    let now = session.clock.now;
    match effect {
        StepEffect::None => 0,
        StepEffect::Hold => session.execute(
            "UPDATE steps SET held_since = ? WHERE plan = ? AND state != 'done'",
            (now, plan),
        )?,
        StepEffect::Explain(detail) => session.execute(
            "UPDATE steps SET detail = ?, detail_code = ? WHERE plan = ?",
            (&detail.text, detail.code.as_str(), plan),
        )?,
        StepEffect::Skip(detail) => session.execute(
            "UPDATE steps SET state = 'skipped', detail = ?, detail_code = ?, ended_at = ?
             WHERE plan = ? AND state = 'waiting'",
            (&detail.text, detail.code.as_str(), now, plan),
        )?,
    };
    Ok(())
}

/// This runs before every query of plans, so that no reader sees one as pending after its time. A plan from the future
/// was made under another clock, so its age is unknown, and it expires too.
fn expire(session: &Session) -> Result<()> {
    let update = "UPDATE plans SET state = 'expired' WHERE state = 'pending' AND (expires_at <= ?1 OR made_at > ?1)";
    session.prepare_cached(update)?.execute([session.clock.now])?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::db::Database;

    #[test]
    fn only_the_last_plans_and_epochs_are_kept_with_their_steps() {
        let database = Database::in_memory();
        for _ in 0..KEPT_PLANS + 5 {
            let number = database.epochs().open_next().unwrap();
            let snapshot = Snapshot::new(Vec::new(), Vec::new());
            let (ended_at, samples, plan) = Default::default();
            let epoch = Arc::new(EpochRecord { number, ended_at, snapshot, samples, plan });
            database.epochs().save(&epoch).unwrap();
            database.plans().offer(&epoch, &[Subject::Vm(1.into())], Duration::ZERO).unwrap();
        }
        let rows = |table: &str| {
            let query = format!("SELECT count(*) FROM {table}");
            database.session().query_row(&query, [], |row| row.get::<_, i64>(0)).unwrap()
        };
        assert_eq!(["plans", "steps", "epochs"].map(rows), [KEPT_PLANS, KEPT_PLANS, 10]);
    }
}
