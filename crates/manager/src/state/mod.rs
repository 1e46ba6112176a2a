//! What the manager must not forget, in SQLite.

mod epochs;
mod journal;
mod members;
mod plans;
mod storage;

use std::path::Path;
use std::str::FromStr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use rusqlite::{Connection, OpenFlags, Row, TransactionBehavior};
use serde::de::DeserializeOwned;

pub(crate) use self::epochs::EpochRecord;
pub(crate) use self::journal::{Job, MigrationJob, Phase, RelocationJob, Subject};
pub(crate) use self::storage::{IoSample, KEPT_POINTS, Leftover};

/// Entry `n` takes the schema from version `n` to `n + 1`. A released entry never changes.
const MIGRATIONS: [&str; 1] = [include_str!("schema-1.sql")];

pub(crate) struct State(Mutex<Connection>);

impl State {
    pub(crate) fn create(path: &Path) -> Result<Self> {
        Self::prepare(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        Self::prepare(path, OpenFlags::SQLITE_OPEN_READ_WRITE)
    }

    fn prepare(path: &Path, flags: OpenFlags) -> Result<Self> {
        let prepare = || -> Result<Connection> {
            let mut connection = Connection::open_with_flags(path, flags)?;
            connection.busy_timeout(Duration::from_secs(10))?;
            migrate(&mut connection)?;
            connection.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
            )?;
            Ok(connection)
        };
        prepare()
            .map(|connection| Self(Mutex::new(connection)))
            .with_context(|| format!("cannot open {}", path.display()))
    }

    fn connection(&self) -> MutexGuard<'_, Connection> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn migrate(connection: &mut Connection) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let version: u32 = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    ensure!(
        version as usize <= MIGRATIONS.len(),
        "its schema, version {version}, is from a newer Kindred; upgrade to open it"
    );
    for (migration, reached) in MIGRATIONS.iter().zip(1u32..).skip(version as usize) {
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", reached)?;
    }
    Ok(transaction.commit()?)
}

fn now() -> i64 {
    Timestamp::now().as_millisecond()
}

fn after(delay: Duration) -> i64 {
    now().saturating_add(delay.as_millis() as i64)
}

fn time(row: &Row, column: &str) -> Result<Option<Timestamp>> {
    Ok(row.get::<_, Option<i64>>(column)?.map(Timestamp::from_millisecond).transpose()?)
}

fn json<T: DeserializeOwned>(row: &Row, column: &str) -> Result<T> {
    serde_json::from_str(row.get_ref(column)?.as_str()?)
        .with_context(|| format!("a stored {column} is damaged"))
}

fn parsed<T: FromStr>(row: &Row, column: &str) -> Result<T> {
    row.get_ref(column)?
        .as_str()?
        .parse()
        .ok()
        .with_context(|| format!("a stored {column} is damaged"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_schema_is_refused_untouched() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state.db");
        Connection::open(&path).unwrap().pragma_update(None, "user_version", 99).unwrap();
        let before = std::fs::read(&path).unwrap();
        assert!(
            format!("{:#}", State::open(&path).err().unwrap())
                .contains("version 99, is from a newer Kindred")
        );
        assert_eq!(std::fs::read(&path).unwrap(), before);
    }
}
