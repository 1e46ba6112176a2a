//! The tables of kindred.toml, with their defaults.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use model::document::whole;
use model::images::Location;
use model::{Bytes, CacheKind, HostName, HostState, RackName, VmName};
use serde::{Deserialize, Serialize};

use super::window::Window;
use crate::reasons::ConfigMistake;

model::tables!(HostConfig, MovesConfig, StorageConfig, DatastoreConfig, QuotasConfig, Goal);
model::tables!(DashboardConfig, WebhookConfig, CacheConfig);

/// What a host keeps for itself, its cache aside.
pub(crate) const DEFAULT_RESERVE: Bytes = Bytes::gib(1);

pub(super) fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

/// `[hosts.NAME]`
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct HostConfig {
    /// Declares a cache that the node cannot see. A kindred-cache is found without this.
    pub(crate) cache: Option<CacheKind>,
    pub(crate) cache_size: Option<Bytes>,
    pub(crate) rack: Option<RackName>,
    pub(crate) network: Option<Bytes>,
    pub(crate) reserved_memory: Bytes,
    pub(crate) state: HostState,
    pub(super) migration_uri: Option<String>,
}

impl Default for HostConfig {
    fn default() -> Self {
        Self {
            cache: None,
            cache_size: None,
            rack: None,
            network: None,
            reserved_memory: DEFAULT_RESERVE,
            state: HostState::Online,
            migration_uri: None,
        }
    }
}

/// `[cache]`. Each list has names of VMs, or patterns.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct CacheConfig {
    /// Plans may attach and refresh these.
    pub(crate) plan: Vec<VmName>,
    /// These are attached without approval if they are linked clones of an image that is attached already.
    pub(crate) follow: Vec<VmName>,
    /// Nothing attaches these, and plans detach them.
    pub(crate) exclude: Vec<VmName>,
}

fn is_among(patterns: &[VmName], vm: &VmName) -> bool {
    patterns.iter().any(|pattern| pattern.matches(vm))
}

impl CacheConfig {
    pub(crate) fn excludes(&self, vm: &VmName) -> bool {
        is_among(&self.exclude, vm)
    }

    pub(crate) fn plans(&self, vm: &VmName) -> bool {
        is_among(&self.plan, vm) && !self.excludes(vm)
    }

    pub(crate) fn follows(&self, vm: &VmName) -> bool {
        is_among(&self.follow, vm) && !self.excludes(vm)
    }

    /// Whether any plan can hold a change of the cache.
    pub(crate) fn affects_plans(&self) -> bool {
        !self.plan.is_empty() || !self.exclude.is_empty()
    }
}

/// `[moves]`
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct MovesConfig {
    /// How many steps may involve one host, or one datastore, at a time.
    #[serde(deserialize_with = "whole")]
    pub(crate) per_host: u32,
    #[serde(deserialize_with = "whole")]
    pub(crate) per_cluster: u32,
    /// For one migration. The copy of a disk has no time-out while it makes progress.
    #[serde(deserialize_with = "whole")]
    pub(super) timeout_seconds: u32,
    /// How long a hold lasts.
    #[serde(deserialize_with = "whole")]
    pub(super) retry_seconds: u32,
    /// Per second, for each disk.
    pub(crate) copy_bandwidth: Bytes,
    pub(crate) vm_windows: Vec<Window>,
    pub(crate) disk_windows: Vec<Window>,
}

impl Default for MovesConfig {
    fn default() -> Self {
        Self {
            per_host: 2,
            per_cluster: 8,
            timeout_seconds: 1800,
            retry_seconds: 3600,
            copy_bandwidth: Bytes::mib(100),
            vm_windows: Vec::new(),
            disk_windows: Vec::new(),
        }
    }
}

impl MovesConfig {
    pub(crate) fn migration_timeout(&self) -> Duration {
        seconds(self.timeout_seconds)
    }

    /// How long a move that failed, or that an operator turned down, is kept out of new plans.
    pub(crate) fn hold_duration(&self) -> Duration {
        seconds(self.retry_seconds)
    }
}

/// `[storage]`
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct StorageConfig {
    #[serde(deserialize_with = "whole")]
    pub(super) sample_seconds: u32,
    #[serde(deserialize_with = "whole")]
    pub(super) window_seconds: u32,
    /// A disk's cooldown.
    #[serde(deserialize_with = "whole")]
    pub(super) rest_seconds: u32,
}

impl Default for StorageConfig {
    fn default() -> Self {
        Self { sample_seconds: 30, window_seconds: 3600, rest_seconds: 86_400 }
    }
}

impl StorageConfig {
    /// The time between two readings of the disks' counters.
    pub(crate) fn sample_interval(&self) -> Duration {
        seconds(self.sample_seconds)
    }

    /// The time over which a disk's figures are taken.
    pub(crate) fn window(&self) -> Duration {
        seconds(self.window_seconds)
    }

    pub(crate) fn samples_per_window(&self) -> u64 {
        (self.window_seconds / self.sample_seconds).into()
    }

    /// How long a disk that has moved moves again only if it must.
    pub(crate) fn disk_cooldown(&self) -> Duration {
        seconds(self.rest_seconds)
    }
}

/// `[datastores.NAME]`
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct DatastoreConfig {
    pub(crate) location: Option<Location>,
    /// The folder that an NBD server exports, as the hosts see it.
    pub(super) folder: Option<PathBuf>,
    /// The most that disks and old images may take.
    pub(crate) capacity: Option<Bytes>,
    pub(crate) bandwidth: Option<Bytes>,
    pub(crate) performance: Option<f64>,
    pub(crate) hosts: Option<Vec<HostName>>,
    pub(crate) state: HostState,
}

/// `[quotas]`
#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct QuotasConfig {
    #[serde(deserialize_with = "whole")]
    pub(super) trial_seconds: u32,
    pub(super) goals: Vec<Goal>,
}

impl Default for QuotasConfig {
    fn default() -> Self {
        Self { trial_seconds: 900, goals: Vec::new() }
    }
}

impl QuotasConfig {
    pub(crate) fn trial_duration(&self) -> Duration {
        seconds(self.trial_seconds)
    }

    /// The first goal that names the VM.
    pub(crate) fn goal(&self, vm: &VmName) -> Option<&Goal> {
        self.goals.iter().find(|goal| goal.vms.iter().any(|pattern| pattern.matches(vm)))
    }
}

/// `[[quotas.goals]]`
#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub(crate) struct Goal {
    vms: Vec<VmName>,
    #[serde(default)]
    pub(crate) weight: Option<f64>,
    #[serde(default)]
    pub(crate) latency_target_ms: Option<f64>,
}

/// `[dashboard]`
#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct DashboardConfig {
    pub(crate) enabled: bool,
    pub(crate) listen: SocketAddr,
}

impl Default for DashboardConfig {
    fn default() -> Self {
        Self { enabled: true, listen: (Ipv4Addr::LOCALHOST, 7422).into() }
    }
}

/// `[webhook]`
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct WebhookConfig {
    pub(crate) url: Option<WebUrl>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct WebUrl(pub(crate) url::Url);

impl TryFrom<String> for WebUrl {
    type Error = ConfigMistake;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match url::Url::parse(&text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            _ => Err(ConfigMistake::NotAWebAddress),
        }
    }
}

impl From<WebUrl> for String {
    fn from(url: WebUrl) -> Self {
        url.0.into()
    }
}
