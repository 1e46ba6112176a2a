//! What libvirt's hook needs to give a VM its relays. It must not call libvirt.

use std::collections::BTreeMap;
use std::path::PathBuf;

use backing::{Base, Image, names};
use model::text::printable;
use model::{TenantName, VmId, VmName};

use super::headers::{self, Expected};
use super::overlays;
use crate::error::LibvirtError;
use crate::host::mounts;
use crate::xml::chain::DiskChain;
use crate::xml::definition::Definition;

/// What one VM reads through one relay.
#[derive(Debug, Clone, PartialEq)]
pub struct RelayedBases {
    pub socket: PathBuf,
    pub vm: VmId,
    pub name: VmName,
    pub tenant: Option<TenantName>,
    /// By the name of the export.
    pub bases: BTreeMap<String, Base>,
}

/// Why a VM must not start.
#[derive(Debug, thiserror::Error)]
pub enum StartRefusal {
    #[error("the base of disk {} cannot be served: {cause}", printable(.disk))]
    Unreadable { disk: String, cause: LibvirtError },
    #[error(
        "disk {} would be read over other backing files than {} names. A running kindred-node corrects that within a minute, and at once after `virsh define`",
        printable(.disk), .image.display()
    )]
    OtherBacking { disk: String, image: PathBuf },
    #[error(
        "disk {} would write {}, which is frozen: its newer data is in {}. Give the disk that file, as qcow2, or remove the file if nothing needs it",
        printable(.disk), .image.display(), .overlay.display()
    )]
    FrozenImage { disk: String, image: PathBuf, overlay: PathBuf },
    #[error(
        "disk {} is amid a change of the cache, and {} may have newer data than its image. Start the VM on the host where that change began, or see \"A definition that was replaced\" in docs/cache.md",
        printable(.disk), .overlay.display()
    )]
    AmidChange { disk: String, overlay: PathBuf },
    #[error(
        "disk {} would read another disk's base. A running kindred-node corrects that within a minute, and at once after `virsh define`",
        printable(.disk)
    )]
    SharedExport { disk: String },
}

impl RelayedBases {
    pub(super) fn none_yet(socket: PathBuf, definition: &Definition) -> Option<Self> {
        Some(Self {
            socket,
            vm: definition.id?,
            name: definition.name.clone()?,
            tenant: definition.tenant.clone(),
            bases: BTreeMap::new(),
        })
    }
}

/// The VM, and the sockets of the relays that its definition names.
pub fn named_relays(domain_xml: &str) -> Vec<(VmId, PathBuf)> {
    let Ok(Definition { id: Some(vm), relays, .. }) = Definition::parse(domain_xml) else {
        return Vec::new();
    };
    relays.into_values().map(|relay| (vm, relay.socket)).collect()
}

/// What each relay must serve, so that the VM reads what its images' headers name now.
pub fn relayed_bases(domain_xml: &str) -> Result<Vec<RelayedBases>, StartRefusal> {
    let Ok(definition) = Definition::parse(domain_xml) else { return Ok(Vec::new()) };
    let mut by_socket = BTreeMap::new();
    for disk in DiskChain::all(domain_xml).unwrap_or_default() {
        check_is_newest(&disk)?;
        let Some(relay) = disk.relay.clone() else { continue };
        let bases: &mut BTreeMap<String, Base> = by_socket.entry(relay.socket).or_default();
        let base = base_of(&disk)?;
        if bases.insert(relay.name, base.clone()).is_some_and(|other| other != base) {
            return Err(StartRefusal::SharedExport { disk: disk.drive.target });
        }
    }
    let relayed = by_socket.into_iter().filter_map(|(socket, bases)| {
        Some(RelayedBases { bases, ..RelayedBases::none_yet(socket, &definition)? })
    });
    Ok(relayed.collect())
}

fn base_of(disk: &DiskChain) -> Result<Base, StartRefusal> {
    let target = disk.drive.target.clone();
    let unreadable = |cause| StartRefusal::Unreadable { disk: target.clone(), cause };
    let top = match (headers::expected(disk).map_err(unreadable)?, &disk.record) {
        (Expected::Base(top), _) => top,
        (Expected::Unknown, Some(record)) => record.base.clone(),
        (Expected::Unknown, None) => {
            return Err(unreadable(backing::survey::CacheObstacle::NotAFile.into()));
        }
        (Expected::Nothing, _) => return Ok(Base::default()),
        (Expected::BrokenAt(image), _) => {
            return Err(StartRefusal::OtherBacking { disk: target, image: image.path });
        }
    };
    headers::base(&top).map_err(unreadable)
}

/// An old copy of a definition, or a saved state, would lose the overlay's writes and damage its base.
///
/// This is asked of every VM, so what cannot be read within seconds is no reason to refuse.
fn check_is_newest(disk: &DiskChain) -> Result<(), StartRefusal> {
    let is_in_change = disk.record.as_ref().is_some_and(|record| record.journal.is_some());
    let written = disk.links.first().filter(|_| disk.drive.is_writable && !is_in_change);
    let Some(Image { path: image, .. }) = written.and_then(headers::image_of) else {
        return Ok(());
    };
    let disk = disk.drive.target.clone();
    match mounts::call(&image, overlays::over).flatten() {
        Some(overlay) if overlay == names::overlay_of(&image) => {
            Err(StartRefusal::FrozenImage { disk, image, overlay })
        }
        Some(overlay) => Err(StartRefusal::AmidChange { disk, overlay }),
        None => Ok(()),
    }
}
