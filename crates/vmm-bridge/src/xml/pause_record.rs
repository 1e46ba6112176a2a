//! What a running VM's metadata says while Kindred has paused it. docs/formats.md describes the record.

use super::error::DefinitionError;
use super::reader::{children, parse_document};
use super::writer::tag;

pub(crate) const NAMESPACE: &str = "urn:kindred:pause:1";

/// For libvirt's own call, which adds the namespace.
pub(crate) fn bare_element(target: &str) -> String {
    tag("pause", [("disk", target)].into_iter(), "")
}

/// The disk for whose block job the VM was paused.
pub(crate) fn target(live: &str) -> Result<Option<String>, DefinitionError> {
    let document = parse_document(live)?;
    let mut entries = children(document.root_element(), "metadata").flat_map(|it| it.children());
    let record = entries.find(|entry| entry.tag_name().namespace() == Some(NAMESPACE));
    Ok(record.and_then(|record| record.attribute("disk")).map(str::to_owned))
}
