//! A disk's backing chain as a definition has it, and the XML that gives a disk another.

use std::path::PathBuf;

use backing::{Image, names};
use roxmltree::Node;

use super::base_record::BaseRecord;
use super::disk::{DiskDescription, backing_chain, format_of};
use super::edit::{edit_disk, source_element_like, with_disk};
use super::error::{DefinitionError, EditError};
use super::reader::{child, child_attribute, devices, parse_document};
use super::source::Source;
use super::writer::{element, tag, text_of};

/// One layer of a chain.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Link {
    pub(crate) source: Source,
    pub(crate) format: String,
    /// libvirt numbers the layers of a running VM in the order in which it opened them.
    pub(crate) index: Option<u32>,
    /// It is encrypted, or a slice of its file.
    pub(crate) is_special: bool,
}

/// The export of a relay that stands in for a disk's base.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct RelayExport {
    pub(crate) socket: PathBuf,
    pub(crate) name: String,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct DiskChain {
    pub(crate) drive: DiskDescription,
    /// From the top, down to a relay or as far as the definition goes.
    pub(crate) links: Vec<Link>,
    pub(crate) relay: Option<RelayExport>,
    /// Whether the definition says that nothing lies under its last layer.
    pub(crate) is_closed: bool,
    pub(crate) record: Option<BaseRecord>,
}

impl RelayExport {
    pub(crate) fn of(source: &Source) -> Option<Self> {
        let Source::Socket { path, name } = source else { return None };
        names::relay_owner(path).map(|_| Self { socket: path.clone(), name: name.clone() })
    }
}

impl DiskChain {
    /// Empty drives are left out.
    pub(crate) fn all(xml: &str) -> Result<Vec<Self>, DefinitionError> {
        let document = parse_document(xml)?;
        let domain = document.root_element();
        Ok(devices(domain, "disk").filter_map(|disk| Self::of(domain, disk)).collect())
    }

    pub(crate) fn find(xml: &str, target: &str) -> Result<Option<Self>, DefinitionError> {
        Ok(Self::all(xml)?.into_iter().find(|chain| chain.drive.target == target))
    }

    fn of(domain: Node, disk: Node) -> Option<Self> {
        let drive = DiskDescription::of(disk)?;
        let record = BaseRecord::read(domain, &drive.target);
        let mut chain = Self { drive, links: Vec::new(), relay: None, is_closed: false, record };
        for layer in backing_chain(disk) {
            let source = Source::of(layer)?;
            chain.relay = RelayExport::of(&source).filter(|_| layer != disk);
            if chain.relay.is_some() {
                break;
            }
            let index = layer.attribute("index").or(child_attribute(layer, "source", "index"));
            let has = |name| child(layer, "source").and_then(|it| child(it, name)).is_some();
            chain.is_closed = child(layer, "backingStore").is_some();
            chain.links.push(Link {
                source,
                format: format_of(layer).to_owned(),
                index: index.and_then(|index| index.parse().ok()),
                is_special: has("encryption") || has("slices"),
            });
        }
        Some(chain)
    }
}

/// A chain to write into a definition.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct NewChain {
    pub(crate) top: Image,
    /// `None` leaves it to libvirt to find the backing files through the headers.
    pub(crate) backing: Option<(Vec<Image>, Option<RelayExport>)>,
}

/// Every file gets the security labels of the disk's present source.
fn file_source(disk: Node, image: &Image) -> String {
    source_element_like(disk, &Source::File(image.path.clone())).1
}

fn backing_store(kind: &str, format: &str, source: &str, under: &str) -> String {
    let format = tag("format", [("type", format)].into_iter(), "");
    tag("backingStore", [("type", kind)].into_iter(), &format!("{format}{source}{under}"))
}

impl NewChain {
    fn backing_elements(&self, disk: Node) -> String {
        let Some((files, relay)) = &self.backing else { return String::new() };
        let mut xml = "<backingStore/>".to_owned();
        if let Some(RelayExport { socket, name }) = relay.clone() {
            let (kind, source) = source_element_like(disk, &Source::Socket { path: socket, name });
            xml = backing_store(kind, "raw", &source, &xml);
        }
        for image in files.iter().rev() {
            xml = backing_store("file", image.format.as_str(), &file_source(disk, image), &xml);
        }
        xml
    }

    /// With `keeps_source`, the disk's own `<source>` stays as it is written.
    pub(crate) fn write(
        &self,
        xml: &str,
        target: &str,
        keeps_source: bool,
    ) -> Result<String, EditError> {
        edit_disk(xml, target, |disk| {
            let mut content = String::new();
            for node in disk.children() {
                content += &match node.tag_name().name() {
                    "backingStore" => continue,
                    "source" if !keeps_source => file_source(disk, &self.top),
                    "driver" => {
                        let inside: String = node.children().map(text_of).collect();
                        element(node, &[("type", Some(self.top.format.as_str()))], &inside)
                    }
                    _ => text_of(node).to_owned(),
                };
            }
            content += &self.backing_elements(disk);
            let kind = if keeps_source { disk.attribute("type") } else { Some("file") };
            Ok((disk, element(disk, &[("type", kind)], &content)))
        })
    }

    /// The `<disk>` that describes it as the destination of a block copy.
    pub(crate) fn copy_destination(&self, live: &str, target: &str) -> Result<String, EditError> {
        with_disk(live, target, |disk| Ok(self.disk_element(disk, &[])))
    }

    fn disk_element(&self, disk: Node, attributes: &[(&str, &str)]) -> String {
        let driver = tag("driver", [("type", self.top.format.as_str())].into_iter(), "");
        let content = driver + &file_source(disk, &self.top) + &self.backing_elements(disk);
        tag("disk", attributes.iter().copied().chain([("type", "file")]), &content)
    }
}

/// Describes an external snapshot of one disk. libvirt would also take any that is not named.
pub(crate) fn snapshot_of(live: &str, target: &str, overlay: &Image) -> Result<String, EditError> {
    let document = parse_document(live)?;
    let chain = NewChain { top: overlay.clone(), backing: None };
    let disks = devices(document.root_element(), "disk").filter_map(|disk| {
        let name = child_attribute(disk, "target", "dev")?;
        Some(match name == target {
            true => chain.disk_element(disk, &[("name", name), ("snapshot", "external")]),
            false => tag("disk", [("name", name), ("snapshot", "no")].into_iter(), ""),
        })
    });
    Ok(format!("<domainsnapshot><disks>{}</disks></domainsnapshot>", disks.collect::<String>()))
}

#[cfg(test)]
mod tests {
    use backing::Format;

    use super::*;

    #[test]
    fn a_chain_reads_back_as_written_and_the_rest_of_the_disk_stays() {
        let label = "<seclabel model='dac' relabel='no'/>";
        let plain = format!(
            "<domain><devices><disk type='volume'><driver type='raw' cache='none'/><source pool='p' volume='v'>{label}</source>
             <target dev='vda'/><serial>7</serial></disk><disk type='file'><target dev='sda'/></disk></devices></domain>"
        );
        let socket = names::relay_socket("/run/c.d".as_ref(), 1.into());
        let relay = RelayExport { socket, name: "vda".to_owned() };
        let middle = Image { path: "/m'<&".into(), format: Format::Qcow2 };
        let top = Image::qcow2("/top".into());
        let chain = NewChain { top, backing: Some((vec![middle.clone()], Some(relay.clone()))) };
        let written = chain.write(&plain, "vda", false).unwrap();
        let read = DiskChain::find(&written, "vda").unwrap().unwrap();
        let sources: Vec<_> = read.links.into_iter().map(|link| link.source).collect();
        assert_eq!(sources, [Source::File("/top".into()), Source::File(middle.path.clone())]);
        assert_eq!((read.relay, &*read.drive.format), (Some(relay), "qcow2"));
        assert_eq!(written.matches(label).count(), 2);
        assert!(written.contains("cache='none'") && written.contains("<serial>7"), "{written}");

        let unpinned = NewChain { backing: None, ..chain }.write(&written, "vda", true).unwrap();
        assert!(!unpinned.contains("backingStore"), "{unpinned}");
        assert!(snapshot_of(&plain, "vda", &middle).unwrap().contains("name='sda' snapshot='no'"));
    }
}
