//! `kindred drain` and `kindred retry`: a change to what may be planned, which is stored only together with its plan.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use anyhow::Result;
use model::history::History;
use model::{HostName, VmName};

use super::holds::{self, Holds};
use super::hosts::Sighting;
use super::survey::Survey;
use super::{Manager, proposals};
use crate::commands::Drained;
use crate::state::Hold;
use crate::views::Proposal;

/// The default changes nothing.
#[derive(Default)]
pub(super) struct Amendment {
    /// With whether it is to be drained or to be used again.
    drain: Option<(DrainTarget, bool)>,
    lifted: Vec<Hold>,
    /// The VMs that may move for their storms again.
    released: Option<Released>,
}

enum DrainTarget {
    Host(HostName),
    /// By its key.
    Datastore(String),
}

enum Released {
    All,
    Vms(HashSet<VmName>),
}

pub(super) async fn drain(
    manager: &Manager,
    name: &str,
    is_datastore: bool,
    drained: bool,
) -> Result<Proposal> {
    manager.hosts.wait_until_gathered().await;
    let survey = Survey::take(manager).await?;
    let _one_at_a_time = manager.amending.lock().await;
    let found = Drained::find(&survey.snapshot, name, is_datastore)?;
    let target = match found {
        Drained::Host(host) => DrainTarget::Host(survey.snapshot.hosts[host].name.clone()),
        Drained::Datastore(store) => {
            DrainTarget::Datastore(survey.storage.places[store].key.clone())
        }
    };
    let lifted =
        if drained { holds::lifted_by_drain(manager, &survey, found)? } else { Vec::new() };
    Amendment { drain: Some((target, drained)), lifted, released: None }.plan(manager)
}

/// Of one plan, or of all.
pub(super) async fn retry(manager: &Manager, plan: Option<i64>) -> Result<Proposal> {
    let record = plan.map(|id| proposals::find(manager, id)).transpose()?;
    manager.hosts.wait_until_gathered().await;
    Survey::take(manager).await?;
    let _one_at_a_time = manager.amending.lock().await;
    let released = record.map_or(Released::All, |record| {
        Released::Vms(record.plan.moves.into_iter().map(|step| step.vm).collect())
    });
    let lifted = holds::of_plan(manager, plan)?;
    Amendment { drain: None, lifted, released: Some(released) }.plan(manager)
}

impl Amendment {
    /// From what the hosts said last.
    fn plan(&self, manager: &Manager) -> Result<Proposal> {
        let mut datastores = manager.state.drained_datastores()?;
        if let Some((DrainTarget::Datastore(key), drained)) = &self.drain {
            datastores.remove(key);
            datastores.extend(drained.then(|| key.clone()));
        }
        let survey = Survey::with_drained(manager, &self.sightings(manager), &datastores)?;
        proposals::replan(manager, survey, self)
    }

    pub(super) fn is_drain(&self) -> bool {
        self.drain.is_some()
    }

    pub(super) fn sightings(&self, manager: &Manager) -> Vec<Sighting> {
        let mut sightings = manager.hosts.recall_all();
        if let Some((DrainTarget::Host(name), drained)) = &self.drain
            && let Some(host) = sightings.iter_mut().find(|host| host.name == *name)
        {
            host.drained = *drained;
        }
        sightings
    }

    pub(super) fn holds(&self, manager: &Manager) -> Result<Holds> {
        Ok(Holds::load(manager)?.without(&self.lifted))
    }

    /// `None` if it stays as it is.
    pub(super) fn amended_history(&self, history: &History) -> Option<History> {
        let released = self.released.as_ref()?;
        let mut history = history.clone();
        history.forget_placements(|vm| match released {
            Released::All => true,
            Released::Vms(vms) => vms.contains(vm),
        });
        Some(history)
    }

    /// Stores itself and the other changes in one transaction. What is kept in memory follows only if that succeeds.
    pub(super) fn commit_with<T>(
        &self,
        manager: &Manager,
        other_changes: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let state = &manager.state;
        let mut history = state.sharing_history();
        let amended = self.amended_history(&history);
        let result = state.atomically(|| {
            match &self.drain {
                Some((DrainTarget::Host(host), drained)) => state.set_drained(host, *drained)?,
                Some((DrainTarget::Datastore(key), drained)) => {
                    state.set_datastore_drained(key, *drained)?
                }
                None => {}
            }
            state.release(&self.lifted)?;
            if let Some(amended) = &amended {
                state.save_sharing_history(amended)?;
            }
            other_changes()
        })?;
        if let Some(amended) = amended {
            *history = amended;
        }
        if let Some((DrainTarget::Host(host), drained)) = &self.drain {
            manager.hosts.note_drained(host, *drained);
        }
        if self.drain.is_some() || self.released.is_some() {
            manager.amendments.fetch_add(1, Ordering::SeqCst);
        }
        Ok(result)
    }
}
