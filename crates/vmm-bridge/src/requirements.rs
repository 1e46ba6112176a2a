//! What a domain needs of a host, and what a host provides, in words that are the same on every host.

use std::fs;
use std::path::Path;

use model::inventory::{CpuNeed, Driver};
use model::{Bytes, Fingerprint, HugePages};
use roxmltree::{Document, Node};
use virt::connect::Connect;
use virt::sys;

use crate::definition::{child, child_attribute, children, devices};
use crate::hypervisor::Pool;
use crate::session::Session;
use crate::storage::{Source, UNIQUE_DEVICE_NAMES};
use crate::{Hypervisor, LibvirtError, mounts};

/// A host's side, as of one look.
pub(crate) struct Provisions {
    pub(crate) words: Vec<String>,
    pub(crate) huge_pages: Vec<HugePages>,
    /// What a VM needs that has this host's CPU passed through.
    pub(crate) same_cpu: String,
    pub(crate) hung_mounts: Vec<String>,
    /// Mount points of shared file systems, with their words.
    mounts: Vec<(String, String)>,
}

fn short_hash(text: &str) -> String {
    Fingerprint::of(text.as_bytes()).to_string()[..8].to_owned()
}

fn hypervisor(kind: &str, architecture: &str) -> String {
    format!("{kind} for {architecture}")
}

fn interface(name: &str) -> String {
    format!("the interface {name}")
}

pub(crate) fn is_interface(words: &str) -> bool {
    words.starts_with(&interface(""))
}

fn network(name: &str) -> String {
    format!("the network {name}")
}

fn pool(name: &str) -> String {
    format!("the storage pool {name}")
}

pub(crate) fn shared_path(path: &Path) -> String {
    format!("the shared path {}", path.display())
}

/// Those that the definition alone gives: its hypervisor and its networks.
pub(crate) fn of_definition(domain: Node) -> Vec<String> {
    let architecture = child(domain, "os").and_then(|os| child_attribute(os, "type", "arch"));
    let links = devices(domain, "interface").filter_map(|device| {
        let source = |name: &str| child_attribute(device, "source", name);
        source("network").map(network).or(source("bridge").or(source("dev")).map(interface))
    });
    domain
        .attribute("type")
        .zip(architecture)
        .map(|(kind, architecture)| hypervisor(kind, architecture))
        .into_iter()
        .chain(links)
        .collect()
}

/// A named model that another host can be asked about. `None` where the CPU is passed through or not given.
pub(crate) fn cpu_of(domain: Node) -> Option<CpuNeed> {
    let cpu = child(domain, "cpu")
        .filter(|cpu| matches!(cpu.attribute("mode"), None | Some("custom")))?;
    let model = child(cpu, "model")?.text()?;
    let text = |node: Node| domain.document().input_text()[node.range()].to_owned();
    let parts: String =
        ["model", "feature"].into_iter().flat_map(|name| children(cpu, name)).map(text).collect();
    let (kind, architecture) =
        (domain.attribute("type")?, child_attribute(child(domain, "os")?, "type", "arch")?);
    Some(CpuNeed {
        words: format!(
            "a CPU that can be {model} ({})",
            short_hash(&format!("{kind}{architecture}{parts}"))
        ),
        xml: format!("<cpu mode='custom' match='exact'>{parts}</cpu>"),
        hypervisor: kind.to_owned(),
        architecture: architecture.to_owned(),
    })
}

pub(crate) fn passes_cpu_through(domain: Node) -> bool {
    matches!(child_attribute(domain, "cpu", "mode"), Some("host-passthrough" | "maximum"))
}

impl Provisions {
    pub(crate) fn by_libvirt(connection: &Connect) -> Result<Self, LibvirtError> {
        let xml = connection.capabilities()?;
        let document = Document::parse(&xml).map_err(crate::DefinitionError::from)?;
        let named =
            |name: &'static str| document.descendants().filter(move |node| node.has_tag_name(name));
        let host_cpu = named("host").find_map(|host| child(host, "cpu"));
        let model = host_cpu.and_then(|cpu| child(cpu, "model")?.text()).unwrap_or("unknown");
        let features: String = host_cpu
            .iter()
            .flat_map(|cpu| children(*cpu, "feature"))
            .filter_map(|feature| feature.attribute("name"))
            .collect();
        let same_cpu = format!("the very same {model} CPU ({})", short_hash(&features));
        let pools = named("cell").flat_map(|cell| children(cell, "pages")).filter_map(|pages| {
            let page_size = Bytes::from_parts(
                pages.attribute("size")?,
                pages.attribute("unit").unwrap_or("KiB"),
            )
            .ok()?;
            Some(HugePages {
                page_size,
                size: page_size.scaled(pages.text()?.trim().parse().ok()?),
            })
        });

        let mut words = vec![same_cpu.clone()];
        words.extend(named("arch").flat_map(|arch| {
            children(arch, "domain").filter_map(move |kind| {
                Some(hypervisor(kind.attribute("type")?, arch.attribute("name")?))
            })
        }));
        words.extend(
            connection.list_networks().unwrap_or_default().iter().map(|name| network(name)),
        );
        let huge_pages =
            pools.filter(|pool| pool.page_size >= Bytes::mib(1) && !pool.size.is_zero()).collect();
        Ok(Self { words, huge_pages, same_cpu, hung_mounts: Vec::new(), mounts: Vec::new() })
    }

    pub(crate) fn add_pools(&mut self, pools: &[Pool]) {
        self.words.extend(pools.iter().map(|active| pool(&active.name)));
    }

    /// For a host whose files are out of sight.
    pub(crate) fn assume(&mut self, declared: &[std::path::PathBuf]) {
        self.words.extend(declared.iter().map(|path| shared_path(path)));
    }

    /// Its mounts, interfaces and devices. A mount that does not answer is of no use to a VM that would come.
    pub(crate) fn add_this_machine(&mut self, declared: &[std::path::PathBuf]) {
        let table = mounts::table();
        let shared = table.iter().filter_map(|mount| {
            Some((mount.at.to_string_lossy().into_owned(), mount.shared_as.clone()?))
        });
        self.mounts = shared.collect();
        let entries = |folder: &str| fs::read_dir(folder).into_iter().flatten().flatten();
        let devices = ["/dev/disk/by-id", "/dev/disk/by-path"]
            .into_iter()
            .flat_map(entries)
            .map(|entry| entry.path());
        let devices = devices.filter(|path| {
            UNIQUE_DEVICE_NAMES.iter().any(|prefix| path.to_string_lossy().starts_with(prefix))
        });

        for (at, words) in &self.mounts {
            if mounts::answers(at.as_ref()) {
                self.words.push(words.clone());
            } else {
                self.hung_mounts.push(at.clone());
            }
        }
        self.words.extend(
            entries("/sys/class/net").map(|entry| interface(&entry.file_name().to_string_lossy())),
        );
        for path in declared {
            if mounts::answers(path) {
                self.words.extend(mounts::metadata(path).map(|_| shared_path(path)));
            } else if !self.hung_mounts.iter().any(|at| path.starts_with(at)) {
                self.hung_mounts.push(path.display().to_string());
            }
        }
        self.words.extend(devices.map(|path| shared_path(&path)));
    }

    /// What another host must have to reach this source. A network disk needs nothing that libvirt can tell.
    pub(crate) fn need_for(
        &self,
        source: &Source,
        declared: &[std::path::PathBuf],
    ) -> Option<String> {
        let path = match source {
            Source::Volume { pool: name, .. } => return Some(pool(name)),
            Source::Network { .. } | Source::CacheDevice { .. } => return None,
            Source::File(path) | Source::Block(path) | Source::Socket { path, .. } => path,
        };
        let real = mounts::real_path(path);
        let mount = self
            .mounts
            .iter()
            .filter(|(at, _)| real.starts_with(at))
            .max_by_key(|(at, _)| at.len());
        // The operator's word comes first: it is the way out where hosts know one server by different names.
        let prefix = declared.iter().find(|prefix| path.starts_with(prefix));
        prefix
            .map(|prefix| shared_path(prefix))
            .or(mount.map(|(_, words)| words.clone()))
            .or(matches!(source, Source::Block(_)).then(|| shared_path(path)))
    }
}

impl Hypervisor {
    /// Asks libvirt whether this host can give a guest that CPU.
    pub fn can_provide(&self, cpu: CpuNeed) -> Result<bool, LibvirtError> {
        self.ask_host(move |session| session.can_provide(&cpu))
    }
}

impl Session {
    /// The virt crate does not wrap this call.
    #[allow(unsafe_code)]
    fn can_provide(&self, cpu: &CpuNeed) -> Result<bool, LibvirtError> {
        let abilities = self.abilities;
        if (cpu.hypervisor == Driver::Xen.as_str()) != (abilities.driver == Driver::Xen) {
            return Ok(false);
        }
        if !abilities.knows_guest_cpus {
            let verdict = self.connection.compare_cpu(&cpu.xml, 0);
            return Ok(verdict.is_ok_and(|verdict| verdict >= sys::VIR_CPU_COMPARE_IDENTICAL));
        }
        let texts = [&cpu.architecture, &cpu.hypervisor, &cpu.xml]
            .map(|text| std::ffi::CString::new(text.as_str()).unwrap_or_default());
        let (connection, [architecture, kind, xml], none) =
            (&self.connection, texts.each_ref().map(|text| text.as_ptr()), std::ptr::null());
        // SAFETY: the connection and the strings outlive the call, and libvirt takes null for its own defaults.
        let verdict = unsafe {
            sys::virConnectCompareHypervisorCPU(
                connection.as_ptr(),
                none,
                architecture,
                none,
                kind,
                xml,
                0,
            )
        };
        Ok(verdict >= sys::VIR_CPU_COMPARE_IDENTICAL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_declared_path_comes_before_its_mount() {
        let mounts = vec![("/vms".to_owned(), "nas:/vms mounted at /vms".to_owned())];
        let host = Provisions {
            words: Vec::new(),
            huge_pages: Vec::new(),
            same_cpu: String::new(),
            hung_mounts: Vec::new(),
            mounts,
        };
        let need =
            |declared: &[_]| host.need_for(&Source::File("/vms/a.img".into()), declared).unwrap();
        assert_eq!(
            [need(&[]), need(&["/vms".into()])],
            ["nas:/vms mounted at /vms", "the shared path /vms"]
        );
    }
}
