//! `kindred place --disk`.

use anyhow::{Result, bail, ensure};
use model::{Bytes, Disk, DiskName, Snapshot, VmName};

use super::console::Console;
use crate::api::Error;
use crate::reasons::{CommandError, InputError, NameKind};
use crate::render;
use crate::render::vm::NEW_DISK;

/// For a disk of which nothing is known: a light load, which still prefers a fast and quiet datastore.
const DEFAULT_OUTSTANDING_IOS: f64 = 4.0;

#[derive(clap::Args)]
#[group(id = "disk_options")]
#[command(next_help_heading = "For a disk")]
pub(super) struct Options {
    /// Place a disk of this size, and no VM
    #[arg(long, value_name = "SIZE", conflicts_with_all = ["domain", "memory", "vcpus", "image", "tenant"])]
    pub(super) disk: Option<Bytes>,
    /// The VM that gets it. Its host must reach the datastore
    #[arg(long, requires = "disk")]
    vm: Option<VmName>,
    /// How many I/Os it will keep outstanding [default: 4]
    #[arg(long, value_name = "N", requires = "disk")]
    outstanding: Option<f64>,
}

pub(super) fn run(
    options: Options,
    name: Option<&str>,
    like: Option<&str>,
    mut snapshot: Snapshot,
    console: &Console,
) -> Result<()> {
    let new = Disk::new(name.unwrap_or(NEW_DISK).parse()?, options.disk.unwrap_or_default(), None);
    let name: Option<DiskName> = name.map(|_| new.name.clone());
    let is_new = snapshot.disks.iter().all(|known| known.name != new.name);
    ensure!(is_new, InputError::DiskExists(new.name));
    if let Some(vm) = &options.vm
        && snapshot.vms.iter().all(|known| known.name != *vm)
    {
        bail!(Error::unknown_vm(vm, &snapshot));
    }
    let load = match like {
        Some(like) => find_disk(&snapshot, like)?.clone(),
        None => new.clone(),
    };
    let outstanding = options.outstanding.or(load.outstanding_ios);
    model::within("--outstanding", outstanding.unwrap_or_default(), 0.0, 1e6)?;
    let assumed = outstanding.is_none().then_some(DEFAULT_OUTSTANDING_IOS);
    snapshot.disks.push(Disk {
        vm: options.vm,
        outstanding_ios: outstanding.or(assumed),
        io_size: load.io_size,
        read_percent: load.read_percent,
        random_percent: load.random_percent,
        bandwidth: load.bandwidth,
        ..new
    });
    snapshot.validate()?;
    let placed = planner::find_datastore(&snapshot, snapshot.disks.len() - 1)
        .map_err(|cause| CommandError::NoDatastoreFits { disk: name.clone(), cause })?;
    console
        .show(&placed.step, |page| render::vm::placed_disk(page, name.as_ref(), &placed, assumed))
}

fn find_disk<'a>(snapshot: &'a Snapshot, name: &str) -> Result<&'a Disk, Error> {
    let known = snapshot.disks.iter().map(|disk| disk.name.as_str());
    let disk = snapshot.disks.iter().find(|disk| disk.name.as_str() == name);
    disk.ok_or_else(|| Error::unknown(NameKind::Disk, name, known))
}
