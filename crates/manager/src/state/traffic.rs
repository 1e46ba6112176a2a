//! What the datastores have served of late.

use std::collections::BTreeMap;

use anyhow::Result;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{KEPT_POINTS, State, json, now, time};

/// In one interval.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Served {
    pub(crate) read_bytes_per_second: f64,
    pub(crate) written_bytes_per_second: f64,
    /// Of the busiest datastores, by their keys.
    pub(crate) latency_ms: BTreeMap<String, f64>,
}

impl State {
    pub(crate) fn save_traffic(&self, served: &Served) -> Result<()> {
        let mut connection = self.connection();
        let transaction = connection.transaction()?;
        let insert = "INSERT INTO traffic (ended_at, served) VALUES (?, ?)";
        transaction.execute(insert, (now(), serde_json::to_string(served)?))?;
        let oldest = transaction.last_insert_rowid() - KEPT_POINTS as i64;
        transaction.execute("DELETE FROM traffic WHERE number <= ?", [oldest])?;
        Ok(transaction.commit()?)
    }

    /// Oldest first.
    pub(crate) fn traffic(&self, since: Timestamp) -> Result<Vec<(Timestamp, Served)>> {
        let connection = self.connection();
        let mut query = connection
            .prepare_cached("SELECT * FROM traffic WHERE ended_at > ? ORDER BY ended_at")?;
        let rows = query.query_and_then([since.as_millisecond()], |row| {
            Ok((time(row, "ended_at")?.unwrap_or_default(), json(row, "served")?))
        });
        rows?.collect()
    }
}
