//! `kindred approve`.

use anyhow::Result;

use super::progress;
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::views::PlanRecord;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The number that `kindred plan` shows
    id: i64,
    /// Return at once. The manager carries the plan out either way, also after Ctrl-C
    #[arg(long)]
    no_wait: bool,
}

pub(super) fn run(Options { id, no_wait }: Options, home: &Home, output: Output) -> Result<()> {
    let record: PlanRecord = call(home, Call::Approve(id))?;
    if no_wait {
        return output.show(&record, |page| {
            page.line(format!("Plan {id} is running: `kindred history {id}` shows how far it is."))
        });
    }
    progress::follow(record, home, output)
}
