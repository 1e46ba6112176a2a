//! What `kindred why`, `kindred place` and `kindred inspect` print about one VM or disk.

use model::text::{count, with_full_stop};
use model::{Code, DiskMove, DiskName, Move, Sentence, VmName};
use planner::Placed;

use super::figures::cell;
use super::page::Page;
use super::plan::explained;
use super::steps::outcome;
use crate::api::{DomainReport, Explanation, Step};
use crate::reasons::MoveStatus;
use crate::records::Action;

/// A planned move, under the code of its reason.
pub(crate) fn planned_move(action: &Action) -> Sentence {
    Sentence { code: action.code().clone(), text: explained(action) }
}

/// How an approved step for a VM or one of its disks stands.
pub(crate) fn approved(action: &Action, step: &Step) -> Sentence {
    let subject = match action {
        Action::Migrate(planned) => format!("Its move to {}", planned.to),
        Action::MoveDisk(planned) => format!("The move of {} to {}", planned.disk, planned.to),
        Action::SetQuota(_) | Action::ChangeCache(_) => "The change of its cache".to_owned(),
    };
    let text = format!("{subject} is approved: {}.", outcome(step));
    let code = step.waits_for_code.clone().or(step.detail_code.clone());
    Sentence { code: code.unwrap_or(Code::of(&MoveStatus::MoveApproved)), text }
}

/// For a VM that a drain `is_left_behind`, the first reason says already where it stays.
pub(crate) fn why(page: &mut Page, explanation: &Explanation, is_left_behind: bool) {
    let Explanation { vm, host, moves, reasons, disks, .. } = explanation;
    if let Some(host) = host
        && moves.is_empty()
        && !is_left_behind
    {
        page.paragraph([format!("{vm} stays on {host}.")]);
    }
    for reason in reasons {
        page.line(reason);
    }
    page.paragraph(disks);
}

pub(crate) fn placed_vm(page: &mut Page, name: Option<&VmName>, placed: &Placed<Move>) {
    let name = name.map_or("the new VM", VmName::as_str);
    page.line(format!("Put {name} on {}: it {}.", placed.step.to, placed.merit));
}

pub(crate) fn placed_disk(
    page: &mut Page,
    name: Option<&DiskName>,
    placed: &Placed<DiskMove>,
    assumed_outstanding: Option<f64>,
) {
    let name = name.map_or("the new disk", DiskName::as_str);
    page.line(format!("Put {name} on {}: it {}.", placed.step.to, placed.merit));
    if let Some(ios) = assumed_outstanding {
        page.line(format!(
            "That assumes {ios} outstanding I/Os; --outstanding or --like gives its own."
        ));
    }
}

/// The names of a VM and a disk that have none yet. No rule's pattern is likely to match them.
pub(crate) const NEW_VM: &str = "(new VM)";
pub(crate) const NEW_DISK: &str = "(new disk)";

pub(crate) fn domain(page: &mut Page, domain: &DomainReport) {
    let name = if domain.name.is_empty() { "(no name)" } else { &domain.name };
    let vcpus = count(domain.vcpus as usize, "vCPU");
    let tenant = cell(domain.tenant.as_ref().map(|tenant| format!(", tenant {tenant}")));
    let channel = if domain.enrolled { "enrolled" } else { "not enrolled" };
    page.line(format!("{name}: {}, {vcpus}{tenant}, {channel}", domain.memory_bytes));
    let rows = domain.disks.iter().map(|disk| {
        [
            disk.target.clone(),
            disk.source.clone().unwrap_or("(empty)".to_owned()),
            cell(disk.read_only.then_some("read-only")),
        ]
    });
    page.table(["DISK", "SOURCE", "ACCESS"], rows);
    if domain.immovable.is_empty() {
        page.paragraph(["It can migrate, between hosts that share its disks."]);
    }
    page.paragraph(
        domain
            .immovable
            .iter()
            .map(|reason| format!("It cannot migrate: {}", with_full_stop(reason))),
    );
}
