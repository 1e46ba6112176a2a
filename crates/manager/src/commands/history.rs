//! `kindred history`.

use anyhow::{Context, Result, ensure};
use jiff::tz::TimeZone;
use model::inventory::Progress;
use model::text::{list, milliseconds};
use model::{Bytes, Service};
use serde_json::json;

use super::plan::{predicted_saving, predicted_storm_saving, routes, service};
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::{Output, between, is_negligible, share, span};
use crate::views::{Measured, PlanRecord, PlanState, Step, StepState};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Show the steps of this plan
    id: Option<i64>,
    /// Follow that plan to its end, as `kindred approve` does. Without an ID, the last that was approved
    #[arg(long)]
    wait: bool,
    /// How many plans to list, newest first
    #[arg(long, value_name = "N", default_value_t = 20)]
    most: u32,
}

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

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    let Some(id) = options.id else {
        let plans: Vec<PlanRecord> = call(home, Call::History { most: options.most })?;
        if options.wait {
            let approved = plans.into_iter().find(was_carried_out);
            let record = approved.context("none of the latest plans was approved")?;
            return super::progress::follow(record, home, output);
        }
        return output.show(&json!({"plans": plans}), |page| {
            page.table(HEADINGS, plans.iter().map(summary));
            page.paragraph(plans.is_empty().then_some("No plan has had moves yet."));
        });
    };
    let record: PlanRecord = call(home, Call::Plan(id))?;
    if options.wait {
        ensure!(
            record.state != PlanState::Pending,
            "plan {id} is not approved; `kindred approve {id}` runs and follows it"
        );
        return super::progress::follow(record, home, output);
    }
    output.show(&record, |page| {
        page.table(HEADINGS, [summary(&record)]);
        let to_be_run = matches!(record.state, PlanState::Pending | PlanState::Running);
        let ending = |step: &Step| {
            if to_be_run || step.state != StepState::Waiting {
                outcome(step)
            } else if let Some(cause) = record.supersession() {
                format!("not made: {cause}")
            } else {
                "not made".to_owned()
            }
        };
        let steps = routes(&record.plan).zip(&record.steps);
        page.table(
            ["MOVE", "OUTCOME", "REASON"],
            steps.map(|((route, reason), journal)| [route, ending(journal), reason.to_owned()]),
        );
        let datastores = record.measured_datastores.iter().map(|measured| {
            let change = record.plan.datastores.iter().find(|change| change.name == measured.name);
            let forecast = change
                .and_then(|change| change.forecast.as_ref())
                .map(|forecast| service(&forecast.service));
            let after = measured.after.as_ref().map_or("not measured yet".to_owned(), service);
            [
                measured.name.to_string(),
                service(&measured.before),
                forecast.unwrap_or_default(),
                after,
            ]
        });
        page.table(["DATASTORE", "BEFORE", "FORECAST", "AFTER"], datastores);
        page.paragraph(&record.plan.notes);
    })
}

/// In full or in part, or is being so now.
fn was_carried_out(record: &PlanRecord) -> bool {
    use PlanState::{Cancelled, Done, Failed, Incomplete, Running};
    matches!(record.state, Running | Done | Incomplete | Failed | Cancelled)
}

fn summary(record: &PlanRecord) -> [String; 9] {
    let per_storm = predicted_storm_saving(&record.plan);
    let is_only_for_storms =
        per_storm.is_some() && is_negligible(record.plan.saved_bytes_per_epoch);
    let shows_epoch = !record.plan.moves.is_empty() && !is_only_for_storms;
    [
        record.id.to_string(),
        record.made_at.to_zoned(TimeZone::system()).strftime("%F %T").to_string(),
        record.state.to_string(),
        format!(
            "{} of {}",
            record.steps.iter().filter(|step| step.state == StepState::Done).count(),
            record.steps.len()
        ),
        if shows_epoch { predicted_saving(&record.plan) } else { String::new() },
        per_storm.unwrap_or_default(),
        list(
            measured_saving(record)
                .into_iter()
                .chain(measured_storm(record))
                .chain(measured_service(record))
                .chain(measured_quotas(record)),
            3,
        ),
        if record.plan.quota_changes.is_empty() {
            record.plan.moved_bytes.to_string()
        } else {
            String::new()
        },
        record
            .decided_by
            .iter()
            .cloned()
            .chain(record.cancelled_by.iter().map(|who| format!(", cancelled by {who}")))
            .collect(),
    ]
}

/// "reads 12 ms → 3.1 ms, kept".
pub(super) fn measured_quotas(record: &PlanRecord) -> Option<String> {
    let has_changed = !record.plan.quota_changes.is_empty()
        && record.steps.iter().any(|step| step.state == StepState::Done);
    let Some(verdict) = record.measured_quotas else {
        return has_changed.then(|| "on trial".to_owned());
    };
    let latencies = verdict.latency_ms.map_or("no busy VM".to_owned(), |both| {
        format!("reads {}", both.map(milliseconds).join(" → "))
    });
    Some(format!("{latencies}, {}", if verdict.undone { "undone" } else { "kept" }))
}

/// Over the plan's datastores together.
fn measured_service(record: &PlanRecord) -> Option<String> {
    let total = |services: Vec<Service>| {
        let latency = |s: &Service| {
            (s.read_percent * s.read_latency_ms + (100.0 - s.read_percent) * s.write_latency_ms)
                / 100.0
        };
        let iops: f64 = services.iter().map(|service| service.ios_per_second).sum();
        (
            iops,
            milliseconds(
                services
                    .iter()
                    .map(|service| service.ios_per_second * latency(service))
                    .sum::<f64>()
                    / iops.max(1e-9),
            ),
        )
    };
    let measured = Some(&record.measured_datastores).filter(|measured| !measured.is_empty())?;
    let (iops, latency) = total(measured.iter().map(|datastore| datastore.before).collect());
    let (then_iops, then_latency) =
        total(measured.iter().map(|datastore| datastore.after).collect::<Option<_>>()?);
    Some(format!("{iops:.0} → {then_iops:.0} IOPS, {latency} → {then_latency}"))
}

pub(super) fn measured_saving(record: &PlanRecord) -> Option<String> {
    let Measured { before_bytes: before, after_bytes: after } = record.measured?;
    Some(saving(before, after))
}

fn saving(before: Bytes, after: Bytes) -> String {
    if after > before { format!("-{}", after - before) } else { share(before - after, before) }
}

/// "the next storm fetched 90 MiB, against 80 MiB predicted and 300 MiB before".
pub(super) fn measured_storm(record: &PlanRecord) -> Option<String> {
    let measured = record.measured_storm?;
    let forecast = record.plan.storms.get(measured.storm)?;
    if !forecast.is_of_size(measured.read_bytes) {
        return Some(format!(
            "the next storm fetched {}, but read {} in place of {}",
            measured.fetched_bytes, measured.read_bytes, forecast.read_bytes
        ));
    }
    let predicted = forecast.next_bytes;
    let before = measured.before_bytes.map(|before| format!(" and {before} before"));
    Some(format!(
        "the next storm fetched {}, against {predicted} predicted{}",
        measured.fetched_bytes,
        before.unwrap_or_default()
    ))
}

/// "96 MiB of 2 GiB, 1 MiB/s, 32 min left, but it times out in 9 min (moves.timeout_seconds)".
pub(super) fn headway(step: &Step) -> String {
    let figures = figures(step.progress.unwrap_or_default());
    match step.times_out_in_seconds {
        Some(left) => {
            format!("{figures}, but it times out in {} (moves.timeout_seconds)", span(left as f64))
        }
        None => figures,
    }
}

fn figures(progress: Progress) -> String {
    if progress.total_bytes.is_zero() {
        return "no figures yet".to_owned();
    }
    let amounts = format!("{} of {}", progress.done_bytes, progress.total_bytes);
    match (progress.bytes_per_second, progress.seconds_left) {
        (Some(rate), Some(left)) => format!("{amounts}, {rate}/s, {} left", span(left as f64)),
        (Some(rate), None) => format!("{amounts}, {rate}/s, no faster than the guest changes it"),
        (None, _) => amounts,
    }
}

pub(super) fn outcome(step: &Step) -> String {
    match (&step.detail, step.started_at.zip(step.ended_at), step.progress) {
        _ if let Some(cause) = &step.waits_for => format!("waiting for {cause}"),
        (Some(detail), ..) => format!("{}: {detail}", step.state),
        (None, Some((start, end)), _) => format!("{} in {}", step.state, between(start, end)),
        (None, None, Some(_)) => format!("{}, {}", step.state, headway(step)),
        (None, None, None) => step.state.to_string(),
    }
}
