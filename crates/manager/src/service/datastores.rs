//! Answers `kindred datastores`, and gives the dashboard the traffic over time.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use model::images::Location;
use model::{Bytes, Datastore, HostName, Sentence};
use tokio::task::block_in_place;

use super::observer::Observer;
use super::{Wiring, views};
use crate::api::{DatastoreStatus, Datastores, DiskStatus, LatencySeries, MarkedMove, Traffic};
use crate::db::{IoLog, OldImages, Plans, StoredClock};
use crate::fleet::Fleet;
use crate::records::{Action, HostInventory, StepRecord};

pub(super) struct DatastoreReports {
    io_interval: Duration,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    clock: StoredClock,
    log: IoLog,
    old_images: OldImages,
    plans: Plans,
}

impl DatastoreReports {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self {
            io_interval: wiring.config.storage.sample_interval(),
            fleet: wiring.fleet.clone(),
            observer: wiring.observer.clone(),
            clock: wiring.database.clock(),
            log: wiring.database.io(),
            old_images: wiring.database.old_images(),
            plans: wiring.database.plans(),
        }
    }

    pub(super) async fn datastores(&self) -> Result<Datastores> {
        let hosts = self.fleet.fetch_inventories().await;
        let view = self.observer.view(&hosts)?;
        let old_images = self.old_images.all()?.into_iter().map(views::old_image).collect();
        let mut disk_bytes: HashMap<_, Bytes> = HashMap::new();
        for disk in &view.snapshot.disks {
            *disk_bytes.entry(disk.datastore.as_ref()).or_default() += disk.size;
        }
        let io = self.observer.io();
        let datastores = view.datastores().map(|(datastore, details)| {
            let of_disks = disk_bytes.get(&Some(&datastore.name)).copied().unwrap_or_default();
            DatastoreStatus {
                datastore: datastore.clone(),
                location: details.location.clone(),
                used_bytes: of_disks + datastore.other_used + details.old_image_bytes,
                fit: details.fit,
                service: io.service(&details.key),
                hangs_on: hangs_on(datastore, &details.location, &hosts),
            }
        });
        let disks = view.disks().map(|(disk, details)| {
            let remark = io.remark(&details.key());
            let (remark, remark_code) = views::split(remark.as_ref().map(Sentence::of));
            let image = details.reported.image.to_string();
            DiskStatus { disk: disk.clone(), image, remark, remark_code }
        });
        Ok(Datastores {
            datastores: datastores.collect(),
            disks: disks.collect(),
            old_images,
            notes: view.storage_notes().iter().map(Sentence::of).collect(),
        })
    }

    pub(super) fn traffic(&self, minutes: u64) -> Result<Traffic> {
        let span = Duration::from_secs(minutes.saturating_mul(60));
        let since = self.clock.now().checked_sub(span)?;
        let rows = block_in_place(|| self.log.traffic(since))?;
        let plans = block_in_place(|| self.plans.run_since(since))?;
        let samples = || rows.iter().map(|(_, sample)| sample);
        let keys: BTreeSet<_> = samples().flat_map(|sample| sample.latency_ms.keys()).collect();
        let datastores = keys.into_iter().map(|key| LatencySeries {
            name: self.observer.datastore_name(key),
            latency_ms: samples().map(|sample| sample.latency_ms.get(key).copied()).collect(),
        });
        let steps = plans.iter().flat_map(|record| &record.steps);
        Ok(Traffic {
            interval_seconds: self.io_interval.as_secs(),
            times: rows.iter().map(|(time, _)| *time).collect(),
            read_bytes_per_second: samples().map(|it| it.read_bytes_per_second).collect(),
            written_bytes_per_second: samples().map(|it| it.written_bytes_per_second).collect(),
            datastores: datastores.collect(),
            moves: steps.filter_map(|step| marked_move(step, since)).collect(),
        })
    }
}

/// `None` unless the step is a migration or a copy that has run since then.
fn marked_move(step: &StepRecord, since: Timestamp) -> Option<MarkedMove> {
    let action = step
        .action
        .as_ref()
        .filter(|action| !matches!(action, Action::SetQuota(_) | Action::ChangeCache(_)))?;
    let started_at = step.started_at?;
    step.ended_at.is_none_or(|ended_at| ended_at > since).then(|| MarkedMove {
        plan: step.id.plan,
        step: step.id.ordinal(),
        route: action.to_string(),
        state: step.state,
        started_at,
        ended_at: step.ended_at,
    })
}

fn hangs_on(datastore: &Datastore, location: &Location, hosts: &[HostInventory]) -> Vec<HostName> {
    let Location::Folder(folder) = location else { return Vec::new() };
    // Two hosts can have different storage under one path.
    let has_it = |host: &&HostInventory| {
        datastore.hosts.as_ref().is_none_or(|hosts| hosts.contains(&host.name))
    };
    let hangs = |host: &&HostInventory| {
        let mut hung_mounts = host.inventory.iter().flat_map(|inventory| &inventory.hung_mounts);
        hung_mounts.any(|mount| folder.starts_with(mount))
    };
    hosts.iter().filter(has_it).filter(hangs).map(|host| host.name.clone()).collect()
}
