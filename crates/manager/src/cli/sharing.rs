//! `kindred sharing`: the matrix, for a terminal.

use anyhow::Result;
use model::VmName;

use super::console::Console;
use super::offline::SnapshotOption;
use crate::api::{GetSnapshot, Period};
use crate::matrix::{MAX_ROWS, Matrix, default_period};
use crate::render;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Show only these VMs
    #[arg(value_name = "VM")]
    vms: Vec<VmName>,
    /// Show the reads of the storms [default: if the last epoch was a quiet one between them]
    #[arg(long, conflicts_with = "epoch")]
    storms: bool,
    /// Show the reads of the last epoch
    #[arg(long)]
    epoch: bool,
    /// Also list each pair with its margin of error
    #[arg(long)]
    margin: bool,
    /// Show at most this many VMs, those that share most [default: 30, or 1000 with --json]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_ROWS as i64))]
    most: Option<u16>,
    #[command(flatten)]
    saved: SnapshotOption,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let snapshot = match options.saved.read()? {
        Some(saved) => saved,
        None => console.call(GetSnapshot { codes: true })?.0,
    };
    let max_rows = options.most.unwrap_or(if console.is_json { 1000 } else { 30 });
    let period = match (options.storms, options.epoch) {
        (true, _) => Period::Storms,
        (_, true) => Period::Epoch,
        _ => default_period(&snapshot),
    };
    let matrix = Matrix::new(&snapshot, period, &options.vms, max_rows.into())?;
    console.show(&matrix.sharing(), |page| render::sharing::matrix(page, &matrix, options.margin))
}
