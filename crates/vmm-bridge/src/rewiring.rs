//! Edits a definition: so that one layer of a disk is read through the host cache or from a new image, or to add a channel.
//!
//! All other text stays as libvirt wrote it.

use roxmltree::{Document, Node};

use crate::definition::{agents_channel, child, child_attribute, children, devices};
use crate::storage::Source;

/// When the cache goes away, the VM pauses instead of seeing an error. The host's page cache would only hold it twice.
const DRIVER_SETTINGS: [(&str, &str); 3] =
    [("error_policy", "stop"), ("rerror_policy", "stop"), ("cache", "none")];
/// Xen's kernel then serves the device directly. Its requests wait while the cache is away.
const DEVICE_DRIVER: (&str, &str) = ("name", "phy");

/// The attributes of `<driver>` that going behind the cache may change.
fn changed_settings() -> impl Iterator<Item = &'static str> {
    DRIVER_SETTINGS.into_iter().chain([DEVICE_DRIVER]).map(|(name, _)| name)
}

/// The layer that is to go behind the cache.
pub(crate) struct Candidate {
    pub(crate) source: Source,
    /// An element that says how to undo it.
    pub(crate) undo: String,
}

fn escape(text: &str) -> String {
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

fn tag<'a>(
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

fn layers<'a, 'x>(disk: Node<'a, 'x>) -> impl Iterator<Item = Node<'a, 'x>> {
    std::iter::successors(Some(disk), |layer| child(*layer, "backingStore"))
        .filter(|layer| Source::of(*layer).is_some())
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

fn with_disk<T>(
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
        Ok((Source::of(disk), child(disk, "backingStore").map(|chain| text_of(chain).to_owned())))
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
    let format = child_attribute(layer, if layer == disk { "driver" } else { "format" }, "type")
        .unwrap_or("raw");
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

pub(crate) fn candidate(xml: &str, target: &str) -> Result<Candidate, String> {
    with_disk(xml, target, |disk| {
        let layer = raw_layer(disk)?;
        let settings = changed_settings()
            .filter_map(|name| Some((name, child_attribute(disk, "driver", name)?)));
        let attributes = settings.chain(layer.attribute("type").map(|kind| ("type", kind)));
        let origin: String = layer.children().filter(is_origin).map(text_of).collect();
        Ok(Candidate {
            source: Source::of(layer).ok_or("that drive is empty")?,
            undo: tag("original", attributes, &escape(&origin)),
        })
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

/// Overlays that were added since stay on top.
pub(crate) fn detach(
    xml: &str,
    target: &str,
    is_cached: impl Fn(&Source) -> bool,
    undo: &str,
) -> Result<String, String> {
    let undo = Document::parse(undo).map_err(|error| error.to_string())?;
    let original = undo.root_element();
    let xml = edit_disk(xml, target, |disk| {
        let is_cached = |layer: &Node| Source::of(*layer).is_some_and(|source| is_cached(&source));
        let layer = layers(disk).find(is_cached).ok_or("that disk is not behind the cache")?;
        Ok((
            layer,
            set_origin(layer, original.attribute("type"), original.text().unwrap_or_default()),
        ))
    })?;
    set_driver(
        &xml,
        target,
        &changed_settings().map(|name| (name, original.attribute(name))).collect::<Vec<_>>(),
    )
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
                "nbd+unix:///'/><x>&?socket=/s",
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
            let undo = candidate(&xml, "vda").unwrap().undo;
            let detached = detach(&attached, "vda", |source| *source == cached, &undo).unwrap();
            assert_eq!(sources(&detached), ["/a&b"]);
            assert!(
                detached.contains("<driver type='raw' cache='writeback' name='qemu'>"),
                "{detached}"
            );
        }
    }

    fn on_socket(name: &str) -> Source {
        Source::Socket { path: "/s".into(), name: name.to_owned() }
    }

    #[test]
    fn of_a_linked_clone_only_the_raw_backing_file_goes() {
        let saved = domain("<driver type='qcow2'/><source file='/top'/>");
        assert!(candidate(&saved, "vda").err().unwrap().contains("this one is qcow2"));
        let live = saved.replace("</disk>", "<backingStore type='file'><format type='raw'/><source file='/gold'/><backingStore/></backingStore></disk>");
        let attached =
            attach(&with_backing_chain(&saved, &live, "vda").unwrap(), "vda", &on_socket("gold"))
                .unwrap();
        assert_eq!(sources(&attached), ["/top", "nbd+unix:///gold?socket=/s"]);
    }
}
