//! `kindred approve`.

use anyhow::Result;

use super::console::Console;
use super::progress;
use crate::api::Approve;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The number that `kindred plan` shows
    id: i64,
    /// Return at once. The manager carries the plan out either way, also after Ctrl-C
    #[arg(long)]
    no_wait: bool,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let plan = console.call(Approve(options.id))?;
    if options.no_wait {
        return console.show(&plan, |page| page.line(messages::approved(plan.id)));
    }
    progress::follow(plan, console)
}
