//! `kindred retry`.

use anyhow::Result;

use super::console::Console;
use crate::api::Retry;
use crate::render::{self, messages};

#[derive(clap::Args)]
pub(super) struct Options {
    /// Only the moves of this plan [default: of all]
    id: Option<i64>,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let proposal = console.call(Retry(options.id))?;
    program::remark(messages::HOLDS_LIFTED);
    if let Some(plan) = proposal.approved() {
        program::remark(messages::plan_still_open(plan));
    }
    console.show(&proposal, |page| render::plan::proposal(page, &proposal))
}
