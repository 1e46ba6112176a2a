//! What the latest epochs measured.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use jiff::Timestamp;
use model::{Plan, Snapshot, VmName};

use super::{State, Table, json, time};
use crate::views::Reading;

const KEPT_EPOCHS: i64 = 10;

pub(super) type Readings = BTreeMap<VmName, Reading>;

pub(crate) struct EpochRecord {
    pub(crate) number: u64,
    pub(crate) ended_at: Timestamp,
    pub(crate) snapshot: Snapshot,
    pub(crate) readings: Readings,
    pub(crate) plan: Plan,
}

pub(super) struct Cached {
    epoch: Arc<EpochRecord>,
    /// Once the clock has been set further, the stored epoch has another time.
    clock_stepped: i64,
}

impl State {
    /// The next number, which no restart gives out again.
    pub(crate) fn open_epoch(&self) -> Result<u64> {
        self.write(|database| {
            database.execute("INSERT INTO epochs DEFAULT VALUES", [])?;
            let number = database.last_insert_rowid();
            database.execute(
                "DELETE FROM epochs WHERE ended_at IS NULL AND number < ?",
                [number - 1],
            )?;
            Ok(number as u64)
        })
    }

    pub(crate) fn save_epoch(&self, epoch: &Arc<EpochRecord>) -> Result<()> {
        let (snapshot, plan) =
            (serde_json::to_string(&epoch.snapshot)?, serde_json::to_string(&epoch.plan)?);
        let readings = serde_json::to_string(&epoch.readings)?;
        let clock_stepped = self.write(|database| {
            database.execute(
                "INSERT OR REPLACE INTO epochs VALUES (?, ?, ?, ?, ?)",
                (epoch.number as i64, epoch.ended_at.as_millisecond(), snapshot, readings, plan),
            )?;
            database.execute(
                "DELETE FROM epochs WHERE number <= ?",
                [epoch.number as i64 - KEPT_EPOCHS],
            )?;
            Ok(database.clock.stepped)
        })?;
        *self.last_epoch.lock() = Some(Cached { epoch: epoch.clone(), clock_stepped });
        Ok(())
    }

    pub(crate) fn last_epoch(&self) -> Result<Option<Arc<EpochRecord>>> {
        self.read(&[Table::Epochs], |database| {
            let clock_stepped = database.clock.stepped;
            let mut cached = self.last_epoch.lock();
            if let Some(cached) =
                cached.as_ref().filter(|cached| cached.clock_stepped == clock_stepped)
            {
                return Ok(Some(cached.epoch.clone()));
            }
            let mut query = database.prepare_cached(
                "SELECT * FROM epochs WHERE ended_at NOT NULL ORDER BY number DESC LIMIT 1",
            )?;
            let mut epochs = query.query_and_then([], |row| {
                anyhow::Ok(Arc::new(EpochRecord {
                    number: row.get::<_, i64>("number")? as u64,
                    ended_at: time(row, "ended_at")?.unwrap_or_default(),
                    snapshot: json(row, "snapshot")?,
                    readings: json(row, "readings")?,
                    plan: json(row, "plan")?,
                }))
            })?;
            let epoch = epochs.next().transpose()?;
            *cached = epoch.clone().map(|epoch| Cached { epoch, clock_stepped });
            Ok(epoch)
        })
    }
}
