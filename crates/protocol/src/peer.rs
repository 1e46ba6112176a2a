//! What manager and nodes ask each other.
//!
//! Programs one release apart work together. So a new field has `#[serde(default)]`, a new command names its
//! [feature](Command::feature), and nothing is renamed.

mod refusal;

use std::time::Duration;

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
use crate::cache::{ComparisonProgress, Usage, VmQuota};
use crate::codec::Message;
use crate::greeting::{Feature, Greeting};

/// The most keys in one [`Request::Samples`].
pub const KEYS_PER_BATCH: usize = 65_536;
/// On one host in one epoch. Further ones are not heard.
pub const MAX_HEARD_VMS: u32 = 8192;
/// In one [`Command::Examine`].
pub const MAX_EXAMINED_URIS: usize = 16;

/// Each VM goes by its place in the sender's [`EpochReport::heard`]. So a node cannot speak of another's VMs, and the other
/// nodes learn no VM's identity.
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

/// By which a node tells a stale manager, and an order that comes late or twice.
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
    /// The classes of a closed epoch at this rate. `heard` says how many VMs each member has heard, and they are
    /// numbered through in that order.
    Classes {
        epoch: u64,
        rate: Level,
        heard: Vec<u32>,
    },
    /// The answer provides those of these CPUs that the host can give.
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
    /// Have the cache offer this VM's disks, before it arrives.
    Prepare {
        offer: CacheExports,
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
    /// Put right what a migration that was cut off has left.
    Repair(VmId, Repair),
    /// The VM's saved definition.
    Definition(VmId),
    /// All of this host's, in place of the earlier ones.
    Quotas {
        cached: Vec<VmQuota>,
        limits: Vec<ReadLimit>,
    },
    /// What the VMs have made of the cache since this was last asked.
    Usage,
    /// For `kindred doctor`, with the migration URIs of other hosts to try.
    Examine(Vec<String>),
    /// What these VMs read in a closed epoch, in at most so many keys together.
    ContentSamples {
        epoch: u64,
        vms: Vec<VmId>,
        max_keys: u32,
    },
}

impl Command {
    /// The VM whose orders must keep their sequence. Once a node has answered one, no earlier one takes effect.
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
            _ => Feature::JsonControl,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum DiskAction {
    Query,
    /// The new image, which must not exist.
    Create,
    /// At most so much a second.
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
    /// Under this image name.
    Attached(String),
    Meters(Vec<DiskMeter>),
    Disk(DiskState),
    Definition(String),
    Usage(Usage),
    Examined(HostDiagnostics),
    /// Also to [`Command::Migrate`], if the VM is not free and nothing was started.
    Availability(Availability),
    /// The manager's.
    Greeting(Greeting),
    ContentSamples(Vec<(VmId, ContentSample)>),
    /// Nothing is attached or detached yet: ask again.
    Comparing(ComparisonProgress),
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HostDiagnostics {
    pub release: String,
    pub cache_release: Option<String>,
    /// Of that cache's stores, each by its identity.
    #[serde(default)]
    pub store_releases: Vec<(String, String)>,
    pub hypervisor_version: String,
    /// libvirt's, of the host.
    pub uuid: Option<String>,
    /// For each URI, the `uuid` of the host that answered, or why none did.
    pub reached: Vec<Result<Option<String>, ProbeFailure>>,
    /// Since 1970, as the answer left.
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
    pub heard: Vec<(VmId, ChannelStats)>,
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
    pub taken: Vec<String>,
    pub unchecked: bool,
}

/// What came over one VM's channel in an epoch.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ChannelStats {
    /// The thinnest rate of any report, or `None` if none was usable.
    pub rate: Option<Level>,
    pub method: Method,
    pub reads: u64,
    /// Of the distinct blocks that it read, those that it had not read in recent epochs.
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
    /// By these two, a node that has restarted since tells the order's job from a later one.
    pub age: Duration,
    /// Once the job has been seen.
    pub job_age: Option<Duration>,
}

/// How an order stands, and how libvirt shows its VM.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MigrationStatus {
    pub migration: MigrationState,
    /// Of the order's job, while libvirt shows one.
    pub job_age: Option<Duration>,
    pub presence: Option<Presence>,
    /// By anything but the order.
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
