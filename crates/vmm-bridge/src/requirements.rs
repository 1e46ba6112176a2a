//! What a domain needs of a host, and what a host provides.

use std::fs;
use std::path::Path;

use model::inventory::{CpuNeed, Driver};
use model::{Bytes, Fingerprint, HugePages, Need};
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
    pub(crate) provides: Vec<Need>,
    pub(crate) huge_pages: Vec<HugePages>,
    /// What a VM needs that has this host's CPU passed through.
    pub(crate) same_cpu: Need,
    pub(crate) hung_mounts: Vec<String>,
    /// The mount points of shared file systems, each with what a VM on it needs.
    mounts: Vec<(String, Need)>,
}

fn short_hash(text: &str) -> String {
    Fingerprint::of(text.as_bytes()).to_string()[..8].to_owned()
}

fn hypervisor(kind: &str, architecture: &str) -> Need {
    Need::Hypervisor { kind: kind.to_owned(), architecture: architecture.to_owned() }
}

fn shared_path(path: &Path) -> Need {
    Need::SharedPath { path: path.display().to_string() }
}

/// Those that the definition alone gives: its hypervisor and its networks.
pub(crate) fn of_definition(domain: Node) -> Vec<Need> {
    let architecture = child(domain, "os").and_then(|os| child_attribute(os, "type", "arch"));
    let links = devices(domain, "interface").filter_map(|device| {
        let source = |name: &str| child_attribute(device, "source", name);
        match source("network") {
            Some(name) => Some(Need::Network { name: name.to_owned() }),
            None => Some(Need::Interface { name: source("bridge").or(source("dev"))?.to_owned() }),
        }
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
    let kind = domain.attribute("type")?;
    let architecture = child_attribute(child(domain, "os")?, "type", "arch")?;
    let digest = short_hash(&format!("{kind}{architecture}{parts}"));
    let xml = format!("<cpu mode='custom' match='exact'>{parts}</cpu>");
    Some(CpuNeed::new(model, &digest, xml, kind, architecture))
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
        let same_cpu = Need::SameCpu { model: model.to_owned(), digest: short_hash(&features) };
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

        let mut provides = vec![same_cpu.clone()];
        provides.extend(named("arch").flat_map(|arch| {
            children(arch, "domain").filter_map(move |kind| {
                Some(hypervisor(kind.attribute("type")?, arch.attribute("name")?))
            })
        }));
        provides.extend(
            connection
                .list_networks()
                .unwrap_or_default()
                .into_iter()
                .map(|name| Need::Network { name }),
        );
        let huge_pages =
            pools.filter(|pool| pool.page_size >= Bytes::mib(1) && !pool.size.is_zero()).collect();
        Ok(Self { provides, huge_pages, same_cpu, hung_mounts: Vec::new(), mounts: Vec::new() })
    }

    pub(crate) fn add_pools(&mut self, pools: &[Pool]) {
        self.provides
            .extend(pools.iter().map(|active| Need::StoragePool { name: active.name.clone() }));
    }

    /// For a host whose files are out of sight.
    pub(crate) fn assume(&mut self, declared: &[std::path::PathBuf]) {
        self.provides.extend(declared.iter().map(|path| shared_path(path)));
    }

    /// Its mounts, interfaces and devices. A mount that does not answer is of no use to a VM that would come.
    pub(crate) fn add_this_machine(&mut self, declared: &[std::path::PathBuf]) {
        let table = mounts::table();
        let shared = table
            .iter()
            .filter_map(|mount| Some((mount.at.to_string_lossy().into_owned(), mount.need()?)));
        self.mounts = shared.collect();
        let entries = |folder: &str| fs::read_dir(folder).into_iter().flatten().flatten();
        let devices = ["/dev/disk/by-id", "/dev/disk/by-path"]
            .into_iter()
            .flat_map(entries)
            .map(|entry| entry.path());
        let devices = devices.filter(|path| {
            UNIQUE_DEVICE_NAMES.iter().any(|prefix| path.to_string_lossy().starts_with(prefix))
        });

        for (at, need) in &self.mounts {
            if mounts::answers(at.as_ref()) {
                self.provides.push(need.clone());
            } else {
                self.hung_mounts.push(at.clone());
            }
        }
        self.provides.extend(entries("/sys/class/net").map(|entry| Need::Interface {
            name: entry.file_name().to_string_lossy().into_owned(),
        }));
        for path in declared {
            if mounts::answers(path) {
                self.provides.extend(mounts::metadata(path).map(|_| shared_path(path)));
            } else if !self.hung_mounts.iter().any(|at| path.starts_with(at)) {
                self.hung_mounts.push(path.display().to_string());
            }
        }
        self.provides.extend(devices.map(|path| shared_path(&path)));
    }

    /// What another host must have to reach this source. A network disk needs nothing that libvirt can tell.
    pub(crate) fn need_for(
        &self,
        source: &Source,
        declared: &[std::path::PathBuf],
    ) -> Option<Need> {
        let path = match source {
            Source::Volume { pool: name, .. } => {
                return Some(Need::StoragePool { name: name.clone() });
            }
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
            .or(mount.map(|(_, need)| need.clone()))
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
        let nfs = Need::Mount { source: "nas:/vms".into(), mount_point: "/vms".into() };
        let mounts = vec![("/vms".to_owned(), nfs)];
        let host = Provisions {
            provides: Vec::new(),
            huge_pages: Vec::new(),
            same_cpu: Need::SameCpu { model: String::new(), digest: String::new() },
            hung_mounts: Vec::new(),
            mounts,
        };
        let need =
            |declared: &[_]| host.need_for(&Source::File("/vms/a.img".into()), declared).unwrap();
        assert_eq!(
            [need(&[]), need(&["/vms".into()])].map(|need| need.to_string()),
            ["nas:/vms mounted at /vms", "the shared path /vms"]
        );
    }
}
