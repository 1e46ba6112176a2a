//! What the manager knows to be in the way of a move, beyond what libvirt shows.

use std::time::Duration;

use model::{HostName, VmName};
use protocol::peer::RequestError;
use strum::IntoStaticStr;

use super::hosts::HostProblem;

/// Why the manager keeps a VM or a disk out of plans: its `immovable`.
#[derive(Debug, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum HoldObstacle {
    /// An operator has rejected its move.
    MoveRejected { plan: i64, time_left: Duration },
    /// An operator has cancelled its move.
    MoveCancelled { plan: i64, time_left: Duration },
    /// Its last move failed.
    MoveFailed { time_left: Duration },
    /// libvirt has yet to show how its last move ended.
    MoveUnsettled { plan: i64 },
    /// The VM is active on several hosts.
    RunsTwice { hosts: Vec<HostName> },
    /// The disk's VM is active on several hosts.
    VmRunsTwice { hosts: Vec<HostName> },
}

/// Why no disk may move to a datastore: its `closed`.
#[derive(Debug, Clone, Copy, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum ClosedDatastore {
    /// It is an NBD server, and kindred.toml names no folder for it that a host has.
    NoExportFolder,
    /// No host can create images on it.
    CannotCreateImages,
    /// It is one host's own, and kindred.toml does not name it.
    LocalAndNotConfigured,
    /// It holds no VM's disk, and kindred.toml does not name it.
    UnusedAndNotConfigured,
}

/// What limits the measurement of a disk: its `remark`.
#[derive(Debug, Clone, Copy, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum DiskRemark {
    /// It ran at an I/O limit, so its figures are left out.
    Throttled,
    /// A page cache or a backing file hides its datastore's latency.
    LatencyHidden,
    /// Its figures are the guest agent's, which say nothing about its datastore.
    CountedByAgent,
}

/// What a drain has not brought about. The manager adds these to a plan's `unmet`.
#[derive(Debug, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum UnmetDrain {
    /// A drained host does not answer, and may still run VMs.
    DrainedHostOutOfReach(HostProblem),
    /// A VM is still on a drained host.
    // The planner has the same code for this.
    VmNotDrained { host: HostName, immovable: Option<String> },
}

/// Why `kindred clean` did not delete an image.
#[derive(Debug, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum KeptImageCause {
    /// It is doubtful, and was not named by its number.
    MayHoldLastWrites,
    /// A host is out of reach, and a VM there may use it.
    HostOutOfReach(HostName),
    /// A VM's definition cannot be read, and may name it.
    VmUnreadable { host: HostName },
    /// A VM's definition names it.
    // `name` is `None` if the host does not list that VM.
    InUse { vm: model::VmId, name: Option<VmName>, host: HostName },
    /// Its host could not delete it.
    RemovalFailed { host: HostName, error: RequestError },
}
