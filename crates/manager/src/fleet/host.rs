//! What the manager remembers of one host and its node.

use std::sync::{Arc, Weak};
use std::time::Duration;

use model::HostName;
use model::inventory::Inventory;
use protocol::greeting::Greeting;
use protocol::identity::PeerId;
use protocol::peer::{Command, Hello, NodeRefusal, RequestError};
use tokio::time::Instant;

use crate::reasons::HostProblem;
use crate::records::HostInventory;

/// A node says hello every two seconds, and counts as dead after this long without one.
pub(crate) const HELLO_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct JoinedHost {
    pub(super) node: PeerId,
    pub(super) drained: bool,
    pub(super) last_hello: Option<(Hello, Instant)>,
    /// Its node last spoke as release 0.1.0, which this release cannot work with.
    pub(super) is_outdated: bool,
    pub(super) last_inventory: Option<CachedInventory>,
    /// Why the last request for its inventory failed.
    pub(super) problem: Option<HostProblem>,
    /// When the request for its inventory that is under way was made. The request holds the strong reference.
    pub(super) asking_since: Weak<Instant>,
}

pub(super) struct CachedInventory {
    pub(super) inventory: Arc<Inventory>,
    pub(super) asked_at: Instant,
    /// The node's count of libvirt's events when it was asked. `None` once an order may have changed the host.
    pub(super) revision: Option<u64>,
}

impl JoinedHost {
    pub(super) fn new(node: PeerId, drained: bool) -> Self {
        Self {
            node,
            drained,
            last_hello: None,
            is_outdated: false,
            last_inventory: None,
            problem: None,
            asking_since: Weak::new(),
        }
    }

    pub(super) fn is_alive(&self) -> bool {
        self.last_hello.as_ref().is_some_and(|(_, heard_at)| heard_at.elapsed() < HELLO_TIMEOUT)
    }

    pub(super) fn revision(&self) -> Option<u64> {
        self.last_hello.as_ref()?.0.revision
    }

    /// Whether libvirt has had no event since the last inventory.
    pub(super) fn is_inventory_current(&self) -> bool {
        let then = self.last_inventory.as_ref().and_then(|cached| cached.revision);
        self.is_alive() && self.problem.is_none() && then.is_some() && then == self.revision()
    }

    /// Fails if the node is dead, or too old to understand the command.
    pub(super) fn check_can_take(&self, command: &Command) -> Result<(), RequestError> {
        let too_old = |greeting: &Greeting| {
            RequestError::Refused(NodeRefusal::NodeTooOld {
                node_release: greeting.release.clone(),
                manager_release: program::RELEASE.to_owned(),
            })
        };
        match &self.last_hello {
            Some((Hello { greeting, .. }, _)) if self.is_alive() => {
                if greeting.has(command.feature()) { Ok(()) } else { Err(too_old(greeting)) }
            }
            _ if self.is_outdated => Err(too_old(&Greeting::of_first_release())),
            _ => Err(RequestError::Unreachable),
        }
    }
}

/// `host` is `None` if it has been revoked meanwhile.
pub(super) fn last_known(name: &HostName, host: Option<&JoinedHost>) -> HostInventory {
    let cached = host.and_then(|host| host.last_inventory.as_ref());
    let problem = host.and_then(|host| host.problem.clone());
    HostInventory {
        name: name.clone(),
        inventory: cached.map(|cached| cached.inventory.clone()),
        asked_at: cached.map(|cached| cached.asked_at.into_std()),
        problem: problem.or(cached.is_none().then_some(HostProblem::NotAnsweredYet)),
        drained: host.is_some_and(|host| host.drained),
    }
}
