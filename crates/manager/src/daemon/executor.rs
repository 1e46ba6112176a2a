//! Carries out an approved plan, one step at a time. It may refuse a step; it never picks another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use model::inventory::{Activity, Progress};
use model::{HostName, Move, Snapshot, VmId};
use protocol::peer::{Migration, Order, OrderId, Request, Response};
use tokio::time::sleep;

use super::hosts::Sighting;
use super::survey::Survey;
use super::{Manager, lock};
use crate::views::{PlanRecord, PlanState, StepState};

const WATCH_INTERVAL: Duration = Duration::from_millis(250);
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// How long a host may be out of reach before the step is given up as failed.
const PATIENCE: Duration = Duration::from_secs(120);

pub(super) async fn run(manager: Arc<Manager>) {
    // A plan that is running before anything was approved is one that a restart, or an error here, cut off.
    let mut interrupted = true;
    loop {
        let outcome = match manager.state.open_plan() {
            Ok(Some(plan)) if plan.state == PlanState::Running => {
                carry_out(&manager, &plan, interrupted).await
            }
            other => other.map(drop),
        };
        interrupted = outcome.is_err();
        match outcome {
            Ok(()) => manager.approved.notified().await,
            Err(error) => {
                tracing::error!("cannot go on with the plan: {error:#}");
                sleep(5 * LOOK_INTERVAL).await;
            }
        }
    }
}

async fn carry_out(manager: &Manager, record: &PlanRecord, interrupted: bool) -> Result<()> {
    let planned = manager.state.plan_snapshot(record.id)?;
    let mut outcomes: Vec<(&Move, StepState)> = Vec::new();
    for ((step, journal), number) in record.plan.moves.iter().zip(&record.steps).zip(0..) {
        let id = OrderId { plan: record.id, step: number };
        let from = step.from.as_ref().context("a step has no source")?;
        let migration =
            Errand { manager, id, vm: manager.state.step_vm(record.id, number)?, from, step };
        let (state, detail) = match journal.state {
            StepState::Running => migration.follow(Request::Watch(id)).await,
            StepState::Waiting if interrupted => {
                (StepState::Skipped, Some("the manager was interrupted".to_owned()))
            }
            StepState::Waiting => match migration.obstacle(&planned, &outcomes).await {
                Some(obstacle) => (StepState::Skipped, Some(obstacle)),
                None => migration.start().await?,
            },
            ended => {
                outcomes.push((step, ended));
                continue;
            }
        };
        manager.state.change_step(record.id, number, state, detail.as_deref())?;
        tracing::info!(plan = record.id, vm = %step.vm, to = %step.to, %state, detail, "a step has ended");
        outcomes.push((step, state));
    }
    let any = |wanted: StepState| outcomes.iter().any(|&(_, state)| state == wanted);
    let verdict = match (any(StepState::Failed), any(StepState::Skipped)) {
        (true, _) => PlanState::Failed,
        (false, true) => PlanState::Incomplete,
        (false, false) => PlanState::Done,
    };
    manager.state.change_plan(record.id, PlanState::Running, verdict, None)?;
    manager.plan_ended.notify_one();
    Ok(())
}

struct Errand<'a> {
    manager: &'a Manager,
    id: OrderId,
    vm: VmId,
    from: &'a HostName,
    step: &'a Move,
}

type Outcome = (StepState, Option<String>);

impl Errand<'_> {
    async fn look(&self) -> [Sighting; 2] {
        let hosts = &self.manager.hosts;
        tokio::join!(hosts.look_at(self.from), hosts.look_at(&self.step.to)).into()
    }

    /// Why the step must not be made, going by the steps before it and by what libvirt says now.
    async fn obstacle(&self, planned: &Snapshot, earlier: &[(&Move, StepState)]) -> Option<String> {
        if let Some((failed, _)) = earlier.iter().find(|(_, state)| *state == StepState::Failed) {
            return Some(format!("the move of {} failed", failed.vm));
        }
        if earlier.iter().any(|(step, state)| step.vm == self.step.vm && *state != StepState::Done)
        {
            return Some("its earlier move was skipped".to_owned());
        }
        let sightings = self.look().await;
        if let Some(problem) = sightings
            .iter()
            .find_map(|host| Some(format!("{}: {}", host.name, host.problem.as_ref()?)))
        {
            return Some(problem);
        }
        let survey = Survey::new(&self.manager.config, &sightings);
        let Some((now, _)) = survey.find(&self.step.vm).filter(|(_, domain)| domain.id == self.vm)
        else {
            return Some(format!("it is no longer on {}", self.from));
        };
        let as_planned = planned.vms.iter().find(|vm| vm.name == now.name)?;
        if as_planned.state != now.state {
            return Some(format!("it is now {}", now.state));
        }
        if (as_planned.memory, &as_planned.tenant) != (now.memory, &now.tenant) {
            return Some("its memory or its tenant has changed".to_owned());
        }
        planner::check_move(&survey.snapshot, self.step)
            .err()
            .map(|violation| violation.to_string())
    }

    async fn start(&self) -> Result<Outcome> {
        *lock(&self.manager.progress) = Progress::default();
        // Journalled first, so that a restart knows to look.
        self.manager.state.change_step(self.id.plan, self.id.step, StepState::Running, None)?;
        let uri = self.manager.config.migration_uri(&self.step.to);
        Ok(self.follow(Request::Migrate(Order { id: self.id, vm: self.vm, uri })).await)
    }

    /// Sends `first`, watches until the source has nothing more to tell, and then believes libvirt alone.
    async fn follow(&self, first: Request) -> Outcome {
        let (mut request, mut heard_at) = (first, Instant::now());
        let complaint = loop {
            match self
                .manager
                .hosts
                .ask(self.from, std::mem::replace(&mut request, Request::Watch(self.id)))
                .await
            {
                Ok(Response::Migration(Migration::Running(progress))) => {
                    (*lock(&self.manager.progress), heard_at) = (progress, Instant::now());
                }
                Ok(Response::Migration(Migration::Failed(reason))) => break reason,
                Ok(Response::Migration(Migration::Finished)) => {
                    break "libvirt reported success".to_owned();
                }
                Ok(_) => break format!("the node on {} lost track of the migration", self.from),
                Err(error) if heard_at.elapsed() > PATIENCE => break error.to_string(),
                Err(_) => {}
            }
            sleep(WATCH_INTERVAL).await;
        };
        let mut seen_at = Instant::now();
        loop {
            let sightings = self.look().await;
            match sightings.iter().find(|host| host.problem.is_some()) {
                Some(host) if seen_at.elapsed() > PATIENCE => {
                    let detail = format!(
                        "{} is out of reach, so check with virsh where the VM runs; {complaint}",
                        host.name
                    );
                    return (StepState::Failed, Some(detail));
                }
                Some(_) => {}
                None => {
                    seen_at = Instant::now();
                    let [source, target] =
                        sightings.map(|host| Some(host.inventory?.domain(self.vm)?.activity));
                    match settle(source, target) {
                        Some(Ok(())) => return (StepState::Done, None),
                        Some(Err(finding)) => {
                            return (StepState::Failed, Some(format!("{complaint}; {finding}")));
                        }
                        None => {}
                    }
                }
            }
            sleep(LOOK_INTERVAL).await;
        }
    }
}

/// Judges a move by how source and target list the VM. `None` while it is still under way.
fn settle(source: Option<Activity>, target: Option<Activity>) -> Option<Result<(), &'static str>> {
    use Activity::{Migrating, Paused, Running, Stopped};
    Some(match (source, target) {
        (Some(Migrating), _) | (_, Some(Migrating)) => return None,
        (None, Some(_)) | (Some(Stopped), Some(Running | Paused)) => Ok(()),
        (Some(Running), None | Some(Stopped)) => Err("the VM still runs on its source"),
        (Some(Paused), None | Some(Stopped)) => Err("the VM is paused on its source"),
        (Some(Stopped), None | Some(Stopped)) => {
            Err("the VM is stopped, and still defined on its source")
        }
        (Some(Running | Paused), Some(Running | Paused)) => {
            Err("both hosts list the VM as active: look at once")
        }
        (None, None) => Err("neither host lists the VM"),
    })
}
