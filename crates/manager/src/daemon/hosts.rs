//! The hosts that have joined: which are alive, and what their libvirt last said.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures::future::{BoxFuture, join_all};
use model::HostName;
use model::images::ExportFolders;
use model::inventory::{CpuNeed, Inventory};
use parking_lot::Mutex;
use protocol::identity::PeerId;
use protocol::network::{Incoming, Network, RequestError};
use protocol::peer::{Command, Request, Response, Stamp, Term};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Manager;
use crate::state::State;

/// Nodes say hello every two seconds.
pub(super) const SILENT_AFTER: Duration = Duration::from_secs(10);

/// libp2p, or in a test a network that loses, delays and doubles.
pub(super) trait Transport: Send + Sync {
    fn ask(&self, node: PeerId, request: Request) -> BoxFuture<'_, Result<Response, RequestError>>;
    /// Hangs up on those that are no longer admitted.
    fn review_peers(&self);
}

impl Transport for Network {
    fn ask(&self, node: PeerId, request: Request) -> BoxFuture<'_, Result<Response, RequestError>> {
        Box::pin(self.ask(node, request))
    }

    fn review_peers(&self) {
        self.review_peers();
    }
}

struct Member {
    node: PeerId,
    drained: bool,
    heard_at: Option<Instant>,
    inventory: Option<Arc<Inventory>>,
}

impl Member {
    fn new(node: PeerId, drained: bool) -> Self {
        Self { node, drained, heard_at: None, inventory: None }
    }

    fn is_alive(&self) -> bool {
        self.heard_at.is_some_and(|heard_at| heard_at.elapsed() < SILENT_AFTER)
    }
}

/// One look at one host.
#[derive(Clone)]
pub(super) struct Sighting {
    pub(super) name: HostName,
    /// With a `problem`, the last one known.
    pub(super) inventory: Option<Arc<Inventory>>,
    pub(super) problem: Option<String>,
    pub(super) drained: bool,
}

pub(super) struct Hosts {
    network: Box<dyn Transport>,
    state: Arc<State>,
    term: Term,
    orders_given: AtomicU64,
    started: Instant,
    folders: ExportFolders,
    members: Mutex<BTreeMap<HostName, Member>>,
    /// The guests' CPUs that were last seen anywhere.
    cpus: Mutex<BTreeSet<CpuNeed>>,
}

impl Hosts {
    pub(super) fn new(
        network: Box<dyn Transport>,
        state: Arc<State>,
        folders: ExportFolders,
    ) -> Result<Self> {
        let members = state
            .hosts()?
            .into_iter()
            .map(|(name, node, drained)| (name, Member::new(node, drained)))
            .collect();
        Ok(Self {
            network,
            term: state.begin_term()?,
            state,
            orders_given: 0.into(),
            started: Instant::now(),
            folders,
            members: Mutex::new(members),
            cpus: Mutex::default(),
        })
    }

    pub(super) fn names(&self) -> Vec<HostName> {
        self.members.lock().keys().cloned().collect()
    }

    pub(super) fn alive(&self) -> Vec<(HostName, PeerId)> {
        let members = self.members.lock();
        members
            .iter()
            .filter(|(_, member)| member.is_alive())
            .map(|(name, member)| (name.clone(), member.node))
            .collect()
    }

    pub(super) async fn ask(
        &self,
        host: &HostName,
        command: Command,
    ) -> Result<Response, RequestError> {
        let stamp =
            Stamp { term: self.term, number: self.orders_given.fetch_add(1, Ordering::SeqCst) + 1 };
        let node = self
            .members
            .lock()
            .get(host)
            .filter(|member| member.is_alive())
            .map(|member| member.node);
        self.network
            .ask(node.ok_or(RequestError::Unreachable)?, Request::Order(stamp, command))
            .await
    }

    /// Asks the host's libvirt now.
    pub(super) async fn look_at(&self, host: &HostName) -> Sighting {
        let cpus = self.cpus.lock().iter().cloned().collect();
        let answer =
            self.ask(host, Command::Inventory { cpus, folders: self.folders.clone() }).await;
        let mut members = self.members.lock();
        let mut member = members.get_mut(host);
        let problem = match (answer, &mut member) {
            (Ok(Response::Inventory(inventory)), Some(member)) => {
                member.inventory = Some(Arc::new(inventory));
                None
            }
            (Err(RequestError::Refused(reason)), _) => Some(reason),
            (answer, _) => {
                let error = answer.err().unwrap_or(RequestError::Unexpected);
                Some(format!(
                    "its node does not answer ({error}); check that `kindred-node serve` runs there"
                ))
            }
        };
        Sighting {
            name: host.clone(),
            drained: member.as_ref().is_some_and(|member| member.drained),
            inventory: member.and_then(|member| member.inventory.clone()),
            problem,
        }
    }

    /// What its libvirt last said, which is asked only if it has said nothing yet.
    pub(super) async fn last_seen(&self, host: &HostName) -> Option<Arc<Inventory>> {
        let known = self.members.lock().get(host)?.inventory.clone();
        if known.is_some() { known } else { self.look_at(host).await.inventory }
    }

    /// Not so just after a start, while a node that is silent may only not have connected yet.
    pub(super) fn are_gathered(&self) -> bool {
        self.started.elapsed() > SILENT_AFTER || self.members.lock().values().all(Member::is_alive)
    }

    pub(super) async fn look_at_all(&self) -> Vec<Sighting> {
        let look = async || join_all(self.names().iter().map(|host| self.look_at(host))).await;
        let sightings = look().await;
        let domains = sightings
            .iter()
            .flat_map(|host| &host.inventory)
            .flat_map(|inventory| &inventory.domains);
        let cpus: BTreeSet<CpuNeed> = domains.filter_map(|domain| domain.cpu.clone()).collect();
        // A CPU that is new here has not yet been put to the other hosts.
        let is_news = !cpus.is_subset(&std::mem::replace(&mut self.cpus.lock(), cpus.clone()));
        if is_news { look().await } else { sightings }
    }

    pub(super) fn set_drained(&self, host: &HostName, drained: bool) -> Result<()> {
        let mut members = self.members.lock();
        let missing = crate::unknown("host", host.as_str(), members.keys().map(HostName::as_str));
        let member = members.get_mut(host).ok_or(missing)?;
        self.state.set_drained(host, drained)?;
        member.drained = drained;
        Ok(())
    }

    pub(super) fn revoke(&self, host: &HostName) -> Result<()> {
        let mut members = self.members.lock();
        ensure!(
            members.contains_key(host),
            crate::unknown("host", host.as_str(), members.keys().map(HostName::as_str))
        );
        self.state.revoke(host)?;
        members.remove(host);
        self.network.review_peers();
        Ok(())
    }

    pub(super) fn hear(&self, peer: PeerId, request: Request) -> Result<()> {
        let mut members = self.members.lock();
        match request {
            Request::Hello => match members.values_mut().find(|member| member.node == peer) {
                Some(member) => member.heard_at = Some(Instant::now()),
                None => bail!("this node has not joined, or another has taken its place"),
            },
            Request::Join { host, node } => {
                let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
                ensure!(
                    host.as_str().chars().all(is_plain) && !host.as_str().starts_with('-'),
                    "a host's name goes into migration URIs, so it may have only letters, digits, dots, dashes and \
                     underscores; choose one with --name"
                );
                let taken = members.iter().find(|(name, member)| {
                    (**name == host) != (member.node == node) && member.is_alive()
                });
                if let Some((name, _)) = taken {
                    bail!(
                        "a node is already running as {name}; stop it first, or choose another --name and --dir"
                    );
                }
                self.state.join(peer, &host, node)?;
                tracing::info!(%host, "a host has joined");
                let drained = members.get(&host).is_some_and(|member| member.drained);
                members.retain(|_, member| member.node != node);
                if members.insert(host, Member::new(node, drained)).is_some() {
                    self.network.review_peers();
                }
            }
            _ => bail!("this is the manager, not a node"),
        }
        Ok(())
    }
}

/// Answers what nodes ask.
pub(super) async fn answer(manager: Arc<Manager>, mut incoming: mpsc::Receiver<Incoming>) {
    while let Some(Incoming { peer, request, reply }) = incoming.recv().await {
        let outcome = manager.hosts.hear(peer, request);
        reply
            .send(
                outcome.map_or_else(
                    |error| Response::Refused(format!("{error:#}")),
                    |()| Response::Done,
                ),
            )
            .ok();
    }
}
