//! What `kindred plan` and `kindred approve` print, and the webhook's line.

use jiff::Timestamp;
use model::text::{count, list, milliseconds, span, with_full_stop};
use model::{Bytes, DatastoreChange, Plan, Snapshot};

use super::figures::{between, cell, service, share};
use super::page::Page;
use super::steps::course;
use crate::api::{self, EventKind, Proposal};
use crate::lifecycle::is_negligible;
use crate::records::{Action, PlanState, StepState};

const MAX_STORMS_SHOWN: usize = 10;

/// A plan that was made from a saved snapshot.
pub(crate) fn offline(page: &mut Page, plan: &Plan, snapshot: &Snapshot) {
    let is_estimated = snapshot.measurement.iter().any(|measurement| measurement.estimated);
    describe(page, if is_estimated { "Estimated plan" } else { "Plan" }, plan);
}

pub(crate) fn proposal(page: &mut Page, proposal: &Proposal) {
    match proposal {
        Proposal::NothingToApprove(settled) => {
            describe(page, &format!("Epoch {}", settled.epoch), &settled.planned);
        }
        Proposal::Open(open) => {
            let id = open.id;
            describe(page, &format!("Plan {id}"), &open.planned);
            let time_left = between(Timestamp::now(), open.expires_at);
            page.paragraph([match open.state {
                PlanState::Running => format!("It {}", course(open)),
                _ => format!(
                    "Nothing moves until `kindred approve {id}`. The plan expires in {time_left}."
                ),
            }]);
        }
    }
}

/// A plan that was followed to its end.
pub(crate) fn ended(page: &mut Page, plan: &api::Plan) {
    let steps = step_count(&plan.planned);
    page.line(format!("Plan {}: {}, {} of {steps} made.", plan.id, plan.state, plan.steps_done()));
    let mut made = plan.steps_in(StepState::Done);
    if made.any(|step| matches!(step.action, Some(Action::MoveDisk(_)))) {
        page.line("The old images are kept until `kindred clean`.");
    }
    unmet(page, &plan.planned);
}

/// A chat renders markup in this, so no name that a user chose goes into it.
pub(crate) fn event_text(kind: EventKind, plan: &api::Plan) -> String {
    let id = plan.id;
    match kind {
        EventKind::PlanWaiting => {
            format!("Kindred's plan {id} waits for approval: {}", headline(&plan.planned))
        }
        EventKind::PlanFailed => format!(
            "Kindred's plan {id} has ended as {}, with {} of {} steps made. `kindred history {id}` says why.",
            plan.state,
            plan.steps_done(),
            plan.steps.len()
        ),
    }
}

fn describe(page: &mut Page, title: &str, plan: &Plan) {
    page.line(format!("{title}: {}", headline(plan)));
    let is_idle = plan.main_storm().is_some() && is_negligible(plan.cold_saved_bytes);
    let cold_differs = plan.cold_fetched_bytes != plan.fetched_bytes_per_epoch;
    if !is_idle && !plan.cold_saved_bytes.is_zero() && cold_differs {
        let saving = share(plan.cold_saved_bytes, plan.cold_fetched_bytes);
        page.line(format!("From cold caches, as after a boot, it saves {saving}."));
    }
    let actions = Action::all_of(plan).zip(1..);
    page.paragraph(actions.map(|(action, number)| format!("{number:>3}. {}", explained(&action))));
    storms(page, plan);
    datastores(page, &plan.datastores);
    let advice = plan.advice.iter().cloned().map(Action::MoveDisk);
    page.paragraph(advice.map(|action| format!("Advice: {}.", explained(&action))));
    unmet(page, plan);
    page.paragraph(&plan.notes);
}

/// "web3: h2 → h1, reads 82% the same as web1".
pub(crate) fn explained(action: &Action) -> String {
    format!("{action}, {}", action.reason())
}

/// "2 moves. Saves 7.1 GiB (38%) of storage reads per epoch, copies 8 GiB once."
fn headline(plan: &Plan) -> String {
    let steps = step_count(plan);
    let copied = plan.moved_bytes;
    let per_epoch = saving_per_epoch(plan);
    if plan.step_count() == 0 {
        "no moves.".to_owned()
    } else if !plan.quota_changes.is_empty() || !plan.cache_changes.is_empty() {
        format!("{steps}.")
    } else if let Some(per_storm) = saving_per_storm(plan) {
        let is_steady = !is_negligible(plan.saved_bytes_per_epoch);
        let steady = cell(is_steady.then(|| format!(" and {per_epoch} per epoch")));
        format!(
            "{steps}. Saves {per_storm} of storage reads per storm{steady}, copies {copied} once."
        )
    } else if plan.saved_bytes_per_epoch.is_zero() {
        format!("{steps}. Copies {copied} once.")
    } else {
        format!("{steps}. Saves {per_epoch} of storage reads per epoch, copies {copied} once.")
    }
}

/// "2 moves", "2 changes of quota" or "2 changes of the cache". No plan mixes them.
pub(super) fn step_count(plan: &Plan) -> String {
    match plan.quota_changes.len() {
        0 if !plan.cache_changes.is_empty() => {
            format!("{} of the cache", count(plan.step_count(), "change"))
        }
        0 => count(plan.step_count(), "move"),
        changes => format!("{} of quota", count(changes, "change")),
    }
}

pub(super) fn saving_per_epoch(plan: &Plan) -> String {
    share(plan.saved_bytes_per_epoch, plan.fetched_bytes_per_epoch)
}

/// `None` unless the plan saves on a storm.
pub(super) fn saving_per_storm(plan: &Plan) -> Option<String> {
    plan.main_storm().map(|storm| share(storm.saved_bytes, storm.later_bytes + storm.saved_bytes))
}

fn unmet(page: &mut Page, plan: &Plan) {
    let lines = plan
        .unmet
        .iter()
        .map(|unmet| format!("Unmet: {} {}", unmet.subject, with_full_stop(&unmet.reason)));
    page.paragraph(lines);
}

fn storms(page: &mut Page, plan: &Plan) {
    let if_moved = |bytes: Bytes| cell((!plan.moves.is_empty()).then_some(bytes));
    let rows = plan.storms.iter().take(MAX_STORMS_SHOWN).map(|storm| {
        [
            list(&storm.vms, 3),
            format!("{} times, every {}", storm.times_seen, span(storm.every_seconds as f64)),
            storm.read_bytes.to_string(),
            storm.fetched_bytes.to_string(),
            if_moved(storm.next_bytes),
            if_moved(storm.later_bytes),
        ]
    });
    page.table(["STORM OF", "SEEN", "READS", "FETCHES", "NEXT, WITH THE PLAN", "LATER"], rows);
    let hidden = plan.storms.len().saturating_sub(MAX_STORMS_SHOWN);
    page.paragraph((hidden > 0).then(|| format!("--json has {}.", count(hidden, "further storm"))));
}

fn datastores(page: &mut Page, changes: &[DatastoreChange]) {
    let rows = changes.iter().map(|change| {
        let [used_before, used_after] = change.used_bytes;
        let [before, after] = change.bandwidth;
        [
            change.name.to_string(),
            format!("{used_before} → {used_after}"),
            cell((!(before + after).is_zero()).then(|| format!("{before}/s → {after}/s"))),
            cell(change.latency_ms.map(|both| both.map(milliseconds).join(" → "))),
            cell(change.forecast.as_ref().map(|forecast| service(&forecast.service))),
        ]
    });
    page.table(
        ["DATASTORE", "HOLDS", "CARRIES", "PEAK LATENCY", "FORECAST WHERE DISKS MEET"],
        rows,
    );
    page.paragraph(changes.iter().filter_map(|change| {
        let warning = change.forecast.as_ref()?.warning.as_ref()?;
        Some(format!("Warning: on {}, {warning}.", change.name))
    }));
}
