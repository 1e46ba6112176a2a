//! Hosts with the hook and a cache, and a shared folder of image files, as `kindred cache attach` finds them.

mod bare_vm;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use rustix::process::{Signal, kill_process};
use serde_json::Value;

pub use self::bare_vm::BareVm;
use super::ordinary::SharedFolder;
use super::site::{Site, run_quietly};
use crate::machines::host::{Host, Libvirt};
use crate::machines::sandbox::Sandbox;
use crate::support::parallel::in_parallel;
use crate::support::programs::output;
use crate::support::wait::{wait_for, wait_for_answer};

pub const CACHE_SIZE: Bytes = Bytes::mib(64);
const FOLDER: &str = "vms";

pub struct Estate {
    pub site: Site,
    pub shared: SharedFolder,
}

/// Splits the line at its spaces.
pub fn virsh(host: &Host, line: &str) -> Result<String> {
    Ok(host.virsh(&line.split(' ').collect::<Vec<_>>())?.trim().to_owned())
}

impl Estate {
    /// `configure` may change the site's settings before Kindred is installed.
    pub fn start(
        versions: &[Libvirt],
        configure: impl FnOnce(&mut Site) -> Result<()>,
    ) -> Result<Self> {
        let sandbox = Sandbox::temporary()?;
        let shared = SharedFolder::mount(&sandbox)?;
        Self::start_on(sandbox, shared, versions, configure)
    }

    pub fn start_on(
        sandbox: Sandbox,
        shared: SharedFolder,
        versions: &[Libvirt],
        configure: impl FnOnce(&mut Site) -> Result<()>,
    ) -> Result<Self> {
        let mut site = Site::start_with_libvirt(sandbox, versions)?;
        site.declare_shared(shared.path());
        site.epoch_seconds = 3600;
        configure(&mut site)?;
        fs::create_dir(shared.export().join(FOLDER))?;
        let mut estate = Self { site, shared };
        let pool = format!("pool-create-as {FOLDER} dir --target {}", estate.path("").display());
        in_parallel(&estate.site.hosts, |host| {
            host.install_hook()?;
            virsh(host, &pool)
        })?;
        estate.site.start_plain_caches(CACHE_SIZE)?;
        estate.site.install_kindred(&run_quietly, "")?;
        Ok(estate)
    }

    /// A file of the shared folder, by the path that the hosts use.
    pub fn path(&self, name: &str) -> PathBuf {
        self.shared.path().join(FOLDER).join(name)
    }

    /// The same file on the storage server.
    pub fn stored(&self, name: &str) -> PathBuf {
        self.shared.export().join(FOLDER).join(name)
    }

    /// The names of all files in the folder, hidden ones too.
    pub fn files(&self) -> Result<BTreeSet<String>> {
        let entries = fs::read_dir(self.stored(""))?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    /// Runs lines of shell in the folder, as a host sees it.
    pub fn shell(&self, lines: &str) -> Result<String> {
        self.site.sandbox.hub().script(&format!("cd \"$1\"; {lines}"), &[self.path("").as_ref()])
    }

    /// Writes an image with this content. `options` are those of `qemu-img convert`, such as `-O qcow2 -c`.
    pub fn add_image(&self, name: &str, options: &str, content: &[u8]) -> Result<()> {
        let source = tempfile::NamedTempFile::new_in(self.site.sandbox.folder())?;
        fs::write(&source, content)?;
        let mut convert = Command::new("qemu-img");
        convert
            .current_dir(self.stored(""))
            .args(["convert", "-f", "raw"])
            .args(options.split(' '));
        output(convert.arg(source.path()).arg(name)).map(drop)
    }

    /// An image's format goes by the end of its name.
    pub fn add_clone(&self, name: &str, base: &str) -> Result<()> {
        self.shell(&format!("qemu-img create -q -f qcow2 -b {base} -F {} {name}", format_of(base)))
            .map(drop)
    }

    pub fn disk(&self, target: &str, name: &str) -> String {
        format!(
            "<disk type='file'><driver name='qemu' type='{}' cache='none'/><source file='{}'/><target dev='{target}' bus='virtio'/></disk>",
            format_of(name),
            self.path(name).display()
        )
    }

    /// Runs `kindred cache LINE`, and returns each disk as `VM/DISK OUTCOME`.
    pub fn cache(&self, line: &str) -> Result<Vec<String>> {
        let result = self.site.json(&format!("cache {line}"))?;
        let text = |disk: &Value, key: &str| disk[key].as_str().unwrap_or_default().to_owned();
        let disks = result["disks"].as_array().context("no disks")?.iter();
        Ok(disks
            .map(|it| format!("{}/{} {}", text(it, "vm"), text(it, "disk"), text(it, "outcome")))
            .collect())
    }

    /// Waits until every disk in `kindred cache status` holds.
    pub fn wait_for_disks(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Result<()> {
        let all_hold =
            |status: &Value| status["disks"].as_array().is_some_and(|all| all.iter().all(&holds));
        wait_for_answer(what, || self.site.json("cache status"), all_hold).map(drop)
    }

    pub fn wait_for_digests(&self) -> Result<()> {
        self.wait_for_disks("the digests", |disk| {
            disk["cached"] == false || disk["digests"] == "complete"
        })
    }

    /// What the host's cache has been asked for, and what it has fetched.
    pub fn cache_counters(&self, host: &Host) -> Result<[Bytes; 2]> {
        let status = output(self.site.cache(host)?.args(["status", "--json"]))?;
        let status: Value = serde_json::from_str(&status)?;
        Ok(["read_bytes", "fetched_bytes"].map(|key| Bytes::new(status[key].as_u64().unwrap_or(0))))
    }

    /// How long the host's node has paused a VM, each time. An emulated guest's own clock stands still meanwhile.
    pub fn pauses(&self, host: &Host) -> Result<Vec<Duration>> {
        let path = self.site.sandbox.folder().join(format!("logs/{}-node.log", host.name));
        let log = fs::read_to_string(path)?;
        let lengths = log.lines().filter_map(|line| Some(line.split_once("paused_ms=")?.1));
        lengths.map(|length| Ok(Duration::from_millis(length.parse()?))).collect()
    }

    /// Kills the relay that the host has started for this VM.
    pub fn kill_relay(&self, host: &Host, vm: &str) -> Result<()> {
        let uuid = virsh(host, &format!("domuuid {vm}"))?;
        let stream = host.connect(&format!("kindred/nbd.sock.d/libvirt-{uuid}.sock"))?;
        Ok(kill_process(rustix::net::sockopt::socket_peercred(&stream)?.pid, Signal::KILL)?)
    }

    /// Fails unless `qemu-img check` is content with every qcow2 image. No VM may run.
    pub fn check_images(&self) -> Result<()> {
        self.shell("for image in *.qcow2; do qemu-img check -q \"$image\"; done").map(drop)
    }

    /// Waits until no relay, grant or log of one is left on any host.
    pub fn wait_for_no_relays(&self) -> Result<()> {
        wait_for("the relays to end", || {
            for host in &self.site.hosts {
                for entry in fs::read_dir(host.folder.join("run/kindred/nbd.sock.d"))? {
                    let name = entry?.file_name().to_string_lossy().into_owned();
                    ensure!(
                        !name.starts_with("libvirt-") || name.ends_with(".disks.sock"),
                        "{name} is left"
                    );
                }
            }
            Ok(())
        })
    }
}

fn format_of(name: &str) -> &'static str {
    if name.ends_with(".raw") { "raw" } else { "qcow2" }
}
