//! What a node, or the command line, asks the cache on its host.

mod client;

use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use backing::Base;
use backing::survey::DigestState;
use model::images::{Image, Space};
use model::inventory::CacheExports;
use model::io::{Flow, IoCounts};
use model::{Bytes, CacheLevels, DatastoreName, MissRatio, Reads, TenantName, VmId};
use serde::{Deserialize, Serialize};

pub use self::client::Sockets;
use crate::codec::{self, Message};
use crate::greeting::Greeting;
use crate::guest::Report;
use crate::store::DiskUsage;

pub const DEFAULT_SOCKET: &str = "/var/lib/kindred-cache/nbd.sock";

/// [`Version1`] numbers the variants by position: add new ones at the end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Status,
    /// The samples of each VM's reads since the last such request.
    Collect,
    /// These are all of the host's VMs: keep their sockets open. Any other that is not connected has left, and its
    /// socket is closed after ten minutes.
    #[serde(rename = "Offer")]
    Exports(Vec<CacheExports>),
    /// Open this VM's socket, and make sure that its disks open.
    Prepare(CacheExports),
    /// Whether the image has the same data as this file, device or NBD URI. It is refused while that is not yet known.
    Compare {
        image: String,
        tenant: Option<TenantName>,
        original: String,
    },
    /// Forget all content.
    Empty,
    /// What the open images have asked of their stores.
    Meters,
    /// The room in each store that answers.
    Space,
    /// Create an image in a store. The export's name says in which.
    Create {
        export: String,
        size: Bytes,
    },
    Remove {
        export: String,
    },
    /// Replace all quotas.
    Quotas(Vec<VmQuota>),
    /// What each VM has read and used since this was last asked.
    Usage,
    /// What a node of release 0.1.0 asks in place of a greeting.
    Release,
    /// The greeting of the running cache, which may be older than the installed one, as an upgrade does not restart it.
    Greeting,
    /// For each VM, how much of what it has read is in the cache now.
    Holdings,
    /// As `Compare`, but the answer may be [`Response::Comparing`]. The work goes on for as long as it is asked again.
    PollComparison {
        image: String,
        tenant: Option<TenantName>,
        original: String,
    },
    /// From libvirt's hook: this VM is about to open its disks, or has done so.
    Announce(CacheExports, Startup),
    /// The VMs that are fenced, because their image has passed to another.
    Fenced,
    /// The release of each store that it has reached, by the store's identity.
    StoreReleases,
    /// Build the digests that these lack, and say how far each is.
    Digest(Vec<Base>),
    /// The bases that are open.
    BaseStates,
    /// An overlay with data in these byte ranges was folded into the base. Its other digests still hold.
    CarryDigests {
        before: Base,
        after: Base,
        changed: Vec<Range<u64>>,
    },
}

/// What libvirt is doing with a VM on this host.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Startup {
    Migration,
    /// From a saved state, which QEMU takes in just as it does a migration.
    Restore,
    /// QEMU is about to run. This also follows the two above.
    Launch,
    /// QEMU runs, or has failed to.
    Over,
    /// In place of `Over`: QEMU runs, and its migration may copy disks into it while the source still uses them.
    StorageCopy,
}

/// The answer to attaching or detaching a disk.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum SwitchResult<T> {
    Done(T),
    /// Nothing has changed yet. The comparison goes on for as long as the call is repeated.
    Comparing(ComparisonProgress),
}

/// How far a comparison has come.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ComparisonProgress {
    pub done: Bytes,
    pub total: Bytes,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct VmQuota {
    pub vm: VmId,
    pub host_cache: Bytes,
    /// The identity of the store to which the rest applies.
    pub store: String,
    pub store_cache: Bytes,
    pub disk_percent: f64,
    pub levels: CacheLevels,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub vms: Vec<VmUsage>,
    /// The size of each store's own cache, by its identity.
    pub stores: Vec<(String, Bytes)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct VmUsage {
    pub vm: VmId,
    pub span: Duration,
    pub reads: Flow,
    /// By cache size.
    pub miss_ratios: Vec<(Bytes, f64)>,
    /// How much of its quota in this cache is in use.
    pub charged: Bytes,
    /// By the store's identity.
    pub disks: Vec<(String, DiskUsage)>,
}

impl VmUsage {
    pub fn miss_ratios(&self) -> Vec<MissRatio> {
        self.miss_ratios
            .iter()
            .map(|&(cache_size, ratio)| MissRatio { cache_size, ratio })
            .collect()
    }

    /// The VM's reads from this datastore, given what it had of the datastore's disk.
    pub fn served_by(&self, datastore: DatastoreName, disk: &DiskUsage) -> Reads {
        let latency_ms = self.reads.latency_ms().unwrap_or(0.0);
        let reaching = (disk.read.get() as f64 / self.reads.bytes.get().max(1) as f64).min(1.0);
        // Estimates the latency if it had the disk alone: latency falls in proportion as its share of the disk's time
        // rises. If under 1% of its reads reach the disk, their latency is lost among that of the hits.
        let alone = (reaching >= 0.01)
            .then(|| latency_ms / reaching * disk.held.div_duration_f64(disk.wanted).min(1.0));
        Reads::new(datastore, latency_ms, alone, disk.wanted.div_duration_f64(self.span))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Response {
    Done,
    Refused(String),
    Status(Status),
    Collected {
        reports: Vec<(VmId, Vec<Report>)>,
        counters: Counters,
    },
    Meters(Vec<ImageMeter>),
    /// By the store's identity.
    Space(Vec<(String, Space)>),
    Usage(Usage),
    Release(String),
    Greeting(Greeting),
    /// Without the VMs for which the cache cannot tell.
    Holdings(Vec<(VmId, Bytes)>),
    Comparing(ComparisonProgress),
    Fenced(Vec<VmId>),
    StoreReleases(Vec<(String, String)>),
    /// In the order of the request. `None` for a base whose storage has not answered yet.
    Digests(Vec<Option<DigestState>>),
    /// By the path of the top file.
    BaseStates(Vec<(PathBuf, DigestState)>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ImageMeter {
    pub image: Image,
    /// Since it was opened.
    pub counts: IoCounts,
    pub allocated: Bytes,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub size_bytes: Bytes,
    pub used_bytes: Bytes,
    pub counters: Counters,
    /// For each `--store`, the identity of the one that it last reached.
    pub stores: Vec<Option<String>>,
    /// Each read-only image's name, and the identity of its content.
    pub images: Vec<(String, String)>,
    pub problems: Vec<String>,
}

/// Since the cache started.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    /// Changes with every start.
    pub run: u32,
    /// What clients read.
    pub read_bytes: Bytes,
    /// What came from storage for that.
    pub fetched_bytes: Bytes,
}

impl Message for Request {
    const VERSION: u8 = 2;
    const MAX_SIZE: usize = 8 << 20;
    const IS_EXTENSIBLE: bool = true;
}

impl Message for Response {
    const VERSION: u8 = 2;
    const MAX_SIZE: usize = 48 << 20;
    const IS_EXTENSIBLE: bool = true;

    fn is_bulk(&self) -> bool {
        matches!(self, Self::Collected { .. })
    }
}

/// A request or a response as release 0.1.0 encodes it.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Version1<M>(pub M);

impl<M: Message> Message for Version1<M> {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = M::MAX_SIZE;
}

/// Answers one request, in the version in which it came.
pub fn serve(
    stream: &mut (impl Read + Write),
    answer: impl FnOnce(Request) -> Response,
) -> io::Result<()> {
    let refusal = |error: &dyn std::error::Error| Response::Refused(error.to_string());
    match codec::receive_bytes::<Request>(stream) {
        Ok(bytes) if bytes.first() == Some(&Version1::<Request>::VERSION) => {
            let response = match codec::decode(&bytes) {
                Ok(Version1(request)) => answer(request),
                Err(error) => refusal(&error),
            };
            codec::send(stream, &Version1(response))
        }
        Ok(bytes) => {
            let response = codec::decode(&bytes).map_or_else(|error| refusal(&error), answer);
            codec::send(stream, &response)
        }
        Err(error) => codec::send(stream, &refusal(&error)),
    }
}
