//! A VM's state on one host, the jobs that libvirt runs for it, and the repairs after an interrupted migration.

use serde::{Deserialize, Serialize};

use crate::VmState;

crate::keywords! {
    /// A domain's state on one host. Of several hosts that list a domain, the one with the greatest state counts as its
    /// host.
    pub enum Activity as "activity" {
        Stopped = "stopped",
        /// At either end of a migration that has not finished.
        Migrating = "migrating",
        Paused = "paused",
        Running = "running",
    }
}

impl Activity {
    pub fn state(self) -> VmState {
        if self == Self::Stopped { VmState::Stopped } else { VmState::Running }
    }
}

/// How one host's libvirt shows a VM.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    pub activity: Activity,
    /// Whether it is persistent: its definition outlasts its QEMU.
    pub is_saved: bool,
}

/// What one host is to do about what an interrupted migration has left.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Repair {
    /// End a QEMU that a migration has left paused.
    Discard,
    /// Let such a QEMU go on.
    Resume,
    /// Remove the definition of a VM that is stopped here.
    Undefine,
    /// Save this definition for a VM that has none here.
    Define(String),
}

/// What keeps a VM from being moved just now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Availability {
    #[default]
    Free,
    Job(JobKind),
    /// Its QEMU does not answer.
    Unresponsive,
}

/// A long job of libvirt's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum JobKind {
    OutgoingMigration,
    IncomingMigration,
    Backup,
    Snapshot,
    Save,
    Dump,
    BlockJob,
    #[serde(other)]
    Other,
}
