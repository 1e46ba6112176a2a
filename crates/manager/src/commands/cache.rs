//! `kindred cache`.

use anyhow::Result;
use model::{HostName, VmName};
use serde_json::json;

use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Options {
    /// Put a VM's raw disk, or the raw backing file of a linked clone, behind its host's cache
    Attach {
        vm: VmName,
        /// The disk's target, such as vda
        disk: String,
        /// The name under which the cache offers the same data [default: the disk's file name]
        #[arg(long, value_name = "NAME")]
        image: Option<String>,
        /// Do not first compare the image with the disk, nor insist that the VM is shut down
        #[arg(long)]
        unchecked: bool,
    },
    /// Give a disk back the source that it had
    Detach {
        vm: VmName,
        disk: String,
        /// Do not first compare that source with the image, nor insist that the VM is shut down
        #[arg(long)]
        unchecked: bool,
    },
    /// Have another host's cache offer a VM's disks, so that you can migrate or start it there yourself
    Prepare { vm: VmName, host: HostName },
}

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    let when = |is_running: bool| {
        if is_running { "once it has been shut down and started" } else { "from its next start" }
    };
    let (result, line) = match options {
        Options::Attach { vm, disk, image, unchecked } => {
            let (image, is_running): (String, bool) =
                call(home, Call::Attach { vm: vm.clone(), disk: disk.clone(), image, unchecked })?;
            let line = format!(
                "{vm} reads {disk} through the cache, as the image {image}, {}.",
                when(is_running)
            );
            (json!({"vm": vm, "disk": disk, "image": image, "needs_restart": is_running}), line)
        }
        Options::Detach { vm, disk, unchecked } => {
            let is_running =
                call(home, Call::Detach { vm: vm.clone(), disk: disk.clone(), unchecked })?;
            let line = format!("{vm} reads {disk} from its own source again {}.", when(is_running));
            (json!({"vm": vm, "disk": disk, "needs_restart": is_running}), line)
        }
        Options::Prepare { vm, host } => {
            call::<()>(home, Call::Prepare { vm: vm.clone(), host: host.clone() })?;
            (
                json!({"vm": vm, "host": host}),
                format!("The cache on {host} offers the disks of {vm} for the next ten minutes."),
            )
        }
    };
    output.show(&result, |page| page.line(line))
}
