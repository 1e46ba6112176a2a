//! Guests: Debian's kernel, BusyBox and the real agent, with a shell on a serial port.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use model::Bytes;
use model::inventory::Driver;

use crate::machines::host::Host;
use crate::machines::sandbox::Sandbox;
use crate::support::programs::{built, output};
use crate::support::wait::{TIMEOUT, not_interrupted, wait_for_text};

const MODULES: [&str; 4] = ["virtio_pci", "virtio_blk", "virtio_console", "xen-blkfront"];

/// The data sets are small, so the agent samples densely; and emulation makes its hashing slow.
pub const AGENT: &str = "kindred-guest --one-in 16 --interval 2 --cpu-percent 50";

/// Enough for a guest that runs BusyBox and the agent.
pub const GUEST_MEMORY: Bytes = Bytes::mib(192);

/// The newest machine type that the QEMU of every host has.
pub(crate) const MACHINE: &str = "pc-i440fx-7.2";

/// The kernel and initramfs that every guest boots.
pub struct BootImage {
    pub kernel: PathBuf,
    pub initramfs: PathBuf,
}

impl BootImage {
    /// Adds `modules` and `programs` to what every guest needs. The programs come with their libraries.
    pub fn build(folder: &Path, modules: &[&str], programs: &[&str]) -> Result<Self> {
        let package = built("../guest-kernel")?;
        let release = fs::read_dir(package.join("lib/modules"))?
            .next()
            .context("the guest kernel has no modules")??
            .file_name();
        let root = folder.join("initramfs");
        let put = |inside: &str, content: &[u8]| -> Result<()> {
            let path = root.join(inside.trim_start_matches('/'));
            fs::create_dir_all(path.parent().context("no folder")?)?;
            fs::write(&path, content)?;
            Ok(fs::set_permissions(path, fs::Permissions::from_mode(0o755))?)
        };
        put("init", include_bytes!("../../shell/guest-init.sh"))?;
        put("bin/work", include_bytes!("../../shell/guest-work.sh"))?;
        put("bin/scribble", include_bytes!("../../shell/guest-scribble.sh"))?;
        put("bin/record", include_bytes!("../../shell/guest-record.sh"))?;
        put("bin/busybox", &fs::read("/bin/busybox")?)?;
        put("bin/kindred-guest", &fs::read(Sandbox::program(folder, "kindred-guest")?)?)?;
        for program in programs {
            let libraries = output(Command::new("ldd").arg(program))?;
            for file in
                libraries.split_whitespace().filter(|word| word.starts_with('/')).chain([*program])
            {
                put(file, &fs::read(file)?)?;
            }
        }

        let mut modprobe = Command::new("modprobe");
        modprobe
            .args(["--config", "/dev/null", "--show-depends", "--all", "--dirname"])
            .arg(&package)
            .arg("--set-version")
            .arg(&release);
        let mut list = String::new();
        for file in output(modprobe.args(MODULES).args(modules))?
            .lines()
            .filter_map(|line| line.trim().strip_prefix("insmod "))
        {
            let inside = format!("/modules/{}\n", file.rsplit('/').next().unwrap_or(file));
            if !list.contains(&inside) {
                put(inside.trim(), &fs::read(file)?)?;
                list += &inside;
            }
        }
        put("modules.list", list.as_bytes())?;
        let pack =
            "mkdir dev proc sys tmp data && find . | cpio --quiet -o -H newc >../initramfs.cpio";
        output(Command::new("sh").args(["-ec", pack]).current_dir(&root))?;
        Ok(Self {
            kernel: package.join(format!("boot/vmlinuz-{}", release.display())),
            initramfs: folder.join("initramfs.cpio"),
        })
    }
}

pub struct Guest {
    pub name: String,
}

impl Guest {
    /// `devices` and `extra` are XML, for inside and after `<devices>`.
    pub fn define(
        host: &Host,
        image: &BootImage,
        name: &str,
        memory: Bytes,
        devices: &str,
        extra: &str,
    ) -> Result<Self> {
        let [kernel, initramfs] =
            [&image.kernel, &image.initramfs].map(|path| xml_text(&path.to_string_lossy()));
        let (kind, memory_workaround) =
            if has_kvm() { ("kvm", String::new()) } else { ("qemu", odd_memory(memory)) };
        // A guest that reboots is shut off, so libvirt itself shows that none did.
        let paravirtual = format!(
            "<domain type='xen'>
               <name>{name}</name><memory unit='B'>{memory}</memory><vcpu>1</vcpu>
               <os><type arch='x86_64' machine='xenpv'>xen</type><kernel>{kernel}</kernel><initrd>{initramfs}</initrd>
                 <cmdline>console=hvc0 quiet panic=-1 mitigations=off</cmdline></os>
               <on_reboot>destroy</on_reboot>
               <devices>
                 <console type='pty'/>
                 <channel type='unix'><source mode='bind' path='/run/{name}.shell'/><target type='xen' name='shell'/></channel>
                 {devices}
               </devices>{extra}
             </domain>",
            memory = memory.get(),
        );
        let full_virtualization = format!(
            "<domain type='{kind}' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
               <name>{name}</name><memory unit='B'>{memory}</memory><vcpu>1</vcpu>
               <os><type arch='x86_64' machine='{MACHINE}'>hvm</type><kernel>{kernel}</kernel><initrd>{initramfs}</initrd>
                 <cmdline>console=ttyS0 quiet panic=-1 no_timer_check</cmdline></os>
               <features><acpi/></features><on_reboot>destroy</on_reboot>
               <devices>
                 <serial type='file'><source path='/var/log/libvirt/{name}.console'/></serial>
                 <serial type='unix'><source mode='bind' path='/run/{name}.shell'/></serial>
                 <controller type='virtio-serial'/><controller type='usb' model='none'/><memballoon model='none'/>
                 {devices}
               </devices>{extra}{memory_workaround}
             </domain>",
            memory = memory.get(),
        );
        let xml = if host.driver == Driver::Xen { paravirtual } else { full_virtualization };
        host.define(&xml, &host.folder.join(format!("{name}.xml")))?;
        Ok(Self { name: name.to_owned() })
    }

    /// Returns once it takes commands.
    pub fn boot(&self, host: &Host) -> Result<()> {
        let console = host.folder.join(match host.driver {
            Driver::Qemu => format!("log/{}.console", self.name),
            Driver::Xen => format!("log/guest-{}.log", self.name),
        });
        fs::remove_file(&console).ok();
        // Under emulation, Xen's tools time out while other guests boot.
        let _turn = (host.driver == Driver::Xen).then(|| host.booting.lock());
        host.virsh(&["start", &self.name])?;
        wait_for_text(&console, "guest ready")
    }

    /// Runs one line of shell in the guest, which must be on `host`, and returns what it printed.
    pub fn run(&self, host: &Host, line: &str) -> Result<String> {
        self.run_within(host, line, TIMEOUT)
    }

    pub fn run_within(&self, host: &Host, line: &str, timeout: Duration) -> Result<String> {
        let mut stream = host.connect(&format!("{}.shell", self.name))?;
        stream.set_read_timeout(Some(Duration::from_millis(200)))?;
        writeln!(stream, "{}", line.replace('\n', " "))?;
        let mut reader = BufReader::new(stream);
        let mut bytes = Vec::new();
        let deadline = Instant::now() + timeout;
        loop {
            not_interrupted()?;
            let last_line = bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
            match reader.read_until(b'\n', &mut bytes) {
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock && Instant::now() < deadline =>
                {
                    continue;
                }
                Ok(0) | Err(_) => bail!(
                    "{} did not finish `{line}`: {}",
                    self.name,
                    String::from_utf8_lossy(&bytes)
                ),
                Ok(_) => {}
            }
            if String::from_utf8_lossy(&bytes[last_line..]).contains("@exit ") {
                let text = String::from_utf8_lossy(&bytes);
                let (printed, status) = text.rsplit_once("@exit ").unwrap_or_default();
                ensure!(
                    status == "0\n",
                    "`{line}` ended with status {} in {}: {printed}",
                    status.trim(),
                    self.name
                );
                return Ok(printed.to_owned());
            }
        }
    }
}

/// Before 9.0, an emulating QEMU misses some of a guest's writes while it migrates, and the guest then crashes. It does so
/// only on a fast path for memory that is a multiple of 256 KiB, so this gives the guest 8 KiB less.
pub(crate) fn odd_memory_arguments(memory: Bytes) -> String {
    let bytes = (memory - Bytes::kib(8)).get();
    format!(
        "-object memory-backend-ram,id=odd,size={bytes} -machine memory-backend=odd -m size={bytes}B"
    )
}

/// The same arguments as an element of a domain's XML.
fn odd_memory(memory: Bytes) -> String {
    let line = odd_memory_arguments(memory);
    let arguments: String =
        line.split(' ').map(|word| format!("<qemu:arg value='{word}'/>")).collect();
    format!("<qemu:commandline>{arguments}</qemu:commandline>")
}

fn xml_text(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

/// Some sandboxes have a /dev/kvm that runs only specially built kernels; those lack the CPU flag.
pub fn has_kvm() -> bool {
    let flags = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    Path::new("/dev/kvm").exists()
        && flags.split_whitespace().any(|flag| matches!(flag, "vmx" | "svm"))
}
