//! What `kindred history` prints, with what each plan was measured to bring.

use jiff::tz::TimeZone;
use model::Service;
use model::text::{list, milliseconds};

use super::figures::{cell, service, share};
use super::page::Page;
use super::plan::{saving_per_epoch, saving_per_storm};
use super::steps::{outcome, route};
use crate::api::{MeasuredEpoch, Plan, Step};
use crate::lifecycle::is_negligible;
use crate::records::{Action, PlanState, StepState};

const HEADINGS: [&str; 9] = [
    "PLAN",
    "MADE",
    "STATE",
    "MOVED",
    "SAVING PER EPOCH",
    "SAVING PER STORM",
    "MEASURED",
    "COPIES",
    "DECIDED BY",
];

pub(crate) fn plans(page: &mut Page, plans: &[Plan]) {
    page.table(HEADINGS, plans.iter().map(row));
    page.paragraph(plans.is_empty().then_some("No plan has had moves yet."));
}

pub(crate) fn plan(page: &mut Page, plan: &Plan) {
    page.table(HEADINGS, [row(plan)]);
    let steps = plan.steps.iter().map(|step| {
        [route(step), ending(step, plan.state), cell(step.action.as_ref().map(Action::reason))]
    });
    page.table(["MOVE", "OUTCOME", "REASON"], steps);
    let datastores = plan.measured_datastores.iter().map(|measured| {
        let change = plan.planned.datastores.iter().find(|change| change.name == measured.name);
        let forecast = change.and_then(|change| change.forecast.as_ref());
        [
            measured.name.to_string(),
            service(&measured.before),
            cell(forecast.map(|forecast| service(&forecast.service))),
            measured.after.as_ref().map_or("not measured yet".to_owned(), service),
        ]
    });
    page.table(["DATASTORE", "BEFORE", "FORECAST", "AFTER"], datastores);
    page.paragraph(&plan.planned.notes);
}

fn ending(step: &Step, plan: PlanState) -> String {
    let is_open = matches!(plan, PlanState::Pending | PlanState::Running);
    match &step.detail {
        _ if is_open || step.state != StepState::Waiting => outcome(step),
        Some(cause) if plan == PlanState::Superseded => format!("not made: {cause}"),
        _ => "not made".to_owned(),
    }
}

fn row(plan: &Plan) -> [String; 9] {
    let planned = &plan.planned;
    let per_storm = saving_per_storm(planned);
    let is_only_for_storms = per_storm.is_some() && is_negligible(planned.saved_bytes_per_epoch);
    let saves_per_epoch = !planned.moves.is_empty() && !is_only_for_storms;
    let measured =
        [measured_epoch(plan), measured_storm(plan), measured_service(plan), measured_quotas(plan)];
    let cancellation = plan.cancelled_by.as_ref().map(|who| format!(", cancelled by {who}"));
    [
        plan.id.to_string(),
        plan.made_at.to_zoned(TimeZone::system()).strftime("%F %T").to_string(),
        plan.state.to_string(),
        format!("{} of {}", plan.steps_done(), plan.steps.len()),
        cell(saves_per_epoch.then(|| saving_per_epoch(planned))),
        cell(per_storm),
        list(measured.into_iter().flatten(), 3),
        cell(planned.quota_changes.is_empty().then_some(planned.moved_bytes)),
        cell(plan.decided_by.as_ref()) + &cell(cancellation),
    ]
}

pub(super) fn measured_epoch(plan: &Plan) -> Option<String> {
    let MeasuredEpoch { before_bytes: before, after_bytes: after } = plan.measured?;
    Some(if after > before {
        format!("-{}", after - before)
    } else {
        share(before - after, before)
    })
}

/// "the next storm fetched 90 MiB, against 80 MiB predicted and 300 MiB before".
pub(super) fn measured_storm(plan: &Plan) -> Option<String> {
    let measured = plan.measured_storm?;
    let forecast = plan.planned.storms.get(measured.storm)?;
    let fetched = measured.fetched_bytes;
    if !forecast.is_of_size(measured.read_bytes) {
        return Some(format!(
            "the next storm fetched {fetched}, but read {} in place of {}",
            measured.read_bytes, forecast.read_bytes
        ));
    }
    let predicted = forecast.next_bytes;
    let before = cell(measured.before_bytes.map(|before| format!(" and {before} before")));
    Some(format!("the next storm fetched {fetched}, against {predicted} predicted{before}"))
}

/// "reads 12 ms → 3.1 ms, kept".
pub(super) fn measured_quotas(plan: &Plan) -> Option<String> {
    let Some(measured) = plan.measured_quotas else {
        let has_changed = !plan.planned.quota_changes.is_empty() && plan.steps_done() > 0;
        return has_changed.then(|| "on trial".to_owned());
    };
    let latencies = match measured.latency_ms {
        Some(both) => format!("reads {}", both.map(milliseconds).join(" → ")),
        None => "no busy VM".to_owned(),
    };
    Some(format!("{latencies}, {}", if measured.undone { "undone" } else { "kept" }))
}

/// Over the plan's datastores together.
fn measured_service(plan: &Plan) -> Option<String> {
    let datastores = Some(&plan.measured_datastores).filter(|all| !all.is_empty())?;
    let before: Vec<Service> = datastores.iter().map(|datastore| datastore.before).collect();
    let after: Vec<Service> = datastores.iter().map(|it| it.after).collect::<Option<_>>()?;
    let (iops_before, latency_before) = total(&before);
    let (iops_after, latency_after) = total(&after);
    Some(format!("{iops_before:.0} → {iops_after:.0} IOPS, {latency_before} → {latency_after}"))
}

/// The IOPS of all, and their mean latency.
fn total(services: &[Service]) -> (f64, String) {
    let mut iops = 0.0;
    let mut waited_ms = 0.0;
    for service in services {
        let reads = service.read_percent * service.read_latency_ms;
        let writes = (100.0 - service.read_percent) * service.write_latency_ms;
        iops += service.ios_per_second;
        waited_ms += service.ios_per_second * (reads + writes) / 100.0;
    }
    (iops, milliseconds(waited_ms / iops.max(1e-9)))
}
