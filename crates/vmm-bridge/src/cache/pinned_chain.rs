//! Compares the backing chain that attach has pinned in a definition with the one that the overlays' headers name.
//!
//! QEMU follows the definition and ignores the headers. So an overlay that is made anew on another base would be read
//! over the old one.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use backing::Image;
use model::images::NBD_PORT;
use model::text::{printable, shell_word};
use percent_encoding::percent_decode_str;
use roxmltree::Node;

use crate::host::mounts;
use crate::host::pool_files::volume_path;
use crate::xml::attach_record::{AttachRecord, Origin};
use crate::xml::disk::{backing_chain, format_of};
use crate::xml::edit::with_disk;
use crate::xml::reader::{child, parse_document};
use crate::xml::source::Source;

/// Why a VM would not read what its overlay was made on.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum WrongBase {
    #[error(
        "disk {disk} of {vm} would be read over {pinned}, but its overlay {overlay} is now based on {named}. Run `kindred cache detach {} {disk}`, start the VM, and attach the disk again",
        shell_word(.vm)
    )]
    OtherBackingFile { vm: String, disk: String, overlay: String, pinned: String, named: String },
    #[error(
        "disk {disk} of {vm} would be read over {pinned}, but its image {overlay} has no backing file, as after virt-clone. Run `kindred cache detach {} {disk}`",
        shell_word(.vm)
    )]
    NoBackingFile { vm: String, disk: String, overlay: String, pinned: String },
}

/// Refuses a definition that has a disk behind the cache on another base than its overlay names.
///
/// It asks nothing of libvirt, so a hook may call it. What cannot be read is no reason to refuse, and a file system that
/// hangs costs three seconds.
pub fn check_backing_chains(domain_xml: &str) -> Result<(), WrongBase> {
    let domain_xml = domain_xml.trim_start();
    for (target, record) in AttachRecord::all(domain_xml) {
        let pin =
            record.origin.and_then(|origin| PinnedChain::inspect(domain_xml, &target, &origin));
        let Some(mismatch) = pin.and_then(|pin| pin.mismatch) else { continue };
        let shown = |text: &str| printable(text).into_owned();
        let vm = shown(&domain_name(domain_xml).unwrap_or_default());
        let disk = shown(&target);
        let overlay = shown(&mismatch.overlay);
        let pinned = shown(&mismatch.pinned);
        return Err(match mismatch.named.as_deref().map(shown) {
            Some(named) => WrongBase::OtherBackingFile { vm, disk, overlay, pinned, named },
            None => WrongBase::NoBackingFile { vm, disk, overlay, pinned },
        });
    }
    Ok(())
}

fn domain_name(xml: &str) -> Option<String> {
    Some(child(parse_document(xml).ok()?.root_element(), "name")?.text()?.to_owned())
}

/// The part of a disk's chain that is in its definition only because of attach.
#[derive(Debug, PartialEq)]
pub(crate) struct PinnedChain {
    /// How many layers, from the bottom, can go because libvirt will find the right ones by itself.
    pub(crate) removable_layers: usize,
    pub(crate) mismatch: Option<Mismatch>,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Mismatch {
    pub(crate) overlay: String,
    /// What the definition has under the overlay.
    pub(crate) pinned: String,
    /// What its header has.
    pub(crate) named: Option<String>,
}

/// What an overlay's header says of the layer under it.
enum Link {
    /// The header names the same layer, so the definition need not.
    Redundant,
    /// The header leads to the cache, or libvirt could not follow it.
    NeedsDefinition,
    Unknown,
    /// The header names this other backing file, or none.
    Differs(Option<String>),
}

impl PinnedChain {
    /// `None` if the disk does not read that origin through the cache.
    pub(crate) fn inspect(xml: &str, target: &str, origin: &Origin) -> Option<Self> {
        with_disk(xml, target, |disk| Ok(Self::of_disk(disk, origin))).ok()?
    }

    fn of_disk(disk: Node, origin: &Origin) -> Option<Self> {
        let chain: Vec<Node> = backing_chain(disk).collect();
        let bottom = chain.len().checked_sub(1)?;
        let cached = Source::of(chain[bottom]).filter(|source| source.cache_owner().is_some())?;
        let base = origin.source()?;
        // Release 0.1.0 did not record whether attach or the operator pinned a layer. Such a layer is removable only if
        // the header names the same one.
        let is_ours = origin.pinned_layers.is_some();
        let first = bottom.saturating_sub(origin.pinned_layers.unwrap_or(bottom));
        let mut first_removable = first;
        for depth in first..bottom {
            let (overlay, under) = (chain[depth], chain[depth + 1]);
            let is_base = depth + 1 == bottom;
            let pinned = PinnedLayer {
                source: if is_base { base.clone() } else { Source::of(under)? },
                format: format_of(under),
                image: is_base.then(|| cached.name()),
                real_path: origin.real_path.as_deref().filter(|_| is_base),
                is_ours,
            };
            let has_options = match is_base {
                true => origin.xml.matches('<').count() > 1,
                false => child(under, "source").is_some_and(|s| s.first_element_child().is_some()),
            };
            match pinned.link_from(overlay) {
                // Someone has put another image there, of which the record knows nothing.
                Link::Differs(_) if is_base && !origin.is_served_by(&cached) => {}
                Link::Differs(named) => {
                    let overlay = Source::of(overlay)?.to_string();
                    let pinned = pinned.real_path.map_or(pinned.source.to_string(), lossy);
                    let mismatch = Some(Mismatch { overlay, pinned, named });
                    return Some(Self { removable_layers: bottom - first_removable, mismatch });
                }
                Link::Redundant if is_ours || !has_options => {}
                Link::Unknown if is_ours => {}
                _ => first_removable = depth + 1,
            }
        }
        Some(Self { removable_layers: bottom - first_removable, mismatch: None })
    }
}

/// A layer as the definition has it, or had it before the cache.
struct PinnedLayer<'a> {
    source: Source,
    format: &'a str,
    /// The name of the cache's image, for the bottom layer.
    image: Option<String>,
    real_path: Option<&'a Path>,
    /// Whether attach is known to have pinned it, and not the operator.
    is_ours: bool,
}

impl PinnedLayer<'_> {
    fn link_from(&self, overlay: Node) -> Link {
        let path = match Source::of(overlay) {
            Some(Source::File(path) | Source::Block(path)) => Some(path),
            Some(Source::Volume { pool, volume }) => volume_path(&pool, &volume),
            _ => return Link::NeedsDefinition,
        };
        let path = path.filter(|_| format_of(overlay) == "qcow2");
        let read =
            |path: &Path| mounts::call(path, |path| Image::qcow2(path.into()).header().ok())?;
        let Some((header, path)) = path.and_then(|path| Some((read(&path)?, path))) else {
            return Link::Unknown;
        };
        let Some(name) = header.backing_file else { return Link::Differs(None) };
        let text = lossy(&name);
        // QEMU takes a colon before the first slash for a protocol.
        let is_uri = text.split('/').next().is_some_and(|start| start.contains(':'));
        let link = match is_uri {
            true => self.link_to_uri(text),
            false => self.link_to_file(&path.parent().unwrap_or(&path).join(name)),
        };
        match link {
            Link::Redundant if header.backing_format.as_deref() != Some(self.format) => {
                Link::Unknown
            }
            link => link,
        }
    }

    fn link_to_uri(&self, uri: String) -> Link {
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let on_socket =
            uri.strip_prefix("nbd+unix:///").and_then(|rest| rest.split_once("?socket="));
        let named = match on_socket {
            Some((name, path)) => {
                Some(Source::Socket { path: decoded(path).into(), name: decoded(name) })
            }
            None => uri.strip_prefix("nbd://").and_then(|rest| {
                let (server, name) = rest.split_once('/')?;
                let (host, port) = server.split_once(':').unwrap_or((server, ""));
                Some(Source::Network {
                    protocol: "nbd".to_owned(),
                    host: host.to_owned(),
                    port: port.parse().ok(),
                    name: decoded(name),
                })
            }),
        };
        match (named, &self.source) {
            (Some(named), _) if named.cache_owner().is_some() => {
                let is_other = self.image.as_ref().is_some_and(|image| *image != named.name());
                if is_other { Link::Differs(Some(uri)) } else { Link::NeedsDefinition }
            }
            (
                Some(Source::Network { host, port, name, .. }),
                Source::Network { host: our_host, port: our_port, name: our_name, .. },
            ) => {
                if name != *our_name {
                    Link::Differs(Some(uri))
                } else if host == *our_host
                    && port.unwrap_or(NBD_PORT) == our_port.unwrap_or(NBD_PORT)
                {
                    Link::Redundant
                } else {
                    // One server may have several names.
                    Link::Unknown
                }
            }
            (Some(named), pinned) if named == *pinned => Link::Redundant,
            (Some(_), _) => Link::Differs(Some(uri)),
            (None, _) if uri.contains(".sock") => Link::NeedsDefinition,
            (None, Source::File(_) | Source::Block(_))
                if !uri.starts_with("json:") && !uri.starts_with("file:") =>
            {
                Link::Differs(Some(uri))
            }
            (None, _) => Link::Unknown,
        }
    }

    fn link_to_file(&self, named: &Path) -> Link {
        let differs = || Link::Differs(Some(lossy(&mounts::real_path(named))));
        let found = FileIdentity::of(named);
        // A symbolic link may point elsewhere by now. If its old target is not on this host, the paths are compared below.
        if let (FileIdentity::Found(..), Some(then @ FileIdentity::Found(..))) =
            (found, self.real_path.map(FileIdentity::of))
        {
            return if found == then { Link::Redundant } else { differs() };
        }
        let pinned = match &self.source {
            Source::File(path) | Source::Block(path) => Some(path.clone()),
            Source::Volume { pool, volume } => {
                let Some(path) = volume_path(pool, volume) else { return Link::Unknown };
                Some(path)
            }
            _ => None,
        };
        if pinned.as_deref() == Some(named) {
            return Link::Redundant;
        }
        match (found, pinned.as_deref().map(FileIdentity::of)) {
            (FileIdentity::Unknown, _) | (_, Some(FileIdentity::Unknown)) => Link::Unknown,
            // An operator pins a base that has moved, and may have done so before release 0.1.0 attached the disk.
            (FileIdentity::Missing, _) if !self.is_ours => Link::NeedsDefinition,
            // Behind the cache, the host needs no base of its own.
            (FileIdentity::Missing, Some(FileIdentity::Missing))
                if pinned.is_some_and(|path| path.file_name() == named.file_name()) =>
            {
                Link::Unknown
            }
            (FileIdentity::Found(..), Some(pinned)) if found == pinned => Link::Redundant,
            _ => differs(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum FileIdentity {
    /// A file's device and inode, or a block device's own number.
    Found(u64, Option<u64>),
    Missing,
    Unknown,
}

impl FileIdentity {
    fn of(path: &Path) -> Self {
        match mounts::call(path, |path| fs::metadata(path)) {
            Some(Ok(found)) if found.file_type().is_block_device() => {
                Self::Found(found.rdev(), None)
            }
            Some(Ok(found)) => Self::Found(found.dev(), Some(found.ino())),
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => Self::Missing,
            _ => Self::Unknown,
        }
    }
}

fn lossy(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}
