//! A site's datastores, its stores and its hosts' caches.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use model::Bytes;
use model::inventory::Driver;
use rustix::process::Signal;
use serde_json::Value;

use super::{CACHE_SOCKET, STORAGE, Site, VOLUMES};
use crate::data_path::slow_device;
use crate::machines::host::Host;
use crate::support::parallel::in_parallel;
use crate::support::programs::output;
use crate::support::wait::wait_for;

const STORE_PORT: u16 = 7430;
const FIRST_EXTRA_PORT: u16 = 10810;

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
    fn new_folder(&self, name: &str) -> Result<PathBuf> {
        let folder = self.sandbox.folder().join(name);
        fs::create_dir(&folder)?;
        Ok(folder)
    }

    /// A device with one queue, on which a read takes so many milliseconds. Writes only wait their turn, as in an array's cache.
    pub fn add_nbd_datastore(&mut self, name: &str, delay_ms: u32) -> Result<NbdDatastore> {
        let folder = self.new_folder(name)?;
        let port = FIRST_EXTRA_PORT + self.servers;
        self.servers += 1;
        let line = format!(
            "--foreground --ipaddr {STORAGE} --port {port} --filter=noparallel --filter=delay file rdelay={delay_ms}ms serialize=all-requests"
        );
        self.storage.spawn(
            name,
            slow_device::server(&self.storage)
                .args(line.split(' '))
                .arg(format!("dir={}", folder.display())),
        )?;
        self.settings += &format!(
            "[datastores.{name}]\nlocation = \"nbd://{STORAGE}:{port}\"\nfolder = {folder:?}\ncapacity = \"2 GiB\"\n"
        );
        Ok(NbdDatastore { folder, port })
    }

    /// Adds a folder as a datastore, and declares it shared.
    pub fn add_folder_datastore(&mut self, name: &str) -> Result<PathBuf> {
        let folder = self.new_folder(name)?;
        self.settings +=
            &format!("[datastores.{name}]\nlocation = {folder:?}\ncapacity = \"2 GiB\"\n");
        self.declare_shared(&folder);
        Ok(folder)
    }

    /// Nodes that join after this get the folder as `--shared-path`.
    pub fn declare_shared(&mut self, folder: &Path) {
        self.shared_folders.push(folder.to_owned());
    }

    /// Starts another kindred-store, which caches use if they start after this. Returns its folder.
    pub fn add_store(&mut self, name: &str) -> Result<PathBuf> {
        let folder = self.new_folder(name)?;
        let socket = self.sandbox.folder().join(format!("{name}.sock"));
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

    /// The folder that the caches get as `--images`.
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

    /// The XML of such a disk for a guest of `host`, on QEMU or Xen. `letter` ends the disk's name.
    pub fn shared_disk(&self, host: &Host, image: &str, letter: &str) -> Result<String> {
        if host.driver == Driver::Qemu {
            return Ok(Self::disk_xml(image, &format!("vd{letter}")));
        }
        let connect = r#"ln -s "$(nbd-client "$1" -N "$2" | sed -n 's/^Connected //p')" "$3""#;
        let volume = format!("{VOLUMES}/{image}");
        in_parallel(self.hosts.iter().filter(|host| host.driver == Driver::Xen), |host| {
            host.machine.script(connect, &[STORAGE.as_ref(), image.as_ref(), volume.as_ref()])
        })?;
        Ok(format!(
            "<disk type='block'><driver name='phy'/><source dev='{volume}'/><target dev='xvd{letter}'/></disk>"
        ))
    }

    /// The bytes that the storage server's network card sends while `work` runs.
    pub(crate) fn sent_by_storage(&self, work: impl FnOnce() -> Result<()>) -> Result<Bytes> {
        let before = self.storage.bytes_sent()?;
        work()?;
        Ok(Bytes::new(self.storage.bytes_sent()? - before))
    }

    /// Starts the store, after killing the one that runs.
    pub fn start_store(&mut self) -> Result<()> {
        if let Some(store) = self.store.take() {
            store.end(Signal::KILL)?;
        }
        let mut store = self.storage.command(self.program("kindred-store")?);
        store.arg("--dir").arg(self.disks()).args(["--listen", &format!("{STORAGE}:{STORE_PORT}")]);
        self.store = Some(self.storage.spawn("store", store.args(self.store_options))?);
        Ok(())
    }

    /// Puts these images on a slow device. A store that starts after this caches little in front of it.
    pub fn slow_store_down(&mut self, images: &[&str], delay_ms: u32) -> Result<()> {
        self.store_options = &["--cache-size", "2M", "--no-page-cache"];
        slow_device::slow_down(
            &self.storage,
            &self.disks(),
            images,
            delay_ms,
            &self.sandbox.folder().join("device"),
        )
    }

    /// Cuts that host off the network, or reconnects it. No connection is closed.
    pub fn cut_off(&self, host: &Host, is_cut: bool) -> Result<()> {
        self.sandbox.cut_off(&host.name, is_cut)
    }

    pub fn kill_caches(&mut self) -> Result<()> {
        self.caches.drain(..).try_for_each(|cache| cache.end(Signal::KILL))
    }

    /// Starts a cache on each host, after killing those that run.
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
            let mut cache = self.cache_daemon(host, size)?;
            cache.args(["--store", &format!("{STORAGE}:{STORE_PORT}")]);
            cache.args(
                self.further_stores
                    .iter()
                    .map(|socket| format!("--store=unix:{}", socket.display())),
            );
            cache.arg("--key").arg(key).arg("--images").arg(self.read_only_images());
            self.caches.push(host.machine.spawn(&format!("{}-cache", host.name), &mut cache)?);
        }
        self.wait_for_caches()
    }

    /// Starts caches that have no store, and so serve only attached disks. Kills those that run, if any.
    pub fn start_plain_caches(&mut self, size: Bytes) -> Result<()> {
        self.start_plain_caches_with(size, &[])
    }

    pub fn start_plain_caches_with(&mut self, size: Bytes, options: &[&str]) -> Result<()> {
        self.kill_caches()?;
        for host in &self.hosts {
            let mut cache = self.cache_daemon(host, size)?;
            cache.args(options);
            self.caches.push(host.machine.spawn(&format!("{}-cache", host.name), &mut cache)?);
            wait_for("a cache", || output(self.cache(host)?.arg("status")))?;
        }
        Ok(())
    }

    pub fn signal_caches(&self, signal: Signal) -> Result<()> {
        self.caches.iter().try_for_each(|cache| cache.signal(signal))
    }

    fn cache_daemon(&self, host: &Host, size: Bytes) -> Result<Command> {
        let mut cache = self.cache(host)?;
        // The data sets are small, so they are sampled densely.
        cache.args(["--size", &size.get().to_string(), "--one-in", "16"]);
        Ok(cache)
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
        let mut command = host.machine.command(self.program("kindred-cache")?);
        command.args(["--socket", CACHE_SOCKET]);
        Ok(command)
    }

    pub fn empty_caches(&self) -> Result<()> {
        self.hosts.iter().try_for_each(|host| output(self.cache(host)?.arg("empty")).map(drop))
    }
}
