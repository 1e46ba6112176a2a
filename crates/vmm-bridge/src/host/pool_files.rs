//! Finds a volume through libvirt's own files on this host, for the hook, which must not call libvirt.

use std::fs;
use std::path::{Path, PathBuf};

use crate::host::mounts;
use crate::xml::reader::{child, parse_document};

/// Where libvirt describes its active pools, and its saved ones.
const POOL_FOLDERS: [&str; 2] = ["/run/libvirt/storage", "/etc/libvirt/storage"];

pub(crate) fn volume_path(pool: &str, volume: &str) -> Option<PathBuf> {
    POOL_FOLDERS.into_iter().find_map(|folder| {
        let file = PathBuf::from(format!("{folder}/{pool}.xml"));
        let xml = mounts::call(&file, |file| fs::read_to_string(file))?.ok()?;
        let document = parse_document(&xml).ok()?;
        let pool = document.descendants().find(|node| node.has_tag_name("pool"))?;
        let folder = child(child(pool, "target")?, "path")?.text()?;
        Some(Path::new(folder).join(volume))
    })
}
