//! Reads a storage pool's XML.

use std::path::PathBuf;

use roxmltree::Document;

use super::reader::child;

/// The pool's `type`, and its target path if it has one.
pub(crate) fn kind_and_folder(pool_xml: &str) -> Option<(String, Option<PathBuf>)> {
    let document = Document::parse(pool_xml).ok()?;
    let pool = document.root_element();
    let folder = child(pool, "target").and_then(|target| child(target, "path")?.text());
    Some((pool.attribute("type")?.to_owned(), folder.map(PathBuf::from)))
}

/// Where a pool mounts its network file system.
pub(crate) fn shared_pool_folder(pool_xml: &str) -> Option<PathBuf> {
    kind_and_folder(pool_xml).filter(|(kind, _)| kind == "netfs")?.1
}
