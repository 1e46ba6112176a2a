//! Debian 13 hosts in emulated machines, with systemd, Kindred's packages, KVM, AppArmor, TLS and the kernel's NFS.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use model::Bytes;

use super::debian::DebianSystem;
use super::sandbox::{Machine, Sandbox};
use crate::support::programs::built;
use crate::support::wait::wait_for;

const SYSTEM: &str = "debian-13";

/// The disk that the hosts share, each with its own changes.
pub struct HostImage(PathBuf);

impl HostImage {
    /// `files` go into the system's /var/lib/libvirt/boot.
    pub fn build(sandbox: &Sandbox, files: &[(&str, &Path)]) -> Result<Self> {
        let system = DebianSystem::new(sandbox, SYSTEM)?;
        fs::write(system.path("/root/prepare"), include_str!("../../shell/emulated-host.sh"))?;
        system.run("sh prepare")?;
        for (name, file) in files {
            fs::copy(file, system.path(&format!("/var/lib/libvirt/boot/{name}")))?;
        }
        let image = sandbox.folder().join("host.img");
        system.write_image(&image, Bytes::gib(4))?;
        Ok(Self(image))
    }
}

pub struct EmulatedHost {
    pub name: String,
    address: String,
    hub: Machine,
}

impl EmulatedHost {
    /// Starts e1 or e2, and returns once it has booted.
    pub fn boot(sandbox: &Sandbox, image: &HostImage, number: u8) -> Result<Self> {
        let name = format!("e{number}");
        let hub = sandbox.hub().clone();
        let root = built(&format!("../debian-roots/{SYSTEM}"))?;
        hub.script(
            r#"ip tuntap add "$1" mode tap; ip link set "$1" master lan up"#,
            &[name.as_ref()],
        )?;
        // The emulated CPU has AMD's virtualisation, so the host's guests run under its KVM.
        let machine = format!(
            "-accel tcg -cpu EPYC,+svm,+npt -m 2048 -nodefaults -display none -serial stdio -device virtio-rng-pci \
             -uuid 00000000-0000-4000-8000-0000000000a{number} -netdev tap,id=lan,ifname={name},script=no,downscript=no \
             -device virtio-net-pci,netdev=lan,mac=52:54:00:77:00:0{number}"
        );
        let mut qemu = hub.command("qemu-system-x86_64");
        qemu.args(machine.split_whitespace()).env("TMPDIR", sandbox.folder());
        qemu.arg("-kernel").arg(root.join("vmlinuz")).arg("-initrd").arg(root.join("initrd.img"));
        qemu.arg("-drive")
            .arg(format!("file={},format=raw,if=virtio,snapshot=on", image.0.display()));
        qemu.arg("-append").arg(format!(
            "root=/dev/vda rw console=ttyS0 quiet mitigations=off systemd.hostname={name} \
             systemd.default_timeout_start_sec=600 systemd.default_device_timeout_sec=600"
        ));
        hub.spawn(&name, &mut qemu)?;
        let host = Self { name, address: format!("10.77.0.2{number}"), hub };
        wait_for("the host's shell", || host.run("true"))?;
        host.run("systemctl is-system-running --wait || true")?;
        Ok(host)
    }

    /// Runs lines of shell as root, and returns all that they printed.
    pub fn run(&self, lines: &str) -> Result<String> {
        let mut socat = self.hub.command_on_its_network("socat");
        socat.args(["-t900", "-", &format!("TCP:{}:7000,connect-timeout=5", self.address)]);
        let mut socat =
            socat.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let sent = writeln!(socat.stdin.take().context("no pipe")?, "{{ {lines}\n}} </dev/null");
        let printed = String::from_utf8_lossy(&socat.wait_with_output()?.stdout).into_owned();
        sent?;
        let (printed, status) =
            printed.rsplit_once("@exit ").context("the host does not answer")?;
        ensure!(status == "0\n", "`{lines}` failed on {}: {printed}", self.name);
        Ok(printed.to_owned())
    }
}
