//! What the latest epochs measured.

use std::collections::BTreeMap;
use std::sync::Arc;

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

    pub(crate) fn save_epoch(&self, epoch: &Arc<EpochRecord>) -> Result<()> {
        let (snapshot, plan) =
            (serde_json::to_string(&epoch.snapshot)?, serde_json::to_string(&epoch.plan)?);
        let readings = serde_json::to_string(&epoch.readings)?;
        let connection = self.connection();
        connection.execute(
            "INSERT OR REPLACE INTO epochs VALUES (?, ?, ?, ?, ?)",
            (epoch.number as i64, epoch.ended_at.as_millisecond(), snapshot, readings, plan),
        )?;
        *self.last_epoch.lock() = Some(epoch.clone());
        connection
            .execute("DELETE FROM epochs WHERE number <= ?", [epoch.number as i64 - KEPT_EPOCHS])?;
        Ok(())
    }

    pub(crate) fn last_epoch(&self) -> Result<Option<Arc<EpochRecord>>> {
        let connection = self.connection();
        let mut known = self.last_epoch.lock();
        if known.is_some() {
            return Ok(known.clone());
        }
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
        *known = epochs.next().map(|epoch: Result<_>| epoch.map(Arc::new)).transpose()?;
        Ok(known.clone())
    }
}
