//! `kindred enroll`.

use anyhow::Result;
use model::VmName;
use serde_json::json;

use super::console::Console;
use crate::api::Enroll;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The VM's name in libvirt
    vm: VmName,
}

pub(super) fn run(Options { vm }: Options, console: &Console) -> Result<()> {
    let outcome = console.call(Enroll(vm.clone()))?;
    let result = json!({"vm": vm, "outcome": outcome});
    console.show(&result, |page| page.line(messages::enrolled(&vm, outcome)))
}
