//! What libvirt says about one host. These types travel between node and manager.

mod obstacle;

use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

pub use self::obstacle::{Obstacle, PassthroughKind};
use crate::images::HostStorage;
use crate::{Bytes, HugePages, Need, RuleKind, TenantName, VmId, VmName, VmState};

/// The name of the channel device through which a guest's agent reports.
pub const CHANNEL_NAME: &str = "org.kindred.agent.0";

/// In the reason why a VM with such a disk cannot move.
#[deprecated(since = "0.2.0", note = "match `Obstacle::UnsharedDisk` in `Domain::obstacles`")]
pub const NOT_SHARED: &str = "is not known to be shared";

/// Under /dev, so that no link outlasts the device's number over a restart of the host.
const DEVICE_FOLDER: &str = "/dev/kindred";
/// Xen's scripts pass a device's path through a shell.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

crate::keywords! {
    /// libvirt's, by the name that its URIs begin with.
    pub enum Driver as "driver" {
        Qemu = "qemu",
        Xen = "xen",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Inventory {
    pub driver: Driver,
    pub memory: Bytes,
    /// What Xen's Domain-0 has of that.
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

/// A kindred-cache that runs on the host.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HostCache {
    pub size: Bytes,
    pub problems: Vec<String>,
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
    /// Now, or from its next start.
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
    /// In cores.
    pub cpu_used: f64,
    /// Per second.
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

/// What a host's cache offers on one VM's socket.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CacheExports {
    pub vm: VmId,
    pub name: VmName,
    pub tenant: Option<TenantName>,
    pub disks: Vec<CachedDisk>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CachedDisk {
    pub image: String,
    pub read_only: bool,
    /// Whether the VM opens it as a [block device](vm_device), and not on its socket.
    pub is_device: bool,
    /// Whether other VMs may write to it too. `None` from release 0.1.0, which did not say.
    #[serde(default, with = "only_in_text", skip_serializing_if = "Option::is_none")]
    pub is_shareable: Option<bool>,
}

/// For a field that is added to a type which release 0.1.0 also sends in a binary form, by position. There it takes
/// no bytes.
mod only_in_text {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(value: &Option<bool>, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() { value.serialize(to) } else { to.serialize_unit() }
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<bool>, D::Error> {
        if from.is_human_readable() { Option::deserialize(from) } else { Ok(None) }
    }
}

/// The name under which a cache offers an image of one particular store. A name alone is of its first store.
pub fn store_export(store: &str, image: &str) -> String {
    format!("{store}/{image}")
}

/// The VM's socket in a cache's folder. It is the same on every host, so a definition needs no change to migrate.
pub fn vm_socket(folder: &Path, vm: VmId) -> PathBuf {
    folder.join(format!("{vm}.sock"))
}

/// Where a cache offers one of a VM's images as a block device. That too is the same on every host.
pub fn vm_device(vm: VmId, image: &str) -> PathBuf {
    format!("{DEVICE_FOLDER}/{vm}/{}", utf8_percent_encode(image, ESCAPED)).into()
}

/// The VM and the image of a [`vm_device`].
pub fn device_owner(path: &str) -> Option<(VmId, String)> {
    let (vm, image) = path.strip_prefix(DEVICE_FOLDER)?.strip_prefix('/')?.split_once('/')?;
    Some((VmId(vm.parse().ok()?), percent_decode_str(image).decode_utf8().ok()?.into_owned()))
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DomainDisk {
    /// The device's name in the domain, such as `vda`.
    pub target: String,
    /// `None` for an empty drive.
    pub source: Option<String>,
    pub read_only: bool,
}

crate::keywords! {
    /// In order of how strong a claim a host has to a domain that several hosts list.
    pub enum Activity as "activity" {
        Stopped = "stopped",
        /// At either end of a migration that has not finished.
        Migrating = "migrating",
        Paused = "paused",
        Running = "running",
    }
}

impl Activity {
    pub fn state(self) -> VmState {
        if self == Self::Stopped { VmState::Stopped } else { VmState::Running }
    }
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

/// How one host's libvirt shows a VM.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    pub activity: Activity,
    /// Whether its definition outlasts its QEMU.
    pub is_saved: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Repair {
    /// End a QEMU that a migration has left paused.
    Discard,
    /// Let such a QEMU go on.
    Resume,
    /// Remove the definition of a VM that is stopped here.
    Undefine,
    /// Save this definition for a VM that has none here.
    Define(String),
}

/// How far a migration or a copy has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Progress {
    pub done_bytes: Bytes,
    pub total_bytes: Bytes,
    #[serde(default)]
    pub bytes_per_second: Option<Bytes>,
    /// At that rate. `None` also while the guest changes its data as fast as it is sent.
    #[serde(default)]
    pub seconds_left: Option<u64>,
}

/// What keeps a VM from being moved just now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Availability {
    #[default]
    Free,
    Job(JobKind),
    /// Its QEMU does not answer.
    Unresponsive,
}

/// A long job of libvirt's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum JobKind {
    OutgoingMigration,
    IncomingMigration,
    Backup,
    Snapshot,
    Save,
    Dump,
    BlockJob,
    #[serde(other)]
    Other,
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
