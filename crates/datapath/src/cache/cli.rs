//! The command line of kindred-cache.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use backing::access::QEMU_ACCOUNTS;
use clap::{Parser, Subcommand};
use model::Bytes;
use model::sampling::Level;
use protocol::cache::{Request, Sockets};
use protocol::relay::Relay;
use serde_json::json;

use super::disks::read_only::make_digest::make_digest;
use super::host::HostCache;
use super::sockets::{VmSockets, admin, control, relays};
use super::{relay, render};
use crate::input_error::InputError;
use crate::link::{Address, PresharedKey};
use crate::{daemon, workers};

/// Offers disks to this host's VMs over NBD, and serves equal blocks from one memory cache.
#[derive(Parser)]
#[command(name = "kindred-cache", version, subcommand_negates_reqs = true)]
struct Arguments {
    /// The administrator's socket, as in nbd+unix:///IMAGE?socket=PATH. The VMs' own lie in the folder PATH.d
    #[arg(long, global = true, value_name = "PATH", default_value = protocol::cache::DEFAULT_SOCKET)]
    socket: PathBuf,
    #[command(flatten)]
    serving: Serving,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Args)]
struct Serving {
    /// Memory for blocks. The process takes up to a tenth more, plus 32 MiB
    #[arg(long, required = true, value_parser = daemon::parse_cache_size)]
    size: Option<Bytes>,
    /// The kindred-store: HOST:PORT or unix:PATH. May be repeated; further stores' images are named IDENTITY/IMAGE
    #[arg(long, value_name = "ADDR")]
    store: Vec<Address>,
    /// A file with what `kindred-store key` printed. One for each store on TCP, in their order
    #[arg(long, value_name = "FILE")]
    key: Vec<PathBuf>,
    /// Offer, read-only, each image that has a NAME.kdigest in this folder. May be repeated
    #[arg(long, value_name = "DIR")]
    images: Vec<PathBuf>,
    /// How much to read per second to build the digests of attached disks
    #[arg(long, value_name = "SIZE", default_value = "64 MiB", value_parser = daemon::parse_cache_size)]
    digest_rate: Bytes,
    /// Sample one in N of the blocks that each VM reads, a power of two
    #[arg(long, value_name = "N", default_value = "64")]
    one_in: Level,
    /// The group that may use the VMs' sockets [default: libvirt-qemu or qemu]
    #[arg(long, value_name = "GROUP")]
    vm_group: Option<String>,
    /// Offer /metrics to Prometheus here
    #[arg(long, value_name = "IP:PORT")]
    metrics: Option<std::net::SocketAddr>,
}

#[derive(Subcommand)]
enum Command {
    /// Make the digest of a read-only image: a file, a block device or an NBD URI
    Digest {
        source: String,
        /// Where to write it, as DIR/NAME.kdigest [default: beside the file]
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Declare that the device or export never changes
        #[arg(long)]
        immutable: bool,
    },
    /// Show what the running cache holds and has saved
    Status,
    /// Make the running cache forget all content, as before a measurement
    Empty,
    /// For libvirt's hook: serve one VM's bases on this socket, through the cache if it runs
    Relay { vm_socket: PathBuf },
}

pub fn main() -> ExitCode {
    let Arguments { socket, serving, json, command } = program::arguments();
    let sockets = Sockets(socket);
    daemon::run(|| match command {
        None => serve(sockets, serving),
        Some(Command::Digest { source, output, immutable }) => {
            let (path, size) = make_digest(&source, output, immutable)?;
            let line = render::digested(Bytes::new(size), &path);
            daemon::show(json.then(|| json!({"digest": path, "size_bytes": size})), [line]);
            Ok(())
        }
        Some(Command::Relay { vm_socket }) => relay::run(Relay(vm_socket), qemu_group()),
        Some(Command::Status) => status(&sockets, json),
        Some(Command::Empty) => Ok(sockets.ask(&Request::Empty).map(drop)?),
    })
}

fn group_id(name: &str) -> Option<u32> {
    uzers::get_group_by_name(name).map(|group| group.gid())
}

fn qemu_group() -> Option<u32> {
    QEMU_ACCOUNTS.into_iter().find_map(group_id)
}

fn serve(
    sockets: Sockets,
    Serving { size, store, key, images, digest_rate, one_in, vm_group, metrics }: Serving,
) -> Result<()> {
    let load = |path: PathBuf| {
        PresharedKey::load(&path).map_err(|cause| InputError::UnusableKey { path, cause })
    };
    let mut keys = key.into_iter().map(load).collect::<Result<Vec<_>, _>>()?.into_iter();
    let is_tcp = |address: &Address| matches!(address, Address::Tcp(_));
    let lacks_key = store.iter().filter(|address| is_tcp(address)).count() > keys.len();
    ensure!(!lacks_key, InputError::MissingKey);
    if let Some(missing) = images.iter().find(|folder| !folder.is_dir()) {
        bail!(InputError::NotAFolder(missing.clone()));
    }
    let group = match vm_group {
        Some(name) => Some(group_id(&name).ok_or(InputError::UnknownGroup(name))?),
        None => qemu_group(),
    };

    // Mode 0711: QEMU must reach its own socket, and need not list the others.
    let folder = sockets.folder();
    DirBuilder::new()
        .recursive(true)
        .mode(0o711)
        .create(&folder)
        .with_context(|| format!("cannot create {}", folder.display()))?;
    let listener = daemon::listen(&sockets.0, None)?;
    // Relays take the group for their sockets from here.
    std::os::unix::fs::chown(&folder, None, group).ok();
    let mut stores = Vec::new();
    for address in store {
        let key = if is_tcp(&address) { keys.next() } else { None };
        stores.push((address, key));
    }
    let size = size.context("--size is missing")?;
    let host = HostCache::start(size, stores, images, folder, digest_rate)?;
    let vms = Arc::new(VmSockets::restore(host.clone(), sockets.clone(), group, one_in)?);
    if let Some(address) = metrics {
        let host = host.clone();
        let vms = vms.clone();
        program::metrics::offer(address, move || {
            super::metrics::gather(control::status(&host, &vms))
        });
    }
    let served = host.clone();
    let stopping = host.clone();
    daemon::accept_each(
        move || listener.accept(),
        move |(stream, _)| admin::serve(stream, &served),
    );
    let relayed = vms.clone();
    match daemon::listen(&sockets.bases(), None) {
        Ok(listener) => daemon::accept_each(
            move || listener.accept(),
            move |(stream, _)| relays::serve(stream, &relayed),
        ),
        Err(error) => tracing::warn!("attached disks are read uncached: {error:#}"),
    }
    match daemon::listen(&sockets.control(), None) {
        Ok(listener) => daemon::accept_each(
            move || listener.accept(),
            move |(stream, _)| control::serve(stream, &host, &vms),
        ),
        Err(error) => tracing::warn!("no VM can get a socket of its own: {error:#}"),
    }
    tracing::info!(socket = %sockets.0.display(), "the cache is running");
    daemon::wait_for_stop_signal()?;
    if !workers::run_within(daemon::STOP_TIMEOUT, move || stopping.flush()) {
        tracing::warn!(
            "a store has not confirmed the last flush; it has the writes, unless it loses power"
        );
    }
    fs::remove_file(&sockets.0).ok();
    Ok(())
}

fn status(sockets: &Sockets, json: bool) -> Result<()> {
    let status = sockets.status()?;
    let bases = sockets.base_states()?;

    let images: Vec<&String> = status.images.iter().map(|(name, _)| name).collect();
    let result = json!({
        "size_bytes": status.size_bytes,
        "used_bytes": status.used_bytes,
        "read_bytes": status.counters.read_bytes,
        "fetched_bytes": status.counters.fetched_bytes,
        "store": status.stores.first(),
        "stores": status.stores,
        "images": images,
        "bases": bases.iter().map(|(path, digests)| json!({"path": path, "digests": digests})).collect::<Vec<_>>(),
        "problems": status.problems,
    });
    daemon::show(json.then_some(result), render::status(&status, &bases));
    Ok(())
}
