//! `kindred retry`.

use anyhow::Result;

use super::drain::{approved, remark_on_approved_plan};
use super::plan;
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only the moves of this plan [default: of all]
    id: Option<i64>,
}

pub(super) fn run(Options { id }: Options, home: &Home, output: Output) -> Result<()> {
    let proposal = call(home, Call::Retry(id))?;
    program::remark(format_args!("The holds are lifted."));
    if approved(&proposal).is_some() {
        remark_on_approved_plan(&proposal);
    }
    plan::show(&proposal, output)
}
