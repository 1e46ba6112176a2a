//! What the latest epochs measured.

use std::collections::BTreeMap;

use anyhow::Result;
use jiff::Timestamp;
use model::{Plan, Snapshot, VmName};

use super::{State, json, time};
use crate::views::Reading;

const KEPT_EPOCHS: i64 = 10;

pub(crate) struct EpochRecord {
    pub(crate) number: u64,
    pub(crate) ended_at: Timestamp,
    pub(crate) snapshot: Snapshot,
    pub(crate) readings: BTreeMap<VmName, Reading>,
    pub(crate) plan: Plan,
}

impl State {
    /// The next number, which no restart gives out again.
    pub(crate) fn open_epoch(&self) -> Result<u64> {
        let connection = self.connection();
        connection.execute("INSERT INTO epochs DEFAULT VALUES", [])?;
        let number = connection.last_insert_rowid();
        connection
            .execute("DELETE FROM epochs WHERE ended_at IS NULL AND number < ?", [number - 1])?;
        Ok(number as u64)
    }

    pub(crate) fn save_epoch(&self, epoch: &EpochRecord) -> Result<()> {
        let (snapshot, plan) =
            (serde_json::to_string(&epoch.snapshot)?, serde_json::to_string(&epoch.plan)?);
        let readings = serde_json::to_string(&epoch.readings)?;
        let connection = self.connection();
        connection.execute(
            "INSERT OR REPLACE INTO epochs VALUES (?, ?, ?, ?, ?)",
            (epoch.number as i64, epoch.ended_at.as_millisecond(), snapshot, readings, plan),
        )?;
        connection
            .execute("DELETE FROM epochs WHERE number <= ?", [epoch.number as i64 - KEPT_EPOCHS])?;
        Ok(())
    }

    /// Its number and time, which cost far less to read than all of it.
    pub(crate) fn last_epoch_end(&self) -> Result<Option<(u64, Timestamp)>> {
        let connection = self.connection();
        let mut query = connection.prepare_cached(
            "SELECT number, ended_at FROM epochs WHERE ended_at NOT NULL ORDER BY number DESC LIMIT 1",
        )?;
        let mut ends = query.query_and_then([], |row| {
            Ok((row.get::<_, i64>("number")? as u64, time(row, "ended_at")?.unwrap_or_default()))
        })?;
        ends.next().transpose()
    }

    pub(crate) fn last_epoch(&self) -> Result<Option<EpochRecord>> {
        let connection = self.connection();
        let mut query = connection.prepare_cached(
            "SELECT * FROM epochs WHERE ended_at NOT NULL ORDER BY number DESC LIMIT 1",
        )?;
        let mut epochs = query.query_and_then([], |row| {
            Ok(EpochRecord {
                number: row.get::<_, i64>("number")? as u64,
                ended_at: time(row, "ended_at")?.unwrap_or_default(),
                snapshot: json(row, "snapshot")?,
                readings: json(row, "readings")?,
                plan: json(row, "plan")?,
            })
        })?;
        epochs.next().transpose()
    }
}
