//! `kindred inspect`.

use std::path::PathBuf;

use anyhow::Result;
use model::Code;
use vmm_bridge::Definition;

use super::console::{Console, read_input};
use crate::api::DomainReport;
use crate::render;

#[derive(clap::Args)]
pub(super) struct Options {
    /// A domain as `virsh dumpxml` prints it; - reads standard input
    #[arg(value_name = "DOMAIN.xml")]
    file: PathBuf,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let definition = read_input(&options.file, Definition::read)?;
    let report = DomainReport {
        name: definition.name.map(|name| name.as_str().to_owned()).unwrap_or_default(),
        memory_bytes: definition.memory,
        vcpus: definition.vcpus,
        tenant: definition.tenant,
        enrolled: definition.has_channel,
        disks: definition.disks,
        immovable: definition.obstacles.iter().map(ToString::to_string).collect(),
        immovable_codes: definition.obstacles.iter().map(Code::of).collect(),
    };
    console.show(&report, |page| render::vm::domain(page, &report))
}
