//! What a step does, what it waits for, how it ended, and who decided about it.

use std::fmt::{Display, Formatter, Result};

use model::inventory::JobKind;
use model::text::list;
use model::{CacheAction, Quota};

use crate::reasons::{MigrationError, QuotaError, StepDetail, StepName, Supersession, WaitCause};
use crate::records::{Action, Actor};

/// "web3: h2 → h1".
impl Display for Action {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        fn or_new(from: &Option<impl Display>) -> String {
            from.as_ref().map_or("(new)".to_owned(), ToString::to_string)
        }
        let quota = |quota: Option<Quota>| quota.map_or("no quota".to_owned(), |it| it.to_string());
        match self {
            Self::Migrate(step) => write!(f, "{}: {} → {}", step.vm, or_new(&step.from), step.to),
            Self::MoveDisk(step) => {
                write!(f, "{}: {} → {}", step.disk, or_new(&step.from), step.to)
            }
            Self::ChangeCache(step) => {
                let change = match step.action {
                    CacheAction::Attach => "attach to the cache",
                    CacheAction::Freeze => {
                        "attach to the cache, freezing its image under an overlay"
                    }
                    CacheAction::Refresh => "fold its overlay and refresh",
                    CacheAction::Detach => "detach from the cache",
                };
                write!(f, "{}: {change}", step.vm)
            }
            Self::SetQuota(step) => {
                write!(f, "{}: {} → {}", step.vm, quota(step.from), quota(step.to))
            }
        }
    }
}

impl Display for StepName {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Vm(vm) => vm.fmt(f),
            Self::Disk(disk) => disk.fmt(f),
            Self::Quota(vm) => write!(f, "{vm}'s quota"),
        }
    }
}

/// It follows "by".
impl Display for Actor {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Local { user, login: None } => f.write_str(user),
            Self::Local { user, login: Some(login) } => write!(f, "{login} as {user}"),
            Self::Http { user } => write!(f, "{user} over HTTP"),
            Self::AutomaticMode => write!(f, "automatic mode"),
            Self::Restore => write!(f, "a restore"),
            Self::Unknown => write!(f, "someone"),
        }
    }
}

/// It follows "waits for".
impl Display for WaitCause {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let pause = |is_paused: &bool| if *is_paused { "; the VM is paused meanwhile" } else { "" };
        match self {
            Self::CacheChangeToGoOn { cause } => write!(f, "its node to go on: {cause}"),
            Self::NodesToConnect => write!(f, "the nodes to connect"),
            Self::BurstToEnd => write!(f, "the end of its burst of reads"),
            Self::Window(windows) => write!(f, "its window, {}", list(windows, 3)),
            Self::ForeignJob { kind, is_paused } => {
                write!(f, "{} that someone else has started{}", job(*kind), pause(is_paused))
            }
            Self::UnresponsiveQemu { is_paused } => {
                write!(f, "its QEMU, which does not answer{}", pause(is_paused))
            }
            Self::OldImagesToClean { size, datastore } => {
                write!(f, "`kindred clean` to free {size} of old images on {datastore}")
            }
            Self::RefusingHost { host, refusal } => write!(f, "{host}: {refusal}"),
            Self::UnreachableHost(host) => write!(f, "{host}, which is out of reach"),
            Self::UnreachableSource(host) => write!(
                f,
                "{host}, which is out of reach; meanwhile only `virsh domjobabort` there can stop the migration"
            ),
            Self::TargetToTakeOver(target) => write!(f, "{target} to take over{}", pause(&true)),
            Self::StalledMigration { target } => {
                write!(f, "{target}, as the migration makes no headway")
            }
            Self::CleanupAfterAbort(host) => {
                write!(f, "libvirt on {host} to clear up after the abort")
            }
            Self::MigrationJobToEnd(host) => {
                write!(f, "libvirt on {host} to end the VM's migration job")
            }
            Self::LibvirtCleanup(host) => write!(f, "libvirt on {host} to clear up"),
        }
    }
}

fn job(kind: JobKind) -> &'static str {
    match kind {
        JobKind::OutgoingMigration | JobKind::IncomingMigration => "a migration",
        JobKind::Backup => "a backup",
        JobKind::Snapshot => "a snapshot",
        JobKind::Save => "the saving of its memory",
        JobKind::Dump => "a core dump",
        JobKind::BlockJob => "a block job",
        _ => "a job",
    }
}

impl Display for StepDetail {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Cancelled { by } => write!(f, "cancelled by {by}"),
            Self::EarlierStepUnsettled(step) => {
                write!(f, "how the move of {step} before it ended is not known")
            }
            Self::EarlierStepNotMade(step) => {
                write!(f, "the move of {step} before it was not made")
            }
            Self::TooManyFailures(count) => write!(f, "{count} other moves have failed"),
            Self::QemuUnresponsive => write!(f, "its QEMU does not answer"),
            Self::NoHost => write!(f, "it has no host"),
            Self::NoDatastore => write!(f, "it has no datastore"),
            Self::HostProblem { host, problem } => write!(f, "{host}: {problem}"),
            Self::VmLeftHost(host) => write!(f, "it is no longer on {host}"),
            Self::VmStateChanged(state) => write!(f, "it is now {state}"),
            Self::MemoryOrTenantChanged => write!(f, "its memory or its tenant has changed"),
            Self::NoLongerFits(violation) => violation.fmt(f),
            Self::CacheChangeRefused(obstacle) => obstacle.fmt(f),
            Self::NoDiskToChange => write!(f, "it has no disk left to change"),
            Self::CacheChangeFailed { disk, cause } => write!(f, "disk {disk}: {cause}"),
            Self::CacheNotPrepared { host, error } => {
                write!(f, "the cache on {host} cannot offer its disks: {error}")
            }
            Self::NameTakenByOtherVm => write!(f, "another VM has taken its name"),
            Self::TargetGone => write!(f, "its target is gone"),
            Self::NoRoomForCopy { needed, datastore, room } => {
                write!(f, "its copy would take {needed}, and {datastore} has room for {room}")
            }
            Self::QuotaChanged => write!(f, "its quota has changed"),
            Self::QuotaDiskGone { host } => {
                write!(f, "it is no longer on {host}, or its disk is gone")
            }

            Self::MigrationCancelled { by, finding } => write!(f, "cancelled by {by}; {finding}"),
            Self::MigrationTimedOut { limit, finding } => {
                let seconds = limit.as_secs();
                write!(f, "it took longer than {seconds} s (moves.timeout_seconds); {finding}")
            }
            Self::MigrationFailed { error, finding } => write!(f, "{error}; {finding}"),
            Self::RepairRefused { error, host, refusal } => {
                write!(f, "{error}; what it left on {host} needs virsh: {refusal}")
            }
            Self::AutostartNotSet { host, error } => {
                write!(f, "but run `virsh autostart` for it on {host}: {error}")
            }
            Self::MigratedBySomeoneElse => write!(f, "by a migration that someone else started"),

            Self::CopyCancelled { by, stays_on } => {
                write!(f, "cancelled by {by}; the disk stays on {stays_on}")
            }
            Self::CopyNotStarted { error, stays_on } => {
                write!(f, "{error}; the disk stays on {stays_on}")
            }
            Self::CopyStalled { stays_on } => {
                write!(
                    f,
                    "the copy has stalled, or cannot catch up with the guest, which `virsh blkdeviotune` can slow; the disk stays on {stays_on}"
                )
            }
            Self::CopyFailed { failure, stays_on } => {
                write!(f, "{failure}; the disk stays on {stays_on}")
            }
            Self::CopyLeftInDoubt(failure) => failure.fmt(f),
            Self::CopyStuck => {
                write!(f, "the copy neither goes on nor ends; look with `virsh blockjob`")
            }
            Self::DiskActionsRefused(refusal) => write!(f, "{refusal}; check the disk with virsh"),

            Self::QuotaRefused { host, error } => {
                write!(f, "{host}: {error}; it keeps what it had")
            }

            Self::HostRevoked(host) => {
                write!(
                    f,
                    "{host} was revoked before it showed how the move ended; check with virsh"
                )
            }
            Self::StepDamaged => write!(f, "its record was damaged"),
            Self::RunningStepDamaged => {
                write!(f, "its record was damaged while it ran; check with virsh how it ended")
            }
            Self::PlanRecordDamaged => write!(f, "the record of its plan was damaged"),
        }
    }
}

impl Display for MigrationError {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::ManagerInterrupted => write!(f, "the manager was interrupted, and saw no cause"),
            Self::NodeInterrupted(host) => {
                write!(f, "the node on {host} was interrupted, and saw no cause")
            }
            Self::OrderLost { host, error } => write!(f, "the order did not reach {host}: {error}"),
            // libvirt passes on lines of QEMU's log.
            Self::Reported(error) => f.write_str(&error.text.trim().replace('\n', " ")),
            Self::ReportedSuccess => write!(f, "libvirt reported success"),
        }
    }
}

impl Display for QuotaError {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::NoInventory => write!(f, "its node does not answer"),
            Self::NotTaken(error) => error.fmt(f),
        }
    }
}

impl Display for Supersession {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(match self {
            Self::PlanNoLongerFits(violation) => {
                return write!(f, "the plan no longer fits: {violation}");
            }
            Self::NoMoveWanted => "a later epoch called for no move",
            Self::VmChanged => "one of the plan's VMs has stopped, started or changed its memory",
            Self::OtherMovesWanted => "a later epoch called for other moves",
            Self::SavingChanged => "newer figures gave the plan another saving",
            Self::OtherDiskMovesWanted => "a later epoch called for other moves of disks",
            Self::OtherCacheChangesWanted => "a later epoch called for other changes of the cache",
            Self::OtherQuotasWanted => "a later epoch called for other quotas",
            Self::ReplacedByDrain => "a drain, or the end of one, has replaced the plan",
        })
    }
}
