//! A storage server, libvirt hosts with their caches, and Kindred installed on them. The guests are the caller's.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, ensure};
use model::Bytes;
use model::inventory::Driver;
use rustix::process::Signal;
use serde_json::Value;

use crate::host::Host;
use crate::programs::{in_parallel, output, wait_for};
use crate::quotas::device;
use crate::sandbox::{Daemon, HUB, Place, Sandbox};

const STORAGE: &str = "10.77.0.2";
const STORE_PORT: u16 = 7430;
const CACHE_SOCKET: &str = "/run/kindred/nbd.sock";
/// Four guests of 192 MiB and no more.
const HOST_MEMORY: Bytes = Bytes::mib(800);
const FIRST_EXTRA_PORT: u16 = 10810;
/// Where Xen hosts have the storage server's images as block devices, as they would have a SAN's.
const VOLUMES: &str = "/dev/shared";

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
    /// The manager, and each host's node under that host's name.
    daemons: Mutex<BTreeMap<String, Daemon>>,
    store_options: &'static [&'static str],
    /// These three go into kindred.toml when Kindred is installed.
    pub epoch_seconds: u32,
    pub policy: String,
    pub settings: String,
    shared_folders: Vec<PathBuf>,
    /// The sockets of kindred-stores beyond the first.
    further_stores: Vec<PathBuf>,
    servers: u16,
    pub sandbox: Sandbox,
}

/// An nbdkit that serves a folder.
pub struct NbdDatastore {
    pub folder: PathBuf,
    port: u16,
}

impl NbdDatastore {
    /// Makes the image, and returns the disk's XML.
    pub fn add_disk(&self, image: &str, size: Bytes, target: &str) -> Result<String> {
        fs::File::create(self.folder.join(image))?.set_len(size.get())?;
        Ok(Site::disk_xml(image, target).replace("<host ", &format!("<host port='{}' ", self.port)))
    }
}

impl Site {
    /// The images in [`disks`](Self::disks) are served by plain nbdkit.
    pub fn start(sandbox: Sandbox, hosts: u8) -> Result<Self> {
        Self::start_with(sandbox, &vec![Driver::Qemu; hosts.into()])
    }

    pub fn start_with(sandbox: Sandbox, drivers: &[Driver]) -> Result<Self> {
        let storage = sandbox.add_machine("storage", STORAGE)?;
        let hosts = in_parallel(drivers.iter().zip(1..), |(&driver, number)| {
            Host::start(&sandbox, number, driver)
        })?;
        let site = Self {
            hosts,
            storage,
            store: None,
            caches: Vec::new(),
            daemons: Mutex::default(),
            store_options: &[],
            epoch_seconds: 15,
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

    fn new_folder(&self, name: &str) -> Result<PathBuf> {
        let folder = self.sandbox.folder().join(name);
        Ok(fs::create_dir(&folder).map(|()| folder)?)
    }

    /// A device with one queue, on which a read takes so many milliseconds. Writes only wait their turn, as in an array's cache.
    pub fn add_nbd_datastore(&mut self, name: &str, delay_ms: u32) -> Result<NbdDatastore> {
        let (folder, port) = (self.new_folder(name)?, FIRST_EXTRA_PORT + self.servers);
        self.servers += 1;
        let line = format!(
            "--foreground --ipaddr {STORAGE} --port {port} --filter=noparallel --filter=delay file rdelay={delay_ms}ms serialize=all-requests"
        );
        self.storage.spawn(
            name,
            device::server(&self.storage)
                .args(line.split(' '))
                .arg(format!("dir={}", folder.display())),
        )?;
        self.settings += &format!(
            "[datastores.{name}]\nlocation = \"nbd://{STORAGE}:{port}\"\nfolder = {folder:?}\ncapacity = \"2 GiB\"\n"
        );
        Ok(NbdDatastore { folder, port })
    }

    /// One that the nodes are told is shared.
    pub fn add_folder_datastore(&mut self, name: &str) -> Result<PathBuf> {
        let folder = self.new_folder(name)?;
        self.settings +=
            &format!("[datastores.{name}]\nlocation = {folder:?}\ncapacity = \"2 GiB\"\n");
        self.shared_folders.push(folder.clone());
        Ok(folder)
    }

    /// One more kindred-store, for the caches that start after this. Returns its folder.
    pub fn add_store(&mut self, name: &str) -> Result<PathBuf> {
        let (folder, socket) =
            (self.new_folder(name)?, self.sandbox.folder().join(format!("{name}.sock")));
        let mut store = self.storage.command(self.program("kindred-store")?);
        self.storage.spawn(
            name,
            store.arg("--dir").arg(&folder).arg(format!("--listen=unix:{}", socket.display())),
        )?;
        wait_for("a store", || Ok(fs::metadata(&socket)?))?;
        let identity = fs::read_to_string(folder.join(".kindred-store/identity"))?;
        self.settings += &format!(
            "[datastores.{name}]\nlocation = \"store:{}\"\ncapacity = \"2 GiB\"\n",
            identity.trim().trim_start_matches("1:")
        );
        self.further_stores.push(socket);
        Ok(folder)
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

    /// The same for a guest of `host`, whichever its hypervisor. `letter` ends the disk's name.
    pub fn shared_disk(&self, host: &Host, image: &str, letter: &str) -> Result<String> {
        if host.driver == Driver::Qemu {
            return Ok(Self::disk_xml(image, &format!("vd{letter}")));
        }
        let connect = r#"ln -s "$(nbd-client "$1" -N "$2" | sed -n 's/^Connected //p')" "$3""#;
        let volume = format!("{VOLUMES}/{image}");
        in_parallel(self.hosts.iter().filter(|host| host.driver == Driver::Xen), |host| {
            host.place.script(connect, &[STORAGE.as_ref(), image.as_ref(), volume.as_ref()])
        })?;
        Ok(format!(
            "<disk type='block'><driver name='phy'/><source dev='{volume}'/><target dev='xvd{letter}'/></disk>"
        ))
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
        let mut store = self.storage.command(self.program("kindred-store")?);
        store.arg("--dir").arg(self.disks()).args(["--listen", &format!("{STORAGE}:{STORE_PORT}")]);
        self.store = Some(self.storage.spawn("store", store.args(self.store_options))?);
        Ok(())
    }

    /// For a store that starts after this: these images lie on a slow device, and little is cached in front of it.
    pub fn slow_store_down(&mut self, images: &[&str], delay_ms: u32) -> Result<()> {
        self.store_options = &["--cache-size", "2M", "--no-page-cache"];
        device::slow_down(
            &self.storage,
            &self.disks(),
            images,
            delay_ms,
            &self.sandbox.folder().join("device"),
        )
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
                        Command::new(self.program("kindred-store")?)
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
            cache.args(
                self.further_stores
                    .iter()
                    .map(|socket| format!("--store=unix:{}", socket.display())),
            );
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
        let mut command = host.place.command(self.program("kindred-cache")?);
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
        let mut command = Command::new(self.program("kindred")?);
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
        let listen = format!("{HUB}:7420");
        self.operate(operator, &format!("init --listen {listen}"))?;
        let mut settings = format!(
            "listen = \"{listen}\"\nepoch_seconds = {}\n{}\n",
            self.epoch_seconds, self.settings
        );
        settings += &self.policy;
        for host @ Host { name, address, driver, .. } in &self.hosts {
            // The QEMU hosts are all this one machine.
            let reserved =
                if *driver == Driver::Xen { 0 } else { (host.memory()? - HOST_MEMORY).get() };
            settings += &format!(
                "\n[hosts.{name}]\nmigration_uri = \"qemu+tcp://{address}/system\"\nreserved_memory = {reserved}\n{host_settings}\n"
            );
        }
        fs::write(self.manager_dir().join("kindred.toml"), settings)?;
        self.restart("manager")?;
        for host in &self.hosts {
            let token = self.operate(&quietly, "token")?;
            let shared = self
                .shared_folders
                .iter()
                .map(|folder| format!("--shared-path={}", folder.display()))
                .chain((host.driver == Driver::Xen).then(|| format!("--shared-path={VOLUMES}")));
            let line = format!(
                "kindred-node join \"$TOKEN\" --cache-socket {CACHE_SOCKET}    # on {}, with `kindred token`",
                host.name
            );
            operator(
                &line,
                self.node(host)?
                    .args(["join", &token, "--cache-socket", CACHE_SOCKET])
                    .args(shared),
            )?;
            self.restart(&host.name)?;
        }
        self.wait_for_status("hosts", |host| host["state"] == "online")
    }

    fn node(&self, host: &Host) -> Result<Command> {
        let mut command = host.place.command(self.program("kindred-node")?);
        command.arg("--dir").arg(host.folder.join("node"));
        Ok(command)
    }

    /// "manager", or a host's name for its node.
    pub fn kill(&self, name: &str) -> Result<()> {
        self.end(name, Signal::KILL)
    }

    pub fn stop(&self, name: &str) -> Result<()> {
        self.end(name, Signal::TERM)
    }

    fn end(&self, name: &str, signal: Signal) -> Result<()> {
        let daemon = self.daemons.lock().unwrap_or_else(PoisonError::into_inner).remove(name);
        daemon.map_or(Ok(()), |daemon| daemon.end(signal))
    }

    /// Kills it first, if it runs.
    pub fn restart(&self, name: &str) -> Result<()> {
        self.kill(name)?;
        let hub = self.sandbox.hub();
        let daemon = match self.hosts.iter().find(|host| host.name == name) {
            Some(host) => {
                host.place.spawn(&format!("{name}-node"), self.node(host)?.arg("serve"))?
            }
            None => hub.spawn(
                name,
                hub.command(self.program("kindred")?)
                    .arg("serve")
                    .env("KINDRED_DIR", self.manager_dir()),
            )?,
        };
        self.daemons.lock().unwrap_or_else(PoisonError::into_inner).insert(name.to_owned(), daemon);
        wait_for("the manager", || self.json("history")).map(drop)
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
