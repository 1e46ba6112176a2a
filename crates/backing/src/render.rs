//! The words for a disk's digests, and for why it is left as it is.

use std::fmt;

use crate::survey::{CacheObstacle, DigestState};

impl fmt::Display for DigestState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Complete => f.write_str("digested"),
            Self::Building(progress) if progress.total_bytes.is_zero() => {
                f.write_str("waits to be digested")
            }
            Self::Building(progress) => {
                write!(f, "{} of {} digested", progress.done_bytes, progress.total_bytes)
            }
            Self::Failed(_) => f.write_str("cannot be digested"),
        }
    }
}

/// A clause about "it".
impl fmt::Display for CacheObstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotRunning => f.write_str("its host's kindred-cache does not run, or has not been restarted since its upgrade"),
            Self::NoHook => f.write_str("its host lacks /etc/libvirt/hooks/qemu.d/kindred, without which it could not start again; the package kindred-node has it"),
            Self::SelinuxModuleMissing => f.write_str("its host enforces SELinux, which would keep QEMU from its relay; first run `semodule -i /usr/share/kindred/kindred.cil` on every host"),
            Self::Xen => f.write_str("Xen reads no backing file through the cache; put the disk into a kindred-store"),
            Self::Unresponsive => f.write_str("libvirt or the storage does not answer for its VM"),
            Self::Unsurveyed { cause } => write!(f, "its host could not look at it: {cause}"),
            Self::NotAFile => f.write_str("it or its backing file is a block device or a network disk, and not a file"),
            Self::Uncopyable { cause } => cause.fmt(f),
            Self::UnreadableChain { cause } => f.write_str(cause),
            Self::PinnedElsewhere => f.write_str("its definition has other backing files than its images name; correct one of them, with `virsh edit` or `qemu-img rebase -u`"),
            Self::OtherImageAtNextStart => f.write_str("its saved definition has another disk for the next start; restart the VM first"),
            Self::EmptyRelay => f.write_str("it is a whole copy of an attached disk, but its VM needs a relay until it is next started; stop and start the VM first"),
            Self::AttachedAtNextStart => f.write_str("it runs on its own files, but its saved definition on this host is attached; stop the VM, and detach it then"),
            Self::TransientVm => f.write_str("its VM has no saved definition; `virsh define` gives it one"),
            Self::ManagedSave => f.write_str("its VM has a managed save, which would bring the disk back as it is now; start the VM first"),
            Self::Busy => f.write_str("its VM is being migrated, backed up or saved, or has a block job; try again when that has ended"),
            Self::OpenElsewhere => f.write_str("its VM is stopped, and another program has its image open"),
            Self::NamedImage => f.write_str("it is an image of a kindred-store or of an --images folder; `kindred cache detach VM DISK` takes it out"),
            Self::UnderSnapshot => f.write_str("it is under an external snapshot, as during a backup; commit that first"),
            Self::Snapshots => f.write_str("it has snapshots, which would stop working; delete them first"),
            Self::Checkpoints => f.write_str("it has checkpoints, which would stop working; delete them first, and make the next backup a full one"),
            Self::NewerData { path } => write!(f, "its definition does not name {}, which may have its newest writes; do not delete that, and see \"A definition that was replaced\" in docs/cache.md", path.display()),
            Self::FileInTheWay { path } => write!(f, "{} is in the way; remove it if nothing needs it", path.display()),
            Self::ImageUsedByVm { vm } => write!(f, "{vm} uses its image too"),
            Self::ImageUsedByFile { path } => write!(f, "its image is the backing file of {} too", path.display()),
            Self::DefinedElsewhere { host } => write!(f, "its VM is defined on {host} too, and would keep its present files there; `virsh undefine` it on that host"),
            Self::UsersUnknown { host } => write!(f, "{host} has not told of all its VMs, and one of them may use the image"),
            Self::FullCopy => f.write_str("it is a full copy"),
            Self::Excluded => f.write_str("cache.exclude in kindred.toml names its VM"),
            Self::Unknown(unknown) => write!(f, "its node, of a later release, reports {unknown}"),
        }
    }
}
