//! `kindred retry`.

use anyhow::Result;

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
    plan::show(&call(home, Call::Retry(id))?, output)
}
