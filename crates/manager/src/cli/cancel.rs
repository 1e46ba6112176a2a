//! `kindred cancel`.

use anyhow::Result;

use super::console::Console;
use crate::api::Cancel;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The number that `kindred plan` shows
    id: i64,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let plan = console.call(Cancel(options.id))?;
    console.show(&plan, |page| page.line(messages::cancelled(plan.id)))
}
