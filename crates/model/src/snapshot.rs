//! What was seen of a cluster: all that the planner may know.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;

use serde::{Deserialize, Serialize};

use crate::document::{self, DocumentError, whole};
use crate::sharing::Classes;
use crate::{
    Blocks, Bytes, Datastore, Disk, DiskRule, HostName, MissRatio, Policy, Quota, RackName, Reads,
    SharingHistory, TenantName, VmName,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Snapshot {
    #[serde(default = "first_version", deserialize_with = "whole")]
    pub version: u32,
    #[serde(default)]
    pub policy: Policy,
    pub hosts: Vec<Host>,
    pub vms: Vec<Vm>,
    #[serde(default)]
    pub sharing: Vec<SharingClass>,
    /// That of the epochs before, newest first. Sharing counts only as far as it lasts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier_sharing: Vec<Vec<SharingClass>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub history: Option<SharingHistory>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<Rule>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub datastores: Vec<Datastore>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub disks: Vec<Disk>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub disk_rules: Vec<DiskRule>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub measurement: Option<Measurement>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Host {
    pub name: HostName,
    pub memory: Bytes,
    #[serde(deserialize_with = "whole")]
    pub cpus: u32,
    #[serde(default)]
    pub reserved_memory: Bytes,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rack: Option<RackName>,
    #[serde(default)]
    pub state: HostState,
    #[serde(default)]
    pub cache: CacheKind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache_size: Option<Bytes>,
    /// What its cache was seen to fetch from storage in the epoch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fetched: Option<Bytes>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub provides: Vec<String>,
    /// Set aside from `memory`, for the VMs that use them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub huge_pages: Vec<HugePages>,
    /// What it can carry for its VMs, per second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<Bytes>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct HugePages {
    pub page_size: Bytes,
    pub size: Bytes,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Vm {
    pub name: VmName,
    pub memory: Bytes,
    #[serde(deserialize_with = "whole")]
    pub vcpus: u32,
    /// `None` asks for a first placement.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<HostName>,
    #[serde(default)]
    pub state: VmState,
    /// In cores.
    #[serde(default)]
    pub cpu_used: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant: Option<TenantName>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub immovable: Option<String>,
    /// Its reads are missing from `sharing`, so moving it for sharing's sake could undo more than it gains.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unmeasured: bool,
    /// Whether its disks go through a host's content cache, where there is one.
    #[serde(default = "yes")]
    pub cached: bool,
    /// The share of its blocks that is new in each epoch, and so warm in no cache.
    #[serde(default)]
    pub fresh_percent: f64,
    /// A backing file, which the page cache of an `image` host holds once for all its clones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub image_size: Option<Bytes>,
    /// It can go only to a host that `provides` all of these.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub needs: Vec<String>,
    /// Of the huge pages that hold its memory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page_size: Option<Bytes>,
    /// Per second.
    #[serde(default, skip_serializing_if = "Bytes::is_zero")]
    pub network_used: Bytes,
    /// It has moved lately, and moves again only when it must.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub resting: bool,
    /// The target of a migration that is under way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moving_to: Option<HostName>,
    /// In order of size.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub miss_ratios: Vec<MissRatio>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads: Option<Reads>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quota: Option<Quota>,
    /// Of its latency in the mean. `None` is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency_target_ms: Option<f64>,
}

/// Distinct blocks that exactly these VMs read in the epoch.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct SharingClass {
    pub vms: Vec<VmName>,
    pub blocks: Blocks,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Rule {
    pub kind: RuleKind,
    pub vms: Vec<VmName>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostName>,
}

/// How far the sharing can be trusted. A snapshot without one is taken as exact.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Measurement {
    /// How many blocks one sample stands for, after sampling, thinning and missing ranges.
    pub blocks_per_sample: f64,
    /// Whether the sharing is only inferred from common backing files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub estimated: bool,
    /// What the measurement left out. Every plan repeats these.
    #[serde(default)]
    pub notes: Vec<String>,
}

crate::tables!(Snapshot, Host, HugePages, Vm, SharingClass, Rule, Measurement);

crate::keywords! {
    #[derive(Default)]
    pub enum HostState as "state" {
        #[default]
        Online = "online",
        Maintenance = "maintenance",
        Offline = "offline",
    }
}

crate::keywords! {
    #[derive(Default)]
    pub enum CacheKind as "kind of cache" {
        /// Holds equal blocks once, whichever disk they are on.
        #[default]
        Content = "content",
        /// The host's page cache, which shares only the blocks of a common backing file.
        Image = "image",
        None = "none",
    }
}

crate::keywords! {
    #[derive(Default)]
    pub enum VmState as "state" {
        #[default]
        Running = "running",
        Stopped = "stopped",
    }
}

crate::keywords! {
    pub enum RuleKind as "kind of rule" {
        Apart = "apart",
        Together = "together",
        Pin = "pin",
        Ignore = "ignore",
    }
}

fn yes() -> bool {
    true
}

fn first_version() -> u32 {
    1
}

impl Snapshot {
    /// The newest. Only a snapshot with a `history` needs more than the first.
    pub const VERSION: u32 = 2;
    pub const MAX_FILE_SIZE: Bytes = Bytes::mib(256);
    #[deprecated(since = "0.2.0", note = "renamed to `MAX_FILE_SIZE`")]
    pub const LARGEST_FILE: Bytes = Self::MAX_FILE_SIZE;

    pub fn new(hosts: Vec<Host>, vms: Vec<Vm>) -> Self {
        Self {
            version: first_version(),
            policy: Policy::default(),
            hosts,
            vms,
            sharing: Vec::new(),
            earlier_sharing: Vec::new(),
            history: None,
            rules: Vec::new(),
            datastores: Vec::new(),
            disks: Vec::new(),
            disk_rules: Vec::new(),
            measurement: None,
        }
    }

    /// Reads and validates JSON or TOML.
    pub fn read(source: impl Read) -> Result<Self, DocumentError> {
        document::read_checked(source, Self::MAX_FILE_SIZE, Self::VERSION, Self::validate)
    }

    /// Also sets the oldest version that can hold the snapshot, so that an older release reads it if it can.
    pub fn set_history(&mut self, history: Option<SharingHistory>) {
        self.version = if history.is_some() { Self::VERSION } else { first_version() };
        self.history = history;
    }

    /// Each VM's position in `vms`.
    pub fn vm_numbers(&self) -> HashMap<&VmName, u32> {
        self.vms.iter().map(|vm| &vm.name).zip(0..).collect()
    }

    /// Each host's position in `hosts`.
    pub fn host_numbers(&self) -> HashMap<&HostName, usize> {
        self.hosts.iter().map(|host| &host.name).zip(0..).collect()
    }

    /// The sharing that counts, by position in `vms`: that of running VMs, and only within one tenant.
    pub fn classes(&self) -> Classes {
        self.classes_of(&self.sharing)
    }

    pub fn classes_of(&self, sharing: &[SharingClass]) -> Classes {
        self.classes_among(sharing, |vm| vm.state == VmState::Running)
    }

    /// The same for a storm, in which the VMs that are stopped now take part too.
    pub fn storm_classes(&self, sharing: &[SharingClass]) -> Classes {
        self.classes_among(sharing, |_| true)
    }

    fn classes_among(&self, sharing: &[SharingClass], counts: impl Fn(&Vm) -> bool) -> Classes {
        let numbers = self.vm_numbers();
        Classes::from_counts(sharing.iter().filter(|class| !class.blocks.is_zero()).flat_map(
            |class| {
                let mut by_tenant: BTreeMap<&Option<TenantName>, Vec<u32>> = BTreeMap::new();
                for &number in class.vms.iter().filter_map(|name| numbers.get(name)) {
                    let vm = &self.vms[number as usize];
                    if counts(vm) {
                        by_tenant.entry(&vm.tenant).or_default().push(number);
                    }
                }
                by_tenant.into_values().map(|mut readers| {
                    readers.sort_unstable();
                    (readers, class.blocks.get())
                })
            },
        ))
    }
}

impl Host {
    pub fn new(name: HostName, memory: Bytes, cpus: u32) -> Self {
        let (state, cache) = Default::default();
        Self {
            name,
            memory,
            cpus,
            reserved_memory: Bytes::ZERO,
            rack: None,
            state,
            cache,
            cache_size: None,
            fetched: None,
            provides: Vec::new(),
            huge_pages: Vec::new(),
            network: None,
        }
    }

    /// What is left for the VMs that use no huge pages.
    pub fn ordinary_memory(&self) -> Bytes {
        self.memory - self.reserved_memory - self.huge_pages.iter().map(|pool| pool.size).sum()
    }
}

impl Vm {
    pub fn new(name: VmName, host: Option<HostName>, memory: Bytes, vcpus: u32) -> Self {
        Self {
            name,
            memory,
            vcpus,
            host,
            state: VmState::Running,
            cpu_used: 0.0,
            tenant: None,
            immovable: None,
            unmeasured: false,
            cached: true,
            fresh_percent: 0.0,
            image: None,
            image_size: None,
            needs: Vec::new(),
            page_size: None,
            network_used: Bytes::ZERO,
            resting: false,
            moving_to: None,
            miss_ratios: Vec::new(),
            reads: None,
            quota: None,
            weight: None,
            latency_target_ms: None,
        }
    }
}
