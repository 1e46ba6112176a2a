//! `kindred-node join`: adds this host to the cluster, with a token that works once.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use model::HostName;
use protocol::identity::Identity;
use protocol::network::{Network, Settings};
use protocol::peer::{Request, RequestError};
use protocol::token::Token;
use vmm_bridge::Hypervisor;

use super::render;
use crate::config::{self, Config};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What `kindred token` printed on the manager
    token: String,
    /// This host's name in the cluster [default: its host name]
    #[arg(long)]
    name: Option<HostName>,
    /// Where other nodes reach this one [default: 0.0.0.0:7421]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// This host's libvirt [default: qemu:///system, or xen:///system in Domain-0]
    #[arg(long, value_name = "URI")]
    libvirt: Option<String>,
    /// The --socket of this host's kindred-cache [default: /var/lib/kindred-cache/nbd.sock]
    #[arg(long, value_name = "PATH")]
    cache_socket: Option<PathBuf>,
    /// A folder or device path that leads to the same data on every host. May be repeated
    #[arg(long, value_name = "PATH")]
    shared_path: Vec<PathBuf>,
    /// Have the node offer /metrics to Prometheus here
    #[arg(long, value_name = "IP:PORT")]
    metrics: Option<SocketAddr>,
}

pub(crate) async fn run(dir: &Path, options: Options) -> Result<()> {
    let Token { manager, address, identity: one_time } = options.token.parse()?;
    let any_address = if address.is_ipv4() { "0.0.0.0:7421" } else { "[::]:7421" };
    // A host that joins again keeps its settings.
    let earlier = Config::load(dir)?.unwrap_or(Config {
        version: config::VERSION,
        manager: address,
        manager_id: manager,
        listen: any_address.parse()?,
        advertise: None,
        libvirt: vmm_bridge::local_uri(),
        shared_paths: Vec::new(),
        cache_socket: config::default_cache_socket(),
        metrics: None,
    });
    let config = Config {
        manager: address,
        manager_id: manager,
        listen: options.listen.unwrap_or(earlier.listen),
        libvirt: options.libvirt.unwrap_or(earlier.libvirt),
        cache_socket: options.cache_socket.map_or(Ok(earlier.cache_socket), std::path::absolute)?,
        shared_paths: match &options.shared_path[..] {
            [] => earlier.shared_paths,
            given => given.iter().map(std::path::absolute).collect::<Result<_, _>>()?,
        },
        metrics: options.metrics.or(earlier.metrics),
        ..earlier
    };

    // Whatever can fail here fails before the token is used up.
    let hypervisor = Hypervisor::new(config.libvirt.clone());
    let host_name = tokio::task::spawn_blocking(move || hypervisor.host_name()).await??;
    let host = options.name.map_or_else(|| host_name.parse(), Ok)?;
    let key = dir.join(config::KEY_FILE);
    let node = Identity::load_or_create(&key)
        .with_context(|| format!("cannot make the key {}", key.display()))?
        .id();

    let admission = Arc::new(move |peer: &_| *peer == manager);
    let (network, _) = Network::start(Settings {
        identity: one_time,
        listen: None,
        bootstrap: Some((manager, address)),
        admission,
    })?;
    network
        .ask(manager, Request::Join { host: host.clone(), node })
        .await
        .map_err(|error| advice(&error, address))?;
    config.save(dir)?;
    Ok(program::print(&render::joined(&host))?)
}

fn advice(error: &RequestError, address: SocketAddr) -> anyhow::Error {
    match error {
        RequestError::Closed => anyhow!(
            "the manager at {address} does not accept this token: it was used before, or has expired. \
             Make a new one there with `kindred token`"
        ),
        RequestError::WrongPeer => {
            anyhow!(
                "this token is not from the manager that runs at {address}. Make a new one there with `kindred token`"
            )
        }
        RequestError::Outdated => anyhow!(
            "the manager at {address} is release 0.1.0, and this node {}. Upgrade the manager; the token stays good",
            program::RELEASE
        ),
        RequestError::Refused(reason) => anyhow!("the manager refused: {reason}"),
        _ => anyhow!(
            "cannot reach the manager at {address}: {error}. Check that `kindred serve` runs there and that the port \
             is open; `kindred token --address` names another address"
        ),
    }
}
