//! kindred.toml: its keys, their defaults and their limits. The file beside this one is what `kindred init` writes.

mod sections;
mod validate;
mod window;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use model::document::{self, DocumentError, whole};
use model::images::ExportFolders;
use model::{Bytes, DatastoreName, DiskRule, HostName, Policy, Rule};
use serde::{Deserialize, Serialize};

pub(crate) use self::sections::{
    CacheConfig, DEFAULT_RESERVE, DashboardConfig, DatastoreConfig, MovesConfig, StorageConfig,
};
use self::sections::{HostConfig, QuotasConfig, WebhookConfig, seconds};
pub(crate) use self::window::Window;

const VERSION: u32 = 1;
const MAX_FILE_SIZE: Bytes = Bytes::mib(16);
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
    /// A VM's cooldown.
    #[serde(deserialize_with = "whole")]
    rest_seconds: u32,
    pub(crate) automatic: bool,
    pub(crate) policy: Policy,
    pub(crate) rules: Vec<Rule>,
    pub(crate) hosts: BTreeMap<HostName, HostConfig>,
    pub(crate) cache: CacheConfig,
    pub(crate) moves: MovesConfig,
    pub(crate) storage: StorageConfig,
    pub(crate) quotas: QuotasConfig,
    pub(crate) datastores: BTreeMap<DatastoreName, DatastoreConfig>,
    pub(crate) disk_rules: Vec<DiskRule>,
    pub(crate) dashboard: DashboardConfig,
    pub(crate) webhook: WebhookConfig,
}

model::tables!(Config);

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
            cache: CacheConfig::default(),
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
        document::read_checked(source, MAX_FILE_SIZE, VERSION, validate::validate)
    }

    /// The defaults, apart from these lines of kindred.toml.
    #[cfg(test)]
    pub(crate) fn with(settings: &str) -> Self {
        Self::read(format!("version = {VERSION}\n{settings}").as_bytes()).expect("valid settings")
    }

    pub(crate) fn epoch(&self) -> Duration {
        seconds(self.epoch_seconds)
    }

    pub(crate) fn plan_expiry(&self) -> Duration {
        seconds(self.plan_expiry_seconds)
    }

    /// How long a VM that has moved moves again only if it must.
    pub(crate) fn vm_cooldown(&self) -> Duration {
        seconds(self.rest_seconds)
    }

    pub(crate) fn host(&self, name: &HostName) -> HostConfig {
        self.hosts.get(name).cloned().unwrap_or_default()
    }

    pub(crate) fn export_folders(&self) -> ExportFolders {
        self.datastores
            .values()
            .filter_map(|datastore| datastore.location.clone().zip(datastore.folder.clone()))
            .collect()
    }

    pub(crate) fn migration_uris(&self) -> MigrationUris {
        let hosts = self.hosts.iter();
        let by_host =
            hosts.filter_map(|(name, host)| Some((name.clone(), host.migration_uri.clone()?)));
        MigrationUris { default: self.migration_uri.clone(), by_host: by_host.collect() }
    }

    /// The address that hosts are told to connect to: the one in `listen`, or else this machine's first.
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

/// The URIs at which one host's libvirt reaches the others'.
#[derive(Clone)]
pub(crate) struct MigrationUris {
    default: String,
    by_host: BTreeMap<HostName, String>,
}

impl MigrationUris {
    /// The name needs no escaping, because a host can join only under a name that is safe in a URI.
    pub(crate) fn of(&self, target: &HostName) -> String {
        let template = self.by_host.get(target).unwrap_or(&self.default);
        template.replace("{host}", target.as_str())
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
        let uris = ["a", "b"].map(|host| config.migration_uris().of(&host.parse().unwrap()));
        assert_eq!(uris, ["qemu+tls://a/system", "qemu+ssh://b-fast/system"]);
    }
}
