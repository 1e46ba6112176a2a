//! kindred.toml.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use model::document::{self, DocumentError, whole};
use model::images::{ExportFolders, Location};
use model::{
    Bytes, CacheKind, DatastoreName, DiskRule, HostName, HostState, Policy, RackName, Rule, within,
};
use serde::{Deserialize, Serialize};

use crate::window::Window;

const VERSION: u32 = 1;
const MAX_FILE_SIZE: Bytes = Bytes::mib(16);
const LONGEST_SECONDS: u32 = 86_400;
pub(crate) const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 7420);

#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct Config {
    #[serde(deserialize_with = "whole")]
    version: u32,
    pub(crate) listen: SocketAddr,
    migration_uri: String,
    #[serde(deserialize_with = "whole")]
    epoch_seconds: u32,
    #[serde(deserialize_with = "whole")]
    plan_expiry_seconds: u32,
    #[serde(deserialize_with = "whole")]
    rest_seconds: u32,
    pub(crate) automatic: bool,
    pub(crate) policy: Policy,
    pub(crate) rules: Vec<Rule>,
    pub(crate) hosts: BTreeMap<HostName, HostConfig>,
    pub(crate) moves: MovesConfig,
    pub(crate) storage: StorageConfig,
    pub(crate) quotas: QuotasConfig,
    pub(crate) datastores: BTreeMap<DatastoreName, DatastoreConfig>,
    pub(crate) disk_rules: Vec<DiskRule>,
    pub(crate) dashboard: DashboardConfig,
    pub(crate) webhook: WebhookConfig,
}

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

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct WebhookConfig {
    pub(crate) url: Option<WebUrl>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct WebUrl(pub(crate) url::Url);

impl TryFrom<String> for WebUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url =
            url::Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self)
            .ok_or("that is no web address; write one such as \"https://chat.example/hooks/KEY\"")
    }
}

impl From<WebUrl> for String {
    fn from(url: WebUrl) -> Self {
        url.0.into()
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct MovesConfig {
    /// Also per datastore.
    #[serde(deserialize_with = "whole")]
    pub(crate) per_host: u32,
    #[serde(deserialize_with = "whole")]
    pub(crate) per_cluster: u32,
    #[serde(deserialize_with = "whole")]
    timeout_seconds: u32,
    #[serde(deserialize_with = "whole")]
    retry_seconds: u32,
    /// Per second, for each disk.
    pub(crate) copy_bandwidth: Bytes,
    pub(crate) vm_windows: Vec<Window>,
    pub(crate) disk_windows: Vec<Window>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct StorageConfig {
    #[serde(deserialize_with = "whole")]
    pub(crate) sample_seconds: u32,
    #[serde(deserialize_with = "whole")]
    pub(crate) window_seconds: u32,
    #[serde(deserialize_with = "whole")]
    rest_seconds: u32,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct DatastoreConfig {
    pub(crate) location: Option<Location>,
    /// The one that an NBD server serves, as the hosts see it.
    folder: Option<PathBuf>,
    /// The most that disks and old images may take of it.
    pub(crate) capacity: Option<Bytes>,
    pub(crate) bandwidth: Option<Bytes>,
    pub(crate) performance: Option<f64>,
    pub(crate) hosts: Option<Vec<HostName>>,
    pub(crate) state: HostState,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct QuotasConfig {
    #[serde(deserialize_with = "whole")]
    trial_seconds: u32,
    /// The first that names a VM counts.
    pub(crate) goals: Vec<Goal>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub(crate) struct Goal {
    pub(crate) vms: Vec<model::VmName>,
    #[serde(default)]
    pub(crate) weight: Option<f64>,
    #[serde(default)]
    pub(crate) latency_target_ms: Option<f64>,
}

impl Default for QuotasConfig {
    fn default() -> Self {
        Self { trial_seconds: 900, goals: Vec::new() }
    }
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

impl Default for StorageConfig {
    fn default() -> Self {
        Self { sample_seconds: 30, window_seconds: 3600, rest_seconds: 86_400 }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct HostConfig {
    /// For a cache that the node cannot see. A kindred-cache needs no mention.
    pub(crate) cache: Option<CacheKind>,
    pub(crate) cache_size: Option<Bytes>,
    pub(crate) rack: Option<RackName>,
    pub(crate) network: Option<Bytes>,
    pub(crate) reserved_memory: Bytes,
    pub(crate) state: HostState,
    migration_uri: Option<String>,
}

model::tables!(Config, HostConfig, MovesConfig, StorageConfig, DatastoreConfig, QuotasConfig, Goal);
model::tables!(DashboardConfig, WebhookConfig);

impl Default for Config {
    fn default() -> Self {
        Self {
            version: VERSION,
            listen: DEFAULT_LISTEN,
            migration_uri: "qemu+tls://{host}/system".to_owned(),
            epoch_seconds: 90,
            plan_expiry_seconds: 900,
            rest_seconds: 1800,
            rules: Vec::new(),
            automatic: false,
            policy: Policy::default(),
            hosts: BTreeMap::new(),
            moves: MovesConfig::default(),
            storage: StorageConfig::default(),
            quotas: QuotasConfig::default(),
            datastores: BTreeMap::new(),
            disk_rules: Vec::new(),
            dashboard: DashboardConfig::default(),
            webhook: WebhookConfig::default(),
        }
    }
}

impl Default for HostConfig {
    fn default() -> Self {
        Self {
            cache: None,
            cache_size: None,
            rack: None,
            network: None,
            reserved_memory: Bytes::gib(1),
            state: HostState::Online,
            migration_uri: None,
        }
    }
}

impl Config {
    /// The file that `kindred init` writes.
    pub(crate) fn template(listen: SocketAddr) -> String {
        include_str!("kindred.toml").replace("@LISTEN@", &listen.to_string())
    }

    pub(crate) fn load(path: &Path) -> Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::read(file).with_context(|| path.display().to_string())
    }

    pub(crate) fn read(source: impl Read) -> Result<Self, DocumentError> {
        document::read_checked(source, MAX_FILE_SIZE, VERSION, Self::validate)
    }

    fn validate(&self) -> Result<(), DocumentError> {
        self.policy.validate()?;
        Rule::validate_all(&self.rules)?;
        for (key, seconds) in [
            ("epoch_seconds", self.epoch_seconds),
            ("plan_expiry_seconds", self.plan_expiry_seconds),
            ("rest_seconds", self.rest_seconds),
            ("moves.timeout_seconds", self.moves.timeout_seconds),
            ("moves.retry_seconds", self.moves.retry_seconds),
            ("storage.sample_seconds", self.storage.sample_seconds),
        ] {
            within(key, seconds.into(), 1.0, LONGEST_SECONDS.into())?;
        }
        within("moves.per_host", self.moves.per_host.into(), 1.0, 1000.0)?;
        within("moves.per_cluster", self.moves.per_cluster.into(), 1.0, 1000.0)?;
        self.validate_storage()?;
        within(
            "quotas.trial_seconds",
            self.quotas.trial_seconds.into(),
            0.0,
            LONGEST_SECONDS.into(),
        )?;
        for (i, goal) in self.quotas.goals.iter().enumerate() {
            within(
                format_args!("quotas.goals[{i}].weight"),
                goal.weight.unwrap_or(1.0),
                1e-3,
                1e3,
            )?;
            within(
                format_args!("quotas.goals[{i}].latency_target_ms"),
                goal.latency_target_ms.unwrap_or(1.0),
                1e-3,
                1e6,
            )?;
        }
        if !self.migration_uri.contains("{host}") {
            return Err(DocumentError::mistake(
                "migration_uri",
                "it must contain {host}, which stands for the target's name",
            ));
        }
        Ok(())
    }

    fn validate_storage(&self) -> Result<(), DocumentError> {
        DiskRule::validate_all(&self.disk_rules)?;
        let (storage, sample) = (&self.storage, f64::from(self.storage.sample_seconds));
        within(
            "storage.window_seconds",
            storage.window_seconds.into(),
            10.0 * sample,
            2880.0 * sample,
        )?;
        within("storage.rest_seconds", storage.rest_seconds.into(), 1.0, 365.0 * 86_400.0)?;
        within("moves.copy_bandwidth", self.moves.copy_bandwidth.get() as f64, 65_536.0, 1e12)?;
        for (name, settings) in &self.datastores {
            within(
                format_args!("datastores.{name}.performance"),
                settings.performance.unwrap_or(1.0),
                1e-6,
                1e9,
            )?;
            let twin = self.datastores.iter().find(|(other, theirs)| {
                *other < name && theirs.location.is_some() && theirs.location == settings.location
            });
            let (key, cause) = match (&settings.folder, &settings.location, twin) {
                (.., Some((twin, _))) => ("location", format!("it is that of {twin} too")),
                (Some(folder), ..) if !folder.is_absolute() => {
                    ("folder", "it must start with /".to_owned())
                }
                (None, ..) | (_, Some(Location::Nbd { .. }), _) => continue,
                _ => {
                    ("folder", "only a datastore with an nbd:// location takes a folder".to_owned())
                }
            };
            return Err(DocumentError::mistake(format!("datastores.{name}.{key}"), cause));
        }
        Ok(())
    }

    pub(crate) fn export_folders(&self) -> ExportFolders {
        self.datastores
            .values()
            .filter_map(|settings| settings.location.clone().zip(settings.folder.clone()))
            .collect()
    }

    pub(crate) fn migration_timeout(&self) -> Duration {
        Duration::from_secs(self.moves.timeout_seconds.into())
    }

    /// How long a move that failed, or a plan that was turned down, is not offered again.
    pub(crate) fn retry(&self) -> Duration {
        Duration::from_secs(self.moves.retry_seconds.into())
    }

    pub(crate) fn io_sample(&self) -> Duration {
        Duration::from_secs(self.storage.sample_seconds.into())
    }

    pub(crate) fn io_window(&self) -> Duration {
        Duration::from_secs(self.storage.window_seconds.into())
    }

    pub(crate) fn disk_rest(&self) -> Duration {
        Duration::from_secs(self.storage.rest_seconds.into())
    }

    pub(crate) fn epoch(&self) -> Duration {
        Duration::from_secs(self.epoch_seconds.into())
    }

    pub(crate) fn plan_expiry(&self) -> Duration {
        Duration::from_secs(self.plan_expiry_seconds.into())
    }

    pub(crate) fn rest(&self) -> Duration {
        Duration::from_secs(self.rest_seconds.into())
    }

    pub(crate) fn host(&self, name: &HostName) -> HostConfig {
        self.hosts.get(name).cloned().unwrap_or_default()
    }

    pub(crate) fn quota_trial(&self) -> Duration {
        Duration::from_secs(self.quotas.trial_seconds.into())
    }

    /// Joining admits only names that are safe inside a URI.
    pub(crate) fn migration_uri(&self, target: &HostName) -> String {
        self.host(target)
            .migration_uri
            .unwrap_or_else(|| self.migration_uri.clone())
            .replace("{host}", target.as_str())
    }

    /// The address that hosts are told: the one listened on, or else this machine's first.
    pub(crate) fn advertised(&self) -> SocketAddr {
        let mut address = self.listen;
        if address.ip().is_unspecified() {
            let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
            let usable =
                interfaces.iter().filter(|interface| interface.ip().is_ipv4() == address.is_ipv4());
            let best = usable.min_by_key(|interface| {
                (interface.is_loopback(), interface.is_link_local(), interface.index)
            });
            address.set_ip(best.map_or(Ipv4Addr::LOCALHOST.into(), if_addrs::Interface::ip));
        }
        address
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commented_values_in_the_template_are_the_defaults() {
        let template = Config::template(DEFAULT_LISTEN);
        let is_setting = |line: &&str| {
            line.contains(" = ") && !line.contains("rack") && !line.contains("url")
                || line.contains('[')
        };
        let settings: Vec<&str> =
            template.lines().filter(is_setting).map(|line| line.trim_start_matches("# ")).collect();
        let mut expected = Config::default();
        expected.hosts.insert("h1".parse().unwrap(), HostConfig::default());
        assert_eq!(
            format!("{:?}", Config::read(settings.join("\n").as_bytes()).unwrap()),
            format!("{expected:?}")
        );
    }

    #[test]
    fn a_host_can_have_a_migration_uri_of_its_own() {
        let config =
            Config::read(&b"[hosts.b]\nmigration_uri = 'qemu+ssh://{host}-fast/system'"[..])
                .unwrap();
        let uris = ["a", "b"].map(|host| config.migration_uri(&host.parse().unwrap()));
        assert_eq!(uris, ["qemu+tls://a/system", "qemu+ssh://b-fast/system"]);
    }
}
