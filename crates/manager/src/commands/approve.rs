//! `kindred approve`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use model::text::printable;

use super::history::outcome;
use super::plan::route;
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::views::{PlanRecord, PlanState, StepState};

const REFRESH: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The number that `kindred plan` shows
    id: i64,
    /// Return at once. The manager carries the plan out either way, also after Ctrl-C
    #[arg(long)]
    no_wait: bool,
}

pub(super) fn run(Options { id, no_wait }: Options, home: &Home, output: Output) -> Result<()> {
    let mut record: PlanRecord = call(home, Call::Approve(id))?;
    if no_wait {
        return output.show(&record, |page| {
            page.line(format!("Plan {id} is running: `kindred history {id}` shows how far it is."))
        });
    }
    let refresh = || -> Result<PlanRecord> {
        std::thread::sleep(REFRESH);
        call(home, Call::Plan(id)).with_context(|| {
            format!("lost sight of plan {id}; `kindred history {id}` will show how it ended")
        })
    };
    let steps = record.steps.len();
    for index in 0..steps {
        let label = format!("[{}/{steps}] {}", index + 1, route(&record.plan.moves[index]));
        let style =
            ProgressStyle::with_template("{msg} {bar:30.cyan/blue} {percent:>3}% {elapsed}")?;
        let bar = ProgressBar::new(1).with_style(style).with_message(label.clone());
        while matches!(record.steps[index].state, StepState::Waiting | StepState::Running) {
            if let Some(progress) =
                record.steps[index].progress.filter(|progress| !progress.total_bytes.is_zero())
            {
                bar.set_length(progress.total_bytes.get());
                bar.set_position(progress.done_bytes.get());
            }
            bar.tick();
            record = refresh()?;
        }
        bar.finish_and_clear();
        eprintln!("{label}, {}", printable(&outcome(&record.steps[index])));
    }
    while record.state == PlanState::Running {
        record = refresh()?;
    }
    let made = record.steps.iter().filter(|step| step.state == StepState::Done).count();
    output.show(&record, |page| {
        page.line(format!("Plan {id}: {}, {made} of {steps} moves made.", record.state))
    })?;
    ensure!(
        record.state == PlanState::Done,
        "plan {id} was not carried out in full; `kindred history {id}` says why"
    );
    Ok(())
}
