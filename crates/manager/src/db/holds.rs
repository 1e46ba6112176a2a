//! The steps that are not offered again for a while. A hold is a time in its step's row.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::Result;
use rusqlite::Row;

use super::HoldTable;
use super::row_checks::Table;
use super::rows::{parsed, subject};
use crate::records::{Action, Hold, HoldCause, Holds, PlanState, StepId, StepState};

impl HoldTable {
    /// The holds that began within `duration`, and those of unsettled steps of any age.
    pub(crate) fn in_force(&self, duration: Duration) -> Result<Holds> {
        let mut holds: Vec<Hold> = self.database.read(&[Table::Steps, Table::Plans], |session| {
            let mut query = session.prepare_cached(
                "SELECT steps.plan, number, kind, vm, disk, steps.state, plans.state AS plan_state, held_since
                 FROM steps JOIN plans ON id = steps.plan
                 WHERE held_since > ? AND held_since <= ? OR (steps.state = 'running' AND plans.state != 'running')
                 ORDER BY steps.plan, number",
            )?;
            let period = session.clock.last(duration);
            query.query_and_then(period, |row| hold(row, period))?.collect()
        })?;
        for of_plan in holds.chunk_by_mut(|one, other| one.step.plan == other.step.plan) {
            if of_plan.iter().any(Hold::needs_action) {
                self.load_actions(of_plan)?;
            }
        }
        Ok(Holds(holds))
    }

    fn load_actions(&self, of_plan: &mut [Hold]) -> Result<()> {
        let Some(record) = self.database.plans().get(of_plan[0].step.plan)? else { return Ok(()) };
        let steps = record.steps.into_iter();
        let mut actions: HashMap<StepId, Action> =
            steps.filter_map(|step| Some((step.id, step.action?))).collect();
        for hold in of_plan {
            hold.action = actions.remove(&hold.step);
        }
        Ok(())
    }

    pub(crate) fn lift(&self, steps: &HashSet<StepId>) -> Result<()> {
        self.database.write(|session| {
            for step in steps {
                let update = "UPDATE steps SET held_since = NULL WHERE plan = ? AND number = ?";
                session.execute(update, (step.plan, step.number))?;
            }
            Ok(())
        })
    }
}

fn hold(row: &Row, [oldest, now]: [i64; 2]) -> Result<Hold> {
    let since: Option<i64> = row.get("held_since")?;
    let milliseconds_left = since.map_or(0, |since| since.clamp(oldest, now) - oldest);
    let cause = match (parsed(row, "state")?, parsed(row, "plan_state")?) {
        (StepState::Running, plan) if plan != PlanState::Running => HoldCause::Unsettled,
        (StepState::Failed, _) => HoldCause::Failed,
        (_, PlanState::Rejected) => HoldCause::Rejected,
        _ => HoldCause::Cancelled,
    };
    Ok(Hold {
        step: StepId { plan: row.get("plan")?, number: row.get("number")? },
        subject: subject(row)?,
        action: None,
        cause,
        time_left: Duration::from_millis(milliseconds_left as u64),
    })
}
