//! What libvirt's hook can tell from a domain's XML and its status file. It must not call libvirt.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use model::VmId;
use model::inventory::{CacheExports, CachedDisk};
use roxmltree::Document;
use virt::sys::{VIR_MIGRATE_NON_SHARED_DISK, VIR_MIGRATE_NON_SHARED_INC};

use crate::xml::definition::Definition;
use crate::xml::error::DefinitionError;
use crate::xml::reader::child;
use crate::xml::source::Source;

/// Where libvirt keeps what it must know of each running QEMU after its own restart.
const STATUS_FOLDER: &str = "/run/libvirt/qemu";

/// A VM's socket of some cache, as a domain's disks name it.
#[derive(Debug, PartialEq)]
pub struct NamedSocket {
    /// That cache's `--socket`.
    pub cache: PathBuf,
    pub exports: CacheExports,
    /// Whether it is the domain's own socket. A clone may name that of its original.
    pub is_own: bool,
}

/// The cache and the VM of a path such as `CACHE.d/UUID.sock`.
fn socket_owner(path: &Path) -> Option<(PathBuf, VmId)> {
    let cache = path.parent()?.to_str()?.strip_suffix(".d")?;
    let vm = path.file_name()?.to_str()?.strip_suffix(".sock")?.parse().ok()?;
    Some((cache.into(), VmId(vm)))
}

pub fn named_sockets(domain_xml: &str) -> Result<Vec<NamedSocket>, DefinitionError> {
    let Definition { name, tenant, layers, .. } = Definition::parse(domain_xml)?;
    let Some(name) = name else { return Ok(Vec::new()) };
    let document = Document::parse(domain_xml.trim_start())?;
    let uuid = child(document.root_element(), "uuid").and_then(|node| node.text());
    let own = uuid.and_then(|text| text.trim().parse().ok()).map(VmId);
    let mut by_socket: BTreeMap<(PathBuf, VmId), Vec<CachedDisk>> = BTreeMap::new();
    for layer in layers {
        let read_only = layer.is_exported_read_only();
        if let Source::Socket { path, name: image } = layer.source
            && let Some(owner) = socket_owner(&path)
        {
            by_socket.entry(owner).or_default().push(CachedDisk {
                image,
                read_only,
                is_device: false,
                is_shareable: Some(layer.is_shareable),
            });
        }
    }
    let named = by_socket.into_iter().map(|((cache, vm), disks)| NamedSocket {
        cache,
        exports: CacheExports { vm, name: name.clone(), tenant: tenant.clone(), disks },
        is_own: own == Some(vm),
    });
    Ok(named.collect())
}

/// Whether the VM arrives by `--copy-storage-all` or `--copy-storage-inc`. libvirt does not tell its hook.
pub fn is_receiving_storage(vm: &str) -> bool {
    let status = std::fs::read_to_string(Path::new(STATUS_FOLDER).join(format!("{vm}.xml")));
    let flags = status.ok().and_then(|status| incoming_migration_flags(&status));
    flags.is_some_and(|flags| {
        flags & (VIR_MIGRATE_NON_SHARED_DISK | VIR_MIGRATE_NON_SHARED_INC) != 0
    })
}

fn incoming_migration_flags(status_xml: &str) -> Option<u32> {
    let document = Document::parse(status_xml).ok()?;
    let job = child(document.root_element(), "job")?;
    let flags = job.attribute("flags")?;
    // Foreign text: the status file has only this name for the kind of job.
    if job.attribute("async") != Some("migration in") {
        return None;
    }
    u32::from_str_radix(flags.trim_start_matches("0x"), 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_sockets_of_a_cache_are_named() {
        let disk = |socket: &str, extra: &str| {
            format!(
                "<disk type='network'><source protocol='nbd' name='a'><host transport='unix' socket='{socket}'/></source>{extra}</disk>"
            )
        };
        let [own, other] = [1, 2].map(VmId::from);
        let disks = disk(&format!("/run/c.d/{own}.sock"), "<shareable/>")
            + &disk(&format!("/run/c.d/{other}.sock"), "<readonly/>")
            + &disk("/run/nbdkit.sock", "");
        let xml =
            format!("<domain><name>a</name><uuid>{own}</uuid><devices>{disks}</devices></domain>");
        let seen: Vec<_> = named_sockets(&xml)
            .unwrap()
            .into_iter()
            .map(|NamedSocket { cache, exports, is_own }| {
                (
                    cache,
                    exports.vm,
                    is_own,
                    exports.disks[0].read_only,
                    exports.disks[0].is_shareable,
                )
            })
            .collect();
        let cache = PathBuf::from("/run/c");
        assert_eq!(
            seen,
            [
                (cache.clone(), own, true, false, Some(true)),
                (cache, other, false, true, Some(false))
            ]
        );
    }
}
