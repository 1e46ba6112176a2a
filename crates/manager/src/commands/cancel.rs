//! `kindred cancel`.

use anyhow::Result;

use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::views::PlanRecord;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The number that `kindred plan` shows
    id: i64,
}

pub(super) fn run(Options { id }: Options, home: &Home, output: Output) -> Result<()> {
    let record: PlanRecord = call(home, Call::Cancel(id))?;
    output.show(&record, |page| {
        page.line(format!("Plan {id} is stopping. A move that is all but made still ends; `kindred history {id}` shows each."))
    })
}
