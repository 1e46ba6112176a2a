//! `kindred why`.

use anyhow::Result;
use model::{Code, DiskMove, HostState, Move, Plan, Sentence, Snapshot, VmName};

use super::console::Console;
use super::offline::{self, SnapshotOption};
use crate::api::{
    Error, Explanation, GetCurrentSnapshot, GetPlanSnapshot, GetProposal, Proposal, Step,
};
use crate::records::{Action, PlanState};
use crate::render;

#[derive(clap::Args)]
pub(super) struct Options {
    vm: VmName,
    #[command(flatten)]
    saved: SnapshotOption,
}

pub(super) fn run(Options { vm, saved }: Options, console: &Console) -> Result<()> {
    let (snapshot, plan, steps) = current_plan(&saved, console)?;
    let position = snapshot.vms.iter().position(|known| known.name == vm);
    let position = position.ok_or_else(|| Error::unknown_vm(&vm, &snapshot))?;
    let moves: Vec<Move> = plan.moves.iter().filter(|planned| planned.vm == vm).cloned().collect();
    let mut reasons = if moves.is_empty() {
        planner::explain_vm(&snapshot, &plan, position)
    } else {
        moves.iter().map(|it| render::vm::planned_move(&Action::Migrate(it.clone()))).collect()
    };
    let cache_changes = plan.cache_changes.iter().filter(|change| change.vm == vm).cloned();
    reasons
        .extend(cache_changes.map(|change| render::vm::planned_move(&Action::ChangeCache(change))));
    for step in &steps {
        if let Some(action) = step.action.as_ref().filter(|it| concerns(it, &vm, &snapshot)) {
            reasons.push(render::vm::approved(action, step));
        }
    }
    let host = snapshot.vms[position].host.clone();
    let mut drained = snapshot.hosts.iter().filter(|host| host.state == HostState::Maintenance);
    let is_left_behind = drained.any(|drained| Some(&drained.name) == host.as_ref())
        && plan.unmet.iter().any(|unmet| unmet.is_about_vm(&vm));
    let (reasons, reason_codes) = texts_and_codes(reasons);
    let (disks, disk_codes) = texts_and_codes(explain_disks(&vm, &snapshot, &plan));
    let explanation = Explanation { vm, host, moves, reasons, reason_codes, disks, disk_codes };
    console.show(&explanation, |page| render::vm::why(page, &explanation, is_left_behind))
}

fn concerns(action: &Action, vm: &VmName, snapshot: &Snapshot) -> bool {
    match action {
        Action::Migrate(planned) => planned.vm == *vm,
        Action::MoveDisk(planned) => {
            snapshot.disks.iter().any(|it| it.name == planned.disk && it.vm.as_ref() == Some(vm))
        }
        Action::ChangeCache(change) => change.vm == *vm,
        Action::SetQuota(_) => false,
    }
}

/// The plan, the snapshot to explain it by, and its steps if it runs.
fn current_plan(saved: &SnapshotOption, console: &Console) -> Result<(Snapshot, Plan, Vec<Step>)> {
    if let Some(snapshot) = saved.read()? {
        let plan = offline::plan(&snapshot)?;
        return Ok((snapshot, plan, Vec::new()));
    }
    Ok(match console.call(GetProposal)? {
        Proposal::Open(open) if open.state == PlanState::Running => {
            (console.call(GetCurrentSnapshot)?.0, open.planned, open.steps)
        }
        Proposal::Open(open) => {
            (console.call(GetPlanSnapshot(open.id))?.0, open.planned, Vec::new())
        }
        Proposal::NothingToApprove(settled) => {
            (console.call(GetCurrentSnapshot)?.0, settled.planned, Vec::new())
        }
    })
}

fn explain_disks(vm: &VmName, snapshot: &Snapshot, plan: &Plan) -> Vec<Sentence> {
    let own = snapshot.disks.iter().enumerate().filter(|(_, disk)| disk.vm.as_ref() == Some(vm));
    let explained = own.map(|(position, disk)| {
        match plan.disk_moves.iter().rfind(|planned| planned.disk == disk.name) {
            // A disk that moves twice is shown as one move, from where it is to where it ends.
            Some(last) => {
                let whole_way = DiskMove { from: disk.datastore.clone(), ..last.clone() };
                render::vm::planned_move(&Action::MoveDisk(whole_way))
            }
            None => planner::explain_disk(snapshot, plan, position),
        }
    });
    explained.collect()
}

fn texts_and_codes(sentences: Vec<Sentence>) -> (Vec<String>, Vec<Code>) {
    sentences.into_iter().map(|sentence| (sentence.text, sentence.code)).unzip()
}
