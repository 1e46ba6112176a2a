//! What the manager must not forget, in SQLite.

mod backup;
mod epochs;
mod holds;
mod journal;
mod members;
mod plans;
mod quotas;
mod sharing_history;
mod storage;
mod traffic;
mod users;

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use model::history::History;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::{Connection, OpenFlags, Row, TransactionBehavior};
use serde::de::DeserializeOwned;

pub(crate) use self::backup::Belongings;
pub(crate) use self::epochs::EpochRecord;
pub(crate) use self::holds::{Hold, HoldCause};
pub(crate) use self::journal::{Job, MigrationJob, Phase, QuotaJob, RelocationJob, Subject};
pub(crate) use self::quotas::{Grant, QUOTA};
pub(crate) use self::storage::{IoSample, KEPT_POINTS, Leftover};
pub(crate) use self::traffic::Served;

/// Entry `n` takes the schema from version `n` to `n + 1`. A released entry never changes.
const MIGRATIONS: [&str; 4] = [
    include_str!("schema-1.sql"),
    include_str!("schema-2.sql"),
    include_str!("schema-3.sql"),
    include_str!("schema-4.sql"),
];

pub(crate) struct State {
    connection: Mutex<Connection>,
    /// Parsing it again takes a second in a large cluster. Only the running manager writes epochs.
    last_epoch: Mutex<Option<Arc<EpochRecord>>>,
    /// Loaded at its first use. Its lock is taken before the connection's.
    sharing_history: Mutex<Option<History>>,
}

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
            migrate(&mut connection, &MIGRATIONS)?;
            connection.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
            )?;
            Ok(connection)
        };
        prepare()
            .map(|connection| Self {
                connection: Mutex::new(connection),
                last_epoch: Mutex::default(),
                sharing_history: Mutex::default(),
            })
            .with_context(|| format!("cannot open {}", path.display()))
    }

    fn connection(&self) -> MutexGuard<'_, Connection> {
        self.connection.lock()
    }
}

/// All the way or not at all.
fn migrate(connection: &mut Connection, migrations: &[&str]) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let version: u32 = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    ensure!(
        version as usize <= migrations.len(),
        "its schema, version {version}, is from a newer Kindred; upgrade to open it"
    );
    for (migration, reached) in migrations.iter().zip(1u32..).skip(version as usize) {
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

    /// What the model of libvirt needs to see of the journal, and to do to its disk.
    impl State {
        pub(crate) fn refuse_writes(&self, refuse: bool) {
            self.connection().pragma_update(None, "query_only", refuse).unwrap();
        }

        /// The job of the VM's running step, as JSON.
        pub(crate) fn journalled(&self, vm: model::VmId) -> Option<String> {
            let query = "SELECT job FROM steps WHERE state = 'running' AND vm = ?";
            self.connection().query_row(query, [vm.to_string()], |row| row.get(0)).ok()
        }
    }

    #[test]
    fn what_schema_1_stored_is_read_whole() {
        let state = State::create(":memory:".as_ref()).unwrap();
        let mut old = Connection::open_in_memory().unwrap();
        migrate(&mut old, &MIGRATIONS[..1]).unwrap();
        old.execute_batch(include_str!("sample-1.sql")).unwrap();
        migrate(&mut old, &MIGRATIONS).unwrap();
        *state.connection() = old;
        let plan = state.history(1).unwrap().remove(0);
        assert_eq!(
            (plan.plan.moves.len(), plan.plan.disk_moves.len(), plan.steps.len()),
            (1, 1, 2)
        );
        assert!(matches!(
            (state.job(1, 0), state.job(1, 1)),
            (Ok(Job::Migration(_)), Ok(Job::Relocation(_)))
        ));
        assert_eq!(state.plan_snapshot(1).unwrap(), state.last_epoch().unwrap().unwrap().snapshot);
        assert_eq!(state.grants().unwrap()[&1.into()].quota.host_cache.get(), 4096);
        assert_eq!(state.trials().unwrap()[0].1.quota.reads_per_second, Some(90));
        assert_eq!(state.leftovers().unwrap()[0].leftover.image.to_string(), "/vms/web1.img");
        assert_eq!(
            state.io_samples(Duration::from_secs(1 << 40)).unwrap()[0].disks[0].1.1.reads.requests,
            90
        );
        assert_eq!(
            (
                state.hosts().unwrap().len(),
                state.latency_points().unwrap().len(),
                state.begin_term().unwrap().count
            ),
            (1, 1, 4)
        );
    }

    #[test]
    fn a_migration_keeps_the_rows_and_one_that_fails_changes_nothing() {
        let mut connection = Connection::open_in_memory().unwrap();
        let [first, second, broken] = [
            "CREATE TABLE t (a); INSERT INTO t VALUES (7)",
            "ALTER TABLE t RENAME a TO b",
            "DELETE FROM t; NONSENSE",
        ];
        let read = |connection: &Connection, column: &str| {
            connection
                .query_row(&format!("SELECT {column} FROM t"), [], |row| row.get::<_, i64>(0))
                .ok()
        };
        migrate(&mut connection, &[first]).unwrap();
        assert!(
            migrate(&mut connection, &[first, second, broken]).is_err()
                && read(&connection, "a") == Some(7)
        );
        assert!(
            migrate(&mut connection, &[first, second]).is_ok() && read(&connection, "b") == Some(7)
        );
    }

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
