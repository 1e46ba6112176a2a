//! A storage server, libvirt hosts with their caches, and Kindred installed on them. The guests are the caller's.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use rustix::process::Signal;
use serde_json::Value;

use crate::host::Host;
use crate::programs::{built, in_parallel, output, wait_for};
use crate::sandbox::{Daemon, HUB, Place, Sandbox};

const STORAGE: &str = "10.77.0.2";
const STORE_PORT: u16 = 7430;
const CACHE_SOCKET: &str = "/run/kindred/nbd.sock";
/// Four guests of 192 MiB and no more.
const HOST_MEMORY: Bytes = Bytes::mib(800);
const EPOCH_SECONDS: u32 = 15;

/// Runs a command and returns its output. The demo passes one that also shows the line.
pub type Operator<'a> = &'a (dyn Fn(&str, &mut Command) -> Result<String> + Sync);

pub fn quietly(_line: &str, command: &mut Command) -> Result<String> {
    output(command)
}

pub struct Site {
    pub hosts: Vec<Host>,
    storage: Place,
    store: Option<Daemon>,
    caches: Vec<Daemon>,
    pub sandbox: Sandbox,
}

impl Site {
    /// The images in [`disks`](Self::disks) are served by plain nbdkit.
    pub fn start(sandbox: Sandbox, hosts: u8) -> Result<Self> {
        let storage = sandbox.add_machine("storage", STORAGE)?;
        let hosts = in_parallel(1..=hosts, |number| Host::start(&sandbox, number))?;
        let site = Self { hosts, storage, store: None, caches: Vec::new(), sandbox };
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

    pub fn disks(&self) -> PathBuf {
        self.sandbox.folder().join("disks")
    }

    /// What the caches are given as `--images`.
    pub fn read_only_images(&self) -> PathBuf {
        self.sandbox.folder().join("images")
    }

    /// A disk that goes straight to the storage server.
    pub fn disk_xml(image: &str, target: &str) -> String {
        format!(
            "<disk type='network'><driver name='qemu' type='raw' cache='none'/><target dev='{target}' bus='virtio'/>
             <source protocol='nbd' name='{image}'><host name='{STORAGE}'/></source></disk>"
        )
    }

    /// By the storage server's own network card.
    pub fn sent_by_storage(&self, work: impl FnOnce() -> Result<()>) -> Result<Bytes> {
        let before = self.storage.bytes_sent()?;
        work()?;
        Ok(Bytes::new(self.storage.bytes_sent()? - before))
    }

    /// Kills the one that runs, if any.
    pub fn start_store(&mut self) -> Result<()> {
        self.store.take().map(|store| store.end(Signal::KILL)).transpose()?;
        let mut store = self.storage.command(built("kindred-store")?);
        store.arg("--dir").arg(self.disks()).args(["--listen", &format!("{STORAGE}:{STORE_PORT}")]);
        self.store = Some(self.storage.spawn("store", &mut store)?);
        Ok(())
    }

    pub fn kill_caches(&mut self) -> Result<()> {
        self.caches.drain(..).try_for_each(|cache| cache.end(Signal::KILL))
    }

    /// Kills those that run, if any.
    pub fn start_caches(&mut self, size: Bytes) -> Result<()> {
        self.kill_caches()?;
        for host in &self.hosts {
            let key = host.folder.join("store.key");
            if !key.exists() {
                fs::write(
                    &key,
                    output(
                        Command::new(built("kindred-store")?)
                            .arg("--dir")
                            .arg(self.disks())
                            .args(["key", &host.name]),
                    )?,
                )?;
            }
            let mut cache = self.cache(host)?;
            // The data sets are small, so they are sampled densely.
            cache.args([
                "--store",
                &format!("{STORAGE}:{STORE_PORT}"),
                "--size",
                &size.get().to_string(),
                "--one-in",
                "16",
            ]);
            cache.arg("--key").arg(key).arg("--images").arg(self.read_only_images());
            self.caches.push(host.place.spawn(&format!("{}-cache", host.name), &mut cache)?);
        }
        self.wait_for_caches()
    }

    fn wait_for_caches(&self) -> Result<()> {
        self.hosts.iter().try_for_each(|host| {
            wait_for("a cache to reach the store", || {
                let status: Value =
                    serde_json::from_str(&output(self.cache(host)?.args(["status", "--json"]))?)?;
                ensure!(status["store"].is_string() && status["problems"][0].is_null(), "{status}");
                Ok(())
            })
        })
    }

    pub fn cache(&self, host: &Host) -> Result<Command> {
        let mut command = host.place.command(built("kindred-cache")?);
        command.args(["--socket", CACHE_SOCKET]);
        Ok(command)
    }

    pub fn empty_caches(&self) -> Result<()> {
        self.hosts.iter().try_for_each(|host| output(self.cache(host)?.arg("empty")).map(drop))
    }

    pub fn manager_dir(&self) -> PathBuf {
        self.sandbox.folder().join("manager")
    }

    pub fn kindred(&self, arguments: &[&str]) -> Result<Command> {
        let mut command = Command::new(built("kindred")?);
        command.env("KINDRED_DIR", self.manager_dir()).args(arguments);
        Ok(command)
    }

    pub fn operate(&self, operator: Operator, line: &str) -> Result<String> {
        operator(
            &format!("kindred {line}"),
            &mut self.kindred(&line.split(' ').collect::<Vec<_>>())?,
        )
    }

    pub fn json(&self, line: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.operate(&quietly, &format!("{line} --json"))?)?)
    }

    /// Sets manager and nodes up as an operator would. `host_settings` go into each host's part of kindred.toml.
    pub fn install_kindred(&self, operator: Operator, host_settings: &str) -> Result<()> {
        let (hub, listen) = (self.sandbox.hub(), format!("{HUB}:7420"));
        self.operate(operator, &format!("init --listen {listen}"))?;
        let mut settings = format!("listen = \"{listen}\"\nepoch_seconds = {EPOCH_SECONDS}\n");
        // All hosts share this machine's cores, and emulated guests keep them busy.
        settings += "[policy]\ncpu_limit_percent = 100\n";
        // All hosts are this one machine.
        let facts = self.hosts[0].virsh(&["nodeinfo"])?;
        let memory: Bytes = facts
            .lines()
            .find_map(|line| line.strip_prefix("Memory size:"))
            .context("no memory size")?
            .parse()?;
        let reserved = (memory - HOST_MEMORY).get();
        for Host { name, address, .. } in &self.hosts {
            settings += &format!(
                "\n[hosts.{name}]\nmigration_uri = \"qemu+tcp://{address}/system\"\nreserved_memory = {reserved}\n{host_settings}\n"
            );
        }
        fs::write(self.manager_dir().join("kindred.toml"), settings)?;
        hub.spawn(
            "manager",
            hub.command(built("kindred")?).arg("serve").env("KINDRED_DIR", self.manager_dir()),
        )?;
        wait_for("the manager", || self.json("status"))?;
        for host in &self.hosts {
            let token = self.operate(&quietly, "token")?;
            let node = || -> Result<Command> {
                let mut command = host.place.command(built("kindred-node")?);
                command.env("KINDRED_NODE_DIR", host.folder.join("node"));
                Ok(command)
            };
            let line = format!(
                "kindred-node join \"$TOKEN\" --cache-socket {CACHE_SOCKET}    # on {}, with `kindred token`",
                host.name
            );
            operator(&line, node()?.args(["join", &token, "--cache-socket", CACHE_SOCKET]))?;
            host.place.spawn(&format!("{}-node", host.name), node()?.arg("serve"))?;
        }
        self.wait_for_status("hosts", |host| host["state"] == "online")
    }

    /// Waits until every entry of that list of `kindred status` holds.
    pub fn wait_for_status(&self, list: &str, holds: impl Fn(&Value) -> bool) -> Result<()> {
        wait_for(list, || {
            std::thread::sleep(std::time::Duration::from_millis(500));
            let status = self.json("status")?;
            ensure!(
                status[list].as_array().is_some_and(|entries| entries.iter().all(&holds)),
                "{status}"
            );
            Ok(())
        })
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
