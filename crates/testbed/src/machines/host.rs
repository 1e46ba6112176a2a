//! One libvirt host: a real libvirtd with its own name, address and folders.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use model::Bytes;
use model::inventory::Driver;
use parking_lot::Mutex;
use rustix::process::Signal;

use crate::machines::sandbox::{Daemon, Machine, Sandbox};
use crate::machines::xen;
use crate::support::programs::{built, output};
use crate::support::wait::wait_for;

/// These settings turn off all isolation between guests, so they are fit only for a sandbox.
const QEMU_CONF: &str = r#"
user = "root"
group = "root"
security_driver = "none"
namespaces = []
cgroup_controllers = []
stdio_handler = "file"
max_core = 0
dynamic_ownership = 0
remember_owner = 0
"#;

const OWN_FOLDERS: &str = r#"
mount --bind "$1/run" /run
mount --bind "$1/etc" /etc/libvirt
for kind in lib log cache; do mount --bind "$1/$kind" "/var/$kind/libvirt"; done
"#;

/// Which libvirt a QEMU host runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Libvirt {
    /// This machine's own, with QEMU 7.2.
    V9,
    /// Debian 13's, with QEMU 10.0. `scripts/setup-debian libvirt-11` fetches it.
    V11,
}

pub struct Host {
    pub name: String,
    pub address: String,
    pub driver: Driver,
    pub machine: Machine,
    /// With QEMU, its `run`, `lib` and `log` are what the host sees as `/run`, `/var/lib/libvirt` and `/var/log/libvirt`.
    pub folder: PathBuf,
    pub(crate) booting: Mutex<()>,
    libvirtd: Mutex<Option<Daemon>>,
}

impl Host {
    /// Starts the host `h<number>`.
    pub fn start(sandbox: &Sandbox, number: u8, driver: Driver) -> Result<Self> {
        Self::start_with_libvirt(sandbox, number, driver, Libvirt::V9)
    }

    /// A Xen host brings its own libvirt.
    pub(crate) fn start_with_libvirt(
        sandbox: &Sandbox,
        number: u8,
        driver: Driver,
        libvirt: Libvirt,
    ) -> Result<Self> {
        let name = format!("h{number}");
        let address = format!("10.77.0.{}", 10 + number);
        let folder = sandbox.folder().join(&name);
        for part in ["run", "etc", "lib", "log", "cache"] {
            fs::create_dir_all(folder.join(part))?;
        }
        fs::write(
            folder.join("etc/qemu.conf"),
            format!("{QEMU_CONF}migration_host = \"{address}\"\n"),
        )?;
        let settings = [
            "listen_tls = 0\nlisten_tcp = 1\nauth_tcp = \"none\"\nauth_unix_rw = \"none\"\nauth_unix_ro = \"none\"".to_owned(),
            format!("listen_addr = \"{address}\"\nhost_uuid = \"6b696e64-7265-4400-8000-0000000000{number:02x}\"\n"),
        ];
        fs::write(folder.join("etc/libvirtd.conf"), settings.join("\n"))?;

        let machine = match driver {
            Driver::Xen => xen::boot(sandbox, &name, &address, &folder)?,
            Driver::Qemu => {
                let machine = sandbox.add_machine(&name, &address)?;
                machine.script(OWN_FOLDERS, &[folder.as_ref()])?;
                if libvirt == Libvirt::V11 {
                    // Every program and library of the host is then Debian 13's, and all other paths stay.
                    let programs = built("../debian-roots/libvirt-11/usr")?;
                    machine.script(r#"mount --bind -o ro "$1" /usr"#, &[programs.as_ref()])?;
                }
                machine
            }
        };
        let host = Self {
            name,
            address,
            driver,
            machine,
            folder,
            booting: Mutex::default(),
            libvirtd: Mutex::default(),
        };
        host.start_libvirtd()?;
        Ok(host)
    }

    pub fn start_libvirtd(&self) -> Result<()> {
        let daemon = self.machine.spawn(
            &format!("{}-libvirtd", self.name),
            self.machine.command("libvirtd").arg("--listen"),
        )?;
        *self.libvirtd.lock() = Some(daemon);
        wait_for("libvirtd", || self.virsh(&["list"])).map(drop)
    }

    /// Installs the package's libvirt hook, pointed at this build's kindred-node.
    pub fn install_hook(&self) -> Result<()> {
        let node = built("kindred-node")?;
        let script = include_str!("../../../../packaging/hooks/kindred")
            .replace("/usr/bin/kindred-node", &node.to_string_lossy());
        let hook = self.folder.join("etc/hooks/qemu.d/kindred");
        fs::create_dir_all(self.folder.join("etc/hooks/qemu.d"))?;
        fs::write(&hook, script)?;
        fs::set_permissions(hook, fs::Permissions::from_mode(0o755))?;
        self.kill_libvirtd()?;
        self.start_libvirtd()
    }

    /// Its guests run on.
    pub fn kill_libvirtd(&self) -> Result<()> {
        let daemon = self.libvirtd.lock().take();
        daemon.map_or(Ok(()), |daemon| daemon.end(Signal::KILL))
    }

    /// Kills libvirtd and every QEMU, empties what they keep in /run, and starts libvirtd as at a boot.
    pub fn lose_power(&self) -> Result<()> {
        self.kill_libvirtd()?;
        let end = "for file in /run/libvirt/qemu/*.pid; do
            case $file in */driver.pid) continue ;; esac
            read -r pid <\"$file\" || true; kill -9 \"$pid\"
            while grep -qs . \"/proc/$pid/cmdline\"; do sleep 0.05; done
        done; rm -r /run/libvirt/qemu";
        self.machine.script(end, &[])?;
        self.start_libvirtd()
    }

    /// The URI of its libvirt. A QEMU host's works from outside the sandbox, and a Xen host's only on its network.
    pub fn uri(&self) -> String {
        match self.driver {
            Driver::Qemu => format!(
                "qemu+unix:///system?socket={}/run/libvirt/libvirt-sock",
                self.folder.display()
            ),
            Driver::Xen => format!("xen+tcp://{}/system", self.address),
        }
    }

    pub(crate) fn virsh_command(&self) -> Command {
        let mut command = self.machine.command_on_its_network("virsh");
        command.args(["--connect", &self.uri()]);
        command
    }

    pub fn virsh(&self, arguments: &[&str]) -> Result<String> {
        output(self.virsh_command().arg("--quiet").args(arguments))
    }

    pub fn memory(&self) -> Result<Bytes> {
        let facts = self.virsh(&["nodeinfo"])?;
        let size = facts.lines().find_map(|line| line.strip_prefix("Memory size:"));
        Ok(size.context("no memory size")?.parse()?)
    }

    /// What its node prints for `cached-disks`.
    pub fn cached_disks(&self) -> Result<String> {
        let mut node = self.machine.command(built("kindred-node")?);
        output(node.arg("--dir").arg(self.folder.join("node")).arg("cached-disks"))
    }

    /// Connects to a Unix socket in the host's /run.
    pub fn connect(&self, socket: &str) -> Result<UnixStream> {
        match self.driver {
            Driver::Qemu => Ok(UnixStream::connect(self.folder.join("run").join(socket))?),
            Driver::Xen => xen::connect(&self.machine, &self.address, &format!("/run/{socket}")),
        }
    }

    /// The domains that `virsh list --all` gives with `filter`, by name.
    pub fn domains(&self, filter: &str) -> Result<Vec<String>> {
        let mut arguments = vec!["list", "--name", "--all"];
        if filter != "--all" {
            arguments.push(filter);
        }
        let mut names: Vec<String> = self
            .virsh(&arguments)?
            .split_whitespace()
            .filter(|name| *name != "Domain-0")
            .map(str::to_owned)
            .collect();
        names.sort();
        Ok(names)
    }

    pub fn define(&self, xml: &str, file: &Path) -> Result<()> {
        fs::write(file, xml)?;
        self.virsh(&["define", &file.to_string_lossy()]).map(drop)
    }
}
