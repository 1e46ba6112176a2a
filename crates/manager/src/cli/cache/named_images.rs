//! `kindred cache` for one disk on an image of a kindred-store or of an `--images` folder.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use protocol::cache::{ComparisonProgress, SwitchResult};
use serde_json::json;

use crate::api::{Attach, Call, Detach, Prepare};
use crate::cli::console::Console;
use crate::render::messages;

pub(super) fn attach(call: Attach, console: &Console) -> Result<()> {
    let attached = switch(&call, console)?;
    let result = json!({
        "vm": call.vm,
        "disk": call.disk,
        "image": attached.image,
        "needs_restart": attached.needs_restart,
    });
    console.show(&result, |page| page.line(messages::attached(&call, &attached)))
}

pub(super) fn detach(call: Detach, console: &Console) -> Result<()> {
    let detached = switch(&call, console)?;
    let result = json!({"vm": call.vm, "disk": call.disk, "needs_restart": detached.needs_restart});
    console.show(&result, |page| page.line(messages::detached(&call, &detached)))
}

pub(super) fn prepare(call: Prepare, console: &Console) -> Result<()> {
    console.call(call.clone())?;
    let result = json!({"vm": call.vm, "host": call.host});
    console.show(&result, |page| page.line(messages::prepared(&call)))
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
