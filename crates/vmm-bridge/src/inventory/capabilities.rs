//! What a host provides, and what another host must provide to reach a disk that lies here.

use std::fs;
use std::path::{Path, PathBuf};

use model::{Bytes, HugePages, Need};
use roxmltree::Document;
use virt::connect::Connect;

use crate::connection::hypervisor::Pool;
use crate::error::LibvirtError;
use crate::host::mounts;
use crate::xml::error::DefinitionError;
use crate::xml::needs::{hypervisor_need, short_hash};
use crate::xml::reader::{child, children};
use crate::xml::source::{Source, UNIQUE_DEVICE_NAMES};

/// Gathered afresh for each inventory.
pub(crate) struct HostCapabilities {
    pub(crate) provides: Vec<Need>,
    pub(crate) huge_pages: Vec<HugePages>,
    /// What a VM needs that has this host's CPU passed through.
    pub(crate) same_cpu: Need,
    pub(crate) hung_mounts: Vec<String>,
    /// The mount points of shared file systems, each with what a VM on it needs.
    mounts: Vec<(String, Need)>,
}

fn shared_path(path: &Path) -> Need {
    Need::SharedPath { path: path.display().to_string() }
}

impl HostCapabilities {
    pub(crate) fn from_libvirt(connection: &Connect) -> Result<Self, LibvirtError> {
        let xml = connection.capabilities()?;
        let document = Document::parse(&xml).map_err(DefinitionError::from)?;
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
                Some(hypervisor_need(kind.attribute("type")?, arch.attribute("name")?))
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

    /// For a remote host, whose files cannot be checked.
    pub(crate) fn add_declared_paths(&mut self, declared: &[PathBuf]) {
        self.provides.extend(declared.iter().map(|path| shared_path(path)));
    }

    /// Adds this machine's mounts, interfaces and devices. A mount that does not answer is listed as hung, and not as
    /// provided.
    pub(crate) fn add_this_machine(&mut self, declared: &[PathBuf]) {
        let table = mounts::table();
        let shared = table.iter().filter_map(|mount| {
            Some((mount.mount_point.to_string_lossy().into_owned(), mount.need()?))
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

        for (at, need) in &self.mounts {
            if mounts::is_responsive(at.as_ref()) {
                self.provides.push(need.clone());
            } else {
                self.hung_mounts.push(at.clone());
            }
        }
        self.provides.extend(entries("/sys/class/net").map(|entry| Need::Interface {
            name: entry.file_name().to_string_lossy().into_owned(),
        }));
        for path in declared {
            if mounts::is_responsive(path) {
                if mounts::metadata(path).is_some() {
                    self.provides.push(shared_path(path));
                }
            } else if !self.hung_mounts.iter().any(|at| path.starts_with(at)) {
                self.hung_mounts.push(path.display().to_string());
            }
        }
        self.provides.extend(devices.map(|path| shared_path(&path)));
    }

    /// What another host must have to reach this source. A network disk needs nothing that libvirt can tell.
    pub(crate) fn need_for(&self, source: &Source, declared: &[PathBuf]) -> Option<Need> {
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
        // A declared path comes first, so that an operator can match hosts that know one server by different names.
        let prefix = declared.iter().find(|prefix| path.starts_with(prefix));
        prefix
            .map(|prefix| shared_path(prefix))
            .or(mount.map(|(_, need)| need.clone()))
            .or(matches!(source, Source::Block(_)).then(|| shared_path(path)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_declared_path_comes_before_its_mount() {
        let nfs = Need::Mount { source: "nas:/vms".into(), mount_point: "/vms".into() };
        let mounts = vec![("/vms".to_owned(), nfs)];
        let host = HostCapabilities {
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
