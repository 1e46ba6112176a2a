//! What the datastores have served of late.

use std::collections::BTreeMap;

use anyhow::Result;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{KEPT_POINTS, State, Table, json, time};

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
        self.write(|database| {
            let insert = "INSERT INTO traffic (ended_at, served) VALUES (?, ?)";
            database.execute(insert, (database.clock.now, serde_json::to_string(served)?))?;
            let oldest = database.last_insert_rowid() - KEPT_POINTS as i64;
            database.execute("DELETE FROM traffic WHERE number <= ?", [oldest])?;
            Ok(())
        })
    }

    /// Oldest first.
    pub(crate) fn traffic(&self, since: Timestamp) -> Result<Vec<(Timestamp, Served)>> {
        self.read(&[Table::Traffic], |database| {
            let mut query = database.prepare_cached(
                "SELECT * FROM traffic WHERE ended_at > ? AND ended_at <= ? ORDER BY ended_at",
            )?;
            let rows = query.query_and_then([since.as_millisecond(), database.clock.now], |row| {
                Ok((time(row, "ended_at")?.unwrap_or_default(), json(row, "served")?))
            });
            rows?.collect()
        })
    }
}
