//! Gives the fleet and the executor what they need from the parts above them.

use std::sync::Arc;

use anyhow::Result;
use model::{HostName, Policy, VmName};
use protocol::identity::PeerId;
use protocol::peer::Term;

use super::Wiring;
use super::observer::Observer;
use super::outcomes::Outcomes;
use crate::assemble::ClusterView;
use crate::db::{Members, SharingHistory};
use crate::executor::ClusterSource;
use crate::fleet::MemberStore;
use crate::records::{HostInventory, HostRecord};

impl MemberStore for Members {
    fn hosts(&self) -> Result<Vec<HostRecord>> {
        self.hosts()
    }

    fn begin_term(&self) -> Result<Term> {
        self.begin_term()
    }

    fn join(&self, token: PeerId, host: &HostName, node: PeerId) -> Result<bool> {
        self.join(token, host, node)
    }

    fn revoke(&self, host: &HostName) -> Result<()> {
        self.revoke(host)
    }
}

pub(super) struct ExecutorView {
    policy: Policy,
    observer: Arc<Observer>,
    history: SharingHistory,
    outcomes: Arc<Outcomes>,
}

impl ExecutorView {
    pub(super) fn new(wiring: &Wiring, outcomes: Arc<Outcomes>) -> Self {
        Self {
            policy: wiring.config.policy.clone(),
            observer: wiring.observer.clone(),
            history: wiring.database.sharing_history(),
            outcomes,
        }
    }
}

impl ClusterSource for ExecutorView {
    fn view(&self, hosts: &[HostInventory]) -> Result<ClusterView> {
        self.observer.view(hosts)
    }

    fn is_bursting(&self, vm: &VmName) -> bool {
        self.history.lock().is_bursting(vm, &self.policy)
    }

    fn before_disk_move(&self, plan: i64, view: &ClusterView) -> Result<()> {
        self.outcomes.measure_datastores_before(plan, view)
    }
}
