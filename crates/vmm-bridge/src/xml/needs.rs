//! What a domain's XML alone says that it needs of a host.

use model::inventory::CpuNeed;
use model::{Fingerprint, Need};
use roxmltree::Node;

use super::reader::{child, child_attribute, children, devices};
use super::writer::text_of;

pub(crate) fn short_hash(text: &str) -> String {
    Fingerprint::of(text.as_bytes()).to_string()[..8].to_owned()
}

pub(crate) fn hypervisor_need(kind: &str, architecture: &str) -> Need {
    Need::Hypervisor { kind: kind.to_owned(), architecture: architecture.to_owned() }
}

/// Its hypervisor and its networks.
pub(crate) fn of_domain(domain: Node) -> Vec<Need> {
    let mut needs = Vec::new();
    let architecture = child(domain, "os").and_then(|os| child_attribute(os, "type", "arch"));
    if let (Some(kind), Some(architecture)) = (domain.attribute("type"), architecture) {
        needs.push(hypervisor_need(kind, architecture));
    }
    needs.extend(devices(domain, "interface").filter_map(of_interface));
    needs
}

fn of_interface(interface: Node) -> Option<Need> {
    let source = |name: &str| child_attribute(interface, "source", name).map(str::to_owned);
    match source("network") {
        Some(name) => Some(Need::Network { name }),
        None => Some(Need::Interface { name: source("bridge").or(source("dev"))? }),
    }
}

/// A named model that another host can be asked about. `None` where the CPU is passed through or not given.
pub(crate) fn cpu_of(domain: Node) -> Option<CpuNeed> {
    let cpu = child(domain, "cpu")
        .filter(|cpu| matches!(cpu.attribute("mode"), None | Some("custom")))?;
    let model = child(cpu, "model")?.text()?;
    let parts: String = ["model", "feature"]
        .into_iter()
        .flat_map(|name| children(cpu, name))
        .map(text_of)
        .collect();
    let kind = domain.attribute("type")?;
    let architecture = child_attribute(child(domain, "os")?, "type", "arch")?;
    let digest = short_hash(&format!("{kind}{architecture}{parts}"));
    let xml = format!("<cpu mode='custom' match='exact'>{parts}</cpu>");
    Some(CpuNeed::new(model, &digest, xml, kind, architecture))
}

pub(crate) fn passes_cpu_through(domain: Node) -> bool {
    matches!(child_attribute(domain, "cpu", "mode"), Some("host-passthrough" | "maximum"))
}
