//! Has the hosts enforce the quotas that are stored.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::Result;
use futures::future::join_all;
use model::images::{Location, ReadLimit};
use model::inventory::{Activity, Inventory};
use model::{CacheLevels, HostName, Quota, VmId};
use protocol::cache::VmQuota;

use crate::db::Quotas;
use crate::fleet::Fleet;
use crate::reasons::QuotaError;
use crate::records::{DatastoreKey, QuotaGrant};

type Grants = HashMap<VmId, QuotaGrant>;

pub(crate) struct QuotaEnforcer {
    quotas: Quotas,
    fleet: Arc<Fleet>,
    cache_levels: CacheLevels,
    /// Held from reading the quotas to sending them. Otherwise older quotas could be stamped after newer ones.
    sending: tokio::sync::Mutex<()>,
}

impl QuotaEnforcer {
    pub(crate) fn new(quotas: Quotas, fleet: Arc<Fleet>, cache_levels: CacheLevels) -> Self {
        Self { quotas, fleet, cache_levels, sending: Default::default() }
    }

    pub(super) fn grant(&self, vm: VmId) -> Result<Option<QuotaGrant>> {
        Ok(self.quotas.grants()?.remove(&vm))
    }

    /// Stores the VM's grant, and tells its host. The inner result is the host's.
    pub(super) async fn change(
        &self,
        host: &HostName,
        vm: VmId,
        grant: Option<&QuotaGrant>,
    ) -> Result<Result<(), QuotaError>> {
        self.quotas.set_grant(vm, grant)?;
        let _sending = self.sending.lock().await;
        let grants = self.quotas.grants()?;
        Ok(self.send(host, &grants).await)
    }

    /// Call this after each epoch, since caches forget their quotas when they restart, and VMs their limits.
    ///
    /// It does nothing while an earlier round still waits for a slow host.
    pub(crate) async fn resend_all(&self) -> Result<()> {
        let Ok(_sending) = self.sending.try_lock() else { return Ok(()) };
        let grants = self.quotas.grants()?;
        let hosts = self.fleet.alive_names();
        let outcomes = join_all(hosts.iter().map(|host| self.send(host, &grants))).await;
        for (host, outcome) in hosts.iter().zip(outcomes) {
            if let Err(error) = outcome {
                tracing::warn!(%host, "quotas are not in force: {error}");
            }
        }
        Ok(())
    }

    async fn send(&self, host: &HostName, grants: &Grants) -> Result<(), QuotaError> {
        let inventory = self.fleet.any_inventory(host).await.ok_or(QuotaError::NoInventory)?;
        let mut cached = Vec::new();
        let mut limits = Vec::new();
        for (vm, (location, targets)) in disks_under_quota(host, &inventory, grants) {
            let Quota { host_cache, store_cache, disk_percent, reads_per_second } =
                grants[&vm].quota;
            if let Location::Store(store) = location {
                let store = store.clone();
                let levels = self.cache_levels;
                cached.push(VmQuota { vm, host_cache, store, store_cache, disk_percent, levels });
            } else if let Some(per_second) = reads_per_second {
                limits.push(ReadLimit { vm, targets, per_second });
            }
        }
        self.fleet.set_quotas(host, cached, limits).await.map_err(QuotaError::NotTaken)
    }
}

/// The targets of each running VM's disks that still lie on the datastore for which its quota was given.
fn disks_under_quota<'a>(
    host: &HostName,
    inventory: &'a Inventory,
    grants: &Grants,
) -> BTreeMap<VmId, (&'a Location, Vec<String>)> {
    let mut disks = BTreeMap::new();
    for disk in &inventory.storage.disks {
        let Some(grant) = grants.get(&disk.vm) else { continue };
        let location = &disk.image.location;
        let datastore = DatastoreKey::new(host, location, &inventory.storage.datastores);
        let domain = inventory.domain(disk.vm);
        let is_running = domain.is_some_and(|domain| domain.activity != Activity::Stopped);
        if grant.datastore == datastore && is_running {
            let (_, targets) = disks.entry(disk.vm).or_insert((location, Vec::new()));
            targets.push(disk.target.clone());
        }
    }
    disks
}
