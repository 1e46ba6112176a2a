//! Finds damaged rows, repairs or removes them by the [rules of their tables](super::tables), and keeps a record.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, Row};

use super::file::{self, FileDamage, Flaw};
use super::tables::{Column, Rules, Table};
use super::{Database, State};

const REPORTED_FOR: Duration = Duration::from_hours(24);
const KEPT_RECORDS: i64 = 1000;
/// Enough for a job or the path of an image, and not for a snapshot.
const MAX_KEPT_VALUE: usize = 4096;
/// A step whose state is repaired may then turn out to lack its job.
const PASSES: usize = 2;

pub(crate) struct DamagedRow {
    /// Or an index, which has no row and no columns.
    pub(crate) table: String,
    pub(crate) row: String,
    pub(crate) columns: String,
}

/// A damaged row that is still in its table.
struct Suspect<'a> {
    key: Value,
    name: String,
    columns: Vec<&'a Column>,
    content: String,
}

fn text(value: ValueRef) -> String {
    let start = |bytes: &[u8]| bytes[..bytes.len().min(MAX_KEPT_VALUE)].to_vec();
    match value {
        ValueRef::Null => "NULL".to_owned(),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => number.to_string(),
        ValueRef::Text(bytes) => String::from_utf8_lossy(&start(bytes)).into_owned(),
        ValueRef::Blob(bytes) => start(bytes).escape_ascii().to_string(),
    }
}

fn examine<'a>(row: &Row, rules: &'a Rules) -> Result<Option<Suspect<'a>>> {
    let is_damaged = |column: &&Column| (column.check)(row, column.name).is_err();
    let columns: Vec<&Column> = rules.columns.iter().filter(is_damaged).collect();
    if columns.is_empty() {
        return Ok(None);
    }
    let mut content = BTreeMap::new();
    for column in &rules.columns {
        content.insert(column.name, text(row.get_ref(column.name)?));
    }
    Ok(Some(Suspect {
        key: row.get("row_key")?,
        name: text(row.get_ref("row_label")?).chars().take(100).collect(),
        columns,
        content: serde_json::to_string(&content)?,
    }))
}

/// In the whole table, or in the row with that key.
fn suspects<'a>(
    connection: &Connection,
    rules: &'a Rules,
    only: Option<&Value>,
) -> Result<Vec<Suspect<'a>>> {
    let Rules { table, key, row_name, selection, .. } = rules;
    let filter = only.map(|_| format!("WHERE {key} = ?")).unwrap_or_default();
    let mut query = connection.prepare(&format!(
        "SELECT {key} AS row_key, {row_name} AS row_label, {selection} FROM {table} {filter}"
    ))?;
    let rows = query.query_and_then(rusqlite::params_from_iter(only), |row| examine(row, rules))?;
    rows.filter_map(Result::transpose).collect()
}

fn mend(database: &Database, rules: &Rules, suspect: &Suspect) -> Result<()> {
    let Rules { table, key, .. } = rules;
    let repairs: Option<Vec<&str>> =
        suspect.columns.iter().map(|column| column.repair.as_deref()).collect();
    let change = match repairs {
        Some(repairs) => format!("UPDATE {table} SET {} WHERE {key} = ?", repairs.join(", ")),
        None => format!("DELETE FROM {table} WHERE {key} = ?"),
    };
    database.execute(&change, [&suspect.key])?;
    if let Some(consequence) = rules.consequence {
        database.execute(consequence, [&suspect.key])?;
    }
    let columns: Vec<&str> = suspect.columns.iter().map(|column| column.name).collect();
    let found = DamagedRow {
        table: (*table).to_owned(),
        row: suspect.name.clone(),
        columns: columns.join(", "),
    };
    record(database, &found, &suspect.content)
}

fn record(database: &Database, found: &DamagedRow, content: &str) -> Result<()> {
    let DamagedRow { table, row, columns } = found;
    database.execute(
        "INSERT INTO damaged_rows VALUES (NULL, ?, ?, ?, ?, ?)",
        (database.clock.now, table, row, columns, content),
    )?;
    let oldest = database.last_insert_rowid() - KEPT_RECORDS;
    database.execute("DELETE FROM damaged_rows WHERE id <= ?", [oldest])?;
    tracing::error!(table, row, columns, "a damaged row of the state was set aside");
    Ok(())
}

pub(super) fn is_stale_index(error: &anyhow::Error) -> bool {
    let failure = error.downcast_ref().and_then(rusqlite::Error::sqlite_error);
    failure
        .is_some_and(|failure| failure.extended_code.get() == rusqlite::ffi::SQLITE_CORRUPT_INDEX)
}

/// After a write has failed on a row that is no longer as its index has it. That needs no backup.
pub(super) fn rebuild_indexes(database: &Database, error: anyhow::Error) -> anyhow::Error {
    // Within a transaction, this would be undone with it.
    if !database.is_autocommit() || database.execute_batch("REINDEX").is_err() {
        return error;
    }
    let found =
        DamagedRow { table: "an index".to_owned(), row: String::new(), columns: String::new() };
    let recorded = record(database, &found, "");
    recorded.err().unwrap_or_else(|| {
        anyhow::anyhow!("an index of the state was damaged, and is made anew; try again")
    })
}

impl State {
    /// Returns how many rows were damaged.
    pub(super) fn repair(&self, tables: &[Table], only: Option<i64>) -> Result<usize> {
        let only = only.map(Value::from);
        let mut count = 0;
        for table in tables {
            for _ in 0..PASSES {
                let rules = table.rules()?;
                let found = suspects(&self.database(), &rules, only.as_ref())?;
                if found.is_empty() {
                    break;
                }
                count += self.repair_rows(*table, &found)?;
            }
        }
        Ok(count)
    }

    fn repair_rows(&self, table: Table, found: &[Suspect]) -> Result<usize> {
        self.write(|database| {
            // SQLite changes no row that its indexes have under other values.
            database.execute_batch(&format!("REINDEX {}", table.rules()?.table))?;
            let mut count = 0;
            for Suspect { key, .. } in found {
                // Made anew for each row, since each host needs an id of its own.
                let rules = table.rules()?;
                // Another process may have changed the row since it was read.
                for suspect in suspects(database, &rules, Some(key))? {
                    mend(database, &rules, &suspect)?;
                    count += 1;
                }
            }
            Ok(count)
        })
    }

    /// Repairs these tables, and what SQLite's check has found. Returns how many rows and indexes were damaged.
    pub(super) fn repair_all(&self, flaws: &[Flaw], tables: &[Table]) -> Result<usize> {
        for flaw in flaws {
            let (name, change) = match flaw {
                Flaw::StaleIndex(index) => (index, "REINDEX"),
                // Only latency points are stored in the order of their keys, and those are measured again.
                Flaw::Disorder(table) => (table, "DELETE FROM"),
            };
            let found =
                DamagedRow { table: name.clone(), row: String::new(), columns: String::new() };
            self.write(|database| {
                database.execute_batch(&format!("{change} \"{}\"", name.replace('"', "\"\"")))?;
                record(database, &found, "")
            })?;
        }
        let count = flaws.len() + self.repair(tables, None)?;
        self.settle_future_times()?;
        Ok(count)
    }

    /// Reads the file anew, on connections of its own, so that the manager goes on meanwhile.
    pub(crate) fn audit(&self) -> Result<()> {
        let outcome = file::check_pages(&self.path)
            .and_then(|flaws| Self::connect(&self.path)?.repair_routinely(&flaws));
        outcome.map_err(|error| self.explain(error))?;
        *self.file_damage.lock() = None;
        Ok(())
    }

    /// Without the snapshots, which take long to parse and are checked when they are needed.
    pub(super) fn repair_routinely(&self, flaws: &[Flaw]) -> Result<()> {
        let mut tables = Table::ALL.to_vec();
        tables.retain(|table| !matches!(table, Table::Snapshots | Table::Epochs));
        self.repair_all(flaws, &tables).map(drop)
    }

    /// Those that were found in the last day, newest first.
    pub(crate) fn damaged_rows(&self) -> Result<Vec<DamagedRow>> {
        self.read(&[Table::DamagedRows], |database| {
            let mut query = database.prepare_cached(
                "SELECT table_name, row_name, columns FROM damaged_rows WHERE found_at BETWEEN ? AND ? ORDER BY id DESC",
            )?;
            let rows = query.query_and_then(database.clock.last(REPORTED_FOR), |row| {
                Ok(DamagedRow { table: row.get(0)?, row: row.get(1)?, columns: row.get(2)? })
            })?;
            rows.collect()
        })
    }

    /// As the last audit found it, or a query since.
    pub(crate) fn file_damage(&self) -> Option<FileDamage> {
        self.file_damage.lock().clone()
    }

    /// SQLite's own words name neither the file nor a way out.
    pub(super) fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        let Some(damage) = FileDamage::behind(&error, &self.path) else { return error };
        if self.file_damage.lock().replace(damage.clone()).is_none() {
            tracing::error!("{damage}");
        }
        damage.into()
    }
}

#[cfg(test)]
mod tests;
