//! `kindred history`.

use anyhow::Result;
use jiff::tz::TimeZone;
use serde_json::json;

use super::plan::{predicted_saving, route};
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::{Output, between, share};
use crate::views::{Measured, PlanRecord, PlanState, Step, StepState};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Show the steps of this plan
    id: Option<i64>,
    /// How many plans to list, newest first
    #[arg(long, value_name = "N", default_value_t = 20)]
    most: u32,
}

const HEADINGS: [&str; 8] =
    ["PLAN", "MADE", "STATE", "MOVED", "SAVING PER EPOCH", "MEASURED", "COPIES", "DECIDED BY"];

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    let Some(id) = options.id else {
        let plans: Vec<PlanRecord> = call(home, Call::History { most: options.most })?;
        return output.show(&json!({"plans": plans}), |page| {
            page.table(HEADINGS, plans.iter().map(summary));
            page.paragraph(plans.is_empty().then_some("No plan has had moves yet."));
        });
    };
    let record: PlanRecord = call(home, Call::Plan(id))?;
    output.show(&record, |page| {
        page.table(HEADINGS, [summary(&record)]);
        let to_be_run = matches!(record.state, PlanState::Pending | PlanState::Running);
        let ending = |step: &Step| {
            if to_be_run || step.state != StepState::Waiting {
                outcome(step)
            } else {
                "not made".to_owned()
            }
        };
        let steps = record.plan.moves.iter().zip(&record.steps);
        page.table(
            ["MOVE", "OUTCOME", "REASON"],
            steps.map(|(step, journal)| [route(step), ending(journal), step.reason.clone()]),
        );
        page.paragraph(&record.plan.notes);
    })
}

fn summary(record: &PlanRecord) -> [String; 8] {
    [
        record.id.to_string(),
        record.made_at.to_zoned(TimeZone::system()).strftime("%F %T").to_string(),
        record.state.to_string(),
        format!(
            "{} of {}",
            record.steps.iter().filter(|step| step.state == StepState::Done).count(),
            record.steps.len()
        ),
        predicted_saving(&record.plan),
        measured_saving(record).unwrap_or_default(),
        record.plan.moved_bytes.to_string(),
        record.decided_by.clone().unwrap_or_default(),
    ]
}

pub(super) fn measured_saving(record: &PlanRecord) -> Option<String> {
    let Measured { before_bytes: before, after_bytes: after } = record.measured?;
    Some(if after > before {
        format!("-{}", after - before)
    } else {
        share(before - after, before)
    })
}

pub(super) fn outcome(step: &Step) -> String {
    match (&step.detail, step.started_at.zip(step.ended_at), step.progress) {
        (Some(detail), ..) => format!("{}: {detail}", step.state),
        (None, Some((start, end)), _) => format!("{} in {}", step.state, between(start, end)),
        (None, None, Some(progress)) => {
            format!("{}, {} of {}", step.state, progress.done_bytes, progress.total_bytes)
        }
        (None, None, None) => step.state.to_string(),
    }
}
