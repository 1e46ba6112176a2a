//! `kindred plan`.

use anyhow::Result;
use model::Algorithm;

use super::console::Console;
use super::offline::{self, SnapshotOption};
use crate::api::{AwaitEpoch, GetProposal};
use crate::render::{self, messages};

#[derive(clap::Args)]
pub(super) struct Options {
    #[command(flatten)]
    saved: SnapshotOption,
    /// Plan the snapshot by "search", or by the thesis's greedy "smio", whatever its policy says
    #[arg(long, value_name = "NAME", requires = "snapshot")]
    algorithm: Option<Algorithm>,
    /// First wait for the next epoch to end
    #[arg(long, conflicts_with = "snapshot")]
    wait: bool,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    if let Some(mut snapshot) = options.saved.read()? {
        snapshot.policy.algorithm = options.algorithm.unwrap_or(snapshot.policy.algorithm);
        return offline::show_plan(&snapshot, console);
    }
    if options.wait {
        program::remark(messages::WAITING_FOR_EPOCH);
        console.call(AwaitEpoch)?;
    }
    let proposal = console.call(GetProposal)?;
    console.show(&proposal, |page| render::plan::proposal(page, &proposal))
}
