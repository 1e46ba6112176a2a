//! What manager and nodes ask each other.
//!
//! Programs one release apart work together. So a new field has `#[serde(default)]`, a new command names its
//! [feature](Command::feature), and nothing is renamed.

mod refusal;
mod request_error;

use std::time::Duration;

use backing::survey::{CacheObstacle, HostSurvey, SwitchOrder, SwitchState};
use libp2p::PeerId;
use model::images::{DiskMeter, DiskState, ExportFolders, Image, ReadLimit, Relocation};
use model::inventory::{
    Availability, CacheExports, CpuNeed, Enrolment, Inventory, Presence, Progress, Repair,
};
use model::sampling::{ContentSample, Key, Level, Method};
use model::sharing::RangeClasses;
use model::{Bytes, HostName, Need, Sentence, VmId};
use serde::{Deserialize, Serialize};

pub use self::refusal::{ChannelFault, NodeRefusal, ProbeFailure};
pub use self::request_error::RequestError;
use crate::cache::{ComparisonProgress, Usage, VmQuota};
use crate::codec::Message;
use crate::greeting::{Feature, Greeting};

/// The most keys in one [`Request::Samples`].
pub const KEYS_PER_BATCH: usize = 65_536;
/// On one host in one epoch. The reports of further VMs are dropped.
pub const MAX_REPORTING_VMS: u32 = 8192;
/// The most URIs in one [`Command::Diagnose`].
pub const MAX_PROBED_URIS: usize = 16;

/// Samples, each with its VM's index in the sender's [`EpochReport::vms`]. With indexes in place of UUIDs, a node cannot
/// report for another node's VMs, and the other nodes learn no VM's identity.
pub type Batch = Vec<(u32, Key)>;

/// The bulk variants are numbered by position on the wire: add new ones at the end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// To the manager, under a token's identity: admit `node` as this host.
    Join { host: HostName, node: PeerId },
    /// To the manager: this node is alive.
    Hello(Hello),
    /// To the owner of a range.
    Samples { epoch: u64, batch: Batch },
    /// From a node that has closed the epoch. The answer has the other's last ones.
    LastSamples { epoch: u64, batch: Batch },
    /// From the manager.
    Order(OrderStamp, Command),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub greeting: Greeting,
    /// Takes another value with each of libvirt's events. `None` while the node cannot follow them.
    pub revision: Option<u64>,
}

impl Hello {
    pub fn new(revision: Option<u64>) -> Self {
        Self { greeting: Greeting::own(), revision }
    }
}

/// Lets a node recognise a stale manager, and an order that arrives late or twice.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct OrderStamp {
    pub term: Term,
    /// Counts the orders of the term.
    pub number: u64,
}

/// One run of a manager.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Term {
    /// Rises with every start.
    pub count: u64,
    /// Drawn at the start. It tells two managers apart that began from copies of one state.
    pub run: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Command {
    /// Open this epoch, and deliver what is left of the one before.
    Advance(Epoch),
    /// Give the sharing classes of a closed epoch at this rate. `vm_counts` has each member's number of reporting VMs.
    /// The classes number all VMs consecutively, member by member.
    Classes {
        epoch: u64,
        rate: Level,
        #[serde(rename = "heard")]
        vm_counts: Vec<u32>,
    },
    /// Give the inventory. Its capabilities include each of these CPUs that the host can give a guest.
    Inventory {
        cpus: Vec<CpuNeed>,
        folders: ExportFolders,
    },
    /// Start this migration unless it was started before, and say how it stands.
    Migrate(MigrationOrder),
    /// Say how it stands, and start nothing.
    Watch(MigrationRef),
    /// Say whether the VM is free for a move.
    Availability(VmId),
    Enroll(VmId),
    EnableAutostart(VmId),
    /// Have the cache export this VM's disks, before it arrives.
    Prepare {
        #[serde(rename = "offer")]
        exports: CacheExports,
        needs: Vec<Need>,
    },
    Attach(Attachment),
    Detach {
        vm: VmId,
        target: String,
        unchecked: bool,
    },
    /// Stop this migration, if it is not too late. Any other job of the VM goes on.
    Abort(MigrationRef),
    Meters,
    /// Do this part of a disk's move, and say how the disk then stands.
    Relocate(Relocation, DiskAction),
    /// Delete an image that no VM uses.
    Remove(Image, ExportFolders),
    /// Clean up after an interrupted migration.
    Repair(VmId, Repair),
    /// The VM's saved definition.
    Definition(VmId),
    /// Replace all of this host's quotas.
    Quotas {
        cached: Vec<VmQuota>,
        limits: Vec<ReadLimit>,
    },
    /// How the VMs have used the cache since this was last asked.
    Usage,
    /// For `kindred doctor`, with the migration URIs of other hosts to try.
    #[serde(rename = "Examine")]
    Diagnose(Vec<String>),
    /// What these VMs read in a closed epoch, in at most so many keys together.
    ContentSamples {
        epoch: u64,
        vms: Vec<VmId>,
        max_keys: u32,
    },
    /// Every disk with its backing chain. With `finds_clones`, also look for other images on the frozen ones.
    SurveyDisks {
        finds_clones: bool,
    },
    /// Start to attach, refresh or detach a disk, unless that is under way or done. Say how it stands.
    Switch(SwitchOrder),
    /// Say how that stands, and start nothing.
    WatchSwitch(SwitchOrder),
}

impl Command {
    /// The VM whose orders the [fence](crate::fence) keeps in sequence. Once a node has answered one, no earlier one
    /// takes effect.
    pub fn subject(&self) -> Option<VmId> {
        match self {
            Self::Migrate(MigrationOrder { vm, .. }) | Self::Relocate(Relocation { vm, .. }, _) => {
                Some(*vm)
            }
            // No VM has this id, so these keep their sequence among themselves.
            Self::Quotas { .. } => Some(u128::MAX.into()),
            Self::Watch(ordered) | Self::Abort(ordered) => Some(ordered.vm),
            Self::Repair(vm, _) => Some(*vm),
            _ => None,
        }
    }

    /// What a node's greeting must name for it to understand this.
    pub fn feature(&self) -> Feature {
        match self {
            Self::Availability(_) | Self::Watch(_) | Self::Abort(_) => Feature::Jobs,
            Self::Inventory { .. } => Feature::TypedNeeds,
            Self::SurveyDisks { .. } | Self::Switch(_) | Self::WatchSwitch(_) => Feature::Bases,
            // These are named one by one, so that a new command cannot go to older nodes by default.
            Self::Advance(_)
            | Self::Classes { .. }
            | Self::ContentSamples { .. }
            | Self::Migrate(_)
            | Self::Repair(..)
            | Self::EnableAutostart(_)
            | Self::Definition(_)
            | Self::Enroll(_)
            | Self::Prepare { .. }
            | Self::Attach(_)
            | Self::Detach { .. }
            | Self::Meters
            | Self::Relocate(..)
            | Self::Remove(..)
            | Self::Quotas { .. }
            | Self::Usage
            | Self::Diagnose(_) => Feature::JsonControl,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum DiskAction {
    Query,
    /// Create the new image, which must not exist.
    Create,
    /// Start the block copy, with this bandwidth per second.
    Copy(Bytes),
    Pivot,
    Cancel,
    /// Make the saved definition name the new image.
    UpdateDefinition,
}

/// The bulk variants are numbered by position on the wire: add new ones at the end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Response {
    Done,
    Refused(NodeRefusal),
    /// `None` from a node that was not in the epoch before.
    Closed(Option<EpochReport>),
    Classes(RangeClasses),
    /// For the asker's range. Only [`Request::LastSamples`] gets any.
    Samples(Batch),
    Inventory(Inventory),
    Migration(MigrationStatus),
    Enrolled(Enrolment),
    /// The disk is attached, under this image name.
    Attached(String),
    Meters(Vec<DiskMeter>),
    Disk(DiskState),
    Definition(String),
    Usage(Usage),
    #[serde(rename = "Examined")]
    Diagnostics(HostDiagnostics),
    /// Also to [`Command::Migrate`], if the VM is not free and nothing was started.
    Availability(Availability),
    /// The manager's answer to [`Request::Hello`].
    Greeting(Greeting),
    ContentSamples(Vec<(VmId, ContentSample)>),
    /// Nothing is attached or detached yet: ask again.
    Comparing(ComparisonProgress),
    Survey(HostSurvey),
    Switch(SwitchState),
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HostDiagnostics {
    pub release: String,
    pub cache_release: Option<String>,
    /// The identity and the release of each of that cache's stores.
    #[serde(default)]
    pub store_releases: Vec<(String, String)>,
    /// What would keep an attached VM from starting there.
    #[serde(default)]
    pub relay_obstacle: Option<CacheObstacle>,
    pub hypervisor_version: String,
    /// The host's UUID, from libvirt's capabilities.
    pub uuid: Option<String>,
    /// For each URI, the `uuid` of the host that answered, or why none did.
    #[serde(rename = "reached")]
    pub probes: Vec<Result<Option<String>, ProbeFailure>>,
    /// The host's Unix time when the answer was sent.
    pub clock: Duration,
}

impl Message for Request {
    const VERSION: u8 = 3;
    const MAX_SIZE: usize = 8 << 20;
    const IS_EXTENSIBLE: bool = true;

    fn is_bulk(&self) -> bool {
        matches!(self, Self::Samples { .. } | Self::LastSamples { .. })
    }
}

impl Message for Response {
    const VERSION: u8 = 2;
    const MAX_SIZE: usize = 16 << 20;
    const IS_EXTENSIBLE: bool = true;

    fn is_bulk(&self) -> bool {
        matches!(self, Self::Samples(_) | Self::Classes(_) | Self::ContentSamples(_))
    }
}

/// Member `i` owns the `i`th of as many equal ranges of the hash space.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u64,
    pub members: Vec<PeerId>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct EpochReport {
    /// The VMs that reported, in the order of their numbers in a [`Batch`].
    #[serde(rename = "heard")]
    pub vms: Vec<(VmId, ChannelStats)>,
    /// Members that did not get all the samples meant for them.
    pub unreached: Vec<PeerId>,
    /// What the host's cache fetched from storage, if it ran all through the epoch.
    pub fetched: Option<Bytes>,
}

/// A disk to put behind the cache.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Attachment {
    pub vm: VmId,
    pub target: String,
    pub image: Option<String>,
    /// Images that other VMs write to.
    #[serde(rename = "taken")]
    pub written_by_others: Vec<String>,
    pub unchecked: bool,
}

/// What came over one VM's channel in an epoch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ChannelStats {
    /// The thinnest rate of any report, or `None` if none was usable.
    pub rate: Option<Level>,
    pub method: Method,
    pub reads: u64,
    /// The share of its distinct blocks that it had not read in recent epochs.
    pub fresh_percent: u8,
    pub dropped: u64,
    pub damaged_frames: u64,
    /// Why the VM's samples must not be used.
    pub fault: Option<ChannelFault>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct OrderId {
    pub plan: i64,
    pub step: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MigrationOrder {
    pub id: OrderId,
    pub vm: VmId,
    /// The target's libvirt, as the source's libvirt reaches it.
    pub uri: String,
}

/// A migration that was ordered earlier.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct MigrationRef {
    pub id: OrderId,
    pub vm: VmId,
    /// The time since the order. With `job_age`, it lets a node that has restarted tell the order's job from a later one.
    pub age: Duration,
    /// The age that libvirt's job must have by now. `None` until the manager has seen the job.
    pub job_age: Option<Duration>,
}

/// How an order stands, and how libvirt shows its VM.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MigrationStatus {
    pub migration: MigrationState,
    /// The age of the order's job, while libvirt shows one.
    pub job_age: Option<Duration>,
    pub presence: Option<Presence>,
    /// Whether anything other than this migration keeps the VM busy.
    pub availability: Availability,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum MigrationState {
    /// Also where libvirt goes on with an order that the node has forgotten.
    Running(Progress),
    Finished,
    /// The sentence is made from vmm-bridge's error, and mostly quotes libvirt.
    Failed(Sentence),
    /// The node never got this order, or has restarted since.
    Unknown,
}
