//! What a plan leaves undone, in words.

use std::fmt;

use model::text::{list, milliseconds, with_full_stop};
use model::{DiskName, RuleKind, Sentence, Unmet};

use super::names;
use super::resources::{datastore_amount, host_amount};
use crate::reasons::UnmetReason;

/// A plan's entry as a whole sentence about "it", with the entry's code.
pub(crate) fn unmet_of_vm(unmet: &Unmet) -> Sentence {
    Sentence { code: unmet.code.clone(), text: format!("It {}", with_full_stop(&unmet.reason)) }
}

/// A plan's entry as a whole sentence about the disk, with the entry's code.
pub(crate) fn unmet_of_disk(disk: &DiskName, unmet: &Unmet) -> Sentence {
    Sentence { code: unmet.code.clone(), text: format!("{disk} {}", with_full_stop(&unmet.reason)) }
}

/// It fits after the name of the VM, host, disk, datastore or rule.
impl fmt::Display for UnmetReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoHost(obstacle) => write!(f, "has no host: {obstacle}"),
            Self::VmNotDrained { host, obstacle } => {
                write!(f, "stays on {host}, which is in maintenance: {obstacle}")
            }
            Self::RuleBroken { offenders } => {
                let phrases =
                    offenders.iter().map(|(host, vms)| format!("{host} has {}", names(vms)));
                write!(f, "is broken: {}", list(phrases, 3))
            }
            Self::UnknownHosts(hosts) => {
                write!(f, "names {}, which the cluster does not have", names(hosts))
            }
            Self::HostOverloaded { resource, used, limit } => {
                let [used, limit] = [used, limit].map(|amount| host_amount(*resource, *amount));
                write!(f, "is short of {resource}: its VMs take {used}, and the limit is {limit}")
            }
            Self::NoFailoverRoom { memory } => {
                write!(f, "has VMs with {memory} of memory that would find no room if it failed")
            }
            Self::NoDatastore(obstacle) => write!(f, "has no datastore: {obstacle}"),
            Self::DiskNotDrained { datastore, obstacle } => {
                write!(f, "stays on {datastore}, which is in maintenance: {obstacle}")
            }
            Self::DiskBreaksRule { datastore, rule, obstacle } => {
                let article = if *rule == RuleKind::Apart { "an" } else { "a" };
                write!(f, "stays on {datastore}, against {article} {rule} rule: {obstacle}")
            }
            Self::UnknownDatastores(datastores) => {
                write!(f, "names {}, which the cluster does not have", names(datastores))
            }
            Self::DatastoreOverloaded { resource, used, limit } => {
                let [used, limit] =
                    [used, limit].map(|amount| datastore_amount(*resource, *amount));
                write!(f, "is short of {resource}: {used} is taken, and the limit is {limit}")
            }
            Self::LatencyTargetMissed { latency_ms, target_ms } => {
                let [latency, target] = [*latency_ms, *target_ms].map(milliseconds);
                write!(
                    f,
                    "reads in {latency} against a target of {target}, and no quota does much better"
                )
            }
        }
    }
}
