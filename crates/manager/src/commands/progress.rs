//! Shows an approved plan's steps as they go, until it has ended.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use model::text::printable;

use super::history::{headway, outcome};
use super::plan::{routes, unmet_lines};
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::views::{PlanRecord, PlanState, StepState};

const REFRESH: Duration = Duration::from_millis(200);
/// Without a terminal, progress comes as lines.
const LOG_INTERVAL: Duration = Duration::from_secs(15);

/// Fails unless the plan is carried out in full.
pub(super) fn follow(mut record: PlanRecord, home: &Home, output: Output) -> Result<()> {
    let id = record.id;
    let refresh = || -> Result<PlanRecord> {
        std::thread::sleep(REFRESH);
        call(home, Call::Plan(id)).with_context(|| {
            format!("lost sight of plan {id}; `kindred history {id} --wait` follows it again")
        })
    };
    let steps = record.steps.len();
    let labels: Vec<String> = routes(&record.plan)
        .zip(1..)
        .map(|((route, _), number)| format!("[{number}/{steps}] {route}"))
        .collect();
    let style = ProgressStyle::with_template("{prefix} {bar:20.cyan/blue} {percent:>3}% {msg}")?;
    let (screen, mut bars, mut said) = (MultiProgress::new(), BTreeMap::new(), vec![None; steps]);
    let mut logged_at = Instant::now();
    loop {
        let is_log_due = screen.is_hidden() && logged_at.elapsed() > LOG_INTERVAL;
        if is_log_due {
            logged_at = Instant::now();
        }
        for (index, (step, label)) in record.steps.iter().zip(&labels).enumerate() {
            if step.state == StepState::Running {
                let is_first_line = screen.is_hidden() && !bars.contains_key(&index);
                let new_bar = || {
                    screen.add(
                        ProgressBar::new(1).with_style(style.clone()).with_prefix(label.clone()),
                    )
                };
                let (bar, progress) =
                    (bars.entry(index).or_insert_with(new_bar), step.progress.unwrap_or_default());
                bar.set_length(progress.total_bytes.get().max(1));
                bar.set_position(progress.done_bytes.get());
                bar.set_message(headway(step));
                if (is_log_due || is_first_line) && step.waits_for.is_none() {
                    program::remark(format_args!("{label}, {}", outcome(step)));
                }
            } else if let Some(bar) = bars.remove(&index) {
                bar.finish_and_clear();
            }
            let news = (step.ended_at.is_some() || step.waits_for.is_some()).then(|| outcome(step));
            if let Some(news) = news.filter(|news| said[index].as_ref() != Some(news)) {
                screen.suspend(|| program::remark(format_args!("{label}, {}", printable(&news))));
                said[index] = Some(news);
            }
        }
        if record.state != PlanState::Running {
            break;
        }
        record = refresh()?;
    }
    let made = record.steps.iter().filter(|step| step.state == StepState::Done).count();
    output.show(&record, |page| {
        page.line(format!(
            "Plan {id}: {}, {made} of {} made.",
            record.state,
            super::plan::steps(&record.plan)
        ));
        let mut copies =
            record.steps.iter().skip(record.plan.moves.len()).take(record.plan.disk_moves.len());
        if copies.any(|step| step.state == StepState::Done) {
            page.line("The old images are kept until `kindred clean`.");
        }
        page.paragraph(unmet_lines(&record.plan));
    })?;
    ensure!(
        record.state == PlanState::Done,
        "plan {id} was not carried out in full; `kindred history {id}` says why"
    );
    Ok(())
}
