//! Reads a domain's XML.

use std::io::Read;
use std::path::PathBuf;

use model::inventory::{CHANNEL_NAME, CpuNeed, DomainDisk, Obstacle};
use model::text::{self, TextError};
use model::{Bytes, Need, RuleKind, TenantName, VmName};
use roxmltree::{Document, Node};

use crate::disks::DiskDescription;
use crate::storage::{Layer, Source};
use crate::way_back::WayBack;
use crate::{channels, obstacles, requirements};

/// The namespace of Kindred's element in a domain's `<metadata>`.
const METADATA_NAMESPACE: &str = "urn:kindred:1";
const MAX_FILE_SIZE: Bytes = Bytes::mib(10);
/// Above what libvirt's own parser takes.
const DEEPEST_NESTING: usize = 300;

/// A domain as its XML alone describes it.
#[derive(Debug, Clone, PartialEq)]
pub struct Definition {
    pub name: Option<VmName>,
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
    /// Also of other agents.
    pub(crate) has_any_channel: bool,
    /// UEFI variables or an emulated TPM. They travel with a live migration only.
    pub(crate) has_firmware_state: bool,
    pub(crate) sources: Vec<Layer>,
    /// The disks that are not empty drives.
    pub(crate) drives: Vec<DiskDescription>,
}

#[derive(Debug, thiserror::Error)]
pub enum DefinitionError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("not well-formed XML: {0}")]
    Xml(#[from] roxmltree::Error),
    #[error("elements are nested deeper than the limit of {DEEPEST_NESTING}")]
    TooDeep,
    #[error("the root element is <{0}>, not <domain>; `virsh dumpxml VM` prints a domain")]
    NotADomain(String),
    #[error("line {line}, <{element}>: {cause}")]
    Value { line: u32, element: String, cause: String },
}

pub(crate) fn children<'a, 'x>(
    parent: Node<'a, 'x>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'x>> {
    parent
        .children()
        .filter(move |node| node.tag_name().name() == name && node.tag_name().namespace().is_none())
}

pub(crate) fn child<'a, 'x>(parent: Node<'a, 'x>, name: &'static str) -> Option<Node<'a, 'x>> {
    children(parent, name).next()
}

pub(crate) fn devices<'a, 'x>(
    domain: Node<'a, 'x>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'x>> {
    children(domain, "devices").flat_map(move |devices| children(devices, name))
}

pub(crate) fn child_attribute<'a>(
    parent: Node<'a, '_>,
    name: &'static str,
    attribute: &str,
) -> Option<&'a str> {
    child(parent, name)?.attribute(attribute)
}

pub(crate) fn uses_page_cache(disk: Node) -> bool {
    !matches!(child_attribute(disk, "driver", "cache"), Some("none" | "directsync"))
}

pub(crate) fn agents_channel<'a, 'x>(domain: Node<'a, 'x>) -> Option<Node<'a, 'x>> {
    devices(domain, "channel")
        .find(|node| child_attribute(*node, "target", "name") == Some(CHANNEL_NAME))
}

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
            self.sources.chunk_by(|a, b| a.target == b.target).find(|chain| chain.len() > 1)?;
        chain.last().map(|layer| layer.source.name())
    }

    /// The layers of one disk, from the top.
    pub(crate) fn chain<'a>(&'a self, target: &'a str) -> impl Iterator<Item = &'a Layer> {
        self.sources.iter().filter(move |layer| layer.target == target)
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

        // libvirt takes any metadata, and one VM's mistake must neither hide its host nor put it in with others.
        let tenant = tenant(domain).unwrap_or_else(|error| {
            obstacles.push(Obstacle::InvalidTenant { cause: error.to_string() });
            format!("(not valid, of {:.200})", name.as_ref().map_or("", VmName::as_str))
                .parse()
                .ok()
        });

        let rules = rules(domain).unwrap_or_else(|obstacle| {
            obstacles.push(obstacle);
            Vec::new()
        });

        let uuid = child(domain, "uuid").and_then(|node| node.text()).unwrap_or_default().trim();
        let (mut disks, mut sources) = (Vec::new(), Vec::new());
        for disk in devices(domain, "disk") {
            let target = child_attribute(disk, "target", "dev").unwrap_or_default().to_owned();
            let chain = std::iter::successors(Some(disk), |layer| child(*layer, "backingStore"));
            let read_only = child(disk, "readonly").is_some();
            let is_paged = uses_page_cache(disk);
            let own_image = WayBack::read(domain, &target).and_then(|it| it.own_image(uuid));
            sources.extend(chain.filter_map(|layer| {
                let (source, is_backing) = (Source::of(layer)?, layer != disk);
                let is_paged_backing = is_backing && is_paged && matches!(source, Source::File(_));
                Some(Layer {
                    is_commit_target: is_backing && !read_only && own_image == Some(source.name()),
                    target: target.clone(),
                    source,
                    read_only: read_only || is_backing,
                    is_shareable: !is_backing && child(disk, "shareable").is_some(),
                    is_paged_backing,
                })
            }));
            let source = Source::of(disk).map(|source| source.to_string());
            disks.push(DomainDisk { target, source, read_only });
        }
        let channel = agents_channel(domain).filter(|channel| {
            !child_attribute(*channel, "source", "path")
                .is_some_and(|socket| channels::is_of_another_vm(socket, uuid))
        });
        Ok(Self {
            name,
            memory,
            vcpus: vcpus(domain)?,
            tenant,
            has_firmware_state: devices(domain, "tpm").next().is_some()
                || child(domain, "os").is_some_and(|os| {
                    os.attribute("firmware") == Some("efi") || child(os, "nvram").is_some()
                }),
            disks,
            obstacles,
            has_channel: channel.is_some(),
            has_any_channel: devices(domain, "channel").next().is_some(),
            needs: requirements::of_definition(domain),
            page_size: page_size(domain)?,
            rules,
            cpu: requirements::cpu_of(domain),
            passes_cpu_through: requirements::passes_cpu_through(domain),
            taps: devices(domain, "interface")
                .filter_map(|device| Some(child_attribute(device, "target", "dev")?.to_owned()))
                .collect(),
            channel_socket: channel
                .filter(|channel| channel.attribute("type") == Some("unix"))
                .and_then(|channel| child_attribute(channel, "source", "path"))
                .map(PathBuf::from),
            sources,
            drives: devices(domain, "disk").filter_map(DiskDescription::of).collect(),
        })
    }
}

pub(crate) fn parse_document(xml: &str) -> Result<Document<'_>, DefinitionError> {
    refuse_deep_nesting(xml)?;
    // Blank lines may stand before the root, but not before a declaration.
    let is_declared = xml.trim_start().starts_with("<?xml");
    Ok(Document::parse(if is_declared { xml.trim_start() } else { xml })?)
}

/// The parser recurses, so depth is bounded before it runs.
fn refuse_deep_nesting(xml: &str) -> Result<(), DefinitionError> {
    let mut depth: usize = 0;
    for token in xmlparser::Tokenizer::from(xml.trim_start()).map_while(Result::ok) {
        match token {
            xmlparser::Token::ElementEnd { end: xmlparser::ElementEnd::Open, .. } => depth += 1,
            xmlparser::Token::ElementEnd { end: xmlparser::ElementEnd::Close(..), .. } => {
                depth = depth.saturating_sub(1)
            }
            _ => {}
        }
        if depth > DEEPEST_NESTING {
            return Err(DefinitionError::TooDeep);
        }
    }
    Ok(())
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

/// Those that are plugged in.
fn vcpus(domain: Node) -> Result<u32, DefinitionError> {
    let Some(node) = child(domain, "vcpu") else { return Ok(1) };
    let text = node.attribute("current").or(node.text()).unwrap_or("1").trim();
    value(node, text.parse().map_err(|_| format!("\"{text:.40}\" is not a number of vCPUs")))
}

/// Without a size, the usual one of x86-64.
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
        rules.extend((!is_off && !words.is_empty()).then_some((kind, words)));
    }
    Ok(rules)
}

fn tenant(domain: Node) -> Result<Option<TenantName>, DefinitionError> {
    metadata(domain)
        .and_then(|node| Some(value(node, node.attribute("tenant")?.parse())))
        .transpose()
}
