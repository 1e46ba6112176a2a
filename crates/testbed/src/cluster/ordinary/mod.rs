//! An ordinary cluster: storage pools on a shared folder, and Debian guests that virt-install defines as linked clones
//! or full copies.

mod golden;
mod shared_folder;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use model::Bytes;

pub use self::shared_folder::SharedFolder;
use crate::cluster::site::Site;
use crate::machines::guest::{BootImage, Guest, MACHINE, has_kvm, odd_memory_arguments};
use crate::machines::host::{Host, Libvirt};
use crate::machines::sandbox::Sandbox;
use crate::support::parallel::in_parallel;
use crate::support::programs::output;
use crate::support::wait::wait_for;

const GOLDEN_POOL: &str = "golden";
const CLONE_POOL: &str = "clones";
/// The tiny guests' initramfs loads the drivers, and then starts the system on that disk.
const KERNEL_ARGUMENTS: &str =
    "console=ttyS0 quiet panic=-1 no_timer_check systemd.getty_auto=no system=/dev/vda";

pub struct OrdinaryCluster {
    pub site: Site,
    pub shared: SharedFolder,
    boot: BootImage,
}

/// What tells one clone from another.
pub struct CloneSpec<'a> {
    pub name: &'a str,
    pub golden_image: &'a str,
    /// Its disk is a qcow2 copy of the image, and no overlay on it.
    pub is_full_copy: bool,
    pub memory: Bytes,
    /// These arguments and options are added to those that every clone has.
    pub kernel_arguments: &'a str,
    pub virt_install_options: &'a [String],
}

impl OrdinaryCluster {
    /// Starts one host for each of `versions`. `golden_images` are systems of `scripts/setup-debian`.
    pub fn start(sandbox: Sandbox, versions: &[Libvirt], golden_images: &[&str]) -> Result<Self> {
        let shared = SharedFolder::mount(&sandbox)?;
        let boot = BootImage::build(sandbox.folder(), &[], &[])?;
        let mut site = Site::start_with_libvirt(sandbox, versions)?;
        site.declare_shared(shared.path());
        let cluster = Self { site, shared, boot };

        fs::create_dir(cluster.shared.export().join(GOLDEN_POOL))?;
        fs::create_dir(cluster.shared.export().join(CLONE_POOL))?;
        in_parallel(golden_images, |name| {
            let image = cluster.shared.export().join(GOLDEN_POOL).join(format!("{name}.qcow2"));
            let raw = cluster.site.sandbox.folder().join(format!("{name}.raw"));
            golden::build(&cluster.site.sandbox, name, &raw)?;
            convert_to_qcow2(&raw, &image)?;
            Ok(fs::remove_file(raw)?)
        })?;
        in_parallel(&cluster.site.hosts, |host| cluster.start_pools(host))?;
        Ok(cluster)
    }

    fn start_pools(&self, host: &Host) -> Result<()> {
        host.install_hook()?;
        for pool in [GOLDEN_POOL, CLONE_POOL] {
            let folder = self.shared.path().join(pool);
            host.virsh(&["pool-define-as", pool, "dir", "--target", &folder.to_string_lossy()])?;
            host.virsh(&["pool-start", pool])?;
            host.virsh(&["pool-autostart", pool])?;
        }
        Ok(())
    }

    /// The folder of the golden images, by the path that the hosts use.
    pub fn golden_folder(&self) -> PathBuf {
        self.shared.path().join(GOLDEN_POOL)
    }

    pub fn golden_image(&self, name: &str) -> PathBuf {
        self.golden_folder().join(format!("{name}.qcow2"))
    }

    /// Makes the clone's disk and defines it, without starting it.
    pub fn define_clone(&self, host: &Host, clone: &CloneSpec) -> Result<Guest> {
        let name = clone.name;
        let image = if clone.is_full_copy {
            let copy = format!("{CLONE_POOL}/{name}.qcow2");
            let golden = format!("{GOLDEN_POOL}/{}.qcow2", clone.golden_image);
            convert_to_qcow2(
                &self.shared.export().join(golden),
                &self.shared.export().join(&copy),
            )?;
            format!("path={}", self.shared.path().join(copy).display())
        } else {
            format!(
                "pool={CLONE_POOL},size={},backing_store={},backing_format=qcow2",
                golden::SIZE.get() >> 30,
                self.golden_image(clone.golden_image).display(),
            )
        };
        let disk = format!("{image},format=qcow2,bus=virtio,cache=none");
        let boot = format!(
            "kernel={},initrd={},kernel_args=\"{KERNEL_ARGUMENTS} {}\"",
            self.boot.kernel.display(),
            self.boot.initramfs.display(),
            clone.kernel_arguments,
        );
        let mut command = self.site.sandbox.hub().command("virt-install");
        command
            .env("XDG_CACHE_HOME", self.site.sandbox.folder().join("virt-install"))
            .args(["--connect", &host.uri(), "--name", name, "--osinfo", "debian11"])
            .args(["--memory", &(clone.memory.get() >> 20).to_string(), "--vcpus", "1"])
            .args(["--machine", MACHINE, "--disk", &disk, "--boot", &boot])
            .args(["--network", "none", "--graphics", "none", "--controller", "usb,model=none"])
            .args(["--serial", &format!("file,path=/var/log/libvirt/{name}.console")])
            .args(["--serial", &format!("unix,mode=bind,path=/run/{name}.shell")])
            .args(["--events", "on_reboot=destroy", "--import", "--noreboot", "--noautoconsole"])
            .args(clone.virt_install_options);
        if !has_kvm() {
            command.args(["--virt-type", "qemu"]);
            command.arg(format!("--qemu-commandline={}", odd_memory_arguments(clone.memory)));
        }
        output(&mut command)?;
        Ok(Guest { name: name.to_owned() })
    }

    /// Fails unless `qemu-img check` is content with every VM's image, and the pools have no other file. No VM may run.
    pub fn check_images(&self, vms: usize, golden_images: usize) -> Result<()> {
        for (pool, expected) in [(CLONE_POOL, vms), (GOLDEN_POOL, golden_images)] {
            let names: Vec<_> = fs::read_dir(self.shared.export().join(pool))?
                .flatten()
                .map(|it| it.file_name())
                .collect();
            ensure!(names.len() == expected, "the pool {pool} has {names:?}");
            for name in names {
                let mut check = self.site.sandbox.hub().command("qemu-img");
                output(check.arg("check").arg(self.shared.path().join(pool).join(name)))?;
            }
        }
        Ok(())
    }

    /// Has each host find the overlays that the others have made.
    pub fn refresh_pools(&self) -> Result<()> {
        for host in &self.site.hosts {
            host.virsh(&["pool-refresh", CLONE_POOL])?;
        }
        Ok(())
    }
}

fn convert_to_qcow2(from: &Path, to: &Path) -> Result<()> {
    output(Command::new("qemu-img").args(["convert", "-O", "qcow2"]).args([from, to])).map(drop)
}

/// Has a Debian guest power itself off, and waits for that.
pub fn shut_down(guest: &Guest, host: &Host) -> Result<()> {
    // The pause lets the shell answer first.
    guest.run(host, "{ sleep 0.5; systemctl poweroff; } >/dev/null 2>&1 &")?;
    wait_for(&format!("{} to shut down", guest.name), || {
        std::thread::sleep(std::time::Duration::from_millis(500));
        ensure!(host.domains("--state-shutoff")?.contains(&guest.name), "it still runs");
        Ok(())
    })
}
