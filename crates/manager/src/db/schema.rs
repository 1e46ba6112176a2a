//! The versions of the database's schema, and the migration from each to the next.

use anyhow::{Result, ensure};
use rusqlite::{Connection, TransactionBehavior};

/// Entry `n` takes the schema from version `n` to `n + 1`. A released entry never changes.
pub(super) const MIGRATIONS: [&str; 5] = [
    include_str!("schema-1.sql"),
    include_str!("schema-2.sql"),
    include_str!("schema-3.sql"),
    include_str!("schema-4.sql"),
    include_str!("schema-5.sql"),
];

/// How many migrations the database has had.
pub(super) fn version(connection: &Connection) -> Result<usize> {
    let version: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    Ok(version as usize)
}

pub(super) fn is_behind(connection: &Connection) -> Result<bool> {
    Ok(version(connection)? < MIGRATIONS.len())
}

/// Applies all the migrations that are due, in one transaction.
pub(super) fn migrate(connection: &mut Connection, migrations: &[&str]) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let version = version(&transaction)?;
    ensure!(
        version <= migrations.len(),
        "its schema, version {version}, is from a newer Kindred; upgrade to open it"
    );
    for (migration, reached) in migrations.iter().zip(1u32..).skip(version) {
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", reached)?;
    }
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_keeps_the_rows_and_one_that_fails_changes_nothing() {
        let mut connection = Connection::open_in_memory().unwrap();
        let first = "CREATE TABLE t (a); INSERT INTO t VALUES (7)";
        let second = "ALTER TABLE t RENAME a TO b";
        let broken = "DELETE FROM t; NONSENSE";
        let read = |connection: &Connection, column: &str| {
            let query = format!("SELECT {column} FROM t");
            connection.query_row(&query, [], |row| row.get::<_, i64>(0)).ok()
        };
        migrate(&mut connection, &[first]).unwrap();
        assert!(migrate(&mut connection, &[first, second, broken]).is_err());
        assert_eq!(read(&connection, "a"), Some(7));
        migrate(&mut connection, &[first, second]).unwrap();
        assert_eq!(read(&connection, "b"), Some(7));
    }
}
