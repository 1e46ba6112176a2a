//! What a node, or the command line, asks the cache on its host.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use model::images::{Image, Space};
use model::inventory::CacheExports;
use model::io::{Flow, IoCounts};
use model::{Bytes, CacheLevels, DatastoreName, MissRatio, Reads, TenantName, VmId};
use serde::{Deserialize, Serialize};

use crate::codec::{self, CodecError, Message};
use crate::greeting::{Feature, Greeting};
use crate::guest::Report;
use crate::store::DiskUsage;

pub const DEFAULT_SOCKET: &str = "/var/lib/kindred-cache/nbd.sock";
const TIMEOUT: Duration = Duration::from_secs(25);

/// [`Version1`] numbers the variants by position: add new ones at the end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Status,
    /// The samples of each VM's reads since the last such request.
    Collect,
    /// These are all of the host's VMs: keep their sockets open. Any other that is not connected has left, and its
    /// socket is closed after ten minutes.
    Exports(Vec<CacheExports>),
    /// Offer this one, and make sure that its disks open.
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
    /// In a store. The name says in which.
    Create {
        export: String,
        size: Bytes,
    },
    Remove {
        export: String,
    },
    /// In place of all earlier ones.
    Quotas(Vec<VmQuota>),
    /// Since this was last asked.
    Usage,
    /// What a node of release 0.1.0 asks in place of a greeting.
    Release,
    /// For that of the program that runs, which an upgrade does not restart.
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
    /// The VMs whose image has passed to another.
    Fenced,
    /// Of the stores that it has reached, each by its identity.
    StoreReleases,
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
    /// Against its quota in this cache.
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

    /// With what it had of that datastore's disk.
    pub fn served_by(&self, datastore: DatastoreName, disk: &DiskUsage) -> Reads {
        let latency_ms = self.reads.latency_ms().unwrap_or(0.0);
        let reaching = (disk.read.get() as f64 / self.reads.bytes.get().max(1) as f64).min(1.0);
        // Latency falls in proportion as the share of the disk's time rises. Where few reads get there, it is mostly of others.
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

/// The files of a cache, which all follow from its `--socket`.
#[derive(Debug, Clone)]
pub struct Sockets(pub PathBuf);

impl Sockets {
    pub fn folder(&self) -> PathBuf {
        self.0.with_added_extension("d")
    }

    pub fn control(&self) -> PathBuf {
        self.folder().join("control")
    }

    pub fn of_vm(&self, vm: VmId) -> PathBuf {
        model::inventory::vm_socket(&self.folder(), vm)
    }

    pub fn status(&self) -> io::Result<Status> {
        match self.ask(&Request::Status)? {
            Response::Status(status) => Ok(status),
            _ => Err(io::Error::other("the cache's answer does not fit the question")),
        }
    }

    pub fn greeting(&self) -> io::Result<Greeting> {
        match self.ask_in_version_2(&Request::Greeting, TIMEOUT)? {
            Some(Response::Greeting(greeting)) => Ok(greeting),
            Some(_) => Err(io::Error::other("the cache's answer does not fit the question")),
            None => Ok(Greeting::of_first_release()),
        }
    }

    /// Nothing from a cache of release 0.1.0.
    pub fn holdings(&self) -> io::Result<Vec<(VmId, Bytes)>> {
        match self.ask_in_version_2(&Request::Holdings, TIMEOUT)? {
            Some(Response::Holdings(holdings)) => Ok(holdings),
            Some(_) => Err(io::Error::other("the cache's answer does not fit the question")),
            None => Ok(Vec::new()),
        }
    }

    /// None from a cache of release 0.1.0.
    pub fn fenced(&self) -> io::Result<Vec<VmId>> {
        match self.ask_in_version_2(&Request::Fenced, TIMEOUT)? {
            Some(Response::Fenced(vms)) => Ok(vms),
            Some(_) => Err(io::Error::other("the cache's answer does not fit the question")),
            None => Ok(Vec::new()),
        }
    }

    /// None from a cache of release 0.1.0.
    pub fn store_releases(&self) -> io::Result<Vec<(String, String)>> {
        match self.ask_in_version_2(&Request::StoreReleases, TIMEOUT)? {
            Some(Response::StoreReleases(releases)) => Ok(releases),
            Some(_) => Err(io::Error::other("the cache's answer does not fit the question")),
            None => Ok(Vec::new()),
        }
    }

    /// A cache of release 0.1.0 is told nothing.
    pub fn announce(
        &self,
        offer: CacheExports,
        startup: Startup,
        timeout: Duration,
    ) -> io::Result<()> {
        match self.ask_in_version_2(&Request::Announce(offer, startup), timeout)? {
            Some(Response::Refused(reason)) => Err(io::Error::other(reason)),
            _ => Ok(()),
        }
    }

    /// `None` once the two are known to agree. A cache of release 0.1.0 compares only a sample.
    pub fn compare(
        &self,
        image: String,
        tenant: Option<TenantName>,
        original: String,
    ) -> io::Result<Option<ComparisonProgress>> {
        let request = if self.greeting()?.has(Feature::Claims) {
            Request::PollComparison { image, tenant, original }
        } else {
            Request::Compare { image, tenant, original }
        };
        match self.ask(&request)? {
            Response::Comparing(compared) => Ok(Some(compared)),
            _ => Ok(None),
        }
    }

    /// Why the cache does not take the two for equal, if it finds that out within a few seconds.
    pub fn find_difference(
        &self,
        image: String,
        tenant: Option<TenantName>,
        original: String,
    ) -> Option<String> {
        let request = Request::PollComparison { image, tenant, original };
        match self.ask_in_version_2(&request, TIMEOUT) {
            Ok(Some(Response::Refused(reason))) => Some(reason),
            _ => None,
        }
    }

    /// Blocks. A refusal comes back as an error.
    pub fn ask(&self, request: &Request) -> io::Result<Response> {
        self.ask_within(request, TIMEOUT)
    }

    pub fn ask_within(&self, request: &Request, timeout: Duration) -> io::Result<Response> {
        let response = match self.ask_in_version_2(request, timeout)? {
            Some(response) => response,
            None => {
                let bytes = self.exchange(&Version1(request.clone()), timeout)?;
                codec::decode::<Version1<Response>>(&bytes).map_err(io::Error::other)?.0
            }
        };
        match response {
            Response::Refused(reason) => Err(io::Error::other(reason)),
            response => Ok(response),
        }
    }

    /// `None` from a cache of release 0.1.0, which refuses the request unread.
    fn ask_in_version_2(
        &self,
        request: &Request,
        timeout: Duration,
    ) -> io::Result<Option<Response>> {
        match codec::decode(&self.exchange(request, timeout)?) {
            Err(CodecError::Version { found: 1, .. }) => Ok(None),
            decoded => decoded.map(Some).map_err(io::Error::other),
        }
    }

    fn exchange(&self, request: &impl Message, timeout: Duration) -> io::Result<Vec<u8>> {
        let exchange = || {
            let mut stream = UnixStream::connect(self.control())?;
            stream.set_read_timeout(Some(timeout))?;
            stream.set_write_timeout(Some(timeout))?;
            codec::send(&mut stream, request)?;
            codec::receive_bytes::<Response>(&mut stream)
        };
        exchange().map_err(|error| {
            let cause = format!("no kindred-cache answers for {}: {error}", self.0.display());
            io::Error::new(error.kind(), cause)
        })
    }
}
