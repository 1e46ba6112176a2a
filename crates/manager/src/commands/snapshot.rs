//! `kindred snapshot`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use model::text::count;
use model::{HostName, Snapshot};
use vmm_bridge::ReadOnlyInventory;

use crate::BadInput;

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
    /// Read these hosts through libvirt alone, read-only and with no manager, and estimate sharing from backing files
    #[arg(long, value_name = "URI", num_args = 1.., conflicts_with = "plan")]
    connect: Vec<String>,
    /// With --connect: a folder or device path that leads to the same data on every host. May be repeated
    #[arg(long, value_name = "PATH", requires = "connect")]
    shared_path: Vec<PathBuf>,
    /// With --connect: take every host to have Kindred's cache
    #[arg(long, requires = "connect")]
    with_cache: bool,
}

fn estimate(options: &Options) -> Result<Snapshot> {
    if let Some(path) = options.shared_path.iter().find(|path| !path.is_absolute()) {
        bail!(BadInput(format!(
            "--shared-path {} must start with /, as on the hosts",
            path.display()
        )));
    }
    let mut glances: Vec<(HostName, _)> = Vec::new();
    for (place, uri) in options.connect.iter().enumerate() {
        ensure!(!options.connect[..place].contains(uri), BadInput(format!("{uri} is given twice")));
        let glance = vmm_bridge::read_only_inventory(uri, &options.shared_path)?;
        let is_same = |other: &ReadOnlyInventory| {
            other.uuid.is_some() && other.uuid == glance.uuid && other.host_name == glance.host_name
        };
        if let Some((name, _)) = glances.iter().find(|(_, other)| is_same(other)) {
            bail!(BadInput(format!("{uri} leads to {name} again; name each host once")));
        }
        let is_taken = glances.iter().any(|(name, _)| name.as_str() == glance.host_name);
        let suffix = if is_taken { format!(" ({})", place + 1) } else { String::new() };
        let name: HostName = format!("{}{suffix}", glance.host_name).parse()?;
        program::remark(format_args!("{name}: {}.", count(glance.inventory.domains.len(), "VM")));
        glances.push((name, glance));
    }
    let snapshot = crate::estimate::snapshot(glances, options.with_cache);
    snapshot.validate().context("libvirt's answers make no sound snapshot")?;
    Ok(snapshot)
}

pub(super) fn run(options: Options, home: &Home) -> Result<()> {
    let snapshot: Snapshot = match options.connect.is_empty() {
        true => call(home, options.plan.map_or(Call::Snapshot, Call::PlanSnapshot))?,
        false => estimate(&options)?,
    };
    let Some(path) = options.output else { return Output { json: true }.show(&snapshot, |_| {}) };
    let is_toml = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"));
    let text = if is_toml {
        toml::to_string(&snapshot)?
    } else {
        serde_json::to_string_pretty(&snapshot)? + "\n"
    };
    crate::files::replace(&path, text.as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))
}
