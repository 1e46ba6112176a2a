//! Keeps out of new plans what an operator has turned down, what has failed, and what has not been settled.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::Result;
use model::{DiskMove, HostState, Move, Plan, Snapshot, VmId};

use super::Manager;
use super::survey::Survey;
use crate::commands::Drained;
use crate::state::{Hold, HoldCause, Subject, unknown_vm};
use crate::terminal::span;
use crate::views::PlanRecord;

fn is_refusal(hold: &Hold) -> bool {
    matches!(hold.cause, HoldCause::Rejected | HoldCause::Cancelled)
}

fn until(hold: &Hold) -> String {
    format!("for another {}, or until `kindred retry`", span(hold.time_left.as_secs_f64()))
}

fn verb(hold: &Hold) -> &'static str {
    if hold.cause == HoldCause::Rejected { "rejected" } else { "cancelled" }
}

fn reason(hold: &Hold) -> String {
    let (plan, until) = (hold.plan, until(hold));
    match hold.cause {
        HoldCause::Rejected | HoldCause::Cancelled => {
            format!("its move in plan {plan} was {}, and is not offered again {until}", verb(hold))
        }
        HoldCause::Failed => format!("its last move failed, and is not tried again {until}"),
        HoldCause::Unsettled => {
            format!("libvirt has yet to show how its move in plan {plan} ended")
        }
    }
}

pub(super) struct Holds {
    all: Vec<Hold>,
}

/// What the operator has turned down, as its plans had it.
#[derive(Default)]
struct Refused {
    moves: Vec<Move>,
    disk_moves: Vec<DiskMove>,
}

impl Holds {
    pub(super) fn load(manager: &Manager) -> Result<Self> {
        Ok(Self { all: manager.state.holds(manager.config.retry())? })
    }

    /// As they will be once these are lifted. Only libvirt ends the hold of an unsettled step.
    pub(super) fn without(mut self, lifted: &[Hold]) -> Self {
        let lifted: HashSet<_> = lifted.iter().map(|hold| (hold.plan, hold.step)).collect();
        self.all.retain(|hold| {
            hold.cause == HoldCause::Unsettled || !lifted.contains(&(hold.plan, hold.step))
        });
        self
    }

    fn refused(&self, manager: &Manager) -> Result<Refused> {
        let refusals: Vec<&Hold> = self.all.iter().filter(|hold| is_refusal(hold)).collect();
        let mut refused = Refused::default();
        for holds in refusals.chunk_by(|a, b| a.plan == b.plan) {
            let Some(record) = manager.state.plan(holds[0].plan)? else { continue };
            let (moves, disk_moves) = (&record.plan.moves, &record.plan.disk_moves);
            for number in holds.iter().map(|hold| hold.step as usize) {
                match moves.get(number) {
                    Some(step) => refused.moves.push(step.clone()),
                    None => {
                        refused.disk_moves.extend(disk_moves.get(number - moves.len()).cloned())
                    }
                }
            }
        }
        Ok(refused)
    }

    /// A rule may be kept by moving another VM off the same host. Whoever stopped the first would want to be asked.
    pub(super) fn needs_an_operator(&self, manager: &Manager, plan: &Plan) -> Result<bool> {
        let refused = self.refused(manager)?.moves;
        let sources: HashSet<_> = refused.iter().map(|step| &step.from).collect();
        Ok(plan.moves.iter().any(|step| sources.contains(&step.from)))
    }

    pub(super) fn subjects(&self) -> HashSet<&Subject> {
        self.all.iter().map(|hold| &hold.subject).collect()
    }

    /// For the plan that is made under them.
    pub(super) fn notes(&self) -> Vec<String> {
        let refusals = self.all.iter().filter(|hold| is_refusal(hold));
        let by_plan: BTreeMap<i64, &Hold> = refusals.map(|hold| (hold.plan, hold)).collect();
        let note = |hold: &Hold| {
            let (plan, state) = (hold.plan, verb(hold));
            format!("The moves of plan {plan} ({state}) are not offered again {}.", until(hold))
        };
        by_plan.into_values().map(note).collect()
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
            Some(reason(hold))
        };
        for (vm, domain) in survey.snapshot.vms.iter_mut().zip(&survey.domains) {
            vm.immovable = vm.immovable.take().or_else(|| obstacle((domain.id, None)));
        }
        for (disk, (_, seen)) in survey.snapshot.disks.iter_mut().zip(&survey.storage.disks) {
            let subject = (seen.vm, Some(seen.target.clone()));
            disk.immovable = disk.immovable.take().or_else(|| obstacle(subject));
        }
        self.hold_by_name(manager, &mut survey.snapshot)?;
        self.rest_stand_ins(manager, &mut survey.snapshot)
    }

    /// A step whose VM's id was damaged holds what its plan names.
    fn hold_by_name(&self, manager: &Manager, snapshot: &mut Snapshot) -> Result<()> {
        for hold in self.all.iter().filter(|hold| hold.subject.0 == unknown_vm()) {
            let Some(PlanRecord { plan, .. }) = manager.state.plan(hold.plan)? else { continue };
            let number = hold.step as usize;
            let obstacle = if let Some(step) = plan.moves.get(number) {
                snapshot.vms.iter_mut().find(|vm| vm.name == step.vm).map(|vm| &mut vm.immovable)
            } else if let Some(step) = plan.disk_moves.get(number - plan.moves.len()) {
                let disk = snapshot.disks.iter_mut().find(|disk| disk.name == step.disk);
                disk.map(|disk| &mut disk.immovable)
            } else {
                None
            };
            if let Some(obstacle) = obstacle {
                obstacle.get_or_insert_with(|| reason(hold));
            }
        }
        Ok(())
    }

    /// Refused the move of A to B's host, the planner would move B to A's; refused one disk, it would take the next.
    /// So those rest, and move only if they must.
    fn rest_stand_ins(&self, manager: &Manager, snapshot: &mut Snapshot) -> Result<()> {
        let refused = self.refused(manager)?;
        let online = snapshot.hosts.iter().filter(|host| host.state == HostState::Online);
        let online: HashSet<_> = online.map(|host| &host.name).collect();
        let was_a_choice =
            |step: &&Move| step.from.as_ref().is_some_and(|from| online.contains(from));
        let targets: HashSet<_> =
            refused.moves.iter().filter(was_a_choice).map(|step| &step.to).collect();
        let sources: HashSet<_> = refused.disk_moves.iter().flat_map(|step| &step.from).collect();
        for vm in &mut snapshot.vms {
            vm.resting |= vm.host.as_ref().is_some_and(|host| targets.contains(host));
        }
        for disk in &mut snapshot.disks {
            disk.resting |= disk.datastore.as_ref().is_some_and(|store| sources.contains(store));
        }
        Ok(())
    }
}

/// Those that `kindred retry` lifts: of one plan, or of all.
pub(super) fn of_plan(manager: &Manager, plan: Option<i64>) -> Result<Vec<Hold>> {
    let mut holds = Holds::load(manager)?.all;
    holds.retain(|hold| plan.is_none_or(|plan| hold.plan == plan));
    Ok(holds)
}

/// To drain is to ask for the moves off that host or datastore, also those that were turned down before.
pub(super) fn lifted_by_drain(
    manager: &Manager,
    survey: &Survey,
    drained: Drained,
) -> Result<Vec<Hold>> {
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
    Ok(holds)
}
