//! Backing files that have been written since their disks were attached.
//!
//! The cache's image may be a copy of such a file, and would then still have the old data.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use crate::host::mounts;
use crate::host::pool_files::volume_path;
use crate::xml::attach_record::{AttachRecord, Origin};
use crate::xml::definition::Definition;
use crate::xml::source::Source;

#[derive(Debug, PartialEq)]
pub struct ChangedBase {
    pub disk: String,
    pub file: PathBuf,
    /// The cache's name for what stands in for the file.
    pub image: String,
}

fn path_of(source: &Source) -> Option<PathBuf> {
    match source {
        Source::File(path) => Some(path.clone()),
        Source::Volume { pool, volume } => volume_path(pool, volume),
        _ => None,
    }
}

fn modified_at(path: &Path) -> Option<u128> {
    let time = mounts::metadata(path)?.modified().ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_nanos())
}

/// When the source was last written, in nanoseconds of Unix time.
pub(crate) fn modified(source: &Source) -> Option<u128> {
    modified_at(&path_of(source)?)
}

fn changed_base(definition: &Definition, disk: String, origin: Origin) -> Option<ChangedBase> {
    let then = origin.modified?;
    let cached = &definition.chain(&disk).last()?.source;
    if cached.cache_owner().is_none() || !origin.is_served_by(cached) {
        return None;
    }
    let image = cached.name();
    let file = path_of(&origin.source()?)?;
    (modified_at(&file)? != then).then_some(ChangedBase { disk, file, image })
}

/// It asks nothing of libvirt, so a hook may call it. A file that this host cannot see has not changed.
pub fn changed_bases(domain_xml: &str) -> Vec<ChangedBase> {
    let Ok(definition) = Definition::parse(domain_xml) else { return Vec::new() };
    let records = AttachRecord::all(domain_xml.trim_start()).into_iter();
    records.filter_map(|(disk, record)| changed_base(&definition, disk, record.origin?)).collect()
}
