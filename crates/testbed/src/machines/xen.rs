//! A real Xen hypervisor and its Domain-0, in an emulated machine on the sandbox's network.
//!
//! Domain-0 sees the sandbox's folder and the build's under the same paths as this machine does.

use std::fs;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result};
use model::Bytes;

use crate::machines::sandbox::{Machine, Sandbox};
use crate::support::programs::built;
use crate::support::wait::{wait_for, wait_for_text};

pub const DOM0_MEMORY: Bytes = Bytes::mib(768);
/// Beside Domain-0 and Xen itself, that holds four guests.
const MEMORY_MIB: u32 = 1664;
/// Where Domain-0 takes a line of shell. Like its libvirt, that is open to the whole sandbox.
const SHELL_PORT: u16 = 7000;

/// Returns once its Domain-0 takes commands.
pub fn boot(sandbox: &Sandbox, name: &str, address: &str, folder: &Path) -> Result<Machine> {
    let system =
        built("../xen-host").context("`scripts/setup --xen` makes the Xen hosts' system")?;
    let build = built("..")?;
    let quoted = |path: &Path| path.to_string_lossy().replace('\'', r"'\''");
    let settings = format!(
        "name={name} address={address} folder='{}' build='{}'\n",
        quoted(folder),
        quoted(&build)
    );
    fs::write(folder.join("dom0.sh"), settings + include_str!("../../shell/xen-dom0.sh"))?;
    let remote = folder.join("remote.sh");
    fs::write(&remote, include_str!("../../shell/xen-remote.sh"))?;

    let hub = sandbox.hub();
    let console = folder.join("log/dom0.console");
    hub.script(r#"ip tuntap add "$1" mode tap; ip link set "$1" master lan up"#, &[name.as_ref()])?;
    let home = sandbox.folder().display();
    let dom0 = DOM0_MEMORY.get() >> 20;
    let share = |tag: &str, path: &Path| {
        format!(
            "local,mount_tag={tag},security_model=none,multidevs=remap,path={}",
            path.to_string_lossy().replace(',', ",,")
        )
    };
    let last_byte = address.rsplit('.').next().unwrap_or_default();
    // With the default CPU model, libvirt's Xen driver does not start.
    let machine = format!(
        "qemu-system-x86_64 -nodefaults -display none -no-reboot -cpu Nehalem -smp 1 -m {MEMORY_MIB} -kernel xen \
         -drive file=root.img,format=raw,if=virtio,snapshot=on -serial file:{} \
         -netdev tap,id=lan,ifname={name},script=no,downscript=no -device virtio-net,netdev=lan,mac=52:54:00:77:00:{last_byte}",
        console.display()
    );
    let mut qemu = hub.command("env");
    qemu.arg("--chdir").arg(&system).args(machine.split_whitespace()).env("TMPDIR", folder);
    qemu.args([
        "-append",
        &format!("console=com1 dom0_mem={dom0}M,max:{dom0}M xpti=0 spec-ctrl=0 pv-l1tf=0"),
    ]);
    qemu.args(["-initrd", &format!("vmlinuz console=hvc0 quiet mitigations=off net.ifnames=0 root=/dev/vda rw home={home} host={name},initrd")]);
    qemu.args([
        "-virtfs",
        &share("home", sandbox.folder()),
        "-virtfs",
        &(share("build", &build) + ",readonly=on"),
    ]);
    hub.spawn(&format!("{name}-machine"), &mut qemu)?;
    wait_for_text(&console, "host ready")?;
    let machine = hub.through(["bash".into(), remote.into(), address.into()]);
    wait_for("Domain-0's shell", || machine.script("true", &[]))?;
    Ok(machine)
}

/// Connects to a Unix socket inside Domain-0.
pub fn connect(machine: &Machine, address: &str, socket: &str) -> Result<UnixStream> {
    let (mut ours, theirs) = UnixStream::pair()?;
    let mut relay = machine.command_on_its_network("socat");
    relay.args(["-t0", "-", &format!("TCP:{address}:{SHELL_PORT}")]);
    let mut relay =
        relay.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs)).spawn()?;
    std::thread::spawn(move || relay.wait());
    writeln!(ours, "exec socat -t0 - UNIX-CONNECT:{socket}")?;
    Ok(ours)
}
