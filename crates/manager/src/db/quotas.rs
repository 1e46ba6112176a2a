//! The quotas in force, and what was measured under earlier ones.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use model::{Trial, VmId};

use super::Quotas;
use super::row_checks::Table;
use super::rows::{json, vm_id};
use crate::records::{QuotaGrant, QuotaOutcome};

/// An older trial says little about today's load.
const MAX_TRIAL_AGE: Duration = Duration::from_hours(24);
const MAX_TRIALS_PER_VM: i64 = 16;

impl Quotas {
    pub(crate) fn grants(&self) -> Result<HashMap<VmId, QuotaGrant>> {
        self.database.read(&[Table::Quotas], |session| {
            let mut query = session.prepare_cached("SELECT * FROM quotas")?;
            query.query_and_then([], |row| Ok((vm_id(row, "vm")?, json(row, "quota")?)))?.collect()
        })
    }

    /// `None` lifts the VM's quota.
    pub(crate) fn set_grant(&self, vm: VmId, grant: Option<&QuotaGrant>) -> Result<()> {
        let vm = vm.to_string();
        match grant.map(serde_json::to_string).transpose()? {
            Some(grant) => self.database.execute("REPLACE INTO quotas VALUES (?, ?)", (vm, grant)),
            None => self.database.execute("DELETE FROM quotas WHERE vm = ?", [vm]),
        }?;
        Ok(())
    }

    /// Oldest first.
    pub(crate) fn trials(&self) -> Result<Vec<(VmId, Trial)>> {
        self.database.read(&[Table::Trials], |session| {
            let mut query = session.prepare_cached(
                "SELECT * FROM trials WHERE made_at BETWEEN ? AND ? ORDER BY made_at",
            )?;
            let period = session.clock.last(MAX_TRIAL_AGE);
            query
                .query_and_then(period, |row| Ok((vm_id(row, "vm")?, json(row, "trial")?)))?
                .collect()
        })
    }

    /// Stores the outcome and the trials, and goes back to the `restored` grants, in one transaction.
    pub(crate) fn end_trial(
        &self,
        plan: i64,
        outcome: QuotaOutcome,
        trials: &[(VmId, Trial)],
        restored: &[(VmId, Option<QuotaGrant>)],
    ) -> Result<()> {
        self.database.write(|session| {
            self.database.plans().save_quota_outcome(plan, outcome)?;
            for (vm, trial) in trials {
                session.execute(
                    "INSERT INTO trials VALUES (?, ?, ?)",
                    (vm.to_string(), session.clock.now, serde_json::to_string(trial)?),
                )?;
            }
            if session.clock.has_run_for(MAX_TRIAL_AGE) {
                let prune = "DELETE FROM trials WHERE made_at NOT BETWEEN ? AND ?";
                session.execute(prune, session.clock.last(MAX_TRIAL_AGE))?;
            }
            session.execute(
                "DELETE FROM trials WHERE rowid IN (SELECT rowid FROM
                     (SELECT rowid, row_number() OVER (PARTITION BY vm ORDER BY rowid DESC) AS age FROM trials) WHERE age > ?)",
                [MAX_TRIALS_PER_VM],
            )?;
            restored.iter().try_for_each(|(vm, grant)| self.set_grant(*vm, grant.as_ref()))
        })
    }
}
