//! `kindred reject`.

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
    let record: PlanRecord = call(home, Call::Reject(id))?;
    output.show(&record, |page| {
        page.line(format!(
            "Plan {id} is rejected. Its moves are not offered again for moves.retry_seconds, an hour by default, or until `kindred retry`."
        ))
    })
}
