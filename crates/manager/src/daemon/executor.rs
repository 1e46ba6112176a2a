//! Carries out an approved plan, one step at a time. It may refuse a step; it never picks another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use model::inventory::{Activity, Progress};
use model::{HostName, Move, Snapshot, VmId};
use protocol::peer::{Migration, Order, OrderId, Request, Response};
use tokio::time::sleep;

use super::survey::Survey;
use super::{Manager, lock};
use crate::state::Before;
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
            StepState::Running => {
                migration
                    .follow(Request::Watch(id), manager.state.before_step(record.id, number)?)
                    .await
            }
            StepState::Waiting if interrupted => {
                (StepState::Skipped, Some("the manager was interrupted".to_owned()))
            }
            StepState::Waiting => match migration.check(&planned, &outcomes).await {
                Ok(before) => migration.start(before).await?,
                Err(obstacle) => (StepState::Skipped, Some(obstacle)),
            },
            ended => {
                outcomes.push((step, ended));
                continue;
            }
        };
        manager.state.end_step(record.id, number, state, detail.as_deref())?;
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
    /// Whether the step may be made, going by the steps before it and by what libvirt says now.
    async fn check(
        &self,
        planned: &Snapshot,
        earlier: &[(&Move, StepState)],
    ) -> Result<Before, String> {
        if let Some((failed, _)) = earlier.iter().find(|(_, state)| *state == StepState::Failed) {
            return Err(format!("the move of {} failed", failed.vm));
        }
        if earlier.iter().any(|(step, state)| step.vm == self.step.vm && *state != StepState::Done)
        {
            return Err("its earlier move was skipped".to_owned());
        }
        // All hosts, because a definition on the target may be of a VM that runs on a third.
        let sightings = self.manager.hosts.look_at_all().await;
        let mut ends =
            sightings.iter().filter(|host| [self.from, &self.step.to].contains(&&host.name));
        if let Some(problem) =
            ends.find_map(|host| Some(format!("{}: {}", host.name, host.problem.as_ref()?)))
        {
            return Err(problem);
        }
        let survey = Survey::new(&self.manager.config, &sightings);
        let found = survey.find(&self.step.vm).filter(|(_, domain)| domain.id == self.vm);
        let Some(((now, domain), as_planned)) =
            found.zip(planned.vms.iter().find(|vm| vm.name == self.step.vm))
        else {
            return Err(format!("it is no longer on {}", self.from));
        };
        if as_planned.state != now.state {
            return Err(format!("it is now {}", now.state));
        }
        if (as_planned.memory, &as_planned.tenant) != (now.memory, &now.tenant) {
            return Err("its memory or its tenant has changed".to_owned());
        }
        // Use is a forecast that changes all the time. The plan was approved on the one that it was made with.
        let mut snapshot = survey.snapshot.clone();
        let then = planned.vm_numbers();
        for (vm, &number) in
            snapshot.vms.iter_mut().filter_map(|vm| then.get(&vm.name).map(|number| (vm, number)))
        {
            (vm.cpu_used, vm.network_used) =
                (planned.vms[number as usize].cpu_used, planned.vms[number as usize].network_used);
        }
        planner::check_move(&snapshot, self.step).map_err(|violation| violation.to_string())?;
        if let Some(offer) = domain.offer() {
            let prepared = self
                .manager
                .hosts
                .ask(&self.step.to, Request::Prepare { offer, needs: domain.needs.clone() })
                .await;
            prepared.map_err(|error| {
                format!("the cache on {} cannot offer its disks: {error}", self.step.to)
            })?;
        }
        Ok(Before { activity: domain.activity, autostart: domain.autostart })
    }

    async fn start(&self, before: Before) -> Result<Outcome> {
        *lock(&self.manager.progress) = Progress::default();
        // Journalled first, so that a restart knows to look.
        self.manager.state.begin_step(self.id.plan, self.id.step, before)?;
        let uri = self.manager.config.migration_uri(&self.step.to);
        Ok(self.follow(Request::Migrate(Order { id: self.id, vm: self.vm, uri }), before).await)
    }

    async fn follow(&self, first: Request, before: Before) -> Outcome {
        let complaint = self.watch(first).await;
        if let Err(finding) = self.look(before.activity).await {
            return (StepState::Failed, Some(format!("{complaint}; {finding}")));
        }
        if before.autostart
            && let Err(error) =
                self.manager.hosts.ask(&self.step.to, Request::EnableAutostart(self.vm)).await
        {
            return (
                StepState::Done,
                Some(format!("but run `virsh autostart` for it on {}: {error}", self.step.to)),
            );
        }
        (StepState::Done, None)
    }

    /// Sends `request`, and returns the source's last word once it has nothing more to tell.
    async fn watch(&self, mut request: Request) -> String {
        let mut heard_at = Instant::now();
        loop {
            match self
                .manager
                .hosts
                .ask(self.from, std::mem::replace(&mut request, Request::Watch(self.id)))
                .await
            {
                Ok(Response::Migration(Migration::Running(progress))) => {
                    (*lock(&self.manager.progress), heard_at) = (progress, Instant::now());
                }
                Ok(Response::Migration(Migration::Failed(reason))) => return reason,
                Ok(Response::Migration(Migration::Finished)) => {
                    return "libvirt reported success".to_owned();
                }
                Ok(_) => return format!("the node on {} lost track of the migration", self.from),
                Err(error) if heard_at.elapsed() > PATIENCE => return error.to_string(),
                Err(_) => {}
            }
            sleep(WATCH_INTERVAL).await;
        }
    }

    /// Asks libvirt on both hosts where the VM is, and believes that alone.
    async fn look(&self, before: Activity) -> Result<(), String> {
        let (hosts, mut seen_at) = (&self.manager.hosts, Instant::now());
        loop {
            let ends: [_; 2] =
                tokio::join!(hosts.look_at(self.from), hosts.look_at(&self.step.to)).into();
            match ends.iter().find(|host| host.problem.is_some()) {
                Some(host) if seen_at.elapsed() > PATIENCE => {
                    return Err(format!(
                        "{} is out of reach, so check with virsh where the VM runs",
                        host.name
                    ));
                }
                Some(_) => {}
                None => {
                    seen_at = Instant::now();
                    let [source, target] =
                        ends.map(|host| Some(host.inventory?.domain(self.vm)?.activity));
                    if let Some(verdict) = settle(before, source, target) {
                        return verdict.map_err(str::to_owned);
                    }
                }
            }
            sleep(LOOK_INTERVAL).await;
        }
    }
}

/// Judges a move by how source and target list the VM. `None` while it is still under way.
fn settle(
    before: Activity,
    source: Option<Activity>,
    target: Option<Activity>,
) -> Option<Result<(), &'static str>> {
    use Activity::{Migrating, Paused, Running, Stopped};
    Some(match (source, target) {
        (Some(Migrating), _) | (_, Some(Migrating)) => return None,
        (Some(Running | Paused), Some(Running | Paused)) => {
            Err("both hosts list the VM as active: look at once")
        }
        (Some(Running), _) => Err("the VM still runs on its source"),
        (Some(Paused), _) => Err("the VM is paused on its source"),
        (_, Some(Running)) => Ok(()),
        (_, Some(Paused)) if before == Paused => Ok(()),
        (_, Some(Paused)) => Err("the VM is paused on its target"),
        (Some(Stopped), _) => Err("the VM is stopped, and still defined on its source"),
        (None, Some(Stopped)) if before == Stopped => Ok(()),
        (None, Some(Stopped)) => Err("the VM is stopped on its target"),
        (None, None) => Err("neither host lists the VM"),
    })
}

#[cfg(test)]
mod tests {
    use Activity::{Migrating, Paused, Running, Stopped};

    use super::*;

    #[test]
    fn a_move_is_done_only_when_the_vm_is_as_it_was_and_on_its_target_alone() {
        assert_eq!(settle(Running, Some(Running), Some(Migrating)), None);
        for state in [Running, Paused, Stopped] {
            assert_eq!(settle(state, None, Some(state)), Some(Ok(())));
            assert!(settle(state, Some(state), Some(state)).unwrap().is_err());
            assert!(settle(state, Some(state), None).unwrap().is_err());
        }
        for arrived in [Some(Paused), Some(Stopped), None] {
            assert!(settle(Running, None, arrived).unwrap().is_err());
        }
    }
}
