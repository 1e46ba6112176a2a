//! Shows an approved plan's steps as they go, until it has ended.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use super::console::Console;
use crate::api::{GetPlan, Plan, Step};
use crate::reasons::CommandError;
use crate::records::{PlanState, StepState};
use crate::render::{self, steps};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// Without a terminal, progress comes as lines, this far apart.
const LOG_INTERVAL: Duration = Duration::from_secs(15);

/// Fails unless the plan is carried out in full.
pub(super) fn follow(mut plan: Plan, console: &Console) -> Result<()> {
    let id = plan.id;
    let mut display = ProgressDisplay::new()?;
    display.update(&plan);
    while plan.state == PlanState::Running {
        std::thread::sleep(POLL_INTERVAL);
        plan = console.call(GetPlan(id)).with_context(|| {
            format!("lost sight of plan {id}; `kindred history {id} --wait` follows it again")
        })?;
        display.update(&plan);
    }
    console.show(&plan, |page| render::plan::ended(page, &plan))?;
    ensure!(plan.state == PlanState::Done, CommandError::PlanIncomplete(id));
    Ok(())
}

/// Both maps go by the step's number.
struct ProgressDisplay {
    screen: MultiProgress,
    style: ProgressStyle,
    bars: HashMap<u32, ProgressBar>,
    /// The last line that was printed of each step, so that none is repeated.
    printed: HashMap<u32, String>,
    logged_at: Instant,
}

impl ProgressDisplay {
    fn new() -> Result<Self> {
        Ok(Self {
            screen: MultiProgress::new(),
            style: ProgressStyle::with_template("{prefix} {bar:20.cyan/blue} {percent:>3}% {msg}")?,
            bars: HashMap::new(),
            printed: HashMap::new(),
            logged_at: Instant::now(),
        })
    }

    fn update(&mut self, plan: &Plan) {
        let is_log_due = self.logged_at.elapsed() > LOG_INTERVAL;
        if is_log_due {
            self.logged_at = Instant::now();
        }
        for step in &plan.steps {
            if step.state == StepState::Running {
                let is_new = !self.bars.contains_key(&step.number);
                self.update_bar(step, plan);
                if self.screen.is_hidden() && (is_new || is_log_due) && step.waits_for.is_none() {
                    program::remark(steps::news(step, plan));
                }
            } else if let Some(bar) = self.bars.remove(&step.number) {
                bar.finish_and_clear();
            }
            if step.ended_at.is_some() || step.waits_for.is_some() {
                self.print_once(step.number, steps::news(step, plan));
            }
        }
    }

    fn update_bar(&mut self, step: &Step, plan: &Plan) {
        let new_bar = || {
            let bar = ProgressBar::new(1).with_style(self.style.clone());
            self.screen.add(bar.with_prefix(steps::label(step, plan)))
        };
        let bar = self.bars.entry(step.number).or_insert_with(new_bar);
        let progress = step.progress.unwrap_or_default();
        bar.set_length(progress.total_bytes.get().max(1));
        bar.set_position(progress.done_bytes.get());
        bar.set_message(steps::progress(step));
    }

    fn print_once(&mut self, step: u32, line: String) {
        if self.printed.get(&step) != Some(&line) {
            self.screen.suspend(|| program::remark(&line));
            self.printed.insert(step, line);
        }
    }
}
