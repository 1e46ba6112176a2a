//! Edits a definition: so that one layer of a disk is read through the host cache or from a new image, or to add a channel.
//!
//! All other text stays as libvirt wrote it.

use roxmltree::{Document, Node};

use crate::definition::{agents_channel, child, child_attribute, children, devices};
use crate::storage::Source;
use crate::way_back::{Origin, WayBack};

/// When the cache goes away, the VM pauses instead of seeing an error. The host's page cache would only hold it twice.
const DRIVER_SETTINGS: [(&str, &str); 3] =
    [("error_policy", "stop"), ("rerror_policy", "stop"), ("cache", "none")];
/// Xen's kernel then serves the device directly. Its requests wait while the cache is away.
const DEVICE_DRIVER: (&str, &str) = ("name", "phy");

/// The attributes of `<driver>` that going behind the cache may change.
pub(crate) fn changed_settings() -> impl Iterator<Item = &'static str> {
    DRIVER_SETTINGS.into_iter().chain([DEVICE_DRIVER]).map(|(name, _)| name)
}

pub(crate) fn escape(text: &str) -> String {
    let entity = |c: char| {
        if "&<>'\"\t\n\r".contains(c) { format!("&#{};", u32::from(c)) } else { c.to_string() }
    };
    text.chars().map(entity).collect()
}

fn text_of<'x>(node: Node<'_, 'x>) -> &'x str {
    &node.document().input_text()[node.range()]
}

/// The element anew, with some attributes set or, for `None`, left out.
fn element(node: Node, changes: &[(&str, Option<&str>)], content: &str) -> String {
    let kept = node
        .attributes()
        .filter(|old| changes.iter().all(|(name, _)| *name != old.name()))
        .map(|old| (old.name(), old.value()));
    let all = kept.chain(changes.iter().filter_map(|&(name, value)| Some((name, value?))));
    tag(node.tag_name().name(), all, content)
}

pub(crate) fn tag<'a>(
    name: &str,
    attributes: impl Iterator<Item = (&'a str, &'a str)>,
    content: &str,
) -> String {
    let attributes: String =
        attributes.map(|(name, value)| format!(" {name}='{}'", escape(value))).collect();
    format!("<{name}{attributes}>{content}</{name}>")
}

fn is_origin(node: &Node) -> bool {
    matches!(node.tag_name().name(), "source" | "auth")
}

pub(crate) fn layers<'a, 'x>(disk: Node<'a, 'x>) -> impl Iterator<Item = Node<'a, 'x>> {
    std::iter::successors(Some(disk), |layer| child(*layer, "backingStore"))
        .filter(|layer| Source::of(*layer).is_some())
}

/// Of a `<disk>` or a `<backingStore>`.
pub(crate) fn format_of<'a>(layer: Node<'a, '_>) -> &'a str {
    let element = if layer.has_tag_name("disk") { "driver" } else { "format" };
    child_attribute(layer, element, "type").unwrap_or("raw")
}

/// Calls `edit` with the disk, and puts the text that it returns in place of the node that it returns.
fn edit_disk(
    xml: &str,
    target: &str,
    edit: impl for<'a, 'x> FnOnce(Node<'a, 'x>) -> Result<(Node<'a, 'x>, String), String>,
) -> Result<String, String> {
    with_disk(xml, target, |disk| {
        edit(disk).map(|(node, text)| {
            [&xml[..node.range().start], &text, &xml[node.range().end..]].concat()
        })
    })
}

pub(crate) fn with_disk<T>(
    xml: &str,
    target: &str,
    read: impl FnOnce(Node) -> Result<T, String>,
) -> Result<T, String> {
    let document = Document::parse(xml).map_err(|error| error.to_string())?;
    let disks: Vec<(&str, Node)> = devices(document.root_element(), "disk")
        .filter_map(|disk| Some((child_attribute(disk, "target", "dev")?, disk)))
        .collect();
    let unknown = || {
        format!(
            "it has no disk \"{target}\"; {}",
            model::text::suggest(target, disks.iter().map(|(name, _)| *name))
        )
    };
    read(disks.iter().find(|(name, _)| *name == target).ok_or_else(unknown)?.1)
}

/// libvirt finds a disk's backing files when the VM starts, and saves them only if it is told to.
pub(crate) fn with_backing_chain(saved: &str, live: &str, target: &str) -> Result<String, String> {
    let (source, chain) = with_disk(live, target, |disk| {
        Ok((Source::of(disk), layers(disk).nth(1).map(|chain| text_of(chain).to_owned())))
    })?;
    edit_disk(saved, target, |disk| {
        let chain =
            chain.filter(|_| child(disk, "backingStore").is_none() && Source::of(disk) == source);
        Ok((
            disk,
            element(
                disk,
                &[],
                &disk.children().map(text_of).chain(chain.as_deref()).collect::<String>(),
            ),
        ))
    })
}

/// The disk itself if it is raw, and else the raw file at the bottom of its backing chain.
fn raw_layer<'a, 'x>(disk: Node<'a, 'x>) -> Result<Node<'a, 'x>, String> {
    let layer = layers(disk).last().ok_or("that drive is empty")?;
    let format = format_of(layer);
    let is_special = |source: Node| {
        ["encryption", "slices", "reservations"]
            .into_iter()
            .any(|name| child(source, name).is_some())
    };
    if format != "raw" {
        Err(format!(
            "the cache serves raw images, and this one is {format}. If it has a raw backing file, try again while the VM runs"
        ))
    } else if disk.attribute("device") == Some("lun")
        || child(layer, "source").is_some_and(is_special)
    {
        Err("a passed-through, encrypted or sliced disk cannot go behind the cache".to_owned())
    } else {
        Ok(layer)
    }
}

/// The layer that is to go behind the cache, and how to undo that.
pub(crate) fn candidate(xml: &str, target: &str) -> Result<(Source, WayBack), String> {
    with_disk(xml, target, |disk| {
        let layer = raw_layer(disk)?;
        let settings = changed_settings()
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
        let way_back = WayBack { settings: settings.collect(), origin: Some(origin) };
        Ok((Source::of(layer).ok_or("that drive is empty")?, way_back))
    })
}

fn set_origin(layer: Node, kind: Option<&str>, origin: &str) -> String {
    element(
        layer,
        &[("type", kind)],
        &layer
            .children()
            .filter(|node| !is_origin(node))
            .map(text_of)
            .chain([origin])
            .collect::<String>(),
    )
}

fn set_driver(
    xml: &str,
    target: &str,
    settings: &[(&str, Option<&str>)],
) -> Result<String, String> {
    edit_disk(xml, target, |disk| {
        let driver = child(disk, "driver").ok_or("the disk has no <driver>")?;
        Ok((driver, element(driver, settings, &driver.children().map(text_of).collect::<String>())))
    })
}

/// The `type` of a disk with that source, and its `<source>`, with `extra` inside.
fn origin(source: &Source, extra: &str) -> (&'static str, String) {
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

/// The old source's security labels go with the disk.
fn origin_like(disk: Node, source: &Source) -> (&'static str, String) {
    let labels = child(disk, "source").into_iter().flat_map(|old| children(old, "seclabel"));
    origin(source, &labels.map(text_of).collect::<String>())
}

pub(crate) fn with_source(xml: &str, target: &str, source: &Source) -> Result<String, String> {
    edit_disk(xml, target, |disk| {
        let (kind, origin) = origin_like(disk, source);
        Ok((disk, set_origin(disk, Some(kind), &origin)))
    })
}

/// What a block copy is told, and whether the disk has a backing chain, which the copy then shares.
pub(crate) fn copy_destination(
    live: &str,
    target: &str,
    source: &Source,
) -> Result<(String, bool), String> {
    with_disk(live, target, |disk| {
        let ((kind, origin), format) =
            (origin_like(disk, source), child_attribute(disk, "driver", "type").unwrap_or("raw"));
        let chain = layers(disk).nth(1).map(text_of);
        let content = format!(
            "<driver type='{}'/>{origin}{}",
            escape(format),
            chain.unwrap_or("<backingStore/>")
        );
        Ok((tag("disk", [("type", kind)].into_iter(), &content), chain.is_some()))
    })
}

/// In place of the one that it has, if any.
pub(crate) fn with_channel(xml: &str, channel: &str) -> Result<String, String> {
    let document = Document::parse(xml).map_err(|error| error.to_string())?;
    let domain = document.root_element();
    let (node, added) = match child(domain, "devices") {
        Some(devices) => (devices, channel.to_owned()),
        None => (domain, format!("<devices>{channel}</devices>")),
    };
    let (start, end) = match agents_channel(domain) {
        Some(old) => (old.range().start, old.range().end),
        None => node
            .last_child()
            .map(|last| (last.range().end, last.range().end))
            .ok_or("its definition is empty")?,
    };
    Ok([&xml[..start], &added, &xml[end..]].concat())
}

pub(crate) fn attach(xml: &str, target: &str, cached: &Source) -> Result<String, String> {
    let (kind, origin) = origin(cached, "");
    let is_top = with_disk(xml, target, |disk| Ok(raw_layer(disk)? == disk))?;
    let xml = edit_disk(xml, target, |disk| {
        raw_layer(disk).map(|layer| (layer, set_origin(layer, Some(kind), &origin)))
    })?;
    let settings = match (cached, is_top) {
        (Source::CacheDevice { .. }, true) => &[DEVICE_DRIVER][..],
        (Source::CacheDevice { .. }, false) => {
            return Err("Xen takes no backing file from a definition".to_owned());
        }
        (_, true) => &DRIVER_SETTINGS,
        // The cache mode is the overlay's too, which is none of our business.
        (_, false) => &DRIVER_SETTINGS[..2],
    };
    set_driver(
        &xml,
        target,
        &settings.iter().map(|&(name, value)| (name, Some(value))).collect::<Vec<_>>(),
    )
}

/// Puts `new` wherever in the disk's chain `old` is.
pub(crate) fn replace_layer(
    xml: &str,
    target: &str,
    old: &Source,
    new: &Source,
) -> Result<String, String> {
    edit_disk(xml, target, |disk| {
        let layer = layers(disk).find(|layer| Source::of(*layer).as_ref() == Some(old));
        let layer = layer.ok_or_else(|| format!("that disk does not read {old}"))?;
        let (kind, origin) = origin_like(layer, new);
        Ok((layer, set_origin(layer, Some(kind), &origin)))
    })
}

/// In place of the layer that is behind the cache. Overlays that were added since stay on top.
pub(crate) fn restore_origin(xml: &str, target: &str, origin: &Origin) -> Result<String, String> {
    edit_disk(xml, target, |disk| {
        let is_cached = |layer: &Node| Source::of(*layer).and_then(|at| at.cache_owner()).is_some();
        let layer = layers(disk).find(is_cached).ok_or("that disk is not behind the cache")?;
        Ok((layer, set_origin(layer, origin.kind.as_deref(), &origin.xml)))
    })
}

/// A setting that the operator has changed since stays as it is.
pub(crate) fn restore_driver(
    xml: &str,
    target: &str,
    way_back: &WayBack,
) -> Result<String, String> {
    let settings: Vec<_> = with_disk(xml, target, |disk| {
        let ours = DRIVER_SETTINGS.into_iter().chain([DEVICE_DRIVER]);
        let kept =
            ours.filter(|&(name, value)| child_attribute(disk, "driver", name) == Some(value));
        Ok(kept.map(|(name, _)| (name, way_back.settings.get(name).map(String::as_str))).collect())
    })?;
    if settings.is_empty() { Ok(xml.to_owned()) } else { set_driver(xml, target, &settings) }
}

/// Without so many layers at the bottom of the disk's chain. libvirt then takes them from the headers.
pub(crate) fn unpin(xml: &str, target: &str, count: usize) -> Result<String, String> {
    if count == 0 {
        return Ok(xml.to_owned());
    }
    edit_disk(xml, target, |disk| {
        let backing: Vec<Node> = layers(disk).skip(1).collect();
        let first = backing.iter().rev().nth(count - 1).ok_or("its backing chain has changed")?;
        Ok((*first, String::new()))
    })
}

/// Takes out all else that attach has put in: the pin, the driver's settings and the way back.
pub(crate) fn leave(
    xml: &str,
    target: &str,
    pinned_layers: usize,
    way_back: &WayBack,
) -> Result<String, String> {
    let xml = unpin(xml, target, pinned_layers)?;
    let xml = restore_driver(&xml, target, way_back)?;
    WayBack::remove(&xml, target)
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
            .sources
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
            let (_, way_back) = candidate(&xml, "vda").unwrap();
            let direct = restore_origin(&attached, "vda", way_back.origin.as_ref().unwrap());
            let detached = leave(&direct.unwrap(), "vda", 0, &way_back).unwrap();
            assert_eq!(sources(&detached), ["/a&b"]);
            let (_, again) = candidate(&detached, "vda").unwrap();
            assert_eq!(
                again.settings,
                [("cache", "writeback".into()), ("name", "qemu".into())].into()
            );
        }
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
        assert!(candidate(&saved, "vda").err().unwrap().contains("this one is qcow2"));
        let live = saved.replace("</disk>", "<backingStore type='file'><format type='raw'/><source file='/gold'/><backingStore/></backingStore></disk>");
        let attached =
            attach(&with_backing_chain(&saved, &live, "vda").unwrap(), "vda", &on_socket("gold"))
                .unwrap();
        assert_eq!(sources(&attached), ["/top".to_owned(), on_socket("gold").to_string()]);
    }
}
