//! What an operator should know beside a plan, a measurement or the status.

use std::time::Duration;

use model::{Bytes, DatastoreName, HostName, VmName};
use strum::IntoStaticStr;

use super::hosts::{NodeAbsence, SampleExclusion};

/// The `notes` that the manager adds to a plan.
#[derive(Debug, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum PlanNote {
    /// No sharing has lasted for two epochs yet.
    FirstEpoch,
    /// The snapshot was invalid, or the checker refused the plan.
    PlanningFailed(anyhow::Error),
    /// Automatic mode does not approve this plan.
    LeftToOperator,
    /// The plan freezes full copies, which matters to scripts that copy image files. It always waits for an operator.
    ImagesFrozen,
    /// The moves of a rejected plan are not offered again yet.
    RejectedMovesHeld { plan: i64, time_left: Duration },
    /// The moves of a cancelled plan are not offered again yet.
    CancelledMovesHeld { plan: i64, time_left: Duration },
    /// No epoch has been planned since the last plan, whose `state` this gives.
    NothingPlannedSince { plan: i64, state: &'static str },
    /// The plan's stored record was damaged.
    PlanDamaged,
}

/// The `notes` of a measurement. Plans, `kindred sharing` and `kindred status` repeat them.
#[derive(Debug, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum SharingNote {
    /// Some nodes were left out of the epoch, and the others' counts were scaled up.
    SharingScaledUp { coverage: f64, absent: Vec<(HostName, NodeAbsence)> },
    /// So many nodes were left out that no VM moves for sharing.
    SharingMovesWithheld,
    /// Small sharing classes were sampled, to bound their number.
    ClassesThinned { one_in: u64 },
    /// The samples of some VMs were not used.
    VmsLeftOut { cause: SampleExclusion, vms: Vec<VmName> },
    /// Some agents sample uniformly, which understates sharing.
    UniformSampling { vms: Vec<VmName> },
    /// Some agents dropped samples.
    SamplesDropped { vms: Vec<VmName> },
    /// Sharing is estimated from backing files, and not measured.
    SharingEstimated,
    /// No two running VMs have read a common backing file.
    NoCommonBackingFile,
    /// Some VMs have a disk that is not known to be shared.
    UnsharedDisks { vms: Vec<VmName> },
    /// Every host is assumed to have Kindred's cache.
    CacheAssumed,
    /// The reads are those of the storms, and not of the last epoch.
    ReadsOfStorms,
    /// Sharing is an estimate from samples of the images' content.
    SharingSampled { images: usize },
    /// Some images could not be read for samples.
    ImagesNotSampled { images: usize, cause: String },
}

/// Further `notes` of `kindred status` and `kindred datastores`.
#[derive(Debug, Clone, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum StatusNote {
    /// kindred.toml describes a host that has not joined.
    UnknownHostInConfig(UnknownName),
    /// A rule in kindred.toml names a VM that does not exist.
    UnknownVmInRule(UnknownName),
    /// A rule in kindred.toml names a disk that does not exist.
    UnknownDiskInRule(UnknownName),
    /// kindred.toml describes a datastore that no host has.
    UnknownDatastoreInConfig(DatastoreName),
    /// Old images wait for `kindred clean`.
    OldImagesKept { count: usize, size: Bytes },
    /// Much of these full copies' data is in their overlays, and bypasses the cache.
    RefreshWorthwhile { vms: Vec<VmName>, size: Bytes },
    /// The bases of these VMs are still being digested.
    DigestsIncomplete { vms: Vec<VmName> },
    /// Damaged rows were found in the database in the last day.
    RowsDamaged { count: usize, tables: Vec<String> },
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum NameKind {
    Host,
    Datastore,
    HostOrDatastore,
    Vm,
    /// The VM may exist on a host that does not answer.
    VmWithHostsOffline,
    Disk,
    User,
}

/// A name that an operator gave, with the names that it could have been meant as.
#[derive(Debug, Clone)]
pub(crate) struct UnknownName {
    pub(crate) name: String,
    pub(crate) known: Vec<String>,
}

impl UnknownName {
    pub(crate) fn new<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        Self { name: name.to_owned(), known: known.into_iter().map(str::to_owned).collect() }
    }
}
