//! The quotas in force, and what was measured under earlier ones.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use model::{Quota, Trial, VmId};
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

use super::{State, Table, json, parsed};
use crate::views::{PlanRecord, QuotaVerdict};

/// A quota's step has this in place of a disk's target.
pub(crate) const QUOTA: &str = "";
/// Older trials are of another load.
const MAX_TRIAL_AGE: Duration = Duration::from_hours(24);
const KEPT_TRIALS: i64 = 16;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub(crate) quota: Quota,
    /// The key of the datastore that it is of.
    pub(crate) datastore: String,
}

fn set(connection: &Connection, vm: VmId, grant: Option<&Grant>) -> Result<()> {
    match grant.map(serde_json::to_string).transpose()? {
        Some(grant) => {
            connection.execute("REPLACE INTO quotas VALUES (?, ?)", (vm.to_string(), grant))
        }
        None => connection.execute("DELETE FROM quotas WHERE vm = ?", [vm.to_string()]),
    }?;
    Ok(())
}

impl State {
    pub(crate) fn grants(&self) -> Result<HashMap<VmId, Grant>> {
        self.read(&[Table::Quotas], |database| {
            let mut query = database.prepare_cached("SELECT * FROM quotas")?;
            query
                .query_and_then([], |row| Ok((VmId(parsed(row, "vm")?), json(row, "quota")?)))?
                .collect()
        })
    }

    pub(crate) fn set_grant(&self, vm: VmId, grant: Option<&Grant>) -> Result<()> {
        self.write(|database| set(database, vm, grant))
    }

    pub(crate) fn trials(&self) -> Result<Vec<(VmId, Trial)>> {
        self.read(&[Table::Trials], |database| {
            let mut query = database.prepare_cached(
                "SELECT * FROM trials WHERE made_at BETWEEN ? AND ? ORDER BY made_at",
            )?;
            query
                .query_and_then(database.clock.last(MAX_TRIAL_AGE), |row| {
                    Ok((VmId(parsed(row, "vm")?), json(row, "trial")?))
                })?
                .collect()
        })
    }

    /// The last plan that changed a quota.
    pub(crate) fn last_quota_plan(&self) -> Result<Option<PlanRecord>> {
        let query =
            "SELECT plan FROM steps WHERE disk = ? AND state = 'done' ORDER BY plan DESC LIMIT 1";
        let id = self.read(&[Table::Steps], |database| {
            Ok(database.query_row(query, [QUOTA], |row| row.get(0)).optional()?)
        })?;
        id.map_or(Ok(None), |id| self.plan(id))
    }

    /// All or nothing. `restored` are the grants to go back to.
    pub(crate) fn end_trial(
        &self,
        plan: i64,
        verdict: &QuotaVerdict,
        trials: &[(VmId, Trial)],
        restored: &[(VmId, Option<Grant>)],
    ) -> Result<()> {
        self.write(|database| {
            database.execute(
                "UPDATE plans SET measured_quotas = ? WHERE id = ?",
                (serde_json::to_string(verdict)?, plan),
            )?;
            for (vm, trial) in trials {
                database.execute(
                    "INSERT INTO trials VALUES (?, ?, ?)",
                    (vm.to_string(), database.clock.now, serde_json::to_string(trial)?),
                )?;
            }
            if database.clock.has_run_for(MAX_TRIAL_AGE) {
                let prune = "DELETE FROM trials WHERE made_at NOT BETWEEN ? AND ?";
                database.execute(prune, database.clock.last(MAX_TRIAL_AGE))?;
            }
            database.execute(
                "DELETE FROM trials WHERE rowid IN (SELECT rowid FROM
                     (SELECT rowid, row_number() OVER (PARTITION BY vm ORDER BY rowid DESC) AS age FROM trials) WHERE age > ?)",
                [KEPT_TRIALS],
            )?;
            restored.iter().try_for_each(|(vm, grant)| set(database, *vm, grant.as_ref()))?;
            Ok(())
        })
    }
}
