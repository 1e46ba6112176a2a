//! What `kindred doctor` finds.

use std::net::SocketAddr;

use backing::survey::CacheObstacle;
use model::{HostName, Need, Sentence, VmName};
use protocol::peer::{ProbeFailure, RequestError};
use strum::IntoStaticStr;

use super::errors::FileDamage;
use super::hosts::HostProblem;
use super::notes::StatusNote;

/// The `findings` of `kindred doctor`, and the `faults` of `kindred status`.
#[derive(Debug, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Problem {
    // The manager.
    /// The manager's folder holds no cluster, or cannot be read.
    NoCluster(anyhow::Error),
    /// kindred.toml has a mistake.
    ConfigInvalid(anyhow::Error),
    /// The manager does not answer, or runs another release.
    ManagerDown(anyhow::Error),
    /// kindred.toml names a host or a VM that the cluster lacks.
    ConfigNamesUnknown(StatusNote),
    /// The dashboard listens on another address than loopback.
    DashboardUnencrypted(SocketAddr),
    /// The dashboard cannot listen on its port.
    DashboardDown { address: SocketAddr, os_error: String },
    /// The last call of the webhook failed.
    WebhookFailing,

    // Its database.
    /// The database needs to be restored.
    StateFileDamaged(FileDamage),
    /// The database could not be checked.
    StateNotChecked(anyhow::Error),
    /// A damaged row was repaired or removed in the last day.
    StateRowDamaged(DamagedRow),

    // Hosts.
    /// No host has joined.
    NoHostJoined,
    /// The hosts' nodes or their libvirt do not answer.
    HostsOffline { hosts: Vec<HostName>, problem: HostProblem },
    /// The hosts answer, but did not give their diagnostics.
    DiagnosticsFailed { hosts: Vec<HostName>, error: RequestError },
    /// A node or a cache is of another release than the manager.
    ReleaseDiffers { program: Program, release: String, hosts: Vec<HostName> },
    /// A store is of another release than the manager.
    StoreReleaseDiffers { store: String, release: String },
    /// Hosts between which VMs may migrate have different versions of their hypervisor.
    HypervisorsDiffer(Vec<(String, Vec<HostName>)>),
    /// A host's clock is off.
    ClockSkewed { host: HostName, seconds_ahead: f64 },
    /// A host's libvirt cannot be reached from others. There is no `error` if another host answers.
    MigrationUriUnreachable {
        sources: Vec<HostName>,
        target: HostName,
        uri: String,
        error: Option<ProbeFailure>,
    },
    /// Several hosts have one UUID.
    HostUuidShared(Vec<HostName>),

    // Storage and caches.
    /// The VMs cannot move, since a disk is not known to be shared.
    DisksNotShared(Vec<VmName>),
    /// Some hosts lack what some VMs need.
    NeedNotProvided { vms: Vec<VmName>, hosts: Vec<HostName>, need: Need },
    /// A cache reports a problem, in its own `text`.
    CacheUnhealthy { hosts: Vec<HostName>, text: String },
    /// No cache answers on hosts where VMs have disks behind it.
    CacheDown(Vec<HostName>),
    /// An attached VM could not start on these hosts, or migrate there.
    RelayUnavailable { hosts: Vec<HostName>, obstacle: CacheObstacle },
    /// The hosts have no cache.
    NoCache(Vec<HostName>),
    /// A shared mount does not answer.
    StorageHangs { path: String, hosts: Vec<HostName> },

    // VMs.
    /// QEMU or libvirt does not answer for some VMs.
    VmsHang { host: HostName, vms: Vec<VmName> },
    /// A VM is active on several hosts, with no migration between them.
    VmRunsTwice { vm: VmName, hosts: Vec<HostName> },
    /// The VMs have neither a channel nor a disk behind the cache.
    ReadsUnseen(Vec<VmName>),
    /// The VMs' samples were missing, left out or dropped in the last epoch.
    AgentsTroubled { vms: Vec<VmName>, trouble: AgentTrouble },
}

impl Problem {
    /// With any other problem, Kindred works but does less than it could.
    pub(crate) fn is_fault(&self) -> bool {
        !matches!(
            self,
            Self::ConfigNamesUnknown(_)
                | Self::DashboardUnencrypted(_)
                | Self::WebhookFailing
                | Self::StateRowDamaged(_)
                | Self::ReleaseDiffers { .. }
                | Self::StoreReleaseDiffers { .. }
                | Self::HypervisorsDiffer(_)
                | Self::ClockSkewed { .. }
                | Self::DisksNotShared(_)
                | Self::NeedNotProvided { .. }
                | Self::NoCache(_)
                | Self::ReadsUnseen(_)
                | Self::AgentsTroubled { .. }
        )
    }
}

/// What an operator can do about a problem.
pub(crate) struct RemedyFor<'a>(pub(crate) &'a Problem);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Program {
    Cache,
    Node,
}

#[derive(Debug, PartialEq)]
pub(crate) enum AgentTrouble {
    NoSamples,
    /// As the epoch stored it.
    LeftOut(Sentence),
    SamplesDropped,
}

#[derive(Debug)]
pub(crate) struct DamagedRow {
    /// This may also be an index, which has no row and no columns. It is empty if the index is not known.
    pub(crate) table: String,
    pub(crate) row: String,
    pub(crate) columns: String,
}

/// The `name` of each check of `kindred doctor`.
// The fields say what holds if the check finds nothing.
#[derive(Debug, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum CheckSummary {
    /// The manager, its dashboard and its webhook.
    Manager { dashboard: Option<SocketAddr> },
    /// The hosts' nodes and their libvirt.
    Hosts { answering: usize },
    /// The releases of Kindred's programs, and of the hypervisors.
    Versions,
    /// The hosts' clocks.
    Clocks { max_skew_seconds: f64 },
    /// The connections from each host's libvirt to the others.
    Migration { routes_tried: usize },
    /// The storage and networks that VMs need.
    Storage { vms: usize, has_hung_mounts: bool },
    /// The hosts' caches.
    Caches { hosts: usize },
    /// The VMs' channels.
    Channels { running_vms: usize },
    /// The VMs' samples.
    // `reporting` is `None` before the first epoch has ended.
    Agents { reporting: Option<usize> },
    /// QEMUs and mounts that do not answer.
    Hangs,
    /// VMs that run twice.
    Vms,
    /// The manager's database.
    State,
}
