//! The history of sharing over days, and what a storm showed of a plan.

use anyhow::{Context, Result, ensure};
use model::MeasuredStorm;
use model::history::History;
use parking_lot::{MappedMutexGuard, MutexGuard};
use rusqlite::{OptionalExtension, Row};

use super::{State, Table, json};
use crate::views::PlanRecord;

/// Of the stored JSON. A new one comes with a new schema, so that an older release refuses the database untouched.
const VERSION: u32 = 1;

pub(super) fn check_version(row: &Row) -> Result<()> {
    let version: u32 = row.get("version").context("its version is damaged")?;
    ensure!(version == VERSION, "its version is {version}, and this release reads {VERSION}");
    Ok(())
}

impl State {
    /// One that cannot be read is reported and begun anew, as the storms will show themselves again.
    pub(crate) fn sharing_history(&self) -> MappedMutexGuard<'_, History> {
        let load = || {
            self.load_sharing_history().unwrap_or_else(|error| {
                tracing::error!("the history of sharing begins anew: {error:#}");
                History::default()
            })
        };
        MutexGuard::map(self.sharing_history.lock(), |known| known.get_or_insert_with(load))
    }

    fn load_sharing_history(&self) -> Result<History> {
        self.read(&[Table::SharingHistory], |database| {
            let mut query = database.prepare("SELECT version, history FROM sharing_history")?;
            let mut rows = query.query([])?;
            let Some(row) = rows.next()? else { return Ok(History::default()) };
            check_version(row)?;
            json(row, "history")
        })
    }

    pub(crate) fn save_sharing_history(&self, history: &History) -> Result<()> {
        let text = serde_json::to_string(history)?;
        let insert = "INSERT OR REPLACE INTO sharing_history VALUES (1, ?, ?)";
        self.write(|database| Ok(database.execute(insert, (VERSION, text)).map(drop)?))
    }

    /// The newest plan with a VM's move that was made.
    pub(crate) fn last_plan_that_moved_vms(&self) -> Result<Option<PlanRecord>> {
        let query = "SELECT plan FROM steps WHERE state = 'done' AND disk IS NULL ORDER BY plan DESC LIMIT 1";
        let id = self.read(&[Table::Steps], |database| {
            Ok(database.query_row(query, [], |row| row.get(0)).optional()?)
        })?;
        id.map_or(Ok(None), |id| self.plan(id))
    }

    pub(crate) fn save_measured_storm(&self, id: i64, measured: MeasuredStorm) -> Result<()> {
        self.write(|database| {
            let update = "UPDATE plans SET measured_storm = ? WHERE id = ?";
            database.execute(update, (serde_json::to_string(&measured)?, id))?;
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use model::Snapshot;
    use model::history::EpochReads;

    use super::*;

    #[test]
    fn the_history_outlasts_a_restart_and_a_damaged_one_begins_anew() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state.db");
        let mut history = History::default();
        let length = Duration::from_secs(90);
        let epoch = EpochReads { number: 1, ended_at: 90, length, vms: Default::default() };
        history.record(&Snapshot::new(Vec::new(), Vec::new()), epoch);
        assert_ne!(history, History::default());
        State::create(&path).unwrap().save_sharing_history(&history).unwrap();
        assert_eq!(*State::open(&path).unwrap().sharing_history(), history);

        let state = State::open(&path).unwrap();
        state.database().execute("UPDATE sharing_history SET history = '{'", []).unwrap();
        assert_eq!(*state.sharing_history(), History::default());
    }
}
