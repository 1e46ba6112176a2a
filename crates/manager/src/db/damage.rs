//! Finds damaged rows, repairs or removes them by the [rules of their tables](super::row_checks), and keeps a record.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, Row};

use super::file::{self, Flaw};
use super::row_checks::{ColumnRule, Table, TableRules};
use super::{DamageLog, Database, Session};
use crate::reasons::{DamagedRow, FileDamage};

const REPORTED_FOR: Duration = Duration::from_hours(24);
const KEPT_RECORDS: i64 = 1000;
/// Enough for a job or the path of an image, and not for a snapshot.
const MAX_KEPT_VALUE: usize = 4096;
/// A step whose state is repaired may then turn out to lack its job.
const PASSES: usize = 2;

/// A damaged row that is still in its table.
struct DamagedValues<'a> {
    key: Value,
    name: String,
    columns: Vec<&'a ColumnRule>,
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

fn examine<'a>(row: &Row, rules: &'a TableRules) -> Result<Option<DamagedValues<'a>>> {
    let is_damaged = |column: &&ColumnRule| (column.check)(row, column.name).is_err();
    let columns: Vec<&ColumnRule> = rules.columns.iter().filter(is_damaged).collect();
    if columns.is_empty() {
        return Ok(None);
    }
    let mut content = BTreeMap::new();
    for column in &rules.columns {
        content.insert(column.name, text(row.get_ref(column.name)?));
    }
    Ok(Some(DamagedValues {
        key: row.get("row_key")?,
        name: text(row.get_ref("row_label")?).chars().take(100).collect(),
        columns,
        content: serde_json::to_string(&content)?,
    }))
}

/// Checks the whole table, or `only` the row with that key.
fn suspects<'a>(
    connection: &Connection,
    rules: &'a TableRules,
    only: Option<&Value>,
) -> Result<Vec<DamagedValues<'a>>> {
    let TableRules { table, key, row_name, selection, .. } = rules;
    let filter = only.map(|_| format!("WHERE {key} = ?")).unwrap_or_default();
    let mut query = connection.prepare(&format!(
        "SELECT {key} AS row_key, {row_name} AS row_label, {selection} FROM {table} {filter}"
    ))?;
    let rows = query.query_and_then(rusqlite::params_from_iter(only), |row| examine(row, rules))?;
    rows.filter_map(Result::transpose).collect()
}

fn repair_row(session: &Session, rules: &TableRules, suspect: &DamagedValues) -> Result<()> {
    let TableRules { table, key, .. } = rules;
    let repairs: Option<Vec<&str>> =
        suspect.columns.iter().map(|column| column.repair.as_deref()).collect();
    let change = match repairs {
        Some(repairs) => format!("UPDATE {table} SET {} WHERE {key} = ?", repairs.join(", ")),
        None => format!("DELETE FROM {table} WHERE {key} = ?"),
    };
    session.execute(&change, [&suspect.key])?;
    if let Some(consequence) = &rules.consequence {
        session.execute(consequence, [&suspect.key])?;
    }
    let columns: Vec<&str> = suspect.columns.iter().map(|column| column.name).collect();
    let found = DamagedRow {
        table: (*table).to_owned(),
        row: suspect.name.clone(),
        columns: columns.join(", "),
    };
    record(session, &found, &suspect.content)
}

fn record(session: &Session, found: &DamagedRow, content: &str) -> Result<()> {
    let DamagedRow { table, row, columns } = found;
    session.execute(
        "INSERT INTO damaged_rows VALUES (NULL, ?, ?, ?, ?, ?)",
        (session.clock.now, table, row, columns, content),
    )?;
    let oldest = session.last_insert_rowid() - KEPT_RECORDS;
    session.execute("DELETE FROM damaged_rows WHERE id <= ?", [oldest])?;
    tracing::error!(table, row, columns, "a damaged row of the state was set aside");
    Ok(())
}

pub(super) fn is_stale_index(error: &anyhow::Error) -> bool {
    let failure = error.downcast_ref().and_then(rusqlite::Error::sqlite_error);
    failure
        .is_some_and(|failure| failure.extended_code.get() == rusqlite::ffi::SQLITE_CORRUPT_INDEX)
}

/// Call this when a write has failed because an index no longer matches its table. No backup is needed for that.
pub(super) fn rebuild_indexes(session: &Session, error: anyhow::Error) -> anyhow::Error {
    // Within a transaction, this would be undone with it.
    if !session.is_autocommit() || session.execute_batch("REINDEX").is_err() {
        return error;
    }
    let found = DamagedRow { table: String::new(), row: String::new(), columns: String::new() };
    let recorded = record(session, &found, "");
    recorded.err().unwrap_or_else(|| {
        anyhow::anyhow!("an index of the state was damaged, and is made anew; try again")
    })
}

impl Database {
    /// Returns how many rows were damaged.
    pub(super) fn repair(&self, tables: &[Table], only: Option<i64>) -> Result<usize> {
        let only = only.map(Value::from);
        let mut count = 0;
        for table in tables {
            for _ in 0..PASSES {
                let rules = table.rules()?;
                let found = suspects(&self.session(), &rules, only.as_ref())?;
                if found.is_empty() {
                    break;
                }
                count += self.repair_rows(*table, &found)?;
            }
        }
        Ok(count)
    }

    fn repair_rows(&self, table: Table, found: &[DamagedValues]) -> Result<usize> {
        self.write(|session| {
            // SQLite changes no row that its indexes have under other values.
            session.execute_batch(&format!("REINDEX {}", table.rules()?.table))?;
            let mut count = 0;
            for DamagedValues { key, .. } in found {
                // Made anew for each row, since each host needs an id of its own.
                let rules = table.rules()?;
                // Another process may have changed the row since it was read.
                for suspect in suspects(session, &rules, Some(key))? {
                    repair_row(session, &rules, &suspect)?;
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
            self.write(|session| {
                session.execute_batch(&format!("{change} \"{}\"", name.replace('"', "\"\"")))?;
                record(session, &found, "")
            })?;
        }
        let count = flaws.len() + self.repair(tables, None)?;
        self.settle_future_times()?;
        Ok(count)
    }

    /// Repairs all but the snapshots, which take long to parse and are checked when they are needed.
    pub(super) fn repair_routinely(&self, flaws: &[Flaw]) -> Result<()> {
        let mut tables = Table::ALL.to_vec();
        tables.retain(|table| !matches!(table, Table::Snapshots | Table::Epochs));
        self.repair_all(flaws, &tables).map(drop)
    }

    /// Remembers damage to the file, and replaces SQLite's error, which names neither the file nor a way out.
    pub(super) fn note_file_damage(&self, error: anyhow::Error) -> anyhow::Error {
        let Some(damage) = file::damage_behind(&error, &self.path) else { return error };
        if self.file_damage.lock().replace(damage.clone()).is_none() {
            tracing::error!("{damage}");
        }
        damage.into()
    }
}

impl DamageLog {
    /// Checks the whole file, and repairs its rows. It opens connections of its own, so the manager goes on meanwhile.
    pub(crate) fn audit(&self) -> Result<()> {
        let path = &self.database.path;
        let outcome = file::check_pages(path)
            .and_then(|flaws| Database::connect(path)?.repair_routinely(&flaws));
        outcome.map_err(|error| self.database.note_file_damage(error))?;
        *self.database.file_damage.lock() = None;
        Ok(())
    }

    /// The damaged rows that were found in the last day, newest first.
    pub(crate) fn rows(&self) -> Result<Vec<DamagedRow>> {
        self.database.read(&[Table::DamagedRows], |session| {
            let mut query = session.prepare_cached(
                "SELECT table_name, row_name, columns FROM damaged_rows WHERE found_at BETWEEN ? AND ? ORDER BY id DESC",
            )?;
            let rows = query.query_and_then(session.clock.last(REPORTED_FOR), |row| {
                Ok(DamagedRow { table: row.get(0)?, row: row.get(1)?, columns: row.get(2)? })
            })?;
            rows.collect()
        })
    }

    /// The damage to the file that the last audit, or a query since, has found.
    pub(crate) fn file(&self) -> Option<FileDamage> {
        self.database.file_damage.lock().clone()
    }
}

#[cfg(test)]
mod tests;
