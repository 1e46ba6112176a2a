//! Why a VM moves or stays.

use model::{Bytes, DatastoreName, HostName, VmName};
use strum::IntoStaticStr;

use crate::resources::HostResource;

/// All that a move's `reason` tells.
pub(crate) struct MoveReason {
    pub(crate) cause: MoveCause,
    /// With the VMs on the target.
    pub(crate) shared_reads: Option<SharedReads>,
    pub(crate) saving: MoveSaving,
    /// The memory that crosses the network.
    pub(crate) copied: Bytes,
}

/// Why a plan moves a VM: the `code` of a move.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum MoveCause {
    /// The VM has no host yet.
    FirstPlacement(HostMerit),
    /// Its host is in maintenance.
    Maintenance { host: HostName },
    /// A pin rule does not allow its host.
    PinRule { host: HostName },
    /// An apart rule separates it from another VM on its host.
    ApartRule { host: HostName },
    /// A together rule keeps it with other VMs.
    TogetherRule { with: Vec<VmName> },
    /// Its host is past a limit.
    Overload { host: HostName, resource: HostResource },
    /// It makes room for a VM that must move.
    MakesRoom { host: HostName, for_vm: VmName },
    /// It restores N+1 failover capacity.
    Failover,
    /// It evens out the hosts' load.
    Balance,
    /// It waits on a third host while two full hosts trade VMs.
    Detour,
    /// It reads the same data as VMs on the target.
    Sharing,
    /// Its data crowds its host's cache.
    CrowdedCache { host: HostName },
    /// It makes room for VMs that share data.
    MakesRoomForSharing { host: HostName },
    /// It follows VMs that share its data.
    FollowsGroup,
}

#[derive(Clone, Copy)]
pub(crate) enum MoveSaving {
    /// In one epoch and in one storm, from warm caches.
    Warm { per_epoch: Bytes, per_storm: Bytes },
    /// Each time that the caches start empty.
    Cold(Bytes),
}

impl MoveSaving {
    pub(crate) const NONE: Self = Self::Warm { per_epoch: Bytes::ZERO, per_storm: Bytes::ZERO };

    pub(crate) fn is_zero(self) -> bool {
        match self {
            Self::Warm { per_epoch, per_storm } => per_epoch.is_zero() && per_storm.is_zero(),
            Self::Cold(saved) => saved.is_zero(),
        }
    }
}

/// How much of a VM's data some other VMs read too.
#[derive(Clone)]
pub(crate) struct SharedReads {
    pub(crate) percent: f64,
    pub(crate) with: Vec<VmName>,
}

/// What speaks for the host of a new VM.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum HostMerit {
    /// VMs on the host read the same data.
    SharesData(SharedReads),
    /// VMs on the host have the same backing image.
    SameImage { clones: Vec<VmName> },
    /// The host has room for it.
    Fits,
}

/// What a VM needs its host to have.
#[derive(Clone)]
pub(crate) enum Requirement {
    /// One of its `needs`, in the snapshot's words.
    Need { words: String },
    /// A path to the datastore of one of its disks.
    Datastore(DatastoreName),
}

/// Why a host cannot take a VM. While planning, `R` is the number of a [`Requirement`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HostRefusal<R = Requirement> {
    Full(HostResource),
    Apart,
    Pinned,
    Lacks(R),
    NotOnline,
}

/// How many hosts refuse for each reason.
pub(crate) struct HostRefusals(pub(crate) Vec<(HostRefusal, usize)>);

/// Why a VM cannot move to any host.
#[derive(Clone)]
pub(crate) enum VmImmobility {
    HostOffline,
    Migrating,
    Ignored,
    /// With the text of the snapshot's `immovable`.
    Immovable(String),
    /// A together rule ties it to this VM, which cannot move.
    TiedTo(VmName),
}

/// Why a VM is not moved for sharing just now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum StormHold {
    /// It is in a burst of reads, or its storm is under way.
    BurstUnderWay,
    /// It is likely to be stopped before its next storm, and then moves for free.
    AwaitingStop,
    /// It has moved for its storms once already.
    PlacedForStorms,
}

/// Why no host is found for a VM.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum NoHostCause {
    /// The VM cannot move at all.
    Immovable(VmImmobility),
    /// Every host refuses it.
    HostsRefuse(HostRefusals),
    /// The cluster has no host.
    NoHosts,
    /// The cluster has no host but the VM's own.
    NoOtherHost,
    /// A together rule ties it to VMs whose host has no room.
    NoRoomBeside { vms: Vec<VmName> },
    /// The plan has reached `max_moves`.
    MaxMoves,
    /// Its rules contradict each other.
    ConflictingRules,
    /// It has a host already.
    AlreadyPlaced,
}

/// What moves save, beside what they must save to pay for their copying.
#[derive(Clone, Copy)]
pub(crate) struct Payback {
    pub(crate) saved: Bytes,
    pub(crate) cost: Bytes,
    pub(crate) period: Period,
}

#[derive(Clone, Copy)]
pub(crate) enum Period {
    Epoch,
    /// All the storms over which a move may pay for itself.
    ExpectedStorms,
}

/// The host, other than a VM's own, on which its move would save most.
pub(crate) struct OtherHost {
    pub(crate) name: HostName,
    pub(crate) shared_reads: SharedReads,
}

/// Why a VM stays where it is, as `kindred why` tells it.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum VmExplanation {
    /// The VM cannot move at all.
    Immovable(VmImmobility),
    /// It is in its cooldown after a move, or after a move that was turned down.
    Cooldown,
    /// Its reads were not measured in this epoch.
    Unmeasured,
    /// It waits because of a storm.
    #[strum(transparent)]
    Storm(StormHold),
    /// It shares data with VMs on its own host.
    SharesDataHere { shared_reads: SharedReads, after_moves: bool },
    /// It shares data with VMs on another host, but a move would save nothing.
    MoveSavesNothing(OtherHost),
    /// No cache would serve what it shares with other VMs.
    #[strum(transparent)]
    Uncached(UncachedCause),
    /// A move would save less than it costs.
    MoveUnprofitable(OtherHost, Payback),
    /// A move would pay, but the target refuses the VM.
    MoveRefused(OtherHost, HostRefusal),
    /// A move would pay, but is held back because of a storm.
    MoveHeldForStorm(OtherHost, Payback),
    /// A move would pay, but waits for a cooldown, `max_moves` or N+1.
    MoveDeferred(OtherHost, Payback),
    /// It shared one burst of reads, which has not recurred.
    SingleBurst,
    /// It is stopped, and reads nothing.
    Stopped,
    /// No steady reads of it were sampled.
    NoReads,
    /// It has no lasting share of data with a VM on another host.
    NoSharing,
    /// Some of the other hosts would refuse it.
    HostsRefuse(HostRefusals),
}

/// Why no cache serves what a VM shares with others: one of the codes of `kindred why`.
#[derive(IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum UncachedCause {
    /// The host has no cache.
    HostHasNoCache { host: HostName },
    /// The host has a content cache, and the VM's disks are not behind it.
    NotAttached,
    /// The host has only its page cache, which the VM's disk bypasses with `cache='none'` or `directsync`.
    PageCacheBypassed,
    /// The host has only its page cache, and the VM has no backing file in common with those that share its data.
    NoCommonBackingFileForPageCache,
    /// The VM can use the host's cache, and none of those that share its data there can.
    PartnersUncached { vms: Vec<VmName> },
}
