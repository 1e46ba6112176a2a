//! What libvirt says about one host. These types travel between node and manager.

mod cache;
mod obstacle;
mod state;

use serde::{Deserialize, Serialize};

pub use self::cache::{
    CacheExports, CachedDisk, HostCache, device_owner, store_export, vm_device, vm_socket,
};
pub use self::obstacle::{Obstacle, PassthroughKind};
pub use self::state::{Activity, Availability, JobKind, Presence, Repair};
use crate::images::HostStorage;
pub use crate::progress::Progress;
use crate::{Bytes, HugePages, Need, RuleKind, TenantName, VmId, VmName};

/// The name of the channel device through which a guest's agent reports.
pub const CHANNEL_NAME: &str = "org.kindred.agent.0";

/// In the reason why a VM with such a disk cannot move.
#[deprecated(since = "0.2.0", note = "match `Obstacle::UnsharedDisk` in `Domain::obstacles`")]
pub const NOT_SHARED: &str = "is not known to be shared";

crate::keywords! {
    /// A driver of libvirt, by the name that its URIs begin with.
    pub enum Driver as "driver" {
        Qemu = "qemu",
        Xen = "xen",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Inventory {
    pub driver: Driver,
    pub memory: Bytes,
    /// The part of `memory` that Xen's Domain-0 has.
    pub own_memory: Bytes,
    pub cpus: u32,
    pub domains: Vec<Domain>,
    pub cache: Option<HostCache>,
    /// The needs of domains that this host can meet.
    #[serde(default)]
    pub capabilities: Vec<Need>,
    /// The `capabilities` in words, for showing. [`Inventory::add_capabilities`] keeps the two in step.
    pub provides: Vec<String>,
    pub huge_pages: Vec<HugePages>,
    pub storage: HostStorage,
    /// Shared mounts and declared paths whose server does not answer.
    #[serde(default)]
    pub hung_mounts: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Domain {
    pub id: VmId,
    pub name: VmName,
    pub activity: Activity,
    pub memory: Bytes,
    pub vcpus: u32,
    pub tenant: Option<TenantName>,
    pub disks: Vec<DomainDisk>,
    /// Empty if the domain can migrate.
    #[serde(default)]
    pub obstacles: Vec<Obstacle>,
    /// The `obstacles` in words, for showing. [`Domain::add_obstacles`] keeps the two in step.
    pub immovable: Vec<String>,
    /// Its QEMU does not answer, or libvirt does not for it.
    #[serde(default)]
    pub is_hung: bool,
    /// It is in a migration and has no saved definition here. At the switch-over, only that tells target from source.
    #[serde(default)]
    pub is_incoming: bool,
    pub has_channel: bool,
    /// Whether it starts with its host. libvirt does not carry this along in a migration.
    pub autostart: bool,
    /// Whether it reads through the cache now.
    pub is_cached: bool,
    /// The disks that are behind the cache now, or will be from its next start.
    pub cached_disks: Vec<CachedDisk>,
    /// How much of what it has read is in its host's cache now.
    #[serde(default)]
    pub held_in_cache: Option<Bytes>,
    /// What a host must provide to run it.
    #[serde(default)]
    pub requirements: Vec<Need>,
    /// The `requirements` in words, for showing. [`Domain::add_requirements`] keeps the two in step.
    pub needs: Vec<String>,
    /// Its backing file, and how much of that the host's page cache may hold for it.
    pub image: Option<(String, Bytes)>,
    pub cpu: Option<CpuNeed>,
    pub page_size: Option<Bytes>,
    /// From its metadata: labels for apart and together, and hosts for pin.
    pub rules: Vec<(RuleKind, Vec<String>)>,
    /// Its recent use of CPU, in cores.
    pub cpu_used: f64,
    /// Its recent network traffic per second, sent and received.
    pub network_used: Bytes,
}

/// A guest's CPU, as a question for another host's libvirt.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CpuNeed {
    /// [`CpuNeed::need`] in words, for showing.
    pub words: String,
    pub xml: String,
    pub hypervisor: String,
    pub architecture: String,
    /// The name of the CPU model.
    #[serde(default)]
    pub model: String,
    /// A hash of the hypervisor, the architecture and the features.
    #[serde(default)]
    pub digest: String,
}

impl CpuNeed {
    pub fn new(
        model: &str,
        digest: &str,
        xml: String,
        hypervisor: &str,
        architecture: &str,
    ) -> Self {
        let mut cpu = Self {
            words: String::new(),
            xml,
            hypervisor: hypervisor.to_owned(),
            architecture: architecture.to_owned(),
            model: model.to_owned(),
            digest: digest.to_owned(),
        };
        cpu.words = cpu.need().to_string();
        cpu
    }

    /// What a host provides if it can give a guest this CPU.
    pub fn need(&self) -> Need {
        Need::CpuModel { model: self.model.clone(), digest: self.digest.clone() }
    }
}

impl Domain {
    /// With no devices, needs or rules.
    pub fn new(id: VmId, name: VmName, activity: Activity, memory: Bytes, vcpus: u32) -> Self {
        Self {
            id,
            name,
            activity,
            memory,
            vcpus,
            tenant: None,
            disks: Vec::new(),
            obstacles: Vec::new(),
            immovable: Vec::new(),
            is_hung: false,
            is_incoming: false,
            has_channel: false,
            autostart: false,
            is_cached: false,
            cached_disks: Vec::new(),
            held_in_cache: None,
            requirements: Vec::new(),
            needs: Vec::new(),
            image: None,
            cpu: None,
            page_size: None,
            rules: Vec::new(),
            cpu_used: 0.0,
            network_used: Bytes::ZERO,
        }
    }

    pub fn add_obstacles(&mut self, obstacles: impl IntoIterator<Item = Obstacle>) {
        self.obstacles.extend(obstacles);
        self.immovable = in_words(&self.obstacles);
    }

    pub fn add_requirements(&mut self, needs: impl IntoIterator<Item = Need>) {
        self.requirements.extend(needs);
        self.needs = in_words(&self.requirements);
    }

    /// `None` if it has no disk behind the cache.
    pub fn cache_exports(&self) -> Option<CacheExports> {
        (!self.cached_disks.is_empty()).then(|| CacheExports {
            vm: self.id,
            name: self.name.clone(),
            tenant: self.tenant.clone(),
            disks: self.cached_disks.clone(),
        })
    }

    #[deprecated(since = "0.2.0", note = "renamed to `cache_exports`")]
    pub fn offer(&self) -> Option<CacheExports> {
        self.cache_exports()
    }
}

fn in_words(values: &[impl ToString]) -> Vec<String> {
    values.iter().map(ToString::to_string).collect()
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DomainDisk {
    /// The device's name in the domain, such as `vda`.
    pub target: String,
    /// `None` for an empty drive.
    pub source: Option<String>,
    pub read_only: bool,
}

impl Inventory {
    pub fn add_capabilities(&mut self, needs: impl IntoIterator<Item = Need>) {
        self.capabilities.extend(needs);
        self.provides = in_words(&self.capabilities);
    }

    pub fn domain(&self, id: VmId) -> Option<&Domain> {
        self.domains.iter().find(|domain| domain.id == id)
    }
}

/// What `kindred enroll` did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Enrolment {
    AlreadyEnrolled,
    Enrolled,
    /// The channel is in the saved definition only.
    AtNextStart,
}

#[deprecated(since = "0.2.0", note = "renamed to `CacheExports`")]
pub type Offer = CacheExports;
