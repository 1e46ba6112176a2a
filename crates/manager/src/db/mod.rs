//! The only user of SQLite: what the manager must not forget.
//!
//! [`Database`] opens the file and makes transactions. The other modules of the manager get only the handles that they
//! need, such as [`Plans`] or [`Journal`]. All handles share one connection.

mod backup;
mod clock;
mod damage;
mod drains;
mod epochs;
mod file;
mod holds;
mod io;
mod journal;
mod members;
mod old_images;
mod plans;
mod quotas;
mod row_checks;
mod rows;
mod schema;
mod sharing_history;
#[cfg(test)]
mod tests;
mod users;

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use model::history::History;
use parking_lot::{Mutex, ReentrantMutex, ReentrantMutexGuard};
use rusqlite::{Connection, OpenFlags, Transaction, TransactionBehavior};

pub(crate) use self::backup::HomeFiles;
use self::clock::ClockState;
pub(crate) use self::file::sidecar_files;
use self::row_checks::Table;
use crate::reasons::FileDamage;

#[derive(Clone)]
pub(crate) struct Database {
    path: Arc<Path>,
    /// The lock is reentrant, so that changes through several handles can make one transaction.
    connection: Arc<ReentrantMutex<Connection>>,
    /// Parsing an epoch takes a second in a large cluster. Only the running manager writes epochs.
    last_epoch: Arc<Mutex<Option<epochs::CachedEpoch>>>,
    /// This is loaded at its first use. Take its lock before the connection's.
    sharing_history: Arc<Mutex<Option<History>>>,
    file_damage: Arc<Mutex<Option<FileDamage>>>,
}

/// Declares each handle, and the method of [`Database`] that gives it. Its own methods are in the file of that name.
macro_rules! handles {
    ($($(#[$doc:meta])* $method:ident: $handle:ident,)+) => {$(
        $(#[$doc])*
        #[derive(Clone)]
        pub(crate) struct $handle {
            database: Database,
        }

        impl Database {
            pub(crate) fn $method(&self) -> $handle {
                $handle { database: self.clone() }
            }
        }
    )+};
}

handles! {
    /// The time that goes with the stored times.
    clock: StoredClock,
    /// The check of the file and its rows, and what it has found.
    damage: DamageLog,
    /// Which hosts and datastores are drained.
    drains: Drains,
    epochs: Epochs,
    holds: HoldTable,
    /// What the disks and datastores have served.
    io: IoLog,
    /// The steps of approved plans, as the executor carries them out.
    journal: Journal,
    /// Hosts, and the tokens with which they join.
    members: Members,
    old_images: OldImages,
    plans: Plans,
    quotas: Quotas,
    sharing_history: SharingHistory,
    /// Makes one transaction of changes through other handles.
    transactions: Transactions,
    users: Users,
}

/// The connection while it is locked, with the time that goes with what is stored.
struct Session<'a> {
    connection: ReentrantMutexGuard<'a, Connection>,
    clock: ClockState,
}

impl Deref for Session<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Database {
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
        Self::connect_with(path, flags).map_err(|error| cannot_open(path, error))
    }

    /// Refuses a file that is missing, empty or cut short, and leaves it untouched. The process must not have it open.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let open = || {
            file::check_header(path)?;
            file::open_read_only(path)?;
            Self::connect(path)
        };
        open().map_err(|error| cannot_open(path, error))
    }

    /// Whether [`open`](Self::open) would change the schema.
    pub(crate) fn needs_migration(path: &Path) -> Result<bool> {
        let is_behind = || {
            file::check_header(path)?;
            schema::is_behind(&file::open_read_only(path)?)
        };
        is_behind().map_err(|error| cannot_open(path, error))
    }

    /// Like [`open`](Self::open), but reads every page first, and then repairs damaged rows.
    pub(crate) fn open_checked(path: &Path) -> Result<Self> {
        let flaws = Self::check_file(path)?;
        let database = Self::open(path)?;
        database.repair_routinely(&flaws).map_err(|error| cannot_open(path, error))?;
        Ok(database)
    }

    /// Reads every page, and changes nothing. The process must not have the file open.
    pub(crate) fn check(path: &Path) -> Result<()> {
        Self::check_file(path).map(drop)
    }

    fn check_file(path: &Path) -> Result<Vec<file::Flaw>> {
        let flaws = file::check_header(path).and_then(|()| file::check_pages(path));
        flaws.map_err(|error| cannot_open(path, error))
    }

    fn connect(path: &Path) -> Result<Self> {
        Self::connect_with(path, OpenFlags::SQLITE_OPEN_READ_WRITE)
    }

    fn connect_with(path: &Path, flags: OpenFlags) -> Result<Self> {
        let mut connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(file::BUSY_TIMEOUT)?;
        schema::migrate(&mut connection, &schema::MIGRATIONS)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
        )?;
        Ok(Self::new(connection, path))
    }

    fn new(connection: Connection, path: &Path) -> Self {
        connection.set_prepared_statement_cache_capacity(64);
        Self {
            path: path.into(),
            connection: Arc::new(ReentrantMutex::new(connection)),
            last_epoch: Arc::default(),
            sharing_history: Arc::default(),
            file_damage: Arc::default(),
        }
    }

    fn session(&self) -> Session<'_> {
        let connection = self.connection.lock();
        let clock = clock::follow(&connection);
        Session { connection, clock }
    }

    /// If the query meets a damaged row in these tables, the row is repaired or removed, and the query runs again.
    fn read<T>(&self, tables: &[Table], query: impl Fn(&Session) -> Result<T>) -> Result<T> {
        self.read_row(tables, None, query)
    }

    /// Like [`read`](Self::read), where only the row with this id can be damaged.
    fn read_row<T>(
        &self,
        tables: &[Table],
        id: Option<i64>,
        query: impl Fn(&Session) -> Result<T>,
    ) -> Result<T> {
        let session = self.session();
        let outcome = query(&session).or_else(|error| {
            let sqlite_code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
            if sqlite_code.is_some() {
                return Err(error);
            }
            self.repair(tables, id)?;
            query(&self.session())
        });
        outcome.map_err(|error| self.note_file_damage(error))
    }

    /// Makes the change in one transaction, or as a part of the one that is open.
    fn write<T>(&self, change: impl FnOnce(&Session) -> Result<T>) -> Result<T> {
        let session = self.session();
        let write = || {
            let begin = || Transaction::new_unchecked(&session, TransactionBehavior::Immediate);
            let transaction = session.is_autocommit().then(begin).transpose()?;
            let mut note_time = session.prepare_cached("UPDATE clock SET written_at = ?")?;
            note_time.execute([session.clock.now])?;
            let result = change(&session)?;
            transaction.map(Transaction::commit).transpose()?;
            Ok(result)
        };
        write().map_err(|error| {
            if damage::is_stale_index(&error) {
                damage::rebuild_indexes(&session, error)
            } else {
                self.note_file_damage(error)
            }
        })
    }

    /// Runs one statement that changes rows, and returns how many it has changed.
    fn execute(&self, statement: &str, values: impl rusqlite::Params) -> Result<usize> {
        self.write(|session| Ok(session.execute(statement, values)?))
    }
}

impl Transactions {
    /// Stores all of the changes or none. Every other user of the database waits, so `changes` must take no other lock.
    pub(crate) fn atomically<T>(&self, changes: impl FnOnce() -> Result<T>) -> Result<T> {
        self.database.write(|_| changes())
    }
}

fn cannot_open(path: &Path, error: anyhow::Error) -> anyhow::Error {
    match file::damage_behind(&error, path) {
        Some(damage) => damage.into(),
        None => error.context(format!("cannot open {}", path.display())),
    }
}
