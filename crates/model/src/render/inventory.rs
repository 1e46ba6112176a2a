//! Why a VM or a disk cannot move, as a clause about "it".

use std::fmt;

use crate::images::DiskObstacle;
use crate::inventory::{Obstacle, PassthroughKind};

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Container => f.write_str("it is a container"),
            Self::OtherHypervisor { kind } => write!(f, "it belongs to another hypervisor ({kind})"),
            Self::FolderDisk { disk } => write!(f, "disk {disk} is a folder of the host"),
            Self::NvmeDisk { disk } => write!(f, "disk {disk} is an NVMe device of the host"),
            Self::TransientDisk { disk } => write!(f, "disk {disk} is transient"),
            Self::HostDrive { disk } => write!(f, "{disk} is a drive of the host"),
            Self::HostGpu => f.write_str("it draws with the host's GPU"),
            Self::PassthroughDevice { kind } => write!(f, "it has a passed-through {kind} device"),
            Self::HostFilesystem => f.write_str("it mounts a folder of the host"),
            Self::SharedMemory => f.write_str("it shares memory with the host"),
            Self::InvariantTsc => f.write_str("its CPU has invtsc and no fixed TSC frequency"),
            Self::EncryptedMemory => f.write_str("its memory is encrypted for this host"),
            Self::NoName => f.write_str("its definition has no <name>"),
            Self::NoMemory => f.write_str("its definition has no <memory>"),
            Self::InvalidTenant { cause } => write!(f, "its tenant is not valid ({cause})"),
            Self::UnknownRule { cause } => write!(f, "its metadata has an {cause}"),
            Self::OverlongNameInRule { rule } => {
                write!(f, "its metadata has an overlong name in its {rule} rule")
            }
            Self::DiskBeingCopied { disk } => write!(f, "disk {disk} is being copied"),
            Self::CacheChangeUnderWay { disk } => {
                write!(f, "disk {disk} is being attached, refreshed or detached")
            }
            Self::ForeignCacheSocket { disk } => write!(
                f,
                "disk {disk} is on the cache's socket of the VM that it was copied from, until its next start"
            ),
            Self::StorageUnresponsive { disk, source } => {
                write!(f, "the storage of disk {disk} ({source}) does not answer")
            }
            Self::UnsharedDisk { disk, source, is_from_node } => {
                let remedy = if *is_from_node {
                    "add it to the node's shared_paths"
                } else {
                    "name it with --shared-path"
                };
                write!(f, "disk {disk} ({source}) is not known to be shared; if it is, {remedy}")
            }
            Self::QemuUnresponsive => f.write_str("its QEMU does not answer"),
            Self::LibvirtUnresponsive => f.write_str("libvirt does not answer for it"),
            Self::CacheUnresponsive => f.write_str(
                "its disks are behind a cache that does not answer, or has not reached them",
            ),
            Self::ManagedSave => f.write_str("its memory is saved on this host"),
            Self::FirmwareState => f.write_str(
                "it is stopped, and its UEFI variables or TPM state would stay behind or be lost",
            ),
            Self::PausedOnXen => {
                f.write_str("it is paused, and Xen migrates a guest only with its help")
            }
            Self::XenConsoleHazard => f.write_str(
                "with a channel, a Linux guest can lose its disks in a migration unless the host runs oxenstored, of Xen 4.17 or later",
            ),
            Self::Snapshots => f.write_str("it has snapshots"),
            Self::Migrating => f.write_str("it is migrating"),
            Self::DuplicateName => f.write_str("a VM on another host has the same name"),
            Self::Unknown(unknown) => write!(f, "its node, of a later release, reports {unknown}"),
        }
    }
}

impl fmt::Display for PassthroughKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tpm => "TPM",
            Self::Input => "input",
            Self::Network => "network",
            Self::Parallel => "parallel",
            Self::Hostdev(kind) => kind.as_deref().unwrap_or("host"),
            Self::Serial => "serial",
            Self::SmartCard => "smart card",
        })
    }
}

impl fmt::Display for DiskObstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadOnly => "it is read-only",
            Self::Shareable => "it is shared",
            Self::Transient => "it is transient",
            Self::BeingCopied => "it is being copied",
            Self::PassthroughLun => "it is a passed-through LUN",
            Self::NeedsSecret => "it is encrypted or needs credentials",
            Self::SliceOrDataFile => {
                "it is a slice of its image, or keeps its data in another file"
            }
            Self::UnsupportedFormat => "it is neither raw nor qcow2",
            Self::NoBlockCopy => "Xen has no live block copy",
            Self::UnsupportedStorage => {
                "only files, NBD exports and a kindred-store's images can move"
            }
            Self::VmStopped => "its VM is stopped, and a disk is copied through its running VM",
            Self::VmHasSnapshots => "its VM has snapshots, which name its image",
            Self::PendingImageChange => {
                "its saved definition names another image for the next start"
            }
            Self::CacheChangeUnderWay => "it is being attached, refreshed or detached",
            Self::SharedImage => "another VM names its image too",
            Self::Unknown(unknown) => {
                return write!(f, "its node, of a later release, reports {unknown}");
            }
        })
    }
}
