//! Why a step waits, and why it ended as it did.

use std::time::Duration;

use backing::survey::CacheObstacle;
use model::inventory::{Availability, JobKind};
use model::{Bytes, DatastoreName, DiskName, HostName, Sentence, VmName, VmState};
use planner::Violation;
use protocol::peer::{NodeRefusal, RequestError};
use strum::IntoStaticStr;
use vmm_bridge::recovery::{CopyFailure, MigrationFailure};

use super::hosts::HostProblem;

/// What a step waits for, other than earlier steps: its `waits_for`.
#[derive(Debug, Clone, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum WaitCause {
    /// The manager has just started, and not all nodes have connected.
    NodesToConnect,
    /// The VM moves for its storms, and is in one now.
    BurstToEnd,
    /// It is outside its windows, which this gives as kindred.toml spells them.
    Window(Vec<String>),
    /// Someone else's job, such as a backup, occupies the VM.
    ForeignJob { kind: JobKind, is_paused: bool },
    /// The VM's QEMU does not answer.
    UnresponsiveQemu { is_paused: bool },
    /// Old images take the room on the target.
    OldImagesToClean { size: Bytes, datastore: DatastoreName },
    /// A host's node refuses to say how the step stands.
    RefusingHost { host: HostName, refusal: NodeRefusal },
    /// One of the step's hosts is out of reach.
    UnreachableHost(HostName),
    /// A migration's source is out of reach, so Kindred cannot abort it.
    UnreachableSource(HostName),
    /// The VM is paused, and its target has not resumed it.
    TargetToTakeOver(HostName),
    /// The migration has copied nothing for a while.
    StalledMigration { target: HostName },
    /// libvirt is cleaning up on the target after an abort.
    CleanupAfterAbort(HostName),
    /// libvirt has yet to end an aborted migration's job.
    MigrationJobToEnd(HostName),
    /// The migration has left something that libvirt may still clean up.
    LibvirtCleanup(HostName),
    /// The node cannot go on with an attach, a refresh or a detach just now.
    CacheChangeToGoOn { cause: String },
}

impl WaitCause {
    /// `None` if the VM is free to move.
    pub(crate) fn of(availability: Availability, is_paused: bool) -> Option<Self> {
        match availability {
            Availability::Free => None,
            Availability::Unresponsive => Some(Self::UnresponsiveQemu { is_paused }),
            Availability::Job(kind) => Some(Self::ForeignJob { kind, is_paused }),
        }
    }
}

/// What `kindred why` says of an approved move that has no `waits_for` and no `detail`.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum MoveStatus {
    /// A step for the VM or one of its disks is approved. It waits for its turn, runs, or has been made.
    MoveApproved,
}

/// How people refer to a step.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum StepName {
    Vm(VmName),
    Disk(DiskName),
    Quota(VmName),
}

/// Why a step was skipped or failed, or what is left to say of one that was made: its `detail`.
#[derive(Debug, Clone, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum StepDetail {
    // The step never started.
    /// The plan was cancelled before the step started.
    Cancelled { by: String },
    /// None of the VM's disks can be attached, refreshed or detached any more.
    CacheChangeRefused(CacheObstacle),
    /// The VM's disks are as the step would leave them, or the VM has gone.
    NoDiskToChange,
    /// The node gave up attaching, refreshing or detaching a disk. The disk has all its writes.
    CacheChangeFailed { disk: String, cause: String },
    /// It is not known how an earlier step of the same VM ended.
    EarlierStepUnsettled(StepName),
    /// An earlier step of the same VM was not made.
    EarlierStepNotMade(StepName),
    /// So many other steps have failed that no more are started.
    TooManyFailures(usize),
    /// The VM's QEMU does not answer.
    QemuUnresponsive,
    /// The VM has no host.
    NoHost,
    /// The disk has no datastore.
    NoDatastore,
    /// One of the step's hosts does not answer.
    HostProblem { host: HostName, problem: HostProblem },
    /// The VM is no longer on the host that the plan expects.
    VmLeftHost(HostName),
    /// The VM has been started or stopped since the plan was made.
    VmStateChanged(VmState),
    /// The VM's memory or tenant has changed.
    MemoryOrTenantChanged,
    /// The checker refuses the move on the cluster as it is now.
    NoLongerFits(Violation),
    /// The target's cache cannot export the VM's disks.
    CacheNotPrepared { host: HostName, error: RequestError },
    /// The disk's name now belongs to another VM.
    NameTakenByOtherVm,
    /// The target datastore is gone.
    TargetGone,
    /// The copy would not fit on the target.
    NoRoomForCopy { needed: Bytes, datastore: DatastoreName, room: Bytes },
    /// The VM's quota has changed since the plan was made.
    QuotaChanged,
    /// The VM has left its host, or its disk is gone.
    QuotaDiskGone { host: HostName },

    // A migration.
    /// The migration was aborted because the plan was cancelled.
    MigrationCancelled { by: String, finding: MigrationFailure },
    /// The migration was aborted at its time-out.
    MigrationTimedOut { limit: Duration, finding: MigrationFailure },
    /// The migration failed.
    MigrationFailed { error: MigrationError, finding: MigrationFailure },
    /// The migration failed, and what it left could not be cleaned up.
    RepairRefused { error: MigrationError, host: HostName, refusal: NodeRefusal },
    /// The VM has arrived, but its autostart could not be set.
    AutostartNotSet { host: HostName, error: RequestError },
    /// The VM has arrived, by a migration that someone else started.
    MigratedBySomeoneElse,

    // The move of a disk.
    /// The copy was aborted because the plan was cancelled.
    CopyCancelled { by: String, stays_on: DatastoreName },
    /// The new image could not be created, or the copy not started.
    CopyNotStarted { error: RequestError, stays_on: DatastoreName },
    /// The copy was aborted because it made no progress.
    CopyStalled { stays_on: DatastoreName },
    /// The copy ended before the pivot, so the guest never ran on the new image.
    CopyFailed { failure: CopyFailure, stays_on: DatastoreName },
    /// The guest may have run on the new image, which is kept.
    CopyLeftInDoubt(CopyFailure),
    /// The copy neither goes on nor ends.
    CopyStuck,
    /// The host keeps refusing to pivot, abort or update the definition.
    DiskActionsRefused(NodeRefusal),

    // A change of quota.
    /// The host did not take the quota.
    QuotaRefused { host: HostName, error: QuotaError },

    // Any step.
    /// One of the step's hosts was revoked before it showed how the step ended.
    HostRevoked(HostName),
    /// The step's stored record was damaged.
    StepDamaged,
    /// The step's stored record was damaged while it ran.
    RunningStepDamaged,
    /// The plan's stored record was damaged.
    PlanRecordDamaged,
}

/// What is known to have gone wrong with a migration.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum MigrationError {
    ManagerInterrupted,
    NodeInterrupted(HostName),
    OrderLost {
        host: HostName,
        error: RequestError,
    },
    /// The node has passed on libvirt's error.
    Reported(Sentence),
    ReportedSuccess,
}

/// Why a host does not enforce its quotas.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum QuotaError {
    NoInventory,
    NotTaken(RequestError),
}

/// Why a plan gave way to another. Each of its steps that were not made has this as its `detail`.
#[derive(Debug, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Supersession {
    /// The checker refuses the plan on the cluster as it is now.
    PlanNoLongerFits(Violation),
    /// A later epoch called for no move.
    NoMoveWanted,
    /// One of its VMs has stopped, started or changed its memory.
    VmChanged,
    /// A later epoch called for other migrations.
    OtherMovesWanted,
    /// Newer figures gave the same moves another saving.
    SavingChanged,
    /// A later epoch called for other moves of disks.
    OtherDiskMovesWanted,
    /// A later epoch called for other quotas.
    OtherQuotasWanted,
    /// A later epoch called for other changes of the cache.
    OtherCacheChangesWanted,
    /// A drain, or the end of one, has replaced it.
    ReplacedByDrain,
}
