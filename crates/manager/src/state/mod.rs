//! What the manager must not forget, in SQLite.

mod backup;
mod clock;
mod damage;
mod epochs;
mod file;
mod holds;
mod journal;
mod members;
mod plans;
mod quotas;
mod sharing_history;
mod storage;
mod tables;
mod traffic;
mod users;

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use model::history::History;
use parking_lot::{Mutex, ReentrantMutex, ReentrantMutexGuard};
use rusqlite::{Connection, OpenFlags, Row, Transaction, TransactionBehavior};
use serde::de::DeserializeOwned;

pub(crate) use self::backup::Belongings;
use self::clock::Clock;
pub(crate) use self::damage::DamagedRow;
pub(crate) use self::epochs::EpochRecord;
pub(crate) use self::file::{FileDamage, sibling};
pub(crate) use self::holds::{Hold, HoldCause};
pub(crate) use self::journal::{Job, MigrationJob, Phase, QuotaJob, RelocationJob, Subject};
pub(crate) use self::quotas::{Grant, QUOTA};
pub(crate) use self::storage::{IoSample, KEPT_POINTS, Leftover};
use self::tables::Table;
pub(crate) use self::tables::unknown_vm;
pub(crate) use self::traffic::Served;

/// Entry `n` takes the schema from version `n` to `n + 1`. A released entry never changes.
const MIGRATIONS: [&str; 4] = [
    include_str!("schema-1.sql"),
    include_str!("schema-2.sql"),
    include_str!("schema-3.sql"),
    include_str!("schema-4.sql"),
];

const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct State {
    path: PathBuf,
    /// Reentrant, so that several changes can make one transaction.
    connection: ReentrantMutex<Connection>,
    /// Parsing it again takes a second in a large cluster. Only the running manager writes epochs.
    last_epoch: Mutex<Option<epochs::Cached>>,
    /// Loaded at its first use. Its lock is taken before the connection's.
    sharing_history: Mutex<Option<History>>,
    file_damage: Mutex<Option<FileDamage>>,
}

/// The connection while it is locked, with the time that goes with what is stored.
struct Database<'a> {
    connection: ReentrantMutexGuard<'a, Connection>,
    clock: Clock,
}

impl Deref for Database<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl State {
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
        Self::prepare(path, flags).map_err(|error| cannot_open(path, error))
    }

    /// Refuses, and leaves untouched, a file that is missing, empty or cut short. The process must not have it open.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let open = || {
            file::check_header(path)?;
            file::open_read_only(path)?;
            Self::connect(path)
        };
        open().map_err(|error| cannot_open(path, error))
    }

    /// Also reads every page first, and then repairs damaged rows.
    pub(crate) fn open_checked(path: &Path) -> Result<Self> {
        let flaws = Self::check_file(path)?;
        let state = Self::open(path)?;
        state.repair_routinely(&flaws).map_err(|error| cannot_open(path, error))?;
        Ok(state)
    }

    /// Changes nothing. The process must not have the file open.
    pub(crate) fn check(path: &Path) -> Result<()> {
        Self::check_file(path).map(drop)
    }

    fn check_file(path: &Path) -> Result<Vec<file::Flaw>> {
        let flaws = file::check_header(path).and_then(|()| file::check_pages(path));
        flaws.map_err(|error| cannot_open(path, error))
    }

    fn connect(path: &Path) -> Result<Self> {
        Self::prepare(path, OpenFlags::SQLITE_OPEN_READ_WRITE)
    }

    fn prepare(path: &Path, flags: OpenFlags) -> Result<Self> {
        let mut connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        migrate(&mut connection, &MIGRATIONS)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
        )?;
        Ok(Self::on(connection, path))
    }

    fn on(connection: Connection, path: &Path) -> Self {
        connection.set_prepared_statement_cache_capacity(64);
        Self {
            path: path.to_owned(),
            connection: ReentrantMutex::new(connection),
            last_epoch: Mutex::default(),
            sharing_history: Mutex::default(),
            file_damage: Mutex::default(),
        }
    }

    fn database(&self) -> Database<'_> {
        let connection = self.connection.lock();
        let clock = clock::follow(&connection);
        Database { connection, clock }
    }

    /// If the query meets a damaged row in these tables, that is set aside and the query made again.
    fn read<T>(&self, tables: &[Table], query: impl Fn(&Database) -> Result<T>) -> Result<T> {
        self.read_row(tables, None, query)
    }

    /// The same, where only the row with this id can be at fault.
    fn read_row<T>(
        &self,
        tables: &[Table],
        id: Option<i64>,
        query: impl Fn(&Database) -> Result<T>,
    ) -> Result<T> {
        let database = self.database();
        let outcome = query(&database).or_else(|error| {
            let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
            if code.is_some() {
                return Err(error);
            }
            self.repair(tables, id)?;
            query(&self.database())
        });
        outcome.map_err(|error| self.explain(error))
    }

    /// One transaction, or a part of the one that is open.
    fn write<T>(&self, change: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        let database = self.database();
        let write = || {
            let begin = || Transaction::new_unchecked(&database, TransactionBehavior::Immediate);
            let transaction = database.is_autocommit().then(begin).transpose()?;
            let mut note_time = database.prepare_cached("UPDATE clock SET written_at = ?")?;
            note_time.execute([database.clock.now])?;
            let result = change(&database)?;
            transaction.map(Transaction::commit).transpose()?;
            Ok(result)
        };
        write().map_err(|error| {
            if damage::is_stale_index(&error) {
                damage::rebuild_indexes(&database, error)
            } else {
                self.explain(error)
            }
        })
    }

    /// All of the changes or none. Every other user of the state waits, so `changes` must take no other lock.
    pub(crate) fn atomically<T>(&self, changes: impl FnOnce() -> Result<T>) -> Result<T> {
        self.write(|_| changes())
    }
}

fn cannot_open(path: &Path, error: anyhow::Error) -> anyhow::Error {
    match FileDamage::behind(&error, path) {
        Some(damage) => damage.into(),
        None => error.context(format!("cannot open {}", path.display())),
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
            self.database().pragma_update(None, "query_only", refuse).unwrap();
        }

        /// The job of the VM's running step, as JSON.
        pub(crate) fn journalled(&self, vm: model::VmId) -> Option<String> {
            let query = "SELECT job FROM steps WHERE state = 'running' AND vm = ?";
            self.database().query_row(query, [vm.to_string()], |row| row.get(0)).ok()
        }
    }

    #[test]
    fn what_schema_1_stored_is_read_whole() {
        let mut old = Connection::open_in_memory().unwrap();
        migrate(&mut old, &MIGRATIONS[..1]).unwrap();
        old.execute_batch(include_str!("sample-1.sql")).unwrap();
        migrate(&mut old, &MIGRATIONS).unwrap();
        let state = State::on(old, ":memory:".as_ref());
        assert_eq!(state.repair(&Table::ALL, None).unwrap(), 0);
        let plan = state.history(1).unwrap().remove(0);
        assert_eq!(
            (plan.plan.moves.len(), plan.plan.disk_moves.len(), plan.steps.len()),
            (1, 1, 2)
        );
        assert!(matches!(
            (state.job(1, 0), state.job(1, 1)),
            (Ok(Some(Job::Migration(_))), Ok(Some(Job::Relocation(_))))
        ));
        assert_eq!(
            state.plan_snapshot(1).unwrap().unwrap(),
            state.last_epoch().unwrap().unwrap().snapshot
        );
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
