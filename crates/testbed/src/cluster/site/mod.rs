//! A storage server, libvirt hosts with their caches, and Kindred installed on them. The guests are the caller's.

mod installation;
mod storage;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use model::Bytes;
use model::inventory::Driver;
use parking_lot::Mutex;

pub use self::installation::{CommandRunner, run_quietly};
pub use self::storage::NbdDatastore;
use crate::machines::host::{Host, Libvirt};
use crate::machines::sandbox::{Daemon, Machine, Sandbox};
use crate::support::parallel::in_parallel;

const STORAGE: &str = "10.77.0.2";
const CACHE_SOCKET: &str = "/run/kindred/nbd.sock";
/// Where Xen hosts have the storage server's images as block devices, as they would have a SAN's.
const VOLUMES: &str = "/dev/shared";

pub struct Site {
    pub hosts: Vec<Host>,
    storage: Machine,
    store: Option<Daemon>,
    caches: Vec<Daemon>,
    /// The manager, and each host's node under that host's name.
    daemons: Mutex<BTreeMap<String, Daemon>>,
    store_options: &'static [&'static str],
    /// These four go into kindred.toml when Kindred is installed.
    pub epoch_seconds: u32,
    /// The memory that each QEMU host has for VMs.
    pub host_memory: Bytes,
    pub policy: String,
    pub settings: String,
    shared_folders: Vec<PathBuf>,
    /// The sockets of kindred-stores beyond the first.
    further_stores: Vec<PathBuf>,
    servers: u16,
    pub sandbox: Sandbox,
}

impl Site {
    /// The images in [`disks`](Self::disks) are served by plain nbdkit.
    pub fn start(sandbox: Sandbox, hosts: u8) -> Result<Self> {
        Self::start_with(sandbox, &vec![Driver::Qemu; hosts.into()])
    }

    pub fn start_with(sandbox: Sandbox, drivers: &[Driver]) -> Result<Self> {
        Self::start_hosts(sandbox, drivers.iter().map(|&driver| (driver, Libvirt::V9)))
    }

    /// One QEMU host for each of `versions`.
    pub fn start_with_libvirt(sandbox: Sandbox, versions: &[Libvirt]) -> Result<Self> {
        Self::start_hosts(sandbox, versions.iter().map(|&libvirt| (Driver::Qemu, libvirt)))
    }

    fn start_hosts(
        sandbox: Sandbox,
        kinds: impl Iterator<Item = (Driver, Libvirt)>,
    ) -> Result<Self> {
        let storage = sandbox.add_machine("storage", STORAGE)?;
        let hosts = in_parallel(kinds.zip(1..), |((driver, libvirt), number)| {
            Host::start_with_libvirt(&sandbox, number, driver, libvirt)
        })?;
        let site = Self {
            hosts,
            storage,
            store: None,
            caches: Vec::new(),
            daemons: Mutex::default(),
            store_options: &[],
            epoch_seconds: 15,
            // Four guests of 192 MiB and no more.
            host_memory: Bytes::mib(800),
            // All hosts share this machine's cores, and emulated guests keep them busy.
            policy: "[policy]\ncpu_limit_percent = 100\n".to_owned(),
            settings: String::new(),
            shared_folders: Vec::new(),
            further_stores: Vec::new(),
            servers: 0,
            sandbox,
        };
        fs::create_dir(site.disks())?;
        fs::create_dir(site.read_only_images())?;
        let mut nbdkit = site.storage.command("nbdkit");
        site.storage.spawn(
            "nbdkit",
            nbdkit
                .args(["--foreground", "--ipaddr", STORAGE, "file"])
                .arg(format!("dir={}", site.disks().display())),
        )?;
        Ok(site)
    }

    fn program(&self, name: &str) -> Result<PathBuf> {
        Sandbox::program(self.sandbox.folder(), name)
    }

    /// Each guest's host, from libvirt. It is an error unless each runs exactly once and is defined only there.
    pub fn placement(&self) -> Result<BTreeMap<String, usize>> {
        let mut placement = BTreeMap::new();
        for (number, host) in self.hosts.iter().enumerate() {
            let running = host.domains("--state-running")?;
            let is_tidy =
                host.domains("--all")? == running && host.domains("--persistent")? == running;
            ensure!(is_tidy, "{} has a VM that does not run, or is not saved", host.name);
            for name in running {
                ensure!(placement.insert(name.clone(), number).is_none(), "{name} runs twice");
            }
        }
        Ok(placement)
    }
}
