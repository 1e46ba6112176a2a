//! What the disks and datastores have served of late.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use workload::device::Point;

use super::row_checks::Table;
use super::rows::{json, time};
use super::{IoLog, Session};
use crate::records::{DatastoreKey, IoSample, MAX_LATENCY_POINTS, TrafficSample};

/// The charts reach as far back as the latency points do.
const MAX_TRAFFIC_SAMPLES: i64 = MAX_LATENCY_POINTS as i64;

impl IoLog {
    /// Also removes the samples that are older than `window`, and all but each datastore's last points.
    pub(crate) fn save_sample(
        &self,
        sample: &IoSample,
        points: &[(DatastoreKey, Point)],
        window: Duration,
    ) -> Result<()> {
        self.database.write(|session| {
            session.execute(
                "INSERT OR REPLACE INTO io_samples VALUES (?, ?)",
                (session.clock.now, serde_json::to_string(sample)?),
            )?;
            if session.clock.has_run_for(window) {
                let prune = "DELETE FROM io_samples WHERE taken_at NOT BETWEEN ? AND ?";
                session.execute(prune, session.clock.last(window))?;
            }
            points.iter().try_for_each(|(key, point)| add_point(session, key, point))
        })
    }

    /// The samples of the last `window`, oldest first.
    pub(crate) fn samples(&self, window: Duration) -> Result<Vec<IoSample>> {
        self.database.read(&[Table::IoSamples], |session| {
            let mut query = session.prepare(
                "SELECT sample FROM io_samples WHERE taken_at BETWEEN ? AND ? ORDER BY taken_at",
            )?;
            query.query_and_then(session.clock.last(window), |row| json(row, "sample"))?.collect()
        })
    }

    /// Each datastore's points come oldest first.
    pub(crate) fn latency_points(&self) -> Result<Vec<(DatastoreKey, Point)>> {
        self.database.read(&[Table::LatencyPoints], |session| {
            let mut query =
                session.prepare("SELECT * FROM latency_points ORDER BY datastore, number")?;
            let points = query.query_and_then([], |row| {
                let outstanding = row.get("outstanding")?;
                let latency_ms = row.get("latency_ms")?;
                Ok((DatastoreKey(row.get("datastore")?), Point { outstanding, latency_ms }))
            });
            points?.collect()
        })
    }

    pub(crate) fn save_traffic(&self, traffic: &TrafficSample) -> Result<()> {
        self.database.write(|session| {
            let insert = "INSERT INTO traffic (ended_at, served) VALUES (?, ?)";
            session.execute(insert, (session.clock.now, serde_json::to_string(traffic)?))?;
            let oldest = session.last_insert_rowid() - MAX_TRAFFIC_SAMPLES;
            session.execute("DELETE FROM traffic WHERE number <= ?", [oldest])?;
            Ok(())
        })
    }

    /// Each sample with the end of its interval, oldest first.
    pub(crate) fn traffic(&self, since: Timestamp) -> Result<Vec<(Timestamp, TrafficSample)>> {
        self.database.read(&[Table::Traffic], |session| {
            let mut query = session.prepare_cached(
                "SELECT * FROM traffic WHERE ended_at > ? AND ended_at <= ? ORDER BY ended_at",
            )?;
            let period = [since.as_millisecond(), session.clock.now];
            let rows = query
                .query_and_then(period, |row| Ok((time(row, "ended_at")?, json(row, "served")?)));
            rows?.collect()
        })
    }
}

fn add_point(session: &Session, DatastoreKey(key): &DatastoreKey, point: &Point) -> Result<()> {
    let next = "SELECT coalesce(max(number), 0) + 1 FROM latency_points WHERE datastore = ?";
    let number: i64 = session.query_row(next, [key], |row| row.get(0))?;
    session.execute(
        "INSERT INTO latency_points VALUES (?, ?, ?, ?)",
        (key, number, point.outstanding, point.latency_ms),
    )?;
    session.execute(
        "DELETE FROM latency_points WHERE datastore = ? AND number <= ?",
        (key, number - MAX_LATENCY_POINTS as i64),
    )?;
    Ok(())
}
