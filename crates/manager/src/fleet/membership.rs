//! Hosts join, say hello, and are revoked.

use anyhow::Result;
use model::HostName;
use protocol::greeting::{Feature, Greeting};
use protocol::identity::PeerId;
use protocol::network::Incoming;
use protocol::peer::{Hello, NodeRefusal, Request, Response, Term};
use tokio::time::Instant;

use super::Fleet;
use super::host::JoinedHost;
use super::transport::NodeRequests;
use crate::records::HostRecord;

/// Where the hosts that have joined are kept across restarts.
pub(crate) trait MemberStore: Send + Sync {
    fn hosts(&self) -> Result<Vec<HostRecord>>;
    fn begin_term(&self) -> Result<Term>;
    /// Returns false if the token is not valid.
    fn join(&self, token: PeerId, host: &HostName, node: PeerId) -> Result<bool>;
    fn revoke(&self, host: &HostName) -> Result<()>;
}

impl Fleet {
    /// Answers the nodes for as long as the network is up.
    pub(crate) async fn serve(&self, NodeRequests(mut requests): NodeRequests) {
        while let Some(Incoming { peer, request, reply }) = requests.recv().await {
            let outcome = match request {
                Request::Hello(hello) => self.take_hello(peer, hello),
                Request::Join { host, node } => self.join(peer, host, node),
                _ => Err(NodeRefusal::NotANode),
            };
            let response = match outcome {
                Ok(()) => Response::Greeting(Greeting::own()),
                Err(refusal) => Response::Refused(refusal),
            };
            reply.send(response).ok();
        }
    }

    pub(crate) fn take_hello(&self, node: PeerId, hello: Hello) -> Result<(), NodeRefusal> {
        let mut hosts = self.hosts.lock();
        let host = hosts.values_mut().find(|host| host.node == node);
        let host = host.ok_or(NodeRefusal::NotJoined)?;
        host.is_outdated = !hello.greeting.has(Feature::JsonControl);
        if !host.is_outdated {
            host.last_hello = Some((hello, Instant::now()));
        }
        Ok(())
    }

    fn join(&self, token: PeerId, name: HostName, node: PeerId) -> Result<(), NodeRefusal> {
        if !is_safe_in_uri(&name) {
            return Err(NodeRefusal::InvalidHostName);
        }
        let mut hosts = self.hosts.lock();
        // A living node keeps its name from other nodes, and takes no second one.
        let conflict = hosts
            .iter()
            .find(|(known, host)| (**known == name) != (host.node == node) && host.is_alive());
        if let Some((known, _)) = conflict {
            return Err(NodeRefusal::NameInUse { host: known.clone() });
        }
        match self.store.join(token, &name, node) {
            Ok(true) => {}
            Ok(false) => return Err(NodeRefusal::TokenUsedOrExpired),
            Err(error) => return Err(NodeRefusal::ManagerFailed { text: format!("{error:#}") }),
        }
        tracing::info!(host = %name, "a host has joined");
        let drained = hosts.get(&name).is_some_and(|host| host.drained);
        hosts.retain(|_, host| host.node != node);
        let replaced = hosts.insert(name, JoinedHost::new(node, drained));
        if replaced.is_some() {
            self.transport.review_peers();
        }
        Ok(())
    }

    /// Returns false if there is no such host.
    pub(crate) fn revoke(&self, name: &HostName) -> Result<bool> {
        let mut hosts = self.hosts.lock();
        if !hosts.contains_key(name) {
            return Ok(false);
        }
        self.store.revoke(name)?;
        hosts.remove(name);
        self.transport.review_peers();
        Ok(true)
    }
}

/// A host's name goes into migration URIs, and from there onto ssh's command line.
fn is_safe_in_uri(name: &HostName) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
    name.as_str().chars().all(is_plain) && !name.as_str().starts_with('-')
}
