//! What is in the way of a move, a measurement or a clean-up.

use std::fmt::{Display, Formatter, Result};

use model::text::list;

use super::until_retry;
use crate::reasons::{ClosedDatastore, DiskRemark, HoldObstacle, KeptImageCause, UnmetDrain};

impl Display for HoldObstacle {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let mut refused = |plan: &i64, how: &str, time_left| {
            let until = until_retry(time_left);
            write!(f, "its move in plan {plan} was {how}, and is not offered again {until}")
        };
        match self {
            Self::MoveRejected { plan, time_left } => refused(plan, "rejected", *time_left),
            Self::MoveCancelled { plan, time_left } => refused(plan, "cancelled", *time_left),
            Self::MoveFailed { time_left } => {
                write!(
                    f,
                    "its last move failed, and is not tried again {}",
                    until_retry(*time_left)
                )
            }
            Self::MoveUnsettled { plan } => {
                write!(f, "libvirt has yet to show how its move in plan {plan} ended")
            }
            Self::RunsTwice { hosts } => write!(f, "it runs twice, on {}", list(hosts, 6)),
            Self::VmRunsTwice { hosts } => write!(f, "its VM runs twice, on {}", list(hosts, 6)),
        }
    }
}

impl Display for ClosedDatastore {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(match self {
            Self::NoExportFolder => "kindred.toml names no folder for it that a host has",
            Self::CannotCreateImages => "no host can make images there",
            Self::LocalAndNotConfigured => {
                "it is one host's own, and kindred.toml does not name it"
            }
            Self::UnusedAndNotConfigured => {
                "it holds no VM's disk, and kindred.toml does not name it"
            }
        })
    }
}

impl Display for DiskRemark {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(match self {
            Self::Throttled => "throttled, which is left out",
            Self::LatencyHidden => "a page cache or backing file hides its datastore's latency",
            Self::CountedByAgent => "as its agent counts, which says nothing about its datastore",
        })
    }
}

impl Display for UnmetDrain {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::DrainedHostOutOfReach(problem) => {
                write!(f, "cannot be emptied, and may still run VMs: {problem}")
            }
            Self::VmNotDrained { host, immovable } => {
                write!(f, "stays on {host}, which is in maintenance")?;
                immovable.iter().try_for_each(|obstacle| write!(f, ": {obstacle}"))
            }
        }
    }
}

impl Display for KeptImageCause {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::MayHoldLastWrites => {
                write!(f, "it may hold the disk's last writes; give its number to delete it")
            }
            Self::HostOutOfReach(host) => {
                write!(f, "{host} is out of reach, and a VM there may use it")
            }
            Self::VmUnreadable { host } => {
                write!(f, "a VM on {host} cannot be read just now, and may use it")
            }
            Self::InUse { vm, name, host } => {
                let name = name.as_ref().map_or(vm.to_string(), ToString::to_string);
                write!(f, "a definition of {name} on {host} names it")
            }
            Self::RemovalFailed { host, error } => write!(f, "{host}: {error}"),
        }
    }
}
