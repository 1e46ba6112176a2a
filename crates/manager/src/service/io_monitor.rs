//! Reads all hosts' disk counters at the same moment, so that a datastore's load adds up without a common clock.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use futures::future::join_all;
use model::HostName;
use tokio::time::{MissedTickBehavior, interval};

use super::Wiring;
use super::observer::Observer;
use super::outcomes::Outcomes;
use crate::assemble::{HostMeters, IntervalSummary};
use crate::config::StorageConfig;
use crate::db::IoLog;
use crate::fleet::Fleet;

pub(super) struct IoMonitor {
    config: StorageConfig,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    outcomes: Arc<Outcomes>,
    log: IoLog,
}

impl IoMonitor {
    pub(super) fn new(wiring: &Wiring, outcomes: Arc<Outcomes>) -> Self {
        Self {
            config: wiring.config.storage.clone(),
            fleet: wiring.fleet.clone(),
            observer: wiring.observer.clone(),
            outcomes,
            log: wiring.database.io(),
        }
    }

    pub(super) async fn run(self) {
        let mut ticks = interval(self.config.sample_interval());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut earlier = BTreeMap::new();
        loop {
            ticks.tick().await;
            let now = self.read_meters().await;
            let summary = IntervalSummary::between(&earlier, &now);
            if let Err(error) = self.save(&summary) {
                tracing::warn!("cannot save the disks' figures: {error:#}");
            }
            self.observer.io().add(summary);
            if let Err(error) = self.outcomes.measure_datastores_after() {
                tracing::warn!("cannot save what a plan has brought: {error:#}");
            }
            earlier = now;
        }
    }

    async fn read_meters(&self) -> BTreeMap<HostName, HostMeters> {
        let answers = self.fleet.alive_names().into_iter().map(async |host| {
            let inventory = self.fleet.any_inventory(&host).await?;
            let disks = self.fleet.disk_meters(&host).await.ok()?;
            Some((host, HostMeters { disks, inventory }))
        });
        join_all(answers).await.into_iter().flatten().collect()
    }

    fn save(&self, summary: &IntervalSummary) -> Result<()> {
        if summary.has_disks {
            self.log.save_sample(&summary.sample, &summary.points, self.config.window())?;
            self.log.save_traffic(&summary.traffic)?;
        }
        Ok(())
    }
}
