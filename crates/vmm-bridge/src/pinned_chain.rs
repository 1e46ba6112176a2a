//! Compares the backing chain that attach has pinned in a definition with the one that the overlays' headers name.
//!
//! QEMU follows the definition and ignores the headers. So an overlay that is made anew on another base would be read
//! over the old one.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use model::text::{printable, shell_word};
use percent_encoding::percent_decode_str;
use roxmltree::Node;

use crate::definition::{child, parse_document};
use crate::mounts;
use crate::qcow2::Header;
use crate::rewiring::{format_of, layers, with_disk};
use crate::storage::Source;
use crate::way_back::{Origin, WayBack};

/// Where libvirt describes its active pools, and its saved ones.
const POOL_FOLDERS: [&str; 2] = ["/run/libvirt/storage", "/etc/libvirt/storage"];
const NBD_PORT: u16 = 10809;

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
pub fn check_before_start(domain_xml: &str) -> Result<(), WrongBase> {
    let domain_xml = domain_xml.trim_start();
    for (target, way_back) in WayBack::all(domain_xml) {
        let pin = way_back.origin.and_then(|origin| Pin::examine(domain_xml, &target, &origin));
        let Some(mismatch) = pin.and_then(|pin| pin.mismatch) else { continue };
        let shown = |text: &str| printable(text).into_owned();
        let vm = shown(&domain_name(domain_xml).unwrap_or_default());
        let (disk, overlay, pinned) =
            (shown(&target), shown(&mismatch.overlay), shown(&mismatch.pinned));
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
pub(crate) struct Pin {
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
    /// The same, so the definition need not.
    Redundant,
    /// The header leads to the cache, or libvirt could not follow it.
    NeedsDefinition,
    Unknown,
    Differs(Option<String>),
}

impl Pin {
    /// `None` if the disk does not read that origin through the cache.
    pub(crate) fn examine(xml: &str, target: &str, origin: &Origin) -> Option<Self> {
        with_disk(xml, target, |disk| Ok(Self::of_disk(disk, origin))).ok()?
    }

    fn of_disk(disk: Node, origin: &Origin) -> Option<Self> {
        let chain: Vec<Node> = layers(disk).collect();
        let bottom = chain.len().checked_sub(1)?;
        let cached = Source::of(chain[bottom]).filter(|source| source.cache_owner().is_some())?;
        let base = origin.source()?;
        // Release 0.1.0 did not record whose the pin is, so there it goes only where that changes nothing.
        let is_ours = origin.pinned_layers.is_some();
        let first = bottom.saturating_sub(origin.pinned_layers.unwrap_or(bottom));
        let mut first_removable = first;
        for depth in first..bottom {
            let (overlay, under) = (chain[depth], chain[depth + 1]);
            let is_base = depth + 1 == bottom;
            let pinned = Pinned {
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
                // Somebody has put another image there, and the way back says nothing of that.
                Link::Differs(_) if is_base && !origin.is_behind(&cached) => {}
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
struct Pinned<'a> {
    source: Source,
    format: &'a str,
    /// Its name at the cache.
    image: Option<String>,
    real_path: Option<&'a Path>,
    is_ours: bool,
}

impl Pinned<'_> {
    fn link_from(&self, overlay: Node) -> Link {
        let path = match Source::of(overlay) {
            Some(Source::File(path) | Source::Block(path)) => Some(path),
            Some(Source::Volume { pool, volume }) => volume_path(&pool, &volume),
            _ => return Link::NeedsDefinition,
        };
        let path = path.filter(|_| format_of(overlay) == "qcow2");
        let Some((header, path)) = path.and_then(|path| Some((Header::read(&path)?, path))) else {
            return Link::Unknown;
        };
        let Some(name) = header.backing_file else { return Link::Differs(None) };
        let text = lossy(&name);
        // So QEMU tells a protocol from a file.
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
                let (protocol, host) = ("nbd".to_owned(), host.to_owned());
                Some(Source::Network {
                    protocol,
                    host,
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
        let found = Identity::of(named);
        // A link may have been turned since. Where its old end is not on this host, the names must do.
        if let (Identity::Is(..), Some(then @ Identity::Is(..))) =
            (found, self.real_path.map(Identity::of))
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
        match (found, pinned.as_deref().map(Identity::of)) {
            (Identity::Unknown, _) | (_, Some(Identity::Unknown)) => Link::Unknown,
            // An operator pins a base that has moved, and may have done so before release 0.1.0 attached the disk.
            (Identity::Missing, _) if !self.is_ours => Link::NeedsDefinition,
            // Behind the cache, the host needs no base of its own.
            (Identity::Missing, Some(Identity::Missing))
                if pinned.is_some_and(|path| path.file_name() == named.file_name()) =>
            {
                Link::Unknown
            }
            (Identity::Is(..), Some(pinned)) if found == pinned => Link::Redundant,
            _ => differs(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Identity {
    /// Its device and its inode, or only the device that it is.
    Is(u64, Option<u64>),
    Missing,
    Unknown,
}

impl Identity {
    fn of(path: &Path) -> Self {
        match mounts::ask(path, |path| fs::metadata(path)) {
            Some(Ok(found)) if found.file_type().is_block_device() => Self::Is(found.rdev(), None),
            Some(Ok(found)) => Self::Is(found.dev(), Some(found.ino())),
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => Self::Missing,
            _ => Self::Unknown,
        }
    }
}

fn lossy(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

/// From libvirt's own files, since a hook must not call it.
pub(crate) fn volume_path(pool: &str, volume: &str) -> Option<PathBuf> {
    POOL_FOLDERS.into_iter().find_map(|folder| {
        let file = PathBuf::from(format!("{folder}/{pool}.xml"));
        let xml = mounts::ask(&file, |file| fs::read_to_string(file))?.ok()?;
        let document = parse_document(&xml).ok()?;
        let pool = document.descendants().find(|node| node.has_tag_name("pool"))?;
        let folder = child(child(pool, "target")?, "path")?.text()?;
        Some(Path::new(folder).join(volume))
    })
}
