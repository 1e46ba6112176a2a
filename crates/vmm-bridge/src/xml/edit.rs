//! Edits a disk in a definition, so that one of its layers is read through the host cache or from a new image.
//!
//! All other text stays as libvirt wrote it.

use backing::Format;
use roxmltree::{Document, Node};

use super::attach_record::{AttachRecord, Origin, RECORDED_SETTINGS};
use super::disk::{backing_chain, format_of};
use super::error::EditError;
use super::reader::{child, child_attribute, children, devices};
use super::source::Source;
use super::writer::{element, escape, tag, text_of};

/// With these error policies a VM pauses while the cache is away, and its guest sees no error. The page cache is off,
/// since it would hold a second copy of what the host cache has.
const DRIVER_SETTINGS: [(&str, &str); 3] =
    [("error_policy", "stop"), ("rerror_policy", "stop"), ("cache", "none")];
/// Xen's kernel then serves the device directly. Its requests wait while the cache is away.
const DEVICE_DRIVER: (&str, &str) = ("name", "phy");

/// Whether the element is one of those that say where a layer's data is.
fn is_origin(node: &Node) -> bool {
    matches!(node.tag_name().name(), "source" | "auth")
}

/// Calls `rewrite` with the disk, and puts the text that it returns in place of the node that it returns.
pub(super) fn edit_disk(
    xml: &str,
    target: &str,
    rewrite: impl for<'a, 'x> FnOnce(Node<'a, 'x>) -> Result<(Node<'a, 'x>, String), EditError>,
) -> Result<String, EditError> {
    with_disk(xml, target, |disk| {
        rewrite(disk).map(|(node, text)| {
            [&xml[..node.range().start], &text, &xml[node.range().end..]].concat()
        })
    })
}

/// Calls `read` with the `<disk>` that has this target.
pub(crate) fn with_disk<T>(
    xml: &str,
    target: &str,
    read: impl FnOnce(Node) -> Result<T, EditError>,
) -> Result<T, EditError> {
    let document = Document::parse(xml)?;
    let mut known = Vec::new();
    for disk in devices(document.root_element(), "disk") {
        match child_attribute(disk, "target", "dev") {
            Some(name) if name == target => return read(disk),
            name => known.extend(name.map(str::to_owned)),
        }
    }
    Err(EditError::NoSuchDisk { target: target.to_owned(), known })
}

/// Copies the disk's backing chain from the live definition into the saved one. libvirt finds the chain when the VM
/// starts, and does not save it.
pub(crate) fn with_backing_chain(
    saved: &str,
    live: &str,
    target: &str,
) -> Result<String, EditError> {
    let (source, chain) = with_disk(live, target, |disk| {
        Ok((Source::of(disk), backing_chain(disk).nth(1).map(|chain| text_of(chain).to_owned())))
    })?;
    edit_disk(saved, target, |disk| {
        let chain =
            chain.filter(|_| child(disk, "backingStore").is_none() && Source::of(disk) == source);
        let content: String = disk.children().map(text_of).chain(chain.as_deref()).collect();
        Ok((disk, element(disk, &[], &content)))
    })
}

/// The disk itself if it is raw, and else the raw file at the bottom of its backing chain.
fn raw_layer<'a, 'x>(disk: Node<'a, 'x>) -> Result<Node<'a, 'x>, EditError> {
    let layer = backing_chain(disk).last().ok_or(EditError::EmptyDrive)?;
    let format = format_of(layer);
    let is_special = |source: Node| {
        ["encryption", "slices", "reservations"]
            .into_iter()
            .any(|name| child(source, name).is_some())
    };
    if format != "raw" {
        Err(EditError::NotRaw { format: format.to_owned() })
    } else if disk.attribute("device") == Some("lun")
        || child(layer, "source").is_some_and(is_special)
    {
        Err(EditError::UncacheableDisk)
    } else {
        Ok(layer)
    }
}

/// The layer that is to go behind the cache, and how to undo that.
pub(crate) fn candidate(xml: &str, target: &str) -> Result<(Source, AttachRecord), EditError> {
    with_disk(xml, target, |disk| {
        let layer = raw_layer(disk)?;
        let settings = RECORDED_SETTINGS
            .into_iter()
            .filter_map(|name| Some((name, child_attribute(disk, "driver", name)?.to_owned())));
        let origin = Origin {
            kind: layer.attribute("type").map(str::to_owned),
            xml: layer.children().filter(is_origin).map(text_of).collect(),
            vm: None,
            image: None,
            is_top: layer == disk,
            pinned_layers: None,
            real_path: None,
            modified: None,
        };
        let record = AttachRecord { settings: settings.collect(), origin: Some(origin) };
        Ok((Source::of(layer).ok_or(EditError::EmptyDrive)?, record))
    })
}

fn set_origin(layer: Node, kind: Option<&str>, origin: &str) -> String {
    let kept = layer.children().filter(|node| !is_origin(node)).map(text_of);
    element(layer, &[("type", kind)], &kept.chain([origin]).collect::<String>())
}

fn set_driver(
    xml: &str,
    target: &str,
    settings: &[(&str, Option<&str>)],
) -> Result<String, EditError> {
    edit_disk(xml, target, |disk| {
        let driver = child(disk, "driver").ok_or(EditError::NoDriver)?;
        Ok((driver, element(driver, settings, &driver.children().map(text_of).collect::<String>())))
    })
}

/// The `type` of a disk with that source, and its `<source>`, with `extra` inside.
fn source_element(source: &Source, extra: &str) -> (&'static str, String) {
    let name = source.name();
    let network = |content: String| {
        ("network", tag("source", [("protocol", "nbd"), ("name", &*name)].into_iter(), &content))
    };
    match source {
        // From libvirt 9.2 on, QEMU waits this long for the cache before the VM pauses. Older ones ignore it.
        Source::Socket { path, .. } => network(format!(
            "<host transport='unix' socket='{}'/><reconnect delay='30'/>",
            escape(&path.to_string_lossy())
        )),
        Source::Network { host, port, .. } => network(format!(
            "<host name='{}'{}/>",
            escape(host),
            port.map(|port| format!(" port='{port}'")).unwrap_or_default()
        )),
        Source::CacheDevice { .. } => {
            ("block", tag("source", [("dev", &*source.to_string())].into_iter(), extra))
        }
        _ => ("file", tag("source", [("file", &*name)].into_iter(), extra)),
    }
}

/// Like [`source_element`], with the security labels of the disk's present source.
pub(super) fn source_element_like(disk: Node, source: &Source) -> (&'static str, String) {
    let labels = child(disk, "source").into_iter().flat_map(|old| children(old, "seclabel"));
    source_element(source, &labels.map(text_of).collect::<String>())
}

pub(crate) fn with_source(xml: &str, target: &str, source: &Source) -> Result<String, EditError> {
    edit_disk(xml, target, |disk| {
        let (kind, origin) = source_element_like(disk, source);
        Ok((disk, set_origin(disk, Some(kind), &origin)))
    })
}

/// The `<disk>` that describes a block copy's destination, and whether the disk has a backing chain, which the copy
/// then shares. With `whole_as`, the copy takes the whole chain, and has that format.
pub(crate) fn copy_destination(
    live: &str,
    target: &str,
    source: &Source,
    whole_as: Option<Format>,
) -> Result<(String, bool), EditError> {
    with_disk(live, target, |disk| {
        let (kind, origin) = source_element_like(disk, source);
        let format = whole_as.map_or(format_of(disk), |format| format.as_str());
        let chain = backing_chain(disk).nth(1).filter(|_| whole_as.is_none()).map(text_of);
        let content = format!(
            "<driver type='{}'/>{origin}{}",
            escape(format),
            chain.unwrap_or("<backingStore/>")
        );
        Ok((tag("disk", [("type", kind)].into_iter(), &content), chain.is_some()))
    })
}

/// Points the disk's raw layer at the cache, and sets the driver's attributes for that.
pub(crate) fn attach(xml: &str, target: &str, cached: &Source) -> Result<String, EditError> {
    let (kind, origin) = source_element(cached, "");
    let is_top = with_disk(xml, target, |disk| Ok(raw_layer(disk)? == disk))?;
    let xml = edit_disk(xml, target, |disk| {
        raw_layer(disk).map(|layer| (layer, set_origin(layer, Some(kind), &origin)))
    })?;
    let settings = match (cached, is_top) {
        (Source::CacheDevice { .. }, true) => &[DEVICE_DRIVER][..],
        (Source::CacheDevice { .. }, false) => {
            return Err(EditError::BackingFileOnXen);
        }
        (_, true) => &DRIVER_SETTINGS,
        // The cache mode would apply to the overlay too, which is not behind the cache, so it stays as it is.
        (_, false) => &DRIVER_SETTINGS[..2],
    };
    let settings: Vec<_> = settings.iter().map(|&(name, value)| (name, Some(value))).collect();
    set_driver(&xml, target, &settings)
}

/// Puts `new` wherever in the disk's chain `old` is.
pub(crate) fn replace_layer(
    xml: &str,
    target: &str,
    old: &Source,
    new: &Source,
) -> Result<String, EditError> {
    edit_disk(xml, target, |disk| {
        let layer = backing_chain(disk).find(|layer| Source::of(*layer).as_ref() == Some(old));
        let layer = layer.ok_or_else(|| EditError::NoSuchLayer(old.to_string()))?;
        let (kind, origin) = source_element_like(layer, new);
        Ok((layer, set_origin(layer, Some(kind), &origin)))
    })
}

/// Puts the origin in place of the layer that is behind the cache. Overlays that were added since stay on top.
pub(crate) fn restore_origin(
    xml: &str,
    target: &str,
    origin: &Origin,
) -> Result<String, EditError> {
    edit_disk(xml, target, |disk| {
        let is_cached = |layer: &Node| Source::of(*layer).and_then(|at| at.cache_owner()).is_some();
        let layer = backing_chain(disk).find(is_cached).ok_or(EditError::NotAttached)?;
        Ok((layer, set_origin(layer, origin.kind.as_deref(), &origin.xml)))
    })
}

/// Restores the driver's attributes from the record. One that the operator has changed since stays as it is.
pub(crate) fn restore_driver(
    xml: &str,
    target: &str,
    record: &AttachRecord,
) -> Result<String, EditError> {
    let settings: Vec<_> = with_disk(xml, target, |disk| {
        let ours = DRIVER_SETTINGS.into_iter().chain([DEVICE_DRIVER]);
        let kept =
            ours.filter(|&(name, value)| child_attribute(disk, "driver", name) == Some(value));
        Ok(kept.map(|(name, _)| (name, record.settings.get(name).map(String::as_str))).collect())
    })?;
    if settings.is_empty() { Ok(xml.to_owned()) } else { set_driver(xml, target, &settings) }
}

/// Removes `count` layers from the bottom of the disk's chain. libvirt then finds them through the images' headers.
pub(crate) fn unpin(xml: &str, target: &str, count: usize) -> Result<String, EditError> {
    if count == 0 {
        return Ok(xml.to_owned());
    }
    edit_disk(xml, target, |disk| {
        let backing: Vec<Node> = backing_chain(disk).skip(1).collect();
        let first = backing.iter().rev().nth(count - 1).ok_or(EditError::ChainChanged)?;
        Ok((*first, String::new()))
    })
}

/// Undoes all of an attach but the change of source: the pinned chain, the driver's attributes and the record.
pub(crate) fn clear_attachment(
    xml: &str,
    target: &str,
    pinned_layers: usize,
    record: &AttachRecord,
) -> Result<String, EditError> {
    let xml = unpin(xml, target, pinned_layers)?;
    let xml = restore_driver(&xml, target, record)?;
    AttachRecord::remove(&xml, target)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Definition;

    fn domain(disk: &str) -> String {
        format!(
            "<domain type='kvm'><devices><disk type='file'><target dev='vda'/>{disk}</disk></devices></domain>"
        )
    }

    fn sources(xml: &str) -> Vec<String> {
        Definition::parse(xml)
            .unwrap()
            .layers
            .iter()
            .map(|layer| layer.source.to_string())
            .collect()
    }

    #[test]
    fn a_disk_goes_behind_the_cache_and_comes_back_whatever_its_name() {
        let xml =
            domain("<driver type='raw' cache='writeback' name='qemu'/><source file='/a&amp;b'/>");
        let device = Source::CacheDevice { vm: 1.into(), name: "'/> $x".to_owned() };
        for (cached, shown, setting) in [
            (
                on_socket("'/><x>&"),
                "nbd+unix:///'/><x>&?socket=/00000000-0000-0000-0000-000000000001.sock",
                "error_policy='stop' rerror_policy='stop' cache='none'",
            ),
            (
                device,
                "/dev/kindred/00000000-0000-0000-0000-000000000001/%27%2F%3E%20%24x",
                "name='phy'",
            ),
        ] {
            let attached = attach(&xml, "vda", &cached).unwrap();
            assert_eq!(sources(&attached), [shown]);
            assert!(attached.contains(setting), "{attached}");
            let (_, record) = candidate(&xml, "vda").unwrap();
            let direct = restore_origin(&attached, "vda", record.origin.as_ref().unwrap());
            let detached = clear_attachment(&direct.unwrap(), "vda", 0, &record).unwrap();
            assert_eq!(sources(&detached), ["/a&b"]);
            let (_, again) = candidate(&detached, "vda").unwrap();
            assert_eq!(
                again.settings,
                [("cache", "writeback".into()), ("name", "qemu".into())].into()
            );
        }
    }

    #[test]
    fn every_setting_that_attach_changes_is_recorded() {
        let changed = DRIVER_SETTINGS.into_iter().chain([DEVICE_DRIVER]).map(|(name, _)| name);
        assert!(changed.eq(RECORDED_SETTINGS));
    }

    fn on_socket(name: &str) -> Source {
        Source::Socket {
            path: model::inventory::vm_socket("/".as_ref(), 1.into()),
            name: name.to_owned(),
        }
    }

    #[test]
    fn of_a_linked_clone_only_the_raw_backing_file_goes() {
        let saved = domain("<driver type='qcow2'/><source file='/top'/>");
        assert!(candidate(&saved, "vda").unwrap_err().to_string().contains("this one is qcow2"));
        let live = saved.replace("</disk>", "<backingStore type='file'><format type='raw'/><source file='/gold'/><backingStore/></backingStore></disk>");
        let attached =
            attach(&with_backing_chain(&saved, &live, "vda").unwrap(), "vda", &on_socket("gold"))
                .unwrap();
        assert_eq!(sources(&attached), ["/top".to_owned(), on_socket("gold").to_string()]);
    }
}
