//! Steps that are not offered again for a while.

use std::time::Duration;

use anyhow::Result;

use super::journal::subject;
use super::{Database, State, Subject, Table, parsed};
use crate::views::{PlanState, StepState};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HoldCause {
    Rejected,
    Cancelled,
    Failed,
    /// Its plan has ended without it, and libvirt has yet to show how it went.
    Unsettled,
}

pub(crate) struct Hold {
    pub(crate) plan: i64,
    pub(crate) step: u32,
    pub(crate) subject: Subject,
    pub(crate) cause: HoldCause,
    pub(crate) time_left: Duration,
}

/// All of the plan's steps that have not been made.
pub(super) fn hold_steps(database: &Database, plan: i64) -> Result<()> {
    let update = "UPDATE steps SET held_since = ? WHERE plan = ? AND state != 'done'";
    Ok(database.execute(update, (database.clock.now, plan)).map(drop)?)
}

impl State {
    /// Those that began in the last `period`, and the unsettled steps of any age. Oldest first.
    pub(crate) fn holds(&self, period: Duration) -> Result<Vec<Hold>> {
        self.read(&[Table::Steps, Table::Plans], |database| {
            let mut query = database.prepare_cached(
                "SELECT steps.plan, number, vm, disk, steps.state, plans.state AS plan_state, held_since
                 FROM steps JOIN plans ON id = steps.plan
                 WHERE held_since > ? AND held_since <= ? OR (steps.state = 'running' AND plans.state != 'running')
                 ORDER BY steps.plan, number",
            )?;
            let [oldest, now] = database.clock.last(period);
            let holds = query.query_and_then([oldest, now], |row| {
                let since: Option<i64> = row.get("held_since")?;
                let time_left =
                    Duration::from_millis(since.map_or(0, |since| since.clamp(oldest, now) - oldest) as u64);
                let cause = match (parsed(row, "state")?, parsed(row, "plan_state")?) {
                    (StepState::Running, plan) if plan != PlanState::Running => HoldCause::Unsettled,
                    (StepState::Failed, _) => HoldCause::Failed,
                    (_, PlanState::Rejected) => HoldCause::Rejected,
                    _ => HoldCause::Cancelled,
                };
                Ok(Hold {
                    plan: row.get(0)?,
                    step: row.get(1)?,
                    subject: subject(row)?,
                    cause,
                    time_left,
                })
            });
            holds?.collect()
        })
    }

    pub(crate) fn release(&self, holds: &[Hold]) -> Result<()> {
        self.write(|database| {
            for hold in holds {
                let update = "UPDATE steps SET held_since = NULL WHERE plan = ? AND number = ?";
                database.execute(update, (hold.plan, hold.step))?;
            }
            Ok(())
        })
    }
}
