//! A backup is the state's database with one more table, which holds the key and the configuration.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, OpenFlags};

use super::{MIGRATIONS, State, Table, file};

const VERSION: u32 = 1;
/// Far more plans than can be made between two backups. Nodes may still remember the numbers in between.
const SKIPPED_PLANS: i64 = 10_000;

/// What a manager's folder has beside its state.
#[derive(PartialEq)]
pub(crate) struct Belongings {
    pub(crate) key: Vec<u8>,
    pub(crate) config: Vec<u8>,
}

fn copy(connection: &Connection, to: &Path) -> Result<()> {
    connection.execute("VACUUM INTO ?", [to.to_str().context("the path is not UTF-8")?])?;
    Ok(())
}

impl State {
    /// `to` must be an empty file. The manager may be running. Returns how many damaged rows the copy goes without.
    pub(crate) fn back_up(from: &Path, to: &Path, belongings: &Belongings) -> Result<usize> {
        Self::check(from)?;
        copy(&Self::open(from)?.database(), to)?;
        let flaws = file::check_pages(to)?;
        let backup = Self::on(Connection::open(to)?, to);
        let damaged = backup.repair_all(&flaws, &Table::ALL)?;
        backup.write(|database| {
            database.execute_batch("CREATE TABLE backup (version INTEGER NOT NULL, key BLOB NOT NULL, config BLOB NOT NULL) STRICT")?;
            database.execute(
                "INSERT INTO backup VALUES (?, ?, ?)",
                (VERSION, &belongings.key, &belongings.config),
            )?;
            Ok(())
        })?;
        drop(backup);
        ensure!(Self::read_backup(to)? == *belongings, "it does not read back as it was written");
        Ok(damaged)
    }

    /// Changes nothing, and fails on anything that is not a whole backup of this release or an earlier one.
    pub(crate) fn read_backup(path: &Path) -> Result<Belongings> {
        let backup = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let version: u32 = backup
            .query_row("SELECT version FROM backup", [], |row| row.get(0))
            .context("it is not a backup of Kindred, or is cut off")?;
        let schema: usize =
            backup.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? as usize;
        ensure!(
            version <= VERSION && schema <= MIGRATIONS.len(),
            "it is from a newer Kindred; upgrade to restore it"
        );
        // SQLite takes what is missing of the last page for zeroes.
        let number = |name: &str| backup.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
        let whole = u64::from(number("page_count")?) * u64::from(number("page_size")?);
        let size = path.metadata()?.len();
        ensure!(size >= whole, "it is cut off after {size} of its {whole} bytes");
        let verdict: String =
            backup.pragma_query_value(None, "integrity_check", |row| row.get(0))?;
        ensure!(verdict == "ok", "it is damaged: {verdict}");
        Ok(backup.query_row("SELECT key, config FROM backup", [], |row| {
            Ok(Belongings { key: row.get(0)?, config: row.get(1)? })
        })?)
    }

    /// Whatever was decided since the backup is unknown. So no token holds, and no step starts that had not.
    pub(crate) fn restore(backup: &Path, to: &Path) -> Result<Self> {
        copy(&Connection::open_with_flags(backup, OpenFlags::SQLITE_OPEN_READ_ONLY)?, to)?;
        let state = Self::open_checked(to)?;
        state.write(|database| {
            // Unix time exceeds any term that the lost manager reached, so nodes will accept this one.
            database.execute_batch(&format!(
                "DROP TABLE backup;
                 DELETE FROM tokens;
                 UPDATE manager SET term = max(term + 1, {});
                 UPDATE plans SET state = 'expired' WHERE state = 'pending';
                 UPDATE plans SET cancelled_by = 'a restore' WHERE state = 'running';
                 DELETE FROM sqlite_sequence WHERE name = 'plans';
                 INSERT INTO sqlite_sequence SELECT 'plans', coalesce(max(id), 0) + {SKIPPED_PLANS} FROM plans",
                database.clock.now / 1000
            ))?;
            Ok(())
        })?;
        Ok(state)
    }
}
