//! `kindred cache`.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use model::{HostName, VmName};
use protocol::cache::{ComparisonProgress, SwitchResult};
use serde_json::json;

use super::console::Console;
use crate::api::{Attach, Call, Detach, Prepare};
use crate::render::messages;

#[derive(clap::Subcommand)]
pub(super) enum Options {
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

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    match options {
        Options::Attach { vm, disk, image, unchecked } => {
            let call = Attach { vm, disk, image, unchecked };
            let attached = switch(&call, console)?;
            let result = json!({
                "vm": call.vm,
                "disk": call.disk,
                "image": attached.image,
                "needs_restart": attached.needs_restart,
            });
            console.show(&result, |page| page.line(messages::attached(&call, &attached)))
        }
        Options::Detach { vm, disk, unchecked } => {
            let call = Detach { vm, disk, unchecked };
            let detached = switch(&call, console)?;
            let result =
                json!({"vm": call.vm, "disk": call.disk, "needs_restart": detached.needs_restart});
            console.show(&result, |page| page.line(messages::detached(&call, &detached)))
        }
        Options::Prepare { vm, host } => {
            let call = Prepare { vm, host };
            console.call(call.clone())?;
            let result = json!({"vm": call.vm, "host": call.host});
            console.show(&result, |page| page.line(messages::prepared(&call)))
        }
    }
}

/// Repeats the call while the cache compares two copies. Each call waits a few seconds for the result.
fn switch<T>(call: &(impl Call<Output = SwitchResult<T>> + Clone), console: &Console) -> Result<T> {
    let style = ProgressStyle::with_template(messages::COMPARISON_BAR)?;
    let mut bar: Option<ProgressBar> = None;
    loop {
        match console.call(call.clone())? {
            SwitchResult::Done(result) => {
                bar.iter().for_each(ProgressBar::finish_and_clear);
                return Ok(result);
            }
            SwitchResult::Comparing(ComparisonProgress { done, total }) => {
                let start = || {
                    program::remark(messages::comparing(total));
                    ProgressBar::new(total.get()).with_style(style.clone())
                };
                bar.get_or_insert_with(start).set_position(done.get());
            }
        }
    }
}
