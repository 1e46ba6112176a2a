//! The one place where this crate's findings become sentences.

use std::fmt;

use model::VmName;

use crate::cache::corrections::Correction;
use crate::recovery::{CopyFailure, MigrationFailure};
use crate::storage::datastores::SharedId;
use crate::xml::definition::PlaceholderTenant;

impl fmt::Display for Correction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OwnSocket => f.write_str(
                "its definition named another VM's socket at the cache, and now names its own",
            ),
            Self::LeftTheCache { disk } => write!(
                f,
                "disk {disk} is no longer behind the cache, and has its own driver settings again"
            ),
            Self::Flattened { disk } => write!(
                f,
                "the image of disk {disk} has no backing file any more, so the disk is detached"
            ),
            Self::PinRecorded { disk } => {
                write!(f, "it is recorded that attach pinned the backing chain of disk {disk}")
            }
        }
    }
}

impl fmt::Display for CopyFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::CopyBrokeOff => {
                "the copy broke off, as it does when its target is full or out of reach"
            }
            Self::StoppedDuringCopy => "the VM stopped during the copy",
            Self::LeftDuringCopy => "the VM left its host or its image during the copy",
            Self::CopyEndedAtPivot => {
                "the copy ended as it was to pivot; the definition names the old image, and the new one is kept"
            }
            Self::OtherImageAfterPivot => {
                "after the pivot the VM was started on another image; its last writes are in the new one"
            }
            Self::LeftAfterPivot => {
                "after the pivot the VM left its host; check which image it names"
            }
        })
    }
}

impl fmt::Display for MigrationFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ActiveOnBothHosts => "both hosts list the VM as active: look at once",
            Self::StrandedOnTarget => {
                "the VM is gone from its source, and waits paused on its target"
            }
            Self::MayHaveRunOnTarget => {
                "the VM is paused on its source and may have run on its target; check before resuming it"
            }
            Self::RunningOnSource => "the VM still runs on its source",
            Self::PausedOnSource => "the VM is paused on its source",
            Self::StoppedOnSource => "the VM is stopped, and still defined on its source",
            Self::PausedOnTarget => "the VM is paused on its target",
            Self::StoppedOnTarget => "the VM is stopped on its target",
            Self::OnNeitherHost => "neither host lists the VM",
        })
    }
}

impl fmt::Display for PlaceholderTenant<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "(not valid, of {:.200})", self.0.map_or("", VmName::as_str))
    }
}

/// The manager stores this text in its keys for datastores, so it must never be reworded.
impl fmt::Display for SharedId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Declared(path) => write!(f, "the shared path {}", path.display()),
            Self::Mount { source, mount_point } => {
                write!(f, "{source} mounted at {}", mount_point.display())
            }
            Self::Location => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_identifiers_of_shared_datastores_are_those_that_managers_have_stored() {
        let mount = SharedId::Mount { source: "nas:/vms".into(), mount_point: "/vms".into() };
        assert_eq!(
            [SharedId::Declared("/vms".into()), mount, SharedId::Location].map(|id| id.to_string()),
            ["the shared path /vms", "nas:/vms mounted at /vms", ""]
        );
    }
}
