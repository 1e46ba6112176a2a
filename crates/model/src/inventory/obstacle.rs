//! Why a VM cannot migrate.

use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use crate::{RuleKind, UnknownVariant};

/// Why a VM cannot migrate.
// `disk` is always the device's name in the domain, such as `vda`. A definition's obstacles are listed in the order of
// the variants.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, IntoStaticStr,
)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Obstacle {
    // The domain's XML shows these.
    /// It is a container.
    Container,
    /// Its domain type is none of kvm, qemu and xen.
    OtherHypervisor { kind: String },
    /// A disk is a folder of the host.
    FolderDisk { disk: String },
    /// A disk is an NVMe device of the host.
    NvmeDisk { disk: String },
    /// A disk has `<transient/>`.
    TransientDisk { disk: String },
    /// It has a CD or floppy drive of the host.
    HostDrive { disk: String },
    /// It has 3D acceleration.
    HostGpu,
    /// A device of the host is passed through to it.
    PassthroughDevice { kind: PassthroughKind },
    /// It mounts a folder of its host, as with virtiofs or 9p.
    HostFilesystem,
    /// It has a `<shmem>` whose role is not `master`.
    SharedMemory,
    /// Its CPU has `invtsc`, and its clock no fixed TSC frequency.
    InvariantTsc,
    /// It has `<launchSecurity>`.
    EncryptedMemory,
    /// Its definition has no `<name>`.
    NoName,
    /// Its definition has no `<memory>`.
    NoMemory,
    /// The tenant in its metadata is not a valid name.
    InvalidTenant { cause: String },
    /// Its metadata has an attribute that is no kind of rule.
    UnknownRule { cause: String },
    /// A rule in its metadata has a name that is too long.
    OverlongNameInRule { rule: RuleKind },

    // Only its host shows these.
    /// A disk has a block copy running.
    DiskBeingCopied { disk: String },
    /// A disk is being attached, refreshed or detached.
    CacheChangeUnderWay { disk: String },
    /// It is a copy of another VM, and still reads through that VM's socket at the cache.
    ForeignCacheSocket { disk: String },
    /// The file system of a disk does not answer.
    StorageUnresponsive { disk: String, source: String },
    /// A disk is not known to be on storage that other hosts reach.
    UnsharedDisk {
        disk: String,
        source: String,
        /// Whether a node reported it. Otherwise libvirt was read directly, and a flag declares shared paths.
        is_from_node: bool,
    },
    /// Its QEMU does not answer.
    QemuUnresponsive,
    /// libvirt does not answer for it.
    LibvirtUnresponsive,
    /// Its disks are behind a cache that does not answer, or has not reached their store.
    CacheUnresponsive,
    /// It is stopped, and has a managed save on this host.
    ManagedSave,
    /// It is stopped, and has UEFI variables or an emulated TPM.
    FirmwareState,
    /// It is paused, and Xen migrates only a guest that runs.
    PausedOnXen,
    /// It has a channel, and the host's xenstored would resume its devices in an order that hangs its disks.
    XenConsoleHazard,
    /// It has snapshots, whose records would stay behind.
    Snapshots,

    // The manager adds these, since they take a view of several hosts.
    /// It is in a migration already.
    Migrating,
    /// A VM on another host has the same name.
    DuplicateName,

    /// An obstacle of a later release. It holds the VM like any other.
    #[serde(untagged)]
    Unknown(UnknownVariant),
}

impl Obstacle {
    /// Whether it means that the VM's QEMU, or libvirt on its behalf, does not answer.
    pub fn is_hang(&self) -> bool {
        matches!(self, Self::QemuUnresponsive | Self::LibvirtUnresponsive)
    }
}

/// Which kind of the host's devices is passed through to a VM.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PassthroughKind {
    Tpm,
    Input,
    Network,
    Parallel,
    /// A `<hostdev>`, with its `type`, such as `pci`.
    Hostdev(Option<String>),
    Serial,
    SmartCard,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_releases_obstacle_is_still_an_obstacle() {
        let sent = r#"[{"code": "snapshots", "count": 2}, {"code": "vgpu", "slot": 3}]"#;
        let read: Vec<Obstacle> = serde_json::from_str(sent).unwrap();
        assert!(matches!(read[..], [Obstacle::Snapshots, Obstacle::Unknown(_)]));
        assert_eq!(read[1].to_string(), "its node, of a later release, reports vgpu (slot: 3)");
    }
}
