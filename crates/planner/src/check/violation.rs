//! Why the checker refuses a step.

use model::{Bytes, Code, DatastoreName, DiskName, HostName, HostState, VmName};
use strum::IntoStaticStr;

/// A step that must not be made.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Violation {
    #[error("{vm} cannot go to {to}: {cause}")]
    Move { vm: VmName, to: HostName, cause: MoveViolation },
    #[error("{disk} cannot go to {to}: {cause}")]
    DiskMove { disk: DiskName, to: DatastoreName, cause: DiskMoveViolation },
    #[error(transparent)]
    Quota(QuotaViolation),
    #[error("the disks of {vm} must stay as they are: {cause}")]
    Cache { vm: VmName, cause: CacheViolation },
}

impl Violation {
    /// The code of its cause.
    pub fn code(&self) -> Code {
        Code::of(self)
    }
}

impl From<&Violation> for &'static str {
    fn from(violation: &Violation) -> Self {
        match violation {
            Violation::Move { cause, .. } => cause.into(),
            Violation::DiskMove { cause, .. } => cause.into(),
            Violation::Quota(cause) => cause.into(),
            Violation::Cache { cause, .. } => cause.into(),
        }
    }
}

/// Why the checker refuses to attach, refresh or detach a VM's disks.
#[derive(Debug, Clone, PartialEq, thiserror::Error, IntoStaticStr)]
#[strum(serialize_all = "snake_case", prefix = "cache_change_")]
#[non_exhaustive]
pub enum CacheViolation {
    /// The plan has more steps than `max_moves` allows.
    #[error("the plan has more steps than max_moves allows")]
    MaxMoves,
    /// The VM no longer exists.
    #[error("the VM no longer exists")]
    UnknownVm,
    /// The VM's `cache_action` is another, an ignore rule covers it, or the plan changes it twice.
    #[error("that change is not open to it")]
    NotAllowed,
    /// The VM has no host, or one that is offline.
    #[error("its host is offline")]
    HostOffline,
}

/// Why the checker refuses the move of a VM.
#[derive(Debug, Clone, PartialEq, thiserror::Error, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum MoveViolation {
    /// The plan has more steps than `max_moves` allows.
    #[error("the plan has more steps than max_moves allows")]
    MaxMoves,
    /// The VM no longer exists.
    #[error("the VM no longer exists")]
    UnknownVm,
    /// The cluster does not have the target host.
    #[error("the cluster has no such host")]
    UnknownHost,
    /// The move names a source, but the VM has no host.
    #[error("it is not on {expected}")]
    NotOnSource { expected: HostName },
    /// The VM is on the target already.
    #[error("it is there already")]
    AlreadyThere,
    /// The VM is on another host than the move starts from.
    #[error("it is now on {host}")]
    MovedElsewhere { host: HostName },
    /// The VM's host is offline.
    #[error("{host} is offline")]
    SourceOffline { host: HostName },
    /// The VM is migrating already.
    #[error("it is migrating")]
    Migrating,
    /// The snapshot marks the VM as immovable.
    #[error("{obstacles}")]
    Immovable { obstacles: String },
    /// An ignore rule covers the VM.
    #[error("a rule says to ignore it")]
    IgnoreRule,
    /// A pin rule does not allow the target.
    #[error("a rule pins it elsewhere")]
    PinRule,
    /// An apart rule separates the VM from one on the target.
    #[error("a rule keeps it apart from {other}")]
    ApartRule { other: VmName },
    /// The plan would split VMs that a together rule binds.
    #[error("it would leave VMs that a rule keeps it with")]
    TogetherRule,
    /// The target is offline or in maintenance.
    #[error("the host's state is {state}")]
    TargetNotOnline { state: HostState },
    /// The target does not provide something that the VM needs.
    #[error("the host lacks {need}")]
    MissingNeed { need: String },
    /// The target does not reach the datastore of one of the VM's disks.
    #[error("the host does not reach the datastore {datastore}")]
    DatastoreUnreachable { datastore: DatastoreName },
    /// The target has too little memory.
    #[error("its VMs would have {used} of memory, and it has room for {limit}")]
    MemoryLimit { used: Bytes, limit: Bytes },
    /// The target would pass `vcpus_per_cpu`.
    #[error("its VMs would have {vcpus} vCPUs on {cpus} CPUs")]
    VcpuLimit { vcpus: u64, cpus: u32 },
    /// The target would pass `cpu_limit_percent`.
    #[error("its VMs would use {cores:.1} of {cpus} cores")]
    CpuLimit { cores: f64, cpus: u32 },
    /// The target would pass `network_limit_percent`.
    #[error("its VMs would send and receive {per_second} a second")]
    NetworkLimit { per_second: Bytes },
}

/// Why the checker refuses the move of a disk.
#[derive(Debug, Clone, PartialEq, thiserror::Error, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum DiskMoveViolation {
    /// The plan has more steps than `max_moves` allows.
    #[error("the plan has more steps than max_moves allows")]
    MaxMoves,
    /// The disk no longer exists.
    #[error("the disk no longer exists")]
    UnknownDisk,
    /// The cluster does not have the target datastore.
    #[error("the cluster has no such datastore")]
    UnknownDatastore,
    /// The move names a source, but the disk has no datastore.
    #[error("it is not on {expected}")]
    NotOnSource { expected: DatastoreName },
    /// The disk is on the target already.
    #[error("it is there already")]
    AlreadyThere,
    /// The disk is on another datastore than the move starts from.
    #[error("it is now on {datastore}")]
    MovedElsewhere { datastore: DatastoreName },
    /// The disk's datastore is offline.
    #[error("{datastore} is offline")]
    SourceOffline { datastore: DatastoreName },
    /// The move would put the disk behind the cache, which no plan does.
    #[error("only `kindred cache attach` puts a disk behind the cache")]
    EntersCache,
    /// The host of the disk's VM is offline.
    #[error("its VM's host is offline")]
    HostOffline,
    /// The disk's VM is migrating.
    #[error("its VM is migrating")]
    VmMigrating,
    /// An ignore rule covers the disk's VM.
    #[error("a rule says to ignore its VM")]
    VmIgnored,
    /// The snapshot marks the disk as immovable.
    #[error("{obstacles}")]
    Immovable { obstacles: String },
    /// An ignore rule covers the disk.
    #[error("a rule says to ignore it")]
    IgnoreRule,
    /// A pin rule does not allow the target.
    #[error("a rule pins it elsewhere")]
    PinRule,
    /// An apart rule separates the disk from one on the target.
    #[error("a rule keeps it apart from {other}")]
    ApartRule { other: DiskName },
    /// The plan would split disks that a together rule binds.
    #[error("it would leave disks that a rule keeps it with")]
    TogetherRule,
    /// The target is offline or in maintenance.
    #[error("the datastore's state is {state}")]
    TargetNotOnline { state: HostState },
    /// The target is closed to new disks.
    #[error("{reason}")]
    TargetClosed { reason: String },
    /// The host of the disk's VM does not reach the target.
    #[error("{host} does not reach it")]
    DatastoreUnreachable { host: HostName },
    /// The target would pass `space_limit_percent`.
    #[error("it would hold {used}, and has room for {limit}")]
    SpaceLimit { used: Bytes, limit: Bytes },
    /// The target would pass `bandwidth_limit_percent`.
    #[error("its disks would read and write {per_second} a second")]
    BandwidthLimit { per_second: Bytes },
}

/// Why the checker refuses a plan's changes of quota.
#[derive(Debug, Clone, PartialEq, thiserror::Error, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum QuotaViolation {
    /// The VM's quota is not the one that the change starts from.
    #[error("{vm} does not have the quota that the plan changes")]
    QuotaChanged { vm: VmName },
    /// The plan gives a quota to a VM whose reads are not known.
    #[error("the reads of {vm} are not known")]
    UnknownReads { vm: VmName },
    /// The quotas add up to more than a host's cache.
    #[error("the quotas add up to more than the cache of {host}")]
    HostCacheExceeded { host: HostName },
    /// The quotas add up to more than a store's own cache.
    #[error("the quotas add up to more than the own cache of {datastore}")]
    StoreCacheExceeded { datastore: DatastoreName },
    /// The quotas add up to more than all of a datastore's time.
    #[error("the quotas add up to more than the time of {datastore}")]
    DiskTimeExceeded { datastore: DatastoreName },
}
