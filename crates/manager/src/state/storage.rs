//! What is known of the datastores: their I/O of late, which are drained, and the images that moves have left.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, Result};
use model::images::Image;
use model::io::IoCounts;
use model::{Bytes, DatastoreName, DiskName, HostName, VmId};
use serde::{Deserialize, Serialize};
use workload::device::Point;

use super::{Database, State, Table, json, time};
use crate::views::{KeptImage, LeftoverKind};

/// A day of them, at the default interval.
pub(crate) const KEPT_POINTS: usize = 2880;

/// An image that no VM should be using.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Leftover {
    pub(crate) kind: LeftoverKind,
    pub(crate) disk: DiskName,
    pub(crate) datastore: DatastoreName,
    /// The one on which the move was made.
    pub(crate) host: HostName,
    pub(crate) image: Image,
    pub(crate) size_bytes: Bytes,
}

/// What all disks did in one interval. A datastore goes by a key that outlasts its name.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct IoSample {
    pub(crate) disks: Vec<((VmId, String), (Duration, IoCounts))>,
    pub(crate) datastores: Vec<(String, (Duration, IoCounts))>,
}

pub(super) fn keep(database: &Database, plan: i64, leftover: &Leftover) -> Result<()> {
    let insert = "INSERT INTO leftovers (plan, kept_at, leftover) VALUES (?, ?, ?)";
    Ok(database
        .execute(insert, (plan, database.clock.now, serde_json::to_string(leftover)?))
        .map(drop)?)
}

impl State {
    pub(crate) fn leftovers(&self) -> Result<Vec<KeptImage>> {
        self.read(&[Table::Leftovers], |database| {
            let mut query = database.prepare_cached("SELECT * FROM leftovers ORDER BY id")?;
            let images = query.query_and_then([], |row| {
                let kept_at = time(row, "kept_at")?.context("a stored image has no time")?;
                Ok(KeptImage {
                    id: row.get("id")?,
                    plan: row.get("plan")?,
                    kept_at,
                    leftover: json(row, "leftover")?,
                    outcome: None,
                })
            });
            images?.collect()
        })
    }

    pub(crate) fn forget_leftover(&self, id: i64) -> Result<()> {
        self.write(|database| {
            Ok(database.execute("DELETE FROM leftovers WHERE id = ?", [id]).map(drop)?)
        })
    }

    pub(crate) fn set_datastore_drained(&self, key: &str, drained: bool) -> Result<()> {
        self.write(|database| {
            let change = if drained {
                "INSERT OR IGNORE INTO drained_datastores VALUES (?)"
            } else {
                "DELETE FROM drained_datastores WHERE key = ?"
            };
            Ok(database.execute(change, [key]).map(drop)?)
        })
    }

    pub(crate) fn drained_datastores(&self) -> Result<HashSet<String>> {
        self.read(&[Table::DrainedDatastores], |database| {
            let mut query = database.prepare_cached("SELECT key FROM drained_datastores")?;
            query.query_and_then([], |row| Ok(row.get(0)?))?.collect()
        })
    }

    /// Samples that are older than `window` go, and so do all but each datastore's last points.
    pub(crate) fn save_io(
        &self,
        sample: &IoSample,
        points: &[(String, Point)],
        window: Duration,
    ) -> Result<()> {
        self.write(|database| {
            database.execute(
                "INSERT OR REPLACE INTO io_samples VALUES (?, ?)",
                (database.clock.now, serde_json::to_string(sample)?),
            )?;
            if database.clock.has_run_for(window) {
                let prune = "DELETE FROM io_samples WHERE taken_at NOT BETWEEN ? AND ?";
                database.execute(prune, database.clock.last(window))?;
            }
            for (key, point) in points {
                let next =
                    "SELECT coalesce(max(number), 0) + 1 FROM latency_points WHERE datastore = ?";
                let number: i64 = database.query_row(next, [key], |row| row.get(0))?;
                database.execute(
                    "INSERT INTO latency_points VALUES (?, ?, ?, ?)",
                    (key, number, point.outstanding, point.latency_ms),
                )?;
                database.execute(
                    "DELETE FROM latency_points WHERE datastore = ? AND number <= ?",
                    (key, number - KEPT_POINTS as i64),
                )?;
            }
            Ok(())
        })
    }

    /// Those of the last `window`, oldest first.
    pub(crate) fn io_samples(&self, window: Duration) -> Result<Vec<IoSample>> {
        self.read(&[Table::IoSamples], |database| {
            let mut query = database.prepare(
                "SELECT sample FROM io_samples WHERE taken_at BETWEEN ? AND ? ORDER BY taken_at",
            )?;
            query.query_and_then(database.clock.last(window), |row| json(row, "sample"))?.collect()
        })
    }

    /// Oldest first.
    pub(crate) fn latency_points(&self) -> Result<Vec<(String, Point)>> {
        self.read(&[Table::LatencyPoints], |database| {
            let mut query =
                database.prepare("SELECT * FROM latency_points ORDER BY datastore, number")?;
            let points = query.query_and_then([], |row| {
                Ok((
                    row.get("datastore")?,
                    Point {
                        outstanding: row.get("outstanding")?,
                        latency_ms: row.get("latency_ms")?,
                    },
                ))
            });
            points?.collect()
        })
    }
}
