//! A backup is the state's database with one more table, which holds the key and the configuration.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, OpenFlags};

use super::row_checks::Table;
use super::schema::{self, MIGRATIONS, is_behind, migrate};
use super::{Database, file};
use crate::records::Actor;

const VERSION: u32 = 1;
/// Nodes may remember plans that were made after the backup, so a restored manager skips this many numbers.
const SKIPPED_PLANS: i64 = 10_000;

/// The files that a manager's folder has beside its database.
#[derive(PartialEq)]
pub(crate) struct HomeFiles {
    pub(crate) key: Vec<u8>,
    pub(crate) config: Vec<u8>,
}

fn copy(connection: &Connection, to: &Path) -> Result<()> {
    connection.execute("VACUUM INTO ?", [to.to_str().context("the path is not UTF-8")?])?;
    Ok(())
}

fn add_files(backup: &Connection, files: &HomeFiles) -> Result<()> {
    backup.execute_batch("CREATE TABLE backup (version INTEGER NOT NULL, key BLOB NOT NULL, config BLOB NOT NULL) STRICT")?;
    backup.execute("INSERT INTO backup VALUES (?, ?, ?)", (VERSION, &files.key, &files.config))?;
    Ok(())
}

impl Database {
    /// `to` must be an empty file. The manager may be running. Returns how many damaged rows the copy goes without.
    pub(crate) fn back_up(from: &Path, to: &Path, files: &HomeFiles) -> Result<usize> {
        Self::check(from)?;
        // The manager that runs may be of an earlier release, so its file is not migrated.
        copy(&file::open_read_only(from)?, to)?;
        let flaws = file::check_pages(to)?;
        let mut connection = Connection::open(to)?;
        // A sound copy keeps an earlier schema, so that its own release can restore it.
        let damaged = if is_behind(&connection)? && flaws.is_empty() {
            drop(connection);
            0
        } else {
            migrate(&mut connection, &MIGRATIONS)?;
            Self::new(connection, to).repair_all(&flaws, &Table::ALL)?
        };
        add_files(&Connection::open(to)?, files)?;
        ensure!(Self::read_backup(to)? == *files, "it does not read back as it was written");
        Ok(damaged)
    }

    /// Changes nothing, and fails on anything that is not a whole backup of this release or an earlier one.
    pub(crate) fn read_backup(path: &Path) -> Result<HomeFiles> {
        let backup = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let version: u32 = backup
            .query_row("SELECT version FROM backup", [], |row| row.get(0))
            .context("it is not a backup of Kindred, or is cut off")?;
        let schema = schema::version(&backup)?;
        ensure!(
            version <= VERSION && schema <= MIGRATIONS.len(),
            "it is from a newer Kindred; upgrade to restore it"
        );
        // SQLite takes what is missing of the last page for zeroes.
        let number = |name: &str| backup.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
        let whole = u64::from(number("page_count")?) * u64::from(number("page_size")?);
        let size = path.metadata()?.len();
        ensure!(size >= whole, "it is cut off after {size} of its {whole} bytes");
        let integrity: String =
            backup.pragma_query_value(None, "integrity_check", |row| row.get(0))?;
        ensure!(integrity == "ok", "it is damaged: {integrity}");
        Ok(backup.query_row("SELECT key, config FROM backup", [], |row| {
            Ok(HomeFiles { key: row.get(0)?, config: row.get(1)? })
        })?)
    }

    /// Nobody knows what was decided since the backup. So all tokens are dropped, and no further step starts.
    pub(crate) fn restore(backup: &Path, to: &Path) -> Result<Self> {
        copy(&Connection::open_with_flags(backup, OpenFlags::SQLITE_OPEN_READ_ONLY)?, to)?;
        let database = Self::open_checked(to)?;
        database.write(|session| {
            // Unix time exceeds any term that the lost manager reached, so nodes will accept this one.
            session.execute_batch(&format!(
                "DROP TABLE backup;
                 DELETE FROM tokens;
                 UPDATE manager SET term = max(term + 1, {});
                 UPDATE plans SET state = 'expired' WHERE state = 'pending';
                 DELETE FROM sqlite_sequence WHERE name = 'plans';
                 INSERT INTO sqlite_sequence SELECT 'plans', coalesce(max(id), 0) + {SKIPPED_PLANS} FROM plans",
                session.clock.now / 1000
            ))?;
            let cancel = "UPDATE plans SET cancelled_by = ? WHERE state = 'running'";
            session.execute(cancel, [Actor::Restore.to_string()])?;
            Ok(())
        })?;
        Ok(database)
    }
}
