//! Where a disk's data lies, and whether other hosts reach the same data.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use model::VmId;
use model::inventory::{device_owner, vm_device, vm_socket};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use roxmltree::Node;

use super::pool::kind_and_folder;
use super::reader::{child, child_attribute};

const SHARED_POOLS: [&str; 5] = ["netfs", "rbd", "gluster", "iscsi", "iscsi-direct"];
/// These names come from the device itself, so no host has other data under the same one.
pub(crate) const UNIQUE_DEVICE_NAMES: [&str; 2] =
    ["/dev/disk/by-id/dm-uuid-mpath-", "/dev/disk/by-path/ip-"];

/// A disk's source, or one of its backing files.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Layer {
    pub(crate) target: String,
    pub(crate) source: Source,
    pub(crate) read_only: bool,
    pub(crate) is_shareable: bool,
    /// It was the disk itself when it went behind the cache, and a snapshot has put an overlay on it since.
    pub(crate) is_commit_target: bool,
    /// Whether it is a backing file that QEMU reads through the host's page cache.
    pub(crate) is_page_cached_backing: bool,
}

impl Layer {
    /// QEMU cannot reopen a read-only export for writing, as it does a file when it commits an overlay.
    pub(crate) fn is_exported_read_only(&self) -> bool {
        self.read_only && !self.is_commit_target
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Source {
    File(PathBuf),
    Block(PathBuf),
    Volume {
        pool: String,
        volume: String,
    },
    /// A server on this host.
    Socket {
        path: PathBuf,
        name: String,
    },
    /// A block device that the host's cache makes for this VM.
    CacheDevice {
        vm: VmId,
        name: String,
    },
    Network {
        protocol: String,
        host: String,
        port: Option<u16>,
        name: String,
    },
}

impl Source {
    /// Reads the `<source>` of a `<disk>`, a `<backingStore>` or a `<mirror>`.
    pub(crate) fn of(layer: Node) -> Option<Self> {
        let source = child(layer, "source")?;
        let text = |name: &str| source.attribute(name).unwrap_or_default().to_owned();
        Some(match layer.attribute("type").unwrap_or("file") {
            "block" if let Some((vm, name)) = source.attribute("dev").and_then(device_owner) => {
                Self::CacheDevice { vm, name }
            }
            "block" => Self::Block(source.attribute("dev")?.into()),
            "volume" => Self::Volume { pool: text("pool"), volume: text("volume") },
            "network" if let Some(socket) = child_attribute(source, "host", "socket") => {
                Self::Socket { path: socket.into(), name: text("name") }
            }
            "network" => {
                let host = child_attribute(source, "host", "name").unwrap_or_default().to_owned();
                let port =
                    child_attribute(source, "host", "port").and_then(|port| port.parse().ok());
                Self::Network { protocol: text("protocol"), host, port, name: text("name") }
            }
            _ => Self::File(
                source
                    .attribute("file")
                    .or(source.attribute("dir"))
                    .or(source.attribute("path"))?
                    .into(),
            ),
        })
    }

    /// Its path, or its name at its server.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::File(path) | Self::Block(path) => path.to_string_lossy().into_owned(),
            Self::Volume { volume: name, .. }
            | Self::Socket { name, .. }
            | Self::CacheDevice { name, .. }
            | Self::Network { name, .. } => name.clone(),
        }
    }

    /// As qemu-img and an image's header name it.
    pub(crate) fn uri(&self) -> String {
        let mut encoded = self.clone();
        if let Self::Network { name, .. } | Self::Socket { name, .. } = &mut encoded {
            *name = utf8_percent_encode(name, NON_ALPHANUMERIC).to_string();
        }
        encoded.to_string()
    }

    pub(crate) fn file_name(&self) -> String {
        self.name().rsplit('/').next().unwrap_or_default().to_owned()
    }

    /// The VM whose socket or device this is, if the path has the form that any kindred-cache gives them.
    pub(crate) fn cache_owner(&self) -> Option<VmId> {
        match self {
            Self::Socket { path, .. } => {
                let vm = VmId(path.file_stem()?.to_str()?.parse().ok()?);
                (*path == vm_socket(path.parent()?, vm)).then_some(vm)
            }
            Self::CacheDevice { vm, .. } => Some(*vm),
            _ => None,
        }
    }

    /// Like [`Source::cache_owner`], but only for the cache that has its sockets in `folder`.
    pub(crate) fn owner_in(&self, folder: &Path) -> Option<VmId> {
        match self {
            Self::Socket { path, .. } if path.parent() != Some(folder) => None,
            _ => self.cache_owner(),
        }
    }

    /// Where this host's file systems have it. For a volume, that is its pool's folder.
    pub(crate) fn path(&self, pool_xml: impl Fn(&str) -> Option<String>) -> Option<PathBuf> {
        match self {
            Self::File(path) => Some(path.clone()),
            Self::Volume { pool, .. } => kind_and_folder(&pool_xml(pool)?)?.1,
            _ => None,
        }
    }

    /// Whether every host is known to find the same data there. libvirt checks this for files alone.
    pub(crate) fn is_shared(
        &self,
        declared: &[PathBuf],
        is_on_shared_file_system: impl Fn(&Path) -> bool,
        pool_xml: impl Fn(&str) -> Option<String>,
    ) -> bool {
        let is_declared = |path: &Path| declared.iter().any(|prefix| path.starts_with(prefix));
        match self {
            Self::File(path) => is_declared(path) || is_on_shared_file_system(path),
            Self::Block(path) => {
                is_declared(path)
                    || UNIQUE_DEVICE_NAMES.iter().any(|p| path.to_string_lossy().starts_with(p))
            }
            Self::Socket { path, .. } => is_declared(path),
            Self::CacheDevice { .. } => false,
            Self::Network { host, .. } => !is_loopback(host),
            Self::Volume { pool, .. } => {
                pool_xml(pool).and_then(|xml| kind_and_folder(&xml)).is_some_and(|(kind, path)| {
                    SHARED_POOLS.contains(&&*kind)
                        || path.is_some_and(|at| is_declared(&at) || is_on_shared_file_system(&at))
                })
            }
        }
    }
}

pub(crate) fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) | Self::Block(path) => path.display().fmt(f),
            Self::Socket { path, name } => {
                write!(f, "nbd+unix:///{name}?socket={}", path.display())
            }
            Self::CacheDevice { vm, name } => vm_device(*vm, name).display().fmt(f),
            Self::Volume { pool, volume } => write!(f, "{pool}/{volume}"),
            Self::Network { protocol, host, port, name } => {
                let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
                write!(
                    f,
                    "{protocol}://{host}{}/{name}",
                    port.map(|port| format!(":{port}")).unwrap_or_default()
                )
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_storage_that_is_known_to_be_shared_counts_as_shared() {
        let network = |host: &str| Source::Network {
            protocol: "nbd".into(),
            host: host.into(),
            port: None,
            name: "a".into(),
        };
        let volume = |pool: &str| Source::Volume { pool: pool.into(), volume: "a".into() };
        let pools = |kind: &str| {
            Some(format!("<pool type='{kind}'><target><path>/proc</path></target></pool>"))
        };
        for (source, shared) in [
            (Source::File("/proc/version".into()), false),
            (Source::Block("/dev/sdb".into()), false),
            (Source::Block("/dev/san/web1".into()), true),
            (Source::Block("/dev/sandbox".into()), false),
            (Source::Block("/dev/disk/by-id/dm-uuid-mpath-3600a".into()), true),
            (network("storage.example"), true),
            (network("127.0.0.1"), false),
            (network("LocalHost"), false),
            (Source::Socket { path: "/run/nbd.sock".into(), name: "a".into() }, false),
            (volume("rbd"), true),
            (volume("dir"), false),
        ] {
            assert_eq!(
                source.is_shared(&["/dev/san".into()], crate::host::mounts::is_shared, pools),
                shared,
                "{source}"
            );
        }
    }
}
