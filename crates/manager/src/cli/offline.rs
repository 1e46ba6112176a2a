//! `--snapshot FILE`, with which several commands work on a saved snapshot and need no manager.

use std::path::PathBuf;

use anyhow::{Context, Result};
use model::{Plan, Snapshot};

use super::console::{Console, read_input};
use crate::render;

#[derive(clap::Args)]
pub(super) struct SnapshotOption {
    /// Use this JSON or TOML snapshot, and no manager; - reads standard input
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
}

impl SnapshotOption {
    /// `None` if the option was not given.
    pub(super) fn read(&self) -> Result<Option<Snapshot>> {
        self.snapshot.as_ref().map(|path| read_input(path, Snapshot::read)).transpose()
    }
}

pub(super) fn plan(snapshot: &Snapshot) -> Result<Plan> {
    planner::plan(snapshot).context("the checker refused the plan, which is a fault in Kindred")
}

pub(super) fn show_plan(snapshot: &Snapshot, console: &Console) -> Result<()> {
    let plan = plan(snapshot)?;
    console.show(&plan, |page| render::plan::offline(page, &plan, snapshot))
}
