//! `kindred why`.

use anyhow::Result;
use model::{HostState, Move, VmName};
use serde_json::json;

use super::history::outcome;
use super::plan::{Source, checked_plan, route};
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::unknown;
use crate::views::{PlanState, Proposal};

#[derive(clap::Args)]
pub(crate) struct Options {
    vm: VmName,
    #[command(flatten)]
    source: Source,
}

pub(super) fn run(Options { vm, source }: Options, home: &Home, output: Output) -> Result<()> {
    // Only a plan that runs has steps to tell of.
    let mut steps = Vec::new();
    let (snapshot, plan) = match source.saved()? {
        Some(snapshot) => checked_plan(&snapshot).map(|plan| (snapshot, plan))?,
        None => match call(home, Call::Proposal)? {
            Proposal::Offered(record) if record.state == PlanState::Running => {
                steps = record.steps;
                (call(home, Call::Outlook)?, record.plan)
            }
            Proposal::Offered(record) => (call(home, Call::PlanSnapshot(record.id))?, record.plan),
            Proposal::Settled { plan, .. } => (call(home, Call::Outlook)?, *plan),
        },
    };
    let number = snapshot.vms.iter().position(|known| known.name == vm);
    let number = number.ok_or_else(|| {
        unknown("VM", vm.as_str(), snapshot.vms.iter().map(|vm| vm.name.as_str()))
    })?;
    let moves: Vec<&Move> = plan.moves.iter().filter(|step| step.vm == vm).collect();
    let mut reasons = match moves.is_empty() {
        true => planner::why(&snapshot, &plan, number),
        false => moves
            .iter()
            .map(|step| {
                format!("{}, {}", route(&step.vm, step.from.as_ref(), &step.to), step.reason)
            })
            .collect(),
    };
    let own_steps = plan.moves.iter().zip(&steps).filter(|(planned, _)| planned.vm == vm);
    reasons.extend(own_steps.map(|(planned, step)| {
        format!("Its move to {} is approved: {}.", planned.to, outcome(step))
    }));
    let own = snapshot.disks.iter().enumerate().filter(|(_, disk)| disk.vm.as_ref() == Some(&vm));
    let disks = own.map(|(number, disk)| {
        match plan.disk_moves.iter().rfind(|step| step.disk == disk.name) {
            Some(step) => {
                format!("{}, {}", route(&step.disk, disk.datastore.as_ref(), &step.to), step.reason)
            }
            None => planner::why_disk(&snapshot, &plan, number),
        }
    });
    let disks: Vec<String> = disks.collect();
    let host = &snapshot.vms[number].host;
    // For a VM that a drain leaves behind, the first reason says already where it stays.
    let mut drained = snapshot.hosts.iter().filter(|host| host.state == HostState::Maintenance);
    let is_left_behind = drained.any(|drained| Some(&drained.name) == host.as_ref())
        && plan.unmet.iter().any(|unmet| unmet.subject == vm.as_str());
    output.show(
        &json!({"vm": vm, "host": host, "moves": moves, "reasons": reasons, "disks": disks}),
        |page| {
            page.paragraph(
                host.iter()
                    .filter(|_| moves.is_empty() && !is_left_behind)
                    .map(|host| format!("{vm} stays on {host}.")),
            );
            reasons.iter().for_each(|reason| page.line(reason));
            page.paragraph(&disks);
        },
    )
}
