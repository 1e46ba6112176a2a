//! The history of sharing over days, from which storms are known. It is kept in memory, and saved as one document.

use anyhow::Result;
use model::history::History;
use parking_lot::{MappedMutexGuard, MutexGuard};

use super::SharingHistory;
use super::row_checks::Table;
use super::rows::{SHARING_HISTORY_VERSION, check_history_version, json};

impl SharingHistory {
    /// A history that cannot be read is reported and begun anew, since the storms will come again.
    pub(crate) fn lock(&self) -> MappedMutexGuard<'_, History> {
        let load = || {
            self.load().unwrap_or_else(|error| {
                tracing::error!("the history of sharing begins anew: {error:#}");
                History::default()
            })
        };
        let known = self.database.sharing_history.lock();
        MutexGuard::map(known, |known| known.get_or_insert_with(load))
    }

    fn load(&self) -> Result<History> {
        self.database.read(&[Table::SharingHistory], |session| {
            let mut query = session.prepare("SELECT version, history FROM sharing_history")?;
            let mut rows = query.query([])?;
            let Some(row) = rows.next()? else { return Ok(History::default()) };
            check_history_version(row)?;
            json(row, "history")
        })
    }

    /// Leaves the history in memory as it is.
    pub(crate) fn save(&self, history: &History) -> Result<()> {
        let text = serde_json::to_string(history)?;
        let insert = "INSERT OR REPLACE INTO sharing_history VALUES (1, ?, ?)";
        self.database.execute(insert, (SHARING_HISTORY_VERSION, text))?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use model::Snapshot;
    use model::history::EpochReads;

    use super::*;
    use crate::db::Database;

    #[test]
    fn the_history_outlasts_a_restart_and_a_damaged_one_begins_anew() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state.db");
        let mut history = History::default();
        let length = Duration::from_secs(90);
        let epoch = EpochReads { number: 1, ended_at: 90, length, vms: Default::default() };
        history.record(&Snapshot::new(Vec::new(), Vec::new()), epoch);
        assert_ne!(history, History::default());
        Database::create(&path).unwrap().sharing_history().save(&history).unwrap();
        assert_eq!(*Database::open(&path).unwrap().sharing_history().lock(), history);

        let database = Database::open(&path).unwrap();
        database.execute("UPDATE sharing_history SET history = '{'", []).unwrap();
        assert_eq!(*database.sharing_history().lock(), History::default());
    }
}
