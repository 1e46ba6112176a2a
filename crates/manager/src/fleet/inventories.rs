//! Asks the hosts for their inventories, and remembers the last one of each.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use model::HostName;
use model::inventory::{CpuNeed, Inventory};
use protocol::peer::{Command, RequestError, Response};
use tokio::time::Instant;

use super::Fleet;
use super::host::{CachedInventory, JoinedHost, last_known};
use crate::reasons::HostProblem;
use crate::records::HostInventory;

impl Fleet {
    /// Asks the host's libvirt now.
    pub(crate) async fn fetch_inventory(&self, name: &HostName) -> HostInventory {
        let asked_at = Arc::new(Instant::now());
        let revision = self.hosts.lock().get_mut(name).and_then(|host| {
            if host.asking_since.strong_count() == 0 {
                host.asking_since = Arc::downgrade(&asked_at);
            }
            host.revision()
        });
        let cpus = self.guest_cpus.lock().iter().cloned().collect();
        let command = Command::Inventory { cpus, folders: self.export_folders() };
        let answer = self.send(name, command).await;
        let mut hosts = self.hosts.lock();
        let Some(host) = hosts.get_mut(name) else { return last_known(name, None) };
        host.problem = match answer {
            Ok(Response::Inventory(inventory)) => {
                let inventory = inventory.into();
                host.last_inventory =
                    Some(CachedInventory { inventory, asked_at: *asked_at, revision });
                None
            }
            Ok(_) => Some(HostProblem::NodeUnreachable(RequestError::Unexpected)),
            Err(RequestError::Refused(refusal)) => Some(HostProblem::NodeRefuses(refusal)),
            Err(error) => Some(HostProblem::NodeUnreachable(error)),
        };
        last_known(name, Some(host))
    }

    /// Asks every host now.
    pub(crate) async fn fetch_inventories(&self) -> Vec<HostInventory> {
        self.refresh_inventories(|_| true).await
    }

    /// Gives all hosts. One that is not `required` to be fresh is asked only if its libvirt has had an event.
    pub(crate) async fn refresh_inventories(
        &self,
        is_required: impl Fn(&HostName) -> bool,
    ) -> Vec<HostInventory> {
        let hosts = self.refresh_once(&is_required).await;
        let domains = hosts.iter().flat_map(HostInventory::domains);
        let cpus: BTreeSet<CpuNeed> = domains.filter_map(|domain| domain.cpu.clone()).collect();
        let known_cpus = std::mem::replace(&mut *self.guest_cpus.lock(), cpus.clone());
        // The other hosts have not yet been asked whether they can provide a CPU that is new.
        if cpus.is_subset(&known_cpus) { hosts } else { self.refresh_once(&is_required).await }
    }

    async fn refresh_once(&self, is_required: &impl Fn(&HostName) -> bool) -> Vec<HostInventory> {
        let refresh = async |name: HostName| {
            let is_current =
                self.hosts.lock().get(&name).is_some_and(JoinedHost::is_inventory_current);
            if is_current && !is_required(&name) {
                self.last_inventory(&name)
            } else {
                self.fetch_inventory(&name).await
            }
        };
        join_all(self.host_names().into_iter().map(&refresh)).await
    }

    /// Asks nobody.
    pub(crate) fn last_inventory(&self, name: &HostName) -> HostInventory {
        last_known(name, self.hosts.lock().get(name))
    }

    /// Asks nobody.
    pub(crate) fn last_inventories(&self) -> Vec<HostInventory> {
        self.hosts.lock().iter().map(|(name, host)| last_known(name, Some(host))).collect()
    }

    /// The last inventory of any age. The host is asked only if there is none.
    pub(crate) async fn any_inventory(&self, name: &HostName) -> Option<Arc<Inventory>> {
        match self.last_inventory(name).inventory {
            Some(inventory) => Some(inventory),
            None => self.fetch_inventory(name).await.inventory,
        }
    }

    /// Asks the host, and gives up after `timeout`. A late answer is remembered for the next time.
    pub(crate) async fn fetch_inventory_within(
        self: &Arc<Self>,
        name: &HostName,
        timeout: Duration,
    ) -> Option<HostInventory> {
        // A dashboard asks every few seconds, and its requests must not pile up on a slow host.
        let asking_since = self.hosts.lock().get(name).and_then(|host| host.asking_since.upgrade());
        if asking_since.is_some_and(|since| since.elapsed() > timeout) {
            return None;
        }
        let fleet = self.clone();
        let name = name.clone();
        let request = tokio::spawn(async move { fleet.fetch_inventory(&name).await });
        tokio::time::timeout(timeout, request).await.ok()?.ok()
    }
}
