//! What a soak breaks: a store on an ext4 of its own, and two caches that reach it over TCP.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datapath::nbd::client::Client;
use model::inventory::CacheExports;
use parking_lot::Mutex;
use protocol::cache::{Request, Sockets, Startup};
use rustix::process::Signal;

use crate::data_path::rig::uri;
use crate::machines::sandbox::{Machine, Sandbox};
use crate::support::programs::{Process, built, output};
use crate::support::wait::{TIMEOUT, wait_for};

const STORE_ADDRESS: &str = "10.77.0.2:7430";
const MACHINES: [(&str, &str); 3] =
    [("h1", "10.77.0.11"), ("h2", "10.77.0.12"), ("storage", "10.77.0.2")];
/// The storage server's index in `MACHINES`.
pub(super) const STORE: usize = 2;

pub(super) struct Servers {
    /// The cache or store of each machine.
    daemons: [Mutex<Option<Process>>; 3],
    machines: Vec<Machine>,
    sandbox: Sandbox,
}

impl Servers {
    pub(super) fn start() -> Result<Self> {
        let sandbox = Sandbox::temporary()?;
        let machines = MACHINES.iter().map(|(name, address)| sandbox.add_machine(name, address));
        let servers = Self {
            daemons: Default::default(),
            machines: machines.collect::<Result<_>>()?,
            sandbox,
        };
        servers.on_storage(
            r#"mkdir "$2"; mkfs.ext4 -q -m 0 -b 4096 "$1" 48M; mount -o loop "$1" "$2""#,
        )?;
        let mut key = servers.machines[STORE].command(built("kindred-store")?);
        fs::write(
            servers.path("key"),
            output(key.arg("--dir").arg(servers.path("images")).args(["key", "h"]))?,
        )?;
        (0..MACHINES.len()).try_for_each(|machine| servers.start_daemon(machine))?;
        Ok(servers)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.sandbox.folder().join(name)
    }

    /// `$1` is the file system's own file, and `$2` the folder of images.
    fn on_storage(&self, script: &str) -> Result<String> {
        self.machines[STORE]
            .script(script, &[self.path("ext4").as_ref(), self.path("images").as_ref()])
    }

    pub(super) fn image(&self, name: &str) -> PathBuf {
        self.machines[STORE].path(&self.path("images").join(name))
    }

    fn sockets(&self, host: usize) -> Sockets {
        Sockets(self.path(MACHINES[host].0))
    }

    pub(super) fn start_daemon(&self, machine: usize) -> Result<()> {
        let program = if machine == STORE { "kindred-store" } else { "kindred-cache" };
        let mut command = self.machines[machine].command_with_its_mounts(built(program)?);
        if machine == STORE {
            command.arg("--dir").arg(self.path("images"));
            command.args(["--listen", STORE_ADDRESS, "--cache-size", "1M"]);
        } else {
            command.arg("--socket").arg(self.sockets(machine).0).arg("--key").arg(self.path("key"));
            command.args(["--store", STORE_ADDRESS, "--size", "2M"]);
        }
        let log = self.path(&format!("logs/{}.log", MACHINES[machine].0));
        *self.daemons[machine].lock() = Some(Process::spawn(&mut command, &log)?);
        Ok(())
    }

    pub(super) fn signal(&self, machine: usize, signal: Signal) -> Result<()> {
        self.daemons[machine].lock().as_ref().context("it does not run")?.signal(signal)
    }

    /// Sends the signal, and fails unless the daemon then exits.
    pub(super) fn end_daemon(&self, machine: usize, signal: Signal) -> Result<()> {
        let mut daemon = self.daemons[machine].lock().take().context("it does not run")?;
        daemon.signal(signal)?;
        wait_for("a daemon to end", || daemon.exit_status()?.context("it runs on")).map(drop)
    }

    /// Fails if a daemon has exited, or has logged a panic or a deadlock.
    pub(super) fn check_daemons(&self) -> Result<()> {
        for (daemon, (name, _)) in self.daemons.iter().zip(MACHINES) {
            let status = daemon.lock().as_mut().map(Process::exit_status).transpose()?.flatten();
            let log = fs::read_to_string(self.path(&format!("logs/{name}.log")))?;
            let bad_word = ["deadlock", "panicked"].into_iter().find(|word| log.contains(word));
            ensure!(bad_word.is_none(), "the log of {name} says {bad_word:?}");
            ensure!(status.is_none(), "the daemon on {name} has ended: {status:?}");
        }
        Ok(())
    }

    pub(super) fn cut_off(&self, machine: usize, is_cut: bool) -> Result<()> {
        self.sandbox.cut_off(MACHINES[machine].0, is_cut)
    }

    /// Drops every write that was not durable. The store must have ended before.
    pub(super) fn lose_power(&self) -> Result<()> {
        self.on_storage(r#"xfs_io -x -c shutdown "$2"; umount "$2"; mount -o loop "$1" "$2""#)
            .map(drop)
    }

    pub(super) fn fill_disk(&self) -> Result<()> {
        let fill =
            r#"fallocate -l 48M "$2/.ballast" || dd if=/dev/zero bs=4k >>"$2/.ballast" || true"#;
        self.on_storage(fill).map(drop)
    }

    pub(super) fn free_disk(&self) -> Result<()> {
        self.on_storage(r#"rm -f "$2/.ballast"; sync -f "$2""#).map(drop)
    }

    /// Tells the cache what libvirt's hook would.
    pub(super) fn announce(
        &self,
        host: usize,
        vm_exports: &CacheExports,
        startup: Startup,
    ) -> Result<()> {
        let request = Request::Announce(vm_exports.clone(), startup);
        Ok(self.sockets(host).ask_within(&request, Duration::from_secs(1)).map(drop)?)
    }

    pub(super) fn connect(&self, host: usize, vm_exports: &CacheExports) -> Result<Client> {
        let socket = self.sockets(host).of_vm(vm_exports.vm);
        let client = Client::connect(&uri(&socket, &vm_exports.disks[0].image))?;
        client.set_timeout(TIMEOUT)?;
        Ok(client)
    }

    /// Ends all daemons, and checks the digests that they leave.
    pub(super) fn verify_digests(&self) -> Result<()> {
        (0..MACHINES.len()).try_for_each(|machine| self.end_daemon(machine, Signal::TERM))?;
        let mut verify = self.machines[STORE].command(built("kindred-store")?);
        output(verify.arg("--dir").arg(self.path("images")).arg("verify")).map(drop)
    }

    pub(super) fn print_logs(&self) {
        self.sandbox.print_logs();
    }
}
