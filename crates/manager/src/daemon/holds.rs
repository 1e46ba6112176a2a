//! Keeps out of new plans what an operator has turned down, what has failed, and what has not been settled.

use std::collections::{BTreeSet, HashMap, HashSet};

use anyhow::Result;
use model::{HostState, Snapshot, VmId};

use super::Manager;
use super::survey::Survey;
use crate::commands::Drained;
use crate::state::{Hold, HoldCause, Subject};
use crate::terminal::span;

fn is_refusal(hold: &Hold) -> bool {
    matches!(hold.cause, HoldCause::Rejected | HoldCause::Cancelled)
}

fn reason(hold: &Hold, period: &str) -> String {
    let plan = hold.plan;
    let refusal = |verb: &str| {
        format!(
            "its move in plan {plan} was {verb}, and is not offered again within {period} or until `kindred retry`"
        )
    };
    match hold.cause {
        HoldCause::Rejected => refusal("rejected"),
        HoldCause::Cancelled => refusal("cancelled"),
        HoldCause::Failed => {
            format!("its last move failed, and is not tried again within {period}")
        }
        HoldCause::Unsettled => {
            format!("libvirt has yet to show how its move in plan {plan} ended")
        }
    }
}

pub(super) struct Holds {
    all: Vec<Hold>,
    period: String,
}

impl Holds {
    pub(super) fn load(manager: &Manager) -> Result<Self> {
        let period = manager.config.retry();
        Ok(Self { all: manager.state.holds(period)?, period: span(period.as_secs_f64()) })
    }

    pub(super) fn subjects(&self) -> HashSet<&Subject> {
        self.all.iter().map(|hold| &hold.subject).collect()
    }

    /// For the plan that is made under them.
    pub(super) fn notes(&self) -> Vec<String> {
        let refusals = self.all.iter().filter(|hold| is_refusal(hold));
        let plans: BTreeSet<_> = refusals.map(|hold| (hold.plan, hold.cause)).collect();
        let note = |(plan, cause): (i64, HoldCause)| {
            let state = if cause == HoldCause::Rejected { "rejected" } else { "cancelled" };
            format!(
                "The moves of plan {plan} ({state}) are not offered again within {} of that, or until `kindred retry`.",
                self.period
            )
        };
        plans.into_iter().map(note).collect()
    }

    /// They go into the snapshot, so that the plan can be replayed from it.
    pub(super) fn apply(&self, manager: &Manager, survey: &mut Survey) -> Result<()> {
        let held: HashMap<&Subject, &Hold> =
            self.all.iter().map(|hold| (&hold.subject, hold)).collect();
        // A VM that may still be on its way takes its disks along.
        let unsettled: HashMap<VmId, &Hold> = (self.all.iter())
            .filter(|hold| hold.cause == HoldCause::Unsettled)
            .map(|hold| (hold.subject.0, hold))
            .collect();
        let obstacle = |subject: Subject| {
            let hold = unsettled.get(&subject.0).or(held.get(&subject))?;
            Some(reason(hold, &self.period))
        };
        for (vm, domain) in survey.snapshot.vms.iter_mut().zip(&survey.domains) {
            vm.immovable = vm.immovable.take().or_else(|| obstacle((domain.id, None)));
        }
        for (disk, (_, seen)) in survey.snapshot.disks.iter_mut().zip(&survey.storage.disks) {
            let subject = (seen.vm, Some(seen.target.clone()));
            disk.immovable = disk.immovable.take().or_else(|| obstacle(subject));
        }
        self.rest_stand_ins(manager, &mut survey.snapshot)
    }

    /// Refused the move of A to B's host, the planner would move B to A's; refused one disk, it would take the next.
    /// So those rest, and move only if they must.
    fn rest_stand_ins(&self, manager: &Manager, snapshot: &mut Snapshot) -> Result<()> {
        let refusals: Vec<&Hold> = self.all.iter().filter(|hold| is_refusal(hold)).collect();
        let online = snapshot.hosts.iter().filter(|host| host.state == HostState::Online);
        let online: HashSet<_> = online.map(|host| &host.name).collect();
        let mut targets = HashSet::new();
        let mut sources = HashSet::new();
        for holds in refusals.chunk_by(|a, b| a.plan == b.plan) {
            let Some(record) = manager.state.plan(holds[0].plan)? else { continue };
            let (moves, disk_moves) = (&record.plan.moves, &record.plan.disk_moves);
            for number in holds.iter().map(|hold| hold.step as usize) {
                if let Some(step) = moves.get(number) {
                    let was_a_choice = step.from.as_ref().is_some_and(|from| online.contains(from));
                    targets.extend(was_a_choice.then(|| step.to.clone()));
                } else if let Some(step) = disk_moves.get(number - moves.len()) {
                    sources.extend(step.from.clone());
                }
            }
        }
        for vm in &mut snapshot.vms {
            vm.resting |= vm.host.as_ref().is_some_and(|host| targets.contains(host));
        }
        for disk in &mut snapshot.disks {
            disk.resting |= disk.datastore.as_ref().is_some_and(|store| sources.contains(store));
        }
        Ok(())
    }
}

/// `kindred retry`: of one plan, or of all.
pub(super) fn release(manager: &Manager, plan: Option<i64>) -> Result<()> {
    let mut holds = Holds::load(manager)?.all;
    holds.retain(|hold| plan.is_none_or(|plan| hold.plan == plan));
    manager.state.release(&holds)
}

/// To drain is to ask for the moves off that host or datastore, also those that were turned down before.
pub(super) fn release_drained(manager: &Manager, survey: &Survey, drained: Drained) -> Result<()> {
    let snapshot = &survey.snapshot;
    let asked_for: HashSet<Subject> = match drained {
        Drained::Host(host) => (snapshot.vms.iter().zip(&survey.domains))
            .filter(|(vm, _)| vm.host.as_ref() == Some(&snapshot.hosts[host].name))
            .map(|(_, domain)| (domain.id, None))
            .collect(),
        Drained::Datastore(store) => (snapshot.disks.iter().zip(&survey.storage.disks))
            .filter(|(disk, _)| disk.datastore.as_ref() == Some(&snapshot.datastores[store].name))
            .map(|(_, (_, seen))| (seen.vm, Some(seen.target.clone())))
            .collect(),
    };
    let mut holds = Holds::load(manager)?.all;
    holds.retain(|hold| is_refusal(hold) && asked_for.contains(&hold.subject));
    manager.state.release(&holds)
}
