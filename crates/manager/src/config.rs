//! kindred.toml.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use model::document::{self, DocumentError};
use model::{Bytes, CacheKind, HostName, HostState, Policy, RackName, Rule};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
const LARGEST_FILE: Bytes = Bytes::mib(16);
const LONGEST_SECONDS: u32 = 86_400;
pub(crate) const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 7420);

#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self", default)]
pub(crate) struct Config {
    version: u32,
    pub(crate) listen: SocketAddr,
    migration_uri: String,
    epoch_seconds: u32,
    plan_expiry_seconds: u32,
    rest_seconds: u32,
    pub(crate) automatic: bool,
    pub(crate) policy: Policy,
    pub(crate) rules: Vec<Rule>,
    pub(crate) hosts: BTreeMap<HostName, HostConfig>,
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

model::tables!(Config, HostConfig);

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
        let config: Self = document::read(source, LARGEST_FILE, VERSION)?;
        config.policy.validate()?;
        Rule::validate_all(&config.rules)?;
        for (key, seconds) in [
            ("epoch_seconds", config.epoch_seconds),
            ("plan_expiry_seconds", config.plan_expiry_seconds),
            ("rest_seconds", config.rest_seconds),
        ] {
            if !(1..=LONGEST_SECONDS).contains(&seconds) {
                return Err(DocumentError::mistake(
                    key,
                    format!("{seconds} is not between 1 and {LONGEST_SECONDS}"),
                ));
            }
        }
        if !config.migration_uri.contains("{host}") {
            return Err(DocumentError::mistake(
                "migration_uri",
                "it must contain {host}, which stands for the target's name",
            ));
        }
        Ok(config)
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
        let is_setting =
            |line: &&str| line.contains(" = ") && !line.contains("rack") || line.contains('[');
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
