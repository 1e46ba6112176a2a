//! `kindred place --disk`.

use anyhow::{Result, anyhow, ensure};
use model::{Bytes, Disk, Snapshot, VmName};

use crate::terminal::Output;
use crate::{BadInput, unknown};

const UNNAMED: &str = "(new disk)";
/// For a disk of which nothing is known: a light load, which still prefers a fast and quiet datastore.
const USUAL_OUTSTANDING: f64 = 4.0;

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
    output: Output,
) -> Result<()> {
    let names = || snapshot.disks.iter().map(|disk| disk.name.as_str());
    let find = |like: &str| {
        snapshot
            .disks
            .iter()
            .find(|disk| disk.name.as_str() == like)
            .ok_or_else(|| unknown("disk", like, names()))
    };
    let new = Disk::new(name.unwrap_or(UNNAMED).parse()?, options.disk.unwrap_or_default(), None);
    ensure!(
        names().all(|known| known != new.name.as_str()),
        BadInput(format!("there is a disk named {} already", new.name))
    );
    if let Some(vm) =
        options.vm.as_ref().filter(|vm| snapshot.vms.iter().all(|known| known.name != **vm))
    {
        return Err(
            unknown("VM", vm.as_str(), snapshot.vms.iter().map(|vm| vm.name.as_str())).into()
        );
    }
    let twin = like.map(find).transpose()?.unwrap_or(&new).clone();
    let outstanding = options.outstanding.or(twin.outstanding_ios);
    model::within("--outstanding", outstanding.unwrap_or_default(), 0.0, 1e6)?;
    snapshot.disks.push(Disk {
        vm: options.vm,
        outstanding_ios: outstanding.or(Some(USUAL_OUTSTANDING)),
        io_size: twin.io_size,
        read_percent: twin.read_percent,
        random_percent: twin.random_percent,
        bandwidth: twin.bandwidth,
        ..new
    });
    snapshot.validate()?;
    let name = name.unwrap_or("the new disk");
    let step = planner::place_disk(&snapshot, snapshot.disks.len() - 1)
        .map_err(|reason| anyhow!("no datastore can take {name}: {reason}"))?;
    output.show(&step, |page| {
        page.line(format!("Put {name} on {}: it {}.", step.to, step.reason.trim_start_matches("needs a datastore, and ")));
        if outstanding.is_none() {
            page.line(format!("That assumes {USUAL_OUTSTANDING} outstanding I/Os; --outstanding or --like gives its own."));
        }
    })
}
