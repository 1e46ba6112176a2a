//! The only user of libp2p: which hosts have joined, which are alive, and what their libvirt last said.

mod duplicates;
mod host;
mod inventories;
mod membership;
mod orders;
mod transport;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use model::HostName;
use model::images::ExportFolders;
use model::inventory::CpuNeed;
use parking_lot::Mutex;
use protocol::identity::PeerId;
use protocol::peer::{Command, OrderStamp, Request, RequestError, Response, Term};
use tokio::time::Instant;

pub(crate) use self::host::HELLO_TIMEOUT;
use self::host::JoinedHost;
pub(crate) use self::membership::MemberStore;
pub(crate) use self::transport::{NodeRequests, Transport, listen};
use crate::config::{Config, MigrationUris};

pub(crate) struct Fleet {
    transport: Box<dyn Transport>,
    store: Box<dyn MemberStore>,
    export_folders: ExportFolders,
    migration_uris: MigrationUris,
    /// Each order is stamped with the term and its number, by which a node refuses one that is stale.
    term: Term,
    orders_given: AtomicU64,
    switch_answers: AtomicU64,
    started_at: Instant,
    hosts: Mutex<BTreeMap<HostName, JoinedHost>>,
    /// The CPUs of all guests. Each host is asked which of them it can provide.
    guest_cpus: Mutex<BTreeSet<CpuNeed>>,
    duplicates: duplicates::Duplicates,
}

impl Fleet {
    pub(crate) fn new(
        config: &Config,
        transport: Box<dyn Transport>,
        store: Box<dyn MemberStore>,
    ) -> anyhow::Result<Self> {
        let hosts = store.hosts()?.into_iter();
        let hosts = hosts.map(|host| (host.name, JoinedHost::new(host.node, host.drained)));
        Ok(Self {
            transport,
            export_folders: config.export_folders(),
            migration_uris: config.migration_uris(),
            term: store.begin_term()?,
            store,
            orders_given: 0.into(),
            switch_answers: 0.into(),
            started_at: Instant::now(),
            hosts: Mutex::new(hosts.collect()),
            guest_cpus: Mutex::default(),
            duplicates: Default::default(),
        })
    }

    pub(crate) fn host_names(&self) -> Vec<HostName> {
        self.hosts.lock().keys().cloned().collect()
    }

    /// The hosts whose nodes have said hello of late, each with its node.
    pub(crate) fn alive(&self) -> Vec<(HostName, PeerId)> {
        let hosts = self.hosts.lock();
        let alive = hosts.iter().filter(|(_, host)| host.is_alive());
        alive.map(|(name, host)| (name.clone(), host.node)).collect()
    }

    pub(crate) fn alive_names(&self) -> Vec<HostName> {
        self.alive().into_iter().map(|(host, _)| host).collect()
    }

    /// Just after a start, a silent node may only not have connected yet. This tells whether that time is over.
    pub(crate) fn have_nodes_connected(&self) -> bool {
        self.started_at.elapsed() > HELLO_TIMEOUT
            || self.hosts.lock().values().all(JoinedHost::is_alive)
    }

    pub(crate) async fn wait_for_nodes(&self) {
        while !self.have_nodes_connected() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    pub(crate) fn export_folders(&self) -> ExportFolders {
        self.export_folders.clone()
    }

    pub(crate) fn migration_uri(&self, target: &HostName) -> String {
        self.migration_uris.of(target)
    }

    /// Call this once the drain has been stored.
    pub(crate) fn set_drained(&self, name: &HostName, drained: bool) {
        if let Some(host) = self.hosts.lock().get_mut(name) {
            host.drained = drained;
        }
    }

    async fn send(&self, name: &HostName, command: Command) -> Result<Response, RequestError> {
        let number = self.orders_given.fetch_add(1, Ordering::SeqCst) + 1;
        let stamp = OrderStamp { term: self.term, number };
        let node = {
            let mut hosts = self.hosts.lock();
            let host = hosts.get_mut(name).ok_or(RequestError::Unreachable)?;
            host.check_can_take(&command)?;
            if is_part_of_a_move(&command)
                && let Some(cached) = &mut host.last_inventory
            {
                cached.revision = None;
            }
            host.node
        };
        self.transport.ask(node, Request::Order(stamp, command)).await
    }
}

/// After one of these, the host's inventory is stale even before libvirt's event arrives.
fn is_part_of_a_move(command: &Command) -> bool {
    matches!(
        command,
        Command::Migrate(_)
            | Command::Watch(_)
            | Command::Repair(..)
            | Command::Relocate(..)
            | Command::Switch(_)
            | Command::WatchSwitch(_)
    )
}
