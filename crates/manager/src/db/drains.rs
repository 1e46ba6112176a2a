//! Which hosts and datastores an operator has drained.

use std::collections::HashSet;

use anyhow::Result;
use model::HostName;

use super::Drains;
use super::row_checks::Table;
use crate::records::DatastoreKey;

impl Drains {
    pub(crate) fn set_host(&self, host: &HostName, drained: bool) -> Result<()> {
        let update = "UPDATE hosts SET drained = ? WHERE name = ?";
        self.database.execute(update, (drained, host.as_str()))?;
        Ok(())
    }

    pub(crate) fn set_datastore(&self, key: &DatastoreKey, drained: bool) -> Result<()> {
        let change = if drained {
            "INSERT OR IGNORE INTO drained_datastores VALUES (?)"
        } else {
            "DELETE FROM drained_datastores WHERE key = ?"
        };
        self.database.execute(change, [&key.0])?;
        Ok(())
    }

    pub(crate) fn datastores(&self) -> Result<HashSet<DatastoreKey>> {
        self.database.read(&[Table::DrainedDatastores], |session| {
            let mut query = session.prepare_cached("SELECT key FROM drained_datastores")?;
            query.query_and_then([], |row| Ok(DatastoreKey(row.get(0)?)))?.collect()
        })
    }
}
