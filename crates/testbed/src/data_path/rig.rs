//! A real kindred-store and real caches on one machine, without guests.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use datapath::nbd::client::Client;
use datapath::nbd::command;
use model::VmId;
use model::inventory::{CacheExports, CachedDisk};
use protocol::cache::{Request, Sockets};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::programs::{Process, built, output};
use crate::support::wait::wait_for;

pub struct Rig {
    folder: TempDir,
}

/// Killed, as by `kill -9`, when it is dropped.
pub struct Cache {
    pub socket: PathBuf,
    pub process: Process,
}

impl Rig {
    pub fn new() -> Result<Self> {
        let rig = Self { folder: tempfile::tempdir_in("/var/tmp")? };
        fs::create_dir(rig.path("images"))?;
        Ok(rig)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn image(&self, name: &str) -> PathBuf {
        self.path("images").join(name)
    }

    pub fn store_command(&self) -> Result<Command> {
        let mut command = Command::new(built("kindred-store")?);
        command.arg("--dir").arg(self.path("images"));
        Ok(command)
    }

    pub fn store_address(&self) -> String {
        format!("unix:{}", self.path("store.sock").display())
    }

    pub fn spawn(&self, command: &mut Command) -> Result<Process> {
        Process::spawn(command, &self.path("log"))
    }

    /// Starts nbdkit on the socket `name`. Paths in `arguments` start at the rig's folder.
    pub fn start_nbdkit(&self, name: &str, arguments: &str) -> Result<Process> {
        let socket = self.path(name);
        fs::remove_file(&socket).ok();
        let mut command = Command::new("nbdkit");
        // Its cache filter keeps its blocks in a file, so that is put in memory too.
        let server = self.spawn(
            command
                .env("TMPDIR", "/dev/shm")
                .current_dir(self.path(""))
                .args(["-f", "-U"])
                .arg(&socket)
                .args(arguments.split(' ')),
        )?;
        wait_for("nbdkit", || Ok(fs::metadata(&socket)?))?;
        Ok(server)
    }

    pub fn start_store(&self) -> Result<Process> {
        self.spawn(self.store_command()?.args(["--listen", &self.store_address()]))
    }

    pub fn start_cache(&self, name: &str, size: &str) -> Result<Cache> {
        self.start_cache_with(name, &["--size", size, "--store", &self.store_address()])
    }

    pub fn start_cache_with(&self, name: &str, arguments: &[&str]) -> Result<Cache> {
        let socket = self.path(name);
        let process = self.spawn(
            Command::new(built("kindred-cache")?).arg("--socket").arg(&socket).args(arguments),
        )?;
        let cache = Cache { socket, process };
        wait_for("the cache", || cache.status())?;
        Ok(cache)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read_to_string(self.path("log")).unwrap_or_default();
            log.lines().rev().take(20).for_each(|line| eprintln!("{line}"));
        }
    }
}

pub fn uri(socket: &Path, image: &str) -> String {
    format!("nbd+unix:///{image}?socket={}", socket.display())
}

/// Reads the whole disk, in requests of `piece` bytes.
pub fn read_all(client: &mut Client, piece: usize) -> Result<Vec<u8>> {
    let mut content = vec![0; client.size as usize];
    content
        .chunks_mut(piece)
        .zip((0..).step_by(piece))
        .try_for_each(|(out, offset)| client.read(offset, out))?;
    Ok(content)
}

/// The exports of the VM `vm<number>`: one writable disk that it does not share.
pub fn vm_exports(number: u128, image: &str) -> Result<CacheExports> {
    let image = image.to_owned();
    let disk = CachedDisk { image, read_only: false, is_device: false, is_shareable: Some(false) };
    let name = format!("vm{number}").parse()?;
    Ok(CacheExports { vm: VmId::from(number), name, tenant: None, disks: vec![disk] })
}

pub fn write(client: &mut Client, offset: u64, data: &[u8]) -> std::io::Result<()> {
    client.request(command::WRITE, 0, offset, data.len() as u32, data)
}

pub fn flush(client: &mut Client) -> std::io::Result<()> {
    client.request(command::FLUSH, 0, 0, 0, &[])
}

impl Cache {
    /// Opens the VM's socket, and returns the URI of its first disk there.
    pub fn prepare(&self, vm_exports: &CacheExports) -> Result<String> {
        let sockets = Sockets(self.socket.clone());
        sockets.ask(&Request::Prepare(vm_exports.clone()))?;
        Ok(uri(&sockets.of_vm(vm_exports.vm), &vm_exports.disks[0].image))
    }

    pub fn uri(&self, image: &str) -> String {
        uri(&self.socket, image)
    }

    pub fn open(&self, image: &str) -> Result<Client> {
        Ok(Client::connect(&self.uri(image))?)
    }

    /// Reads the whole image over a new connection.
    pub fn read(&self, image: &str) -> Result<Vec<u8>> {
        read_all(&mut self.open(image)?, 1 << 20)
    }

    pub fn status(&self) -> Result<Value> {
        let status = output(
            Command::new(built("kindred-cache")?)
                .arg("--socket")
                .arg(&self.socket)
                .args(["status", "--json"]),
        )?;
        Ok(serde_json::from_str(&status)?)
    }

    pub fn wait_for_problem(&self, words: &str) -> Result<()> {
        wait_for("the cache to report it", || {
            let problems = self.status()?["problems"].to_string();
            ensure!(problems.contains(words), "{problems}");
            Ok(())
        })
    }

    pub fn fetched(&self) -> Result<usize> {
        let fetched = self.status()?["fetched_bytes"].as_u64();
        ensure!(fetched.is_some(), "the status has no count");
        Ok(fetched.unwrap_or(0) as usize)
    }
}
