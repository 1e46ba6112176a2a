//! What a plan leaves undone.

use model::{Bytes, DatastoreName, HostName, RuleKind, Sentence, Unmet, UnmetSubject, VmName};
use strum::IntoStaticStr;

use super::disks::NoDatastoreCause;
use super::vms::NoHostCause;
use crate::resources::{DatastoreResource, HostResource};

/// What a plan leaves undone: the `code` of an entry in `unmet`.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum UnmetReason {
    /// A VM still has no host.
    NoHost(NoHostCause),
    /// A VM stays on a host in maintenance.
    VmNotDrained { host: HostName, obstacle: NoHostCause },
    /// A rule for VMs is still broken.
    RuleBroken { offenders: Vec<(HostName, Vec<VmName>)> },
    /// A pin rule names hosts that the cluster does not have.
    UnknownHosts(Vec<HostName>),
    /// A host is still past a limit.
    HostOverloaded { resource: HostResource, used: u64, limit: u64 },
    /// If the host failed, some of its VMs would find no room on the others.
    NoFailoverRoom { memory: Bytes },
    /// A disk still has no datastore.
    NoDatastore(NoDatastoreCause),
    /// A disk stays on a datastore in maintenance.
    DiskNotDrained { datastore: DatastoreName, obstacle: NoDatastoreCause },
    /// A disk still breaks a rule.
    DiskBreaksRule { datastore: DatastoreName, rule: RuleKind, obstacle: NoDatastoreCause },
    /// A pin rule names datastores that the cluster does not have.
    UnknownDatastores(Vec<DatastoreName>),
    /// A datastore is still past its limit of space or bandwidth.
    DatastoreOverloaded { resource: DatastoreResource, used: Bytes, limit: Bytes },
    /// No quota brings a VM's read latency down to its target.
    LatencyTargetMissed { latency_ms: f64, target_ms: f64 },
}

impl UnmetReason {
    pub(crate) fn about(&self, subject: UnmetSubject) -> Unmet {
        Unmet::new(subject, Sentence::of(self))
    }
}
