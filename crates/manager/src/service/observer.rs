//! Gathers what `assemble` needs for a view of the cluster, and owns the recent I/O that goes into it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::Result;
use model::DatastoreName;
use parking_lot::{Mutex, MutexGuard};

use crate::assemble::{self, ClusterView, Inputs, IoHistory};
use crate::config::Config;
use crate::db::{Database, Drains, OldImages, Quotas};
use crate::fleet::Fleet;
use crate::records::{DatastoreKey, HostInventory};

pub(super) struct Observer {
    config: Arc<Config>,
    fleet: Arc<Fleet>,
    drains: Drains,
    old_images: OldImages,
    quotas: Quotas,
    io: Mutex<IoHistory>,
    /// As of the last view.
    datastore_names: Mutex<HashMap<DatastoreKey, DatastoreName>>,
}

impl Observer {
    pub(super) fn new(config: Arc<Config>, database: &Database, fleet: Arc<Fleet>) -> Result<Self> {
        let samples = database.io().samples(config.storage.window())?;
        let points = database.io().latency_points()?;
        let io = IoHistory::new(config.storage.samples_per_window(), samples, points);
        Ok(Self {
            config,
            fleet,
            drains: database.drains(),
            old_images: database.old_images(),
            quotas: database.quotas(),
            io: Mutex::new(io),
            datastore_names: Mutex::default(),
        })
    }

    /// Asks all hosts now.
    pub(super) async fn observe(&self) -> Result<ClusterView> {
        let hosts = self.fleet.fetch_inventories().await;
        self.fleet.review_duplicates(&hosts).await;
        self.view(&hosts)
    }

    /// Asks nobody.
    pub(super) fn view(&self, hosts: &[HostInventory]) -> Result<ClusterView> {
        self.view_with_drained(hosts, &self.drains.datastores()?)
    }

    pub(super) fn view_with_drained(
        &self,
        hosts: &[HostInventory],
        drained_datastores: &HashSet<DatastoreKey>,
    ) -> Result<ClusterView> {
        let view = assemble::cluster_view(Inputs {
            config: &self.config,
            hosts,
            duplicates: self.fleet.duplicates(hosts),
            drained_datastores,
            old_images: &self.old_images.all()?,
            grants: &self.quotas.grants()?,
            io: &self.io(),
        })?;
        let names = view.datastores().map(|(store, its)| (its.key.clone(), store.name.clone()));
        *self.datastore_names.lock() = names.collect();
        Ok(view)
    }

    pub(super) fn io(&self) -> MutexGuard<'_, IoHistory> {
        self.io.lock()
    }

    /// A datastore that has gone is known only by its key.
    pub(super) fn datastore_name(&self, key: &DatastoreKey) -> String {
        let names = self.datastore_names.lock();
        names.get(key).map_or_else(|| key.0.clone(), ToString::to_string)
    }
}
