//! Gathers the values for Prometheus, without asking any host.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::Wiring;
use super::announcements::Announcements;
use super::observer::Observer;
use crate::api::{Metrics, PlanMetrics, StorageMetrics};
use crate::db::{DamageLog, Epochs, IoLog, OldImages, Plans, StoredClock};
use crate::fleet::Fleet;
use crate::records::PlanRecord;

pub(super) struct MetricsReport {
    epoch_length: Duration,
    io_interval: Duration,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    announcements: Arc<Announcements>,
    clock: StoredClock,
    damage: DamageLog,
    epochs: Epochs,
    log: IoLog,
    old_images: OldImages,
    plans: Plans,
}

impl MetricsReport {
    pub(super) fn new(wiring: &Wiring, announcements: Arc<Announcements>) -> Self {
        let database = wiring.database;
        Self {
            epoch_length: wiring.config.epoch(),
            io_interval: wiring.config.storage.sample_interval(),
            fleet: wiring.fleet.clone(),
            observer: wiring.observer.clone(),
            announcements,
            clock: database.clock(),
            damage: database.damage(),
            epochs: database.epochs(),
            log: database.io(),
            old_images: database.old_images(),
            plans: database.plans(),
        }
    }

    pub(super) fn gather(&self) -> Result<Metrics> {
        let plans = self.unless_damaged(self.plan_metrics())?;
        let storage = self.unless_damaged(self.storage_metrics())?;
        let damaged_rows = self.unless_damaged(self.damage.rows())?.map(|rows| rows.len());
        let alive: HashSet<_> = self.fleet.alive_names().into_iter().collect();
        let hosts = self.fleet.last_inventories();
        Ok(Metrics {
            hosts_up: hosts.iter().map(|it| (it.name.clone(), alive.contains(&it.name))).collect(),
            epoch_length: self.epoch_length,
            vms_running_twice: self.fleet.duplicates(&hosts).len(),
            is_state_damaged: self.damage.file().is_some(),
            is_webhook_failing: self.announcements.is_failing(),
            plans,
            storage,
            damaged_rows,
        })
    }

    /// A scrape that failed for the state's damage would hide it.
    fn unless_damaged<T>(&self, read: Result<T>) -> Result<Option<T>> {
        match read {
            Err(_) if self.damage.file().is_some() => Ok(None),
            read => read.map(Some),
        }
    }

    fn plan_metrics(&self) -> Result<PlanMetrics> {
        let open = self.plans.open()?;
        let open_plan = open.as_ref().map(|record| &record.plan);
        let main_storm = open_plan.and_then(|plan| plan.main_storm());
        let last = self.plans.last_run()?;
        Ok(PlanMetrics {
            last_epoch_ended_at: self.epochs.last()?.map(|epoch| epoch.ended_at),
            open_plan_state: open.as_ref().map(|record| record.state),
            open_plan_saving_per_epoch: open_plan
                .map(|it| it.saved_bytes_per_epoch)
                .unwrap_or_default(),
            open_plan_saving_per_storm: main_storm.map(|it| it.saved_bytes).unwrap_or_default(),
            last_plan_state: last.as_ref().map(|record| record.state),
            last_plan_ended_at: last.as_ref().and_then(PlanRecord::ended_at),
        })
    }

    fn storage_metrics(&self) -> Result<StorageMetrics> {
        let lately = self.clock.now().checked_sub(2 * self.io_interval)?;
        let traffic = self.log.traffic(lately)?.pop().map(|(_, sample)| sample);
        let latencies = traffic.iter().flat_map(|sample| &sample.latency_ms);
        let old_images = self.old_images.all()?;
        Ok(StorageMetrics {
            old_image_bytes: old_images.iter().map(|record| record.orphan.size_bytes).sum(),
            latency_ms: latencies
                .map(|(key, ms)| (self.observer.datastore_name(key), *ms))
                .collect(),
            traffic: traffic.map(|it| [it.read_bytes_per_second, it.written_bytes_per_second]),
        })
    }
}
