//! `kindred inspect`.

use std::path::PathBuf;

use anyhow::Result;
use model::text::count;
use serde_json::json;
use vmm_bridge::Definition;

use super::read_input;
use crate::terminal::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A domain as `virsh dumpxml` prints it; - reads standard input
    #[arg(value_name = "DOMAIN.xml")]
    file: PathBuf,
}

pub(super) fn run(options: Options, output: Output) -> Result<()> {
    let Definition { name, memory, vcpus, tenant, disks, immovable, has_channel, .. } =
        read_input(&options.file, Definition::read)?;
    let result = json!({
        "name": name.as_ref().map_or("", |name| name.as_str()),
        "memory_bytes": memory,
        "vcpus": vcpus,
        "tenant": tenant,
        "enrolled": has_channel,
        "disks": disks,
        "immovable": immovable,
    });
    output.show(&result, |page| {
        let name = name.map_or("(no name)".to_owned(), |name| name.to_string());
        let tenant = tenant.map(|tenant| format!(", tenant {tenant}")).unwrap_or_default();
        let channel = if has_channel { "enrolled" } else { "not enrolled" };
        page.line(format!(
            "{name}: {memory}, {}{tenant}, {channel}",
            count(vcpus as usize, "vCPU")
        ));
        let rows = disks.into_iter().map(|disk| {
            [
                disk.target,
                disk.source.unwrap_or("(empty)".to_owned()),
                if disk.read_only { "read-only" } else { "" }.to_owned(),
            ]
        });
        page.table(["DISK", "SOURCE", "ACCESS"], rows);
        page.paragraph(
            immovable.is_empty().then_some("It can migrate, between hosts that share its disks."),
        );
        page.paragraph(immovable.iter().map(|reason| format!("It cannot migrate: {reason}.")));
    })
}
