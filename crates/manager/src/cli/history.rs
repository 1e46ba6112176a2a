//! `kindred history`.

use anyhow::{Result, ensure};
use serde_json::json;

use super::console::Console;
use super::progress;
use crate::api::{GetHistory, GetPlan, Plan};
use crate::reasons::CommandError;
use crate::records::PlanState;
use crate::render;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Show the steps of this plan
    id: Option<i64>,
    /// Follow that plan to its end, as `kindred approve` does. Without an ID, the last that was approved
    #[arg(long)]
    wait: bool,
    /// How many plans to list, newest first
    #[arg(long, value_name = "N", default_value_t = 20)]
    most: u32,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let Options { id, wait, most } = options;
    match (id, wait) {
        (None, false) => {
            let plans = console.call(GetHistory { most })?;
            console.show(&json!({"plans": plans}), |page| render::history::plans(page, &plans))
        }
        (None, true) => {
            let approved = console.call(GetHistory { most })?.into_iter().find(was_carried_out);
            progress::follow(approved.ok_or(CommandError::NoPlanApproved)?, console)
        }
        (Some(id), false) => {
            let plan = console.call(GetPlan(id))?;
            console.show(&plan, |page| render::history::plan(page, &plan))
        }
        (Some(id), true) => {
            let plan = console.call(GetPlan(id))?;
            ensure!(plan.state != PlanState::Pending, CommandError::PlanNotApproved(id));
            progress::follow(plan, console)
        }
    }
}

/// Whether it runs, or has run in full or in part.
fn was_carried_out(plan: &Plan) -> bool {
    use PlanState::{Cancelled, Done, Failed, Incomplete, Running};
    matches!(plan.state, Running | Done | Incomplete | Failed | Cancelled)
}
