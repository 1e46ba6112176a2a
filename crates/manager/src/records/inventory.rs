//! What the manager last learnt of a host.

use std::sync::Arc;
use std::time::Instant;

use model::inventory::{Domain, Inventory};
use model::{HostName, VmId, VmName};
use protocol::identity::PeerId;

use crate::reasons::{HostProblem, Problem};

/// A host that has joined.
pub(crate) struct HostRecord {
    pub(crate) name: HostName,
    pub(crate) node: PeerId,
    pub(crate) drained: bool,
}

#[derive(Clone)]
pub(crate) struct HostInventory {
    pub(crate) name: HostName,
    /// While the host has a `problem`, this is the last one known.
    pub(crate) inventory: Option<Arc<Inventory>>,
    /// When that inventory was asked for.
    pub(crate) asked_at: Option<Instant>,
    pub(crate) problem: Option<HostProblem>,
    pub(crate) drained: bool,
}

impl HostInventory {
    /// Of a host that answers and is not drained.
    pub(crate) fn new(name: HostName, inventory: Inventory) -> Self {
        let inventory = Some(inventory.into());
        Self { name, inventory, asked_at: None, problem: None, drained: false }
    }

    pub(crate) fn answers(&self) -> bool {
        self.problem.is_none()
    }

    /// The inventory, unless it is only the last one known.
    pub(crate) fn current(&self) -> Option<&Inventory> {
        self.inventory.as_deref().filter(|_| self.answers())
    }

    pub(crate) fn domains(&self) -> &[Domain] {
        self.inventory.as_ref().map_or(&[], |inventory| &inventory.domains)
    }
}

/// A VM that several hosts list as active.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct DuplicateVm {
    pub(crate) vm: VmId,
    pub(crate) name: VmName,
    pub(crate) hosts: Vec<HostName>,
}

impl DuplicateVm {
    pub(crate) fn problem(&self) -> Problem {
        Problem::VmRunsTwice { vm: self.name.clone(), hosts: self.hosts.clone() }
    }
}
