//! Why a VM cannot migrate.

use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use crate::{RuleKind, UnknownVariant};

/// `disk` is always the device's name in the domain, such as `vda`. A definition's obstacles are listed in the order of
/// the variants.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, IntoStaticStr,
)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Obstacle {
    // The domain's XML shows these.
    Container,
    OtherHypervisor {
        kind: String,
    },
    FolderDisk {
        disk: String,
    },
    NvmeDisk {
        disk: String,
    },
    TransientDisk {
        disk: String,
    },
    /// A CD or floppy drive of the host.
    HostDrive {
        disk: String,
    },
    HostGpu,
    PassthroughDevice {
        kind: PassthroughKind,
    },
    HostFilesystem,
    SharedMemory,
    InvariantTsc,
    EncryptedMemory,
    NoName,
    NoMemory,
    InvalidTenant {
        cause: String,
    },
    /// Its metadata has an attribute that is no kind of rule.
    UnknownRule {
        cause: String,
    },
    OverlongNameInRule {
        rule: RuleKind,
    },

    // Only its host shows these.
    DiskBeingCopied {
        disk: String,
    },
    /// It is a copy of another VM, and still reads through that VM's socket at the cache.
    ForeignCacheSocket {
        disk: String,
    },
    StorageUnresponsive {
        disk: String,
        source: String,
    },
    UnsharedDisk {
        disk: String,
        source: String,
        /// Whether a node reported it. Otherwise libvirt was read directly, and a flag declares shared paths.
        is_from_node: bool,
    },
    QemuUnresponsive,
    LibvirtUnresponsive,
    CacheUnresponsive,
    ManagedSave,
    /// It is stopped, and has UEFI variables or an emulated TPM.
    FirmwareState,
    PausedOnXen,
    /// It has a channel, and the host's xenstored would resume its devices in an order that hangs its disks.
    XenConsoleHazard,
    Snapshots,

    // The manager adds these, since they take a view of several hosts.
    Migrating,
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
