//! A clean Debian system from `scripts/setup-debian`, with the built packages in root's folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use rustix::process::Signal;

use crate::machines::sandbox::{Daemon, Machine, Sandbox, child_of};
use crate::support::programs::{built, output};
use crate::support::wait::wait_for;

/// Boots the container in a new cgroup of each hierarchy, below which its systemd may make others.
const BOOT: &str = r#"
root=$1; shift
for group; do mkdir "$group"; echo $$ >"$group/cgroup.procs"; done
mount -t tmpfs run /run
devices=$(test -e /dev/kvm && echo --bind=/dev/kvm || true)
exec systemd-nspawn --boot --quiet --console=pipe --register=no --keep-unit --link-journal=no --resolv-conf=off \
    --timezone=off --private-network --machine=h1 --directory="$root" $devices
"#;

pub struct DebianSystem {
    hub: Machine,
    root: PathBuf,
    /// The container, and its systemd.
    booted: Option<(Daemon, u32)>,
    cgroups: Vec<PathBuf>,
}

impl DebianSystem {
    /// `kind` names a system of `scripts/setup-debian`. What it writes stays in the sandbox.
    pub fn new(sandbox: &Sandbox, kind: &str) -> Result<Self> {
        let folder = sandbox.folder();
        let hub = sandbox.hub().clone();
        let root = folder.join(format!("{kind}.root"));
        let changes = Sandbox::changed_files(folder, kind);
        let clean = built(&format!("../debian-roots/{kind}"))?;
        let packages = built("../debian")?;
        let mount = r#"mkdir "$1" "$2" "$2.work"
            mount -t overlay -o "lowerdir=$3,upperdir=$2,workdir=$2.work" system "$1"; cp -r "$4"/* "$1/root""#;
        hub.script(mount, &[&root, &changes, &clean, &packages].map(|path| path.as_os_str()))?;
        Ok(Self { hub, root, booted: None, cgroups: Vec::new() })
    }

    /// A path of the system, for use from outside.
    pub fn path(&self, inside: &str) -> PathBuf {
        self.hub.path(&self.root.join(inside.trim_start_matches('/')))
    }

    /// Boots it with systemd as the machine h1, on a network that has only a loopback.
    pub fn boot(&mut self) -> Result<()> {
        let name = format!("kindred-{:08x}", rand::random::<u32>());
        let hierarchies =
            ["", "unified", "systemd"].map(|part| Path::new("/sys/fs/cgroup").join(part));
        let mounted = hierarchies.into_iter().filter(|top| top.join("cgroup.procs").exists());
        self.cgroups = mounted.map(|top| top.join(&name)).collect();
        let mut command = self.hub.command("unshare");
        command.args(["--mount", "sh", "-ec", BOOT, "sh"]).arg(&self.root).args(&self.cgroups);
        let container = self.hub.spawn("container", &mut command)?;
        let manager = container.pid()?;
        let systemd = wait_for("systemd", || {
            let child = child_of(manager)?;
            ensure!(fs::read_to_string(format!("/proc/{child}/comm"))? == "systemd\n");
            Ok(child)
        })?;
        self.booted = Some((container, systemd));
        wait_for("the boot", || self.run("systemctl is-active multi-user.target")).map(drop)
    }

    /// Runs lines of shell as root, in root's folder. Returns all that they printed.
    pub fn run(&self, lines: &str) -> Result<String> {
        let mut command = match &self.booted {
            Some((_, systemd)) => {
                let mut enter = Command::new("nsenter");
                enter.args(["--all", "--root", "--target", &systemd.to_string(), "--"]);
                enter
            }
            None => {
                let mut enter = self.hub.command("chroot");
                enter.arg(&self.root);
                enter
            }
        };
        command.args([
            "/usr/bin/env",
            "-i",
            "PATH=/usr/sbin:/usr/bin",
            "HOME=/root",
            "DEBIAN_FRONTEND=noninteractive",
        ]);
        // apt runs dpkg on a terminal.
        Ok(output(command.args(["sh", "-ec", &format!("exec 2>&1; cd\n{lines}")]))?
            .replace('\r', ""))
    }

    /// Writes this system as a raw ext4 image, to the path `image` inside `other`.
    pub fn copy_into(&self, other: &Self, image: &str) -> Result<()> {
        let image = other.root.join(image.trim_start_matches('/'));
        self.write_image(&image, Bytes::mib(400))
    }

    /// Writes this system as a raw ext4 image. Its blocks have 4 KiB, like those that Kindred compares.
    pub(crate) fn write_image(&self, image: &Path, size: Bytes) -> Result<()> {
        let make = r#"mkdir -p "$(dirname "$2")"; mkfs.ext4 -q -b 4096 -E lazy_itable_init=0 -d "$1" "$2" "$3""#;
        let blocks = size.blocks().get().to_string();
        self.hub.script(make, &[self.root.as_ref(), image.as_ref(), blocks.as_ref()]).map(drop)
    }

    fn shut_down(&mut self) -> Result<()> {
        if let Some((container, systemd)) = self.booted.take() {
            let systemd = rustix::process::Pid::from_raw(systemd as i32).context("no process")?;
            rustix::process::kill_process(systemd, Signal::KILL)?;
            container.wait()?;
        }
        let below = |group: &PathBuf| walkdir::WalkDir::new(group).contents_first(true);
        let groups = self.cgroups.iter().flat_map(below).flatten();
        Ok(groups
            .filter(|entry| entry.file_type().is_dir())
            .try_for_each(|e| fs::remove_dir(e.path()))?)
    }
}

impl Drop for DebianSystem {
    fn drop(&mut self) {
        if std::thread::panicking() && self.booted.is_some() {
            let logs = "journalctl --no-pager --lines 30; grep -av ^pass /var/log/libvirt/*.console | tail -n 30";
            eprintln!("{}", self.run(logs).unwrap_or_else(|error| error.to_string()));
        }
        self.shut_down().unwrap_or_else(|error| eprintln!("cannot remove the container: {error}"));
    }
}
