//! Reads a domain's XML.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::PathBuf;

use backing::Image;
use model::inventory::{CpuNeed, DomainDisk, Obstacle};
use model::text;
use model::{Bytes, Need, RuleKind, TenantName, VmId, VmName};
use roxmltree::Node;

use super::attach_record::AttachRecord;
use super::base_record::BaseRecord;
use super::chain::RelayExport;
use super::channel::own_channel;
use super::disk::{DiskDescription, backing_chain, uses_page_cache};
use super::error::{DefinitionError, InvalidVcpus};
use super::reader::{child, child_attribute, children, devices, parse_document};
use super::source::{Layer, Source};
use super::{needs, obstacles};

/// The namespace of Kindred's element in a domain's `<metadata>`.
const METADATA_NAMESPACE: &str = "urn:kindred:1";
const MAX_FILE_SIZE: Bytes = Bytes::mib(10);

/// A domain as its XML alone describes it.
#[derive(Debug, Clone, PartialEq)]
pub struct Definition {
    pub name: Option<VmName>,
    pub(crate) id: Option<VmId>,
    pub memory: Bytes,
    pub vcpus: u32,
    pub tenant: Option<TenantName>,
    pub disks: Vec<DomainDisk>,
    /// Empty if it can migrate, provided that the hosts share its disks.
    pub obstacles: Vec<Obstacle>,
    pub has_channel: bool,
    /// What a host must provide, storage and CPU aside.
    pub needs: Vec<Need>,
    pub page_size: Option<Bytes>,
    pub rules: Vec<(RuleKind, Vec<String>)>,
    pub(crate) cpu: Option<CpuNeed>,
    pub(crate) passes_cpu_through: bool,
    /// The host's ends of its network interfaces, while it runs.
    pub(crate) taps: Vec<String>,
    pub(crate) channel_socket: Option<PathBuf>,
    /// Whether it has a channel of any agent, Kindred's or another.
    pub(crate) has_any_channel: bool,
    /// Whether it has UEFI variables or an emulated TPM, which only a live migration carries along.
    pub(crate) has_firmware_state: bool,
    /// By target.
    pub(crate) base_records: BTreeMap<String, BaseRecord>,
    /// The relays that its disks read through, by target.
    pub(crate) relays: BTreeMap<String, RelayExport>,
    /// The backing chains of all disks, each from the top. A base behind a relay is listed as its top file.
    pub(crate) layers: Vec<Layer>,
    /// The disks that are not empty drives.
    pub(crate) drives: Vec<DiskDescription>,
}

/// Gives a value's error its place in the document.
fn value<T, E: ToString>(node: Node, parsed: Result<T, E>) -> Result<T, DefinitionError> {
    parsed.map_err(|cause| DefinitionError::Value {
        line: node.document().text_pos_at(node.range().start).row,
        element: node.tag_name().name().to_owned(),
        cause: cause.to_string(),
    })
}

impl Definition {
    pub fn read(source: impl Read) -> Result<Self, DefinitionError> {
        Self::parse(text::read(source, MAX_FILE_SIZE)?.trim_end())
    }

    /// The file at the bottom of its first backing chain, if the definition lists one.
    pub fn backing_file(&self) -> Option<String> {
        let chain =
            self.layers.chunk_by(|a, b| a.target == b.target).find(|chain| chain.len() > 1)?;
        chain.last().map(|layer| layer.source.name())
    }

    /// Where its running block copies write.
    pub(crate) fn copy_destinations(&self) -> impl Iterator<Item = &Source> {
        self.drives.iter().filter_map(|drive| drive.mirror.as_ref()?.source.as_ref())
    }

    /// The image that Kindred has frozen, if the disk writes the overlay on it.
    pub(crate) fn frozen_image(&self, target: &str) -> Option<&Image> {
        let record = self.base_records.get(target).filter(|record| record.is_frozen)?;
        let top = &self.chain(target).next()?.source;
        (*top == Source::File(record.overlay().path)).then_some(&record.base)
    }

    /// The disks that are being attached, refreshed or detached. Only a saved definition tells.
    pub(crate) fn disks_in_change(&self) -> impl Iterator<Item = &String> {
        let records = self.base_records.iter();
        records.filter(|(_, record)| record.journal.is_some()).map(|(target, _)| target)
    }

    /// The layers of one disk, from the top.
    pub(crate) fn chain<'a>(&'a self, target: &'a str) -> impl Iterator<Item = &'a Layer> {
        self.layers.iter().filter(move |layer| layer.target == target)
    }

    pub(crate) fn parse(xml: &str) -> Result<Self, DefinitionError> {
        let document = parse_document(xml)?;
        let domain = document.root_element();
        if !domain.has_tag_name("domain") {
            return Err(DefinitionError::NotADomain(domain.tag_name().name().to_owned()));
        }
        Self::of(domain)
    }

    pub(crate) fn of(domain: Node) -> Result<Self, DefinitionError> {
        let name = child(domain, "name")
            .map(|node| value(node, node.text().unwrap_or_default().parse()))
            .transpose()?;
        let memory = memory(domain)?;
        let mut obstacles = obstacles::of(domain);
        obstacles.extend(name.is_none().then_some(Obstacle::NoName));
        obstacles.extend(memory.is_zero().then_some(Obstacle::NoMemory));

        // libvirt takes any metadata. A mistake in it holds this VM, and must not fail the host's whole inventory.
        let tenant = tenant(domain).unwrap_or_else(|error| {
            obstacles.push(Obstacle::InvalidTenant { cause: error.to_string() });
            PlaceholderTenant(name.as_ref()).to_string().parse().ok()
        });

        let rules = rules(domain).unwrap_or_else(|obstacle| {
            obstacles.push(obstacle);
            Vec::new()
        });

        let uuid = child(domain, "uuid").and_then(|node| node.text()).unwrap_or_default().trim();
        let channel = own_channel(domain, uuid);
        Ok(Self {
            name,
            id: uuid.parse().ok().map(VmId),
            memory,
            vcpus: vcpus(domain)?,
            tenant,
            has_firmware_state: devices(domain, "tpm").next().is_some()
                || child(domain, "os").is_some_and(|os| {
                    os.attribute("firmware") == Some("efi") || child(os, "nvram").is_some()
                }),
            disks: devices(domain, "disk").map(domain_disk).collect(),
            obstacles,
            has_channel: channel.is_some(),
            has_any_channel: devices(domain, "channel").next().is_some(),
            needs: needs::of_domain(domain),
            page_size: page_size(domain)?,
            rules,
            cpu: needs::cpu_of(domain),
            passes_cpu_through: needs::passes_cpu_through(domain),
            taps: devices(domain, "interface")
                .filter_map(|device| Some(child_attribute(device, "target", "dev")?.to_owned()))
                .collect(),
            channel_socket: channel
                .filter(|channel| channel.attribute("type") == Some("unix"))
                .and_then(|channel| child_attribute(channel, "source", "path"))
                .map(PathBuf::from),
            base_records: devices(domain, "disk")
                .map(target_of)
                .filter_map(|target| Some((target.to_owned(), BaseRecord::read(domain, target)?)))
                .collect(),
            relays: devices(domain, "disk")
                .filter_map(|disk| Some((target_of(disk).to_owned(), relay_of(disk)?)))
                .collect(),
            layers: devices(domain, "disk")
                .flat_map(|disk| layers_of(domain, disk, uuid))
                .collect(),
            drives: devices(domain, "disk").filter_map(DiskDescription::of).collect(),
        })
    }
}

fn target_of<'a>(disk: Node<'a, '_>) -> &'a str {
    child_attribute(disk, "target", "dev").unwrap_or_default()
}

fn domain_disk(disk: Node) -> DomainDisk {
    DomainDisk {
        target: target_of(disk).to_owned(),
        source: Source::of(disk).map(|source| source.to_string()),
        read_only: child(disk, "readonly").is_some(),
    }
}

fn relay_of(disk: Node) -> Option<RelayExport> {
    backing_chain(disk).skip(1).find_map(|layer| RelayExport::of(&Source::of(layer)?))
}

fn layers_of(domain: Node, disk: Node, uuid: &str) -> Vec<Layer> {
    let target = target_of(disk);
    let read_only = child(disk, "readonly").is_some();
    let own_image = AttachRecord::read(domain, target).and_then(|record| record.own_image(uuid));
    let layer = |node: Node| {
        let mut source = Source::of(node)?;
        let is_backing = node != disk;
        let is_relayed = is_backing && RelayExport::of(&source).is_some();
        if is_relayed {
            source = Source::File(BaseRecord::read(domain, target)?.base.path);
        }
        Some(Layer {
            target: target.to_owned(),
            read_only: read_only || is_backing,
            is_shareable: !is_backing && child(disk, "shareable").is_some(),
            is_commit_target: is_backing && !read_only && own_image == Some(source.name()),
            is_page_cached_backing: is_backing
                && !is_relayed
                && uses_page_cache(disk)
                && matches!(source, Source::File(_)),
            source,
        })
    };
    backing_chain(disk).filter_map(layer).collect()
}

/// Without a `<memory>`, libvirt adds up the NUMA cells.
fn memory(domain: Node) -> Result<Bytes, DefinitionError> {
    let size = |node: Node, amount: Option<&str>| {
        value(
            node,
            Bytes::from_parts(amount.unwrap_or_default(), node.attribute("unit").unwrap_or("KiB")),
        )
    };
    if let Some(node) = child(domain, "memory") {
        return size(node, node.text());
    }
    let cells = children(domain, "cpu")
        .flat_map(|cpu| children(cpu, "numa"))
        .flat_map(|numa| children(numa, "cell"));
    cells.map(|cell| size(cell, cell.attribute("memory"))).sum()
}

/// Counts only the vCPUs that are plugged in.
fn vcpus(domain: Node) -> Result<u32, DefinitionError> {
    let Some(node) = child(domain, "vcpu") else { return Ok(1) };
    let text = node.attribute("current").or(node.text()).unwrap_or("1").trim();
    value(node, text.parse().map_err(|_| InvalidVcpus(text.to_owned())))
}

/// The size of its huge pages, if it has any. Where the XML gives none, that is x86-64's usual 2 MiB.
fn page_size(domain: Node) -> Result<Option<Bytes>, DefinitionError> {
    let pages = child(domain, "memoryBacking").and_then(|backing| child(backing, "hugepages"));
    let size = |page: Node| {
        value(
            page,
            Bytes::from_parts(
                page.attribute("size").unwrap_or_default(),
                page.attribute("unit").unwrap_or("KiB"),
            ),
        )
    };
    pages.map(|pages| child(pages, "page").map_or(Ok(Bytes::mib(2)), size)).transpose()
}

fn metadata<'a, 'x>(domain: Node<'a, 'x>) -> Option<Node<'a, 'x>> {
    let mut entries = children(domain, "metadata").flat_map(|metadata| metadata.children());
    entries.find(|node| node.tag_name().namespace() == Some(METADATA_NAMESPACE))
}

fn rules(domain: Node) -> Result<Vec<(RuleKind, Vec<String>)>, Obstacle> {
    let mut rules = Vec::new();
    for attribute in metadata(domain)
        .iter()
        .flat_map(Node::attributes)
        .filter(|attribute| attribute.name() != "tenant")
    {
        let words: Vec<String> = attribute
            .value()
            .split([' ', ','])
            .filter(|word| !word.is_empty())
            .map(str::to_owned)
            .collect();
        let kind: RuleKind =
            attribute.name().parse().map_err(|cause| Obstacle::UnknownRule { cause })?;
        let is_off = kind == RuleKind::Ignore
            && ["no", "false", "0"]
                .iter()
                .any(|off| attribute.value().trim().eq_ignore_ascii_case(off));
        if words.iter().any(|word| word.parse::<VmName>().is_err()) {
            return Err(Obstacle::OverlongNameInRule { rule: kind });
        }
        if !is_off && !words.is_empty() {
            rules.push((kind, words));
        }
    }
    Ok(rules)
}

fn tenant(domain: Node) -> Result<Option<TenantName>, DefinitionError> {
    metadata(domain)
        .and_then(|node| Some(value(node, node.attribute("tenant")?.parse())))
        .transpose()
}

/// A tenant of this VM alone, so that a VM whose tenant is not valid shares data with no other.
pub(crate) struct PlaceholderTenant<'a>(pub(crate) Option<&'a VmName>);
