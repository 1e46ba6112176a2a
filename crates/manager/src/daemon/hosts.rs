//! The hosts that have joined: which are alive, and what their libvirt last said.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures::future::{BoxFuture, join_all};
use model::HostName;
use model::images::ExportFolders;
use model::inventory::{CpuNeed, Inventory};
use parking_lot::Mutex;
use protocol::greeting::{Feature, Greeting};
use protocol::identity::PeerId;
use protocol::network::{Incoming, Network, RequestError};
use protocol::peer::{Command, Hello, OrderStamp, Request, Response, Term};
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
    /// From its last hello.
    hello: Option<Hello>,
    /// Whether its node last spoke as release 0.1.0, with which no work is possible.
    is_outdated: bool,
    seen: Option<Seen>,
    /// Why the last look at it failed.
    problem: Option<String>,
    /// Since when a look at it has been under way. It lives as long as the look does.
    looking_since: Weak<Instant>,
}

struct Seen {
    inventory: Arc<Inventory>,
    at: Instant,
    /// The node's, from before it was asked. `None` once an order of ours may have changed the host.
    revision: Option<u64>,
}

impl Member {
    fn new(node: PeerId, drained: bool) -> Self {
        Self {
            node,
            drained,
            heard_at: None,
            hello: None,
            is_outdated: false,
            seen: None,
            problem: None,
            looking_since: Weak::new(),
        }
    }

    fn is_alive(&self) -> bool {
        self.heard_at.is_some_and(|heard_at| heard_at.elapsed() < SILENT_AFTER)
    }

    fn revision(&self) -> Option<u64> {
        self.hello.as_ref()?.revision
    }

    /// Whether libvirt has had no event there since the last look.
    fn is_unchanged(&self) -> bool {
        let seen = self.seen.as_ref().and_then(|seen| seen.revision);
        self.is_alive() && self.problem.is_none() && seen.is_some() && seen == self.revision()
    }

    /// Why it cannot be given the command.
    fn refusal(&self, command: &Command) -> Option<RequestError> {
        let upgrade = |its: &Greeting| {
            RequestError::Refused(format!(
                "its node is {its}, and the manager {}; upgrade kindred-node there. It needs no new token",
                program::RELEASE
            ))
        };
        match &self.hello {
            Some(Hello { greeting, .. }) if self.is_alive() => {
                (!greeting.has(command.feature())).then(|| upgrade(greeting))
            }
            _ if self.is_outdated => Some(upgrade(&Greeting::of_first_release())),
            _ => Some(RequestError::Unreachable),
        }
    }
}

/// One look at one host.
#[derive(Clone)]
pub(super) struct Sighting {
    pub(super) name: HostName,
    /// With a `problem`, the last one known.
    pub(super) inventory: Option<Arc<Inventory>>,
    /// When that was asked for.
    pub(super) seen_at: Option<Instant>,
    pub(super) problem: Option<String>,
    pub(super) drained: bool,
}

impl Sighting {
    fn of(name: &HostName, member: Option<&Member>) -> Self {
        let inventory = member.and_then(|member| Some(member.seen.as_ref()?.inventory.clone()));
        let unseen = || inventory.is_none().then(|| "its node has not answered yet".to_owned());
        Self {
            name: name.clone(),
            problem: member.and_then(|member| member.problem.clone()).or_else(unseen),
            drained: member.is_some_and(|member| member.drained),
            seen_at: member.and_then(|member| Some(member.seen.as_ref()?.at)),
            inventory,
        }
    }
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
        let stamp = OrderStamp {
            term: self.term,
            number: self.orders_given.fetch_add(1, Ordering::SeqCst) + 1,
        };
        let node = {
            let mut members = self.members.lock();
            let member = members.get_mut(host).ok_or(RequestError::Unreachable)?;
            if let Some(refusal) = member.refusal(&command) {
                return Err(refusal);
            }
            let is_part_of_a_move = matches!(
                command,
                Command::Migrate(_)
                    | Command::Watch(_)
                    | Command::Repair(..)
                    | Command::Relocate(..)
            );
            if is_part_of_a_move && let Some(seen) = &mut member.seen {
                seen.revision = None;
            }
            member.node
        };
        self.network.ask(node, Request::Order(stamp, command)).await
    }

    /// Asks the host's libvirt now.
    pub(super) async fn look_at(&self, host: &HostName) -> Sighting {
        let asked_at = Arc::new(Instant::now());
        let revision = self.members.lock().get_mut(host).and_then(|member| {
            if member.looking_since.strong_count() == 0 {
                member.looking_since = Arc::downgrade(&asked_at);
            }
            member.revision()
        });
        let cpus = self.cpus.lock().iter().cloned().collect();
        let answer =
            self.ask(host, Command::Inventory { cpus, folders: self.folders.clone() }).await;
        let mut members = self.members.lock();
        let Some(member) = members.get_mut(host) else { return Sighting::of(host, None) };
        member.problem = match answer {
            Ok(Response::Inventory(inventory)) => {
                member.seen = Some(Seen { inventory: inventory.into(), at: *asked_at, revision });
                None
            }
            Err(RequestError::Refused(reason)) => Some(reason),
            answer => {
                let error = answer.err().unwrap_or(RequestError::Unexpected);
                Some(format!(
                    "its node does not answer ({error}); check that `kindred-node serve` runs there"
                ))
            }
        };
        Sighting::of(host, Some(member))
    }

    /// The last look at it.
    pub(super) fn recall(&self, host: &HostName) -> Sighting {
        Sighting::of(host, self.members.lock().get(host))
    }

    pub(super) fn recall_all(&self) -> Vec<Sighting> {
        let members = self.members.lock();
        members.iter().map(|(name, member)| Sighting::of(name, Some(member))).collect()
    }

    /// Whether a look at it has been under way for longer than that.
    pub(super) fn is_keeping_us_waiting(&self, host: &HostName, long: Duration) -> bool {
        let since = self.members.lock().get(host).and_then(|member| member.looking_since.upgrade());
        since.is_some_and(|since| since.elapsed() > long)
    }

    /// What its libvirt last said, which is asked only if it has said nothing yet.
    pub(super) async fn last_seen(&self, host: &HostName) -> Option<Arc<Inventory>> {
        let known = self.recall(host).inventory;
        if known.is_some() { known } else { self.look_at(host).await.inventory }
    }

    /// Not so just after a start, while a node that is silent may only not have connected yet.
    pub(super) fn are_gathered(&self) -> bool {
        self.started.elapsed() > SILENT_AFTER || self.members.lock().values().all(Member::is_alive)
    }

    pub(super) async fn wait_until_gathered(&self) {
        while !self.are_gathered() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    pub(super) async fn look_at_all(&self) -> Vec<Sighting> {
        self.look_around(|_| true).await
    }

    /// All hosts. Those that are not `wanted` afresh are asked only if their libvirt has had an event.
    pub(super) async fn look_around(&self, wanted: impl Fn(&HostName) -> bool) -> Vec<Sighting> {
        let look_at = async |host: &HostName| {
            let is_unchanged = self.members.lock().get(host).is_some_and(Member::is_unchanged);
            if is_unchanged && !wanted(host) { self.recall(host) } else { self.look_at(host).await }
        };
        let look = async || join_all(self.names().iter().map(&look_at)).await;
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

    /// Once the state has it.
    pub(super) fn note_drained(&self, host: &HostName, drained: bool) {
        if let Some(member) = self.members.lock().get_mut(host) {
            member.drained = drained;
        }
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
            Request::Hello(hello) => {
                let Some(member) = members.values_mut().find(|member| member.node == peer) else {
                    bail!("this node has not joined, or another has taken its place");
                };
                member.is_outdated = !hello.greeting.has(Feature::JsonControl);
                if !member.is_outdated {
                    member.heard_at = Some(Instant::now());
                    member.hello = Some(hello);
                }
            }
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
            .send(outcome.map_or_else(
                |error| Response::Refused(format!("{error:#}")),
                |()| Response::Greeting(Greeting::own()),
            ))
            .ok();
    }
}
