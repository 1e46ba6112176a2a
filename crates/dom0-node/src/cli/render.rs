//! What the commands print.

use model::inventory::CacheExports;
use model::text::printable;
use model::{HostName, VmName};
use serde_json::json;

pub(super) fn joined(host: &HostName) -> String {
    format!(
        "{host} has joined the cluster. Start its node with `systemctl start kindred-node` or `kindred-node serve`.\n"
    )
}

pub(super) fn cached_disks(all: &[CacheExports]) -> String {
    images(all).map(|(vm, image)| format!("{vm}: {}\n", printable(image))).collect()
}

pub(super) fn cached_disks_json(all: &[CacheExports]) -> String {
    let disks: Vec<_> = images(all).map(|(vm, image)| json!({"vm": vm, "image": image})).collect();
    format!("{:#}\n", json!({"disks": disks}))
}

fn images(all: &[CacheExports]) -> impl Iterator<Item = (&VmName, &String)> {
    all.iter().flat_map(|exports| exports.disks.iter().map(|disk| (&exports.name, &disk.image)))
}
