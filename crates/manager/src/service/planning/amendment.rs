//! What `kindred drain` and `kindred retry` change. It is stored only together with the plan that is made under it.

use std::collections::HashSet;

use model::history::History;
use model::{HostName, VmName};

use crate::api::DrainTarget;
use crate::assemble::ClusterView;
use crate::records::{DatastoreKey, Holds, HostInventory, PlanRecord, StepId, Subject};

/// The default changes nothing.
#[derive(Default)]
pub(super) struct Amendment {
    pub(super) drain: Option<DrainChange>,
    /// The steps whose holds are lifted.
    pub(super) lifted: HashSet<StepId>,
    /// The VMs that were placed for their storms, and may move for them again.
    released: Option<Released>,
}

pub(super) enum DrainChange {
    Host { name: HostName, drained: bool },
    Datastore { key: DatastoreKey, drained: bool },
}

enum Released {
    All,
    Vms(HashSet<VmName>),
}

impl Amendment {
    /// A drain asks for the moves off its host or datastore, so it lifts the holds that an operator put on those.
    pub(super) fn drain(
        target: DrainTarget,
        drained: bool,
        view: &ClusterView,
        holds: &Holds,
    ) -> Self {
        let (drain, to_move): (_, HashSet<Subject>) = match target {
            DrainTarget::Host(name) => {
                let vms = view.vms().filter(|(vm, _)| vm.host.as_ref() == Some(&name));
                let subjects = vms.map(|(_, domain)| Subject::Vm(domain.id)).collect();
                (Some(DrainChange::Host { name, drained }), subjects)
            }
            DrainTarget::Datastore(name) => {
                let disks = view.disks().filter(|(disk, _)| disk.datastore.as_ref() == Some(&name));
                let subjects = disks.map(|(_, details)| details.subject()).collect();
                let found = view.datastores().find(|(datastore, _)| datastore.name == name);
                let key = found.map(|(_, details)| details.key.clone());
                (key.map(|key| DrainChange::Datastore { key, drained }), subjects)
            }
        };
        let lifted = holds.by_operator().filter(|hold| drained && to_move.contains(&hold.subject));
        Self { drain, lifted: lifted.map(|hold| hold.step).collect(), released: None }
    }

    /// Lifts the holds of one plan, or of all.
    pub(super) fn retry(plan: Option<PlanRecord>, holds: &Holds) -> Self {
        let steps = holds.0.iter().map(|hold| hold.step);
        let lifted =
            steps.filter(|step| plan.as_ref().is_none_or(|it| it.id == step.plan)).collect();
        let released = plan.map_or(Released::All, |record| {
            Released::Vms(record.plan.moves.into_iter().map(|planned| planned.vm).collect())
        });
        Self { drain: None, lifted, released: Some(released) }
    }

    pub(super) fn changes_anything(&self) -> bool {
        self.drain.is_some() || self.released.is_some()
    }

    pub(super) fn amend_hosts(&self, mut hosts: Vec<HostInventory>) -> Vec<HostInventory> {
        if let Some(DrainChange::Host { name, drained }) = &self.drain
            && let Some(host) = hosts.iter_mut().find(|host| host.name == *name)
        {
            host.drained = *drained;
        }
        hosts
    }

    pub(super) fn amend_drained(&self, mut keys: HashSet<DatastoreKey>) -> HashSet<DatastoreKey> {
        match &self.drain {
            Some(DrainChange::Datastore { key, drained: true }) => _ = keys.insert(key.clone()),
            Some(DrainChange::Datastore { key, drained: false }) => _ = keys.remove(key),
            _ => {}
        }
        keys
    }

    /// `None` if the history stays as it is.
    pub(super) fn amend_history(&self, history: &History) -> Option<History> {
        let released = self.released.as_ref()?;
        let mut history = history.clone();
        history.forget_placements(|vm| match released {
            Released::All => true,
            Released::Vms(vms) => vms.contains(vm),
        });
        Some(history)
    }
}
