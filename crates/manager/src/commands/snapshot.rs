//! `kindred snapshot`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use model::Snapshot;

use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Write to this file, as TOML if its name ends in .toml [default: JSON on standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Save the snapshot from which this plan was made, instead of the last epoch's
    #[arg(long, value_name = "ID")]
    plan: Option<i64>,
}

pub(super) fn run(options: Options, home: &Home) -> Result<()> {
    let snapshot: Snapshot = call(home, options.plan.map_or(Call::Snapshot, Call::PlanSnapshot))?;
    let Some(path) = options.output else { return Output { json: true }.show(&snapshot, |_| {}) };
    let is_toml = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"));
    let text = if is_toml {
        toml::to_string(&snapshot)?
    } else {
        serde_json::to_string_pretty(&snapshot)? + "\n"
    };
    std::fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
}
