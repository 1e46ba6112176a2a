//! `kindred cache`.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use model::{HostName, VmName};
use protocol::cache::{ComparisonProgress, SwitchResult};
use serde::de::DeserializeOwned;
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
            let (image, is_running): (String, bool) = switch(home, || Call::Attach {
                vm: vm.clone(),
                disk: disk.clone(),
                image: image.clone(),
                unchecked,
            })?;
            let line = format!(
                "{vm} reads {disk} through the cache, as the image {image}, {}.",
                when(is_running)
            );
            (json!({"vm": vm, "disk": disk, "image": image, "needs_restart": is_running}), line)
        }
        Options::Detach { vm, disk, unchecked } => {
            let is_running =
                switch(home, || Call::Detach { vm: vm.clone(), disk: disk.clone(), unchecked })?;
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

/// Repeats the call while the cache compares two copies. Each call waits a few seconds for the result.
fn switch<T: DeserializeOwned>(home: &Home, question: impl Fn() -> Call) -> Result<T> {
    let style = ProgressStyle::with_template("{bar:30.cyan/blue} {bytes} of {total_bytes}")?;
    let mut bar: Option<ProgressBar> = None;
    loop {
        let ComparisonProgress { done, total } = match call(home, question())? {
            SwitchResult::Done(result) => {
                bar.iter().for_each(ProgressBar::finish_and_clear);
                return Ok(result);
            }
            SwitchResult::Comparing(compared) => compared,
        };
        let start = || {
            program::remark(format_args!(
                "The disk and the image may be two copies, so all {total} are compared. Nothing changes until then."
            ));
            ProgressBar::new(total.get()).with_style(style.clone())
        };
        bar.get_or_insert_with(start).set_position(done.get());
    }
}
