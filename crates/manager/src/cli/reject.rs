//! `kindred reject`.

use anyhow::Result;

use super::console::Console;
use crate::api::Reject;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The number that `kindred plan` shows
    id: i64,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let plan = console.call(Reject(options.id))?;
    console.show(&plan, |page| page.line(messages::rejected(plan.id)))
}
