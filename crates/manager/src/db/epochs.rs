//! What the latest epochs measured.

use std::sync::Arc;

use anyhow::Result;

use super::Epochs;
use super::row_checks::Table;
use super::rows::{json, time};
use crate::records::EpochRecord;

const KEPT_EPOCHS: i64 = 10;

pub(super) struct CachedEpoch {
    epoch: Arc<EpochRecord>,
    /// Setting the system's clock shifts the stored time of the epoch, and so outdates this copy.
    clock_stepped: i64,
}

impl Epochs {
    /// Returns the next epoch's number. No number is given out twice, even after a restart.
    pub(crate) fn open_next(&self) -> Result<u64> {
        self.database.write(|session| {
            session.execute("INSERT INTO epochs DEFAULT VALUES", [])?;
            let number = session.last_insert_rowid();
            let prune = "DELETE FROM epochs WHERE ended_at IS NULL AND number < ?";
            session.execute(prune, [number - 1])?;
            Ok(number as u64)
        })
    }

    pub(crate) fn save(&self, epoch: &Arc<EpochRecord>) -> Result<()> {
        let number = epoch.number as i64;
        let snapshot = serde_json::to_string(&epoch.snapshot)?;
        let samples = serde_json::to_string(&epoch.samples)?;
        let plan = serde_json::to_string(&epoch.plan)?;
        let clock_stepped = self.database.write(|session| {
            session.execute(
                "INSERT OR REPLACE INTO epochs VALUES (?, ?, ?, ?, ?)",
                (number, epoch.ended_at.as_millisecond(), snapshot, samples, plan),
            )?;
            session.execute("DELETE FROM epochs WHERE number <= ?", [number - KEPT_EPOCHS])?;
            Ok(session.clock.stepped)
        })?;
        let cached = CachedEpoch { epoch: epoch.clone(), clock_stepped };
        *self.database.last_epoch.lock() = Some(cached);
        Ok(())
    }

    /// The last epoch that was measured and planned.
    pub(crate) fn last(&self) -> Result<Option<Arc<EpochRecord>>> {
        self.database.read(&[Table::Epochs], |session| {
            let clock_stepped = session.clock.stepped;
            let mut cached = self.database.last_epoch.lock();
            if let Some(cached) = &*cached
                && cached.clock_stepped == clock_stepped
            {
                return Ok(Some(cached.epoch.clone()));
            }
            let mut query = session.prepare_cached(
                "SELECT * FROM epochs WHERE ended_at NOT NULL ORDER BY number DESC LIMIT 1",
            )?;
            let mut epochs = query.query_and_then([], |row| {
                anyhow::Ok(Arc::new(EpochRecord {
                    number: row.get::<_, i64>("number")? as u64,
                    ended_at: time(row, "ended_at")?,
                    snapshot: json(row, "snapshot")?,
                    samples: json(row, "readings")?,
                    plan: json(row, "plan")?,
                }))
            })?;
            let epoch = epochs.next().transpose()?;
            *cached = epoch.clone().map(|epoch| CachedEpoch { epoch, clock_stepped });
            Ok(epoch)
        })
    }
}
