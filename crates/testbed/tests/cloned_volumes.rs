//! Images on clones of one file system, as ZFS and LVM make them, have the same inode number and generation.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use protocol::cache::{Request, Sockets};
use testbed::data_path::qemu::Qemu;
use testbed::data_path::rig::{Rig, flush, read_all, vm_exports, write};
use testbed::support::programs::{Process, built, output};
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

const SIZE: usize = 1 << 20;
const NAMES: [&str; 2] = ["first", "second"];

/// The store's folder has a link to the one file on each clone.
struct Clones {
    /// Its mount namespace has the clones.
    namespace_holder: Process,
    rig: Rig,
}

impl Clones {
    fn mount() -> Result<Self> {
        let rig = Rig::new()?;
        fs::create_dir(rig.path("golden"))?;
        fs::write(rig.path("golden/disk"), random_bytes(1, SIZE))?;
        let script = "mkfs.ext4 -q -d golden ext4 16M
            for name; do mkdir $name; cp ext4 $name.ext4; mount -o loop $name.ext4 $name; done
            touch mounted
            exec sleep infinity";
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "sh", "-ec", script, "sh"]).args(NAMES).current_dir(rig.path(""));
        let namespace_holder = rig.spawn(&mut unshare)?;
        wait_for("the mounts", || Ok(fs::metadata(rig.path("mounted"))?))?;
        for name in NAMES {
            symlink(rig.path(name).join("disk"), rig.image(name))?;
        }
        Ok(Self { namespace_holder, rig })
    }

    fn command(&self, program: impl Into<PathBuf>) -> Command {
        let mut command = Command::new("nsenter");
        command
            .args(["--mount", "--target", &self.namespace_holder.id().to_string()])
            .arg(program.into());
        command
    }

    fn start_store(&self) -> Result<Process> {
        let mut store = self.command(built("kindred-store")?);
        store.arg("--dir").arg(self.rig.path("images"));
        self.rig.spawn(store.args(["--listen", &self.rig.store_address()]))
    }

    fn first_byte(&self, name: &str) -> Result<u8> {
        let mut od = self.command("od");
        od.args(["-An", "-tu1", "-N1"]).arg(self.rig.path(name).join("disk"));
        Ok(output(&mut od)?.trim().parse()?)
    }
}

#[test]
fn each_clone_has_its_own_holder_also_after_a_restart_of_the_store_needs_root() {
    let clones = Clones::mount().unwrap();
    let rig = &clones.rig;
    let store = clones.start_store().unwrap();
    let [cache, other] = ["a", "b"].map(|name| rig.start_cache(name, "1M").unwrap());
    let start = |cache: &testbed::data_path::rig::Cache, vm: u128, image: &str| {
        Qemu::start(rig, &cache.prepare(&vm_exports(vm, image)?)?, &[])
    };
    let _vms = [1, 2].map(|vm| start(&cache, vm, NAMES[vm as usize - 1]).unwrap());

    // Only the records can tell the next store who holds them.
    cache.process.signal(rustix::process::Signal::STOP).unwrap();
    drop(store);
    let _store = clones.start_store().unwrap();
    for (image, vm) in NAMES.into_iter().zip(1..) {
        let refusal = start(&other, 10 + vm, image).err().expect("it is held").to_string();
        let holder = vm_exports(vm, image).unwrap().name;
        assert!(refusal.contains(&format!("in use by {holder} on")), "{refusal}");
    }
}

#[test]
fn a_disk_that_reconnects_stays_on_its_own_clone_needs_root() {
    let clones = Clones::mount().unwrap();
    let rig = &clones.rig;
    let store = clones.start_store().unwrap();
    let cache = rig.start_cache("a", "1M").unwrap();
    let mut clients = NAMES.map(|name| cache.open(name).unwrap());
    let mut write_and_check = |values: [u8; 2]| {
        for (client, value) in clients.iter_mut().zip(values) {
            write(client, 0, &[value]).and_then(|()| flush(client)).unwrap();
        }
        assert_eq!(NAMES.map(|name| clones.first_byte(name).unwrap()), values);
        assert_eq!(clients.each_mut().map(|client| read_all(client, SIZE).unwrap()[0]), values);
    };
    write_and_check([1, 2]);
    Sockets(cache.socket.clone()).ask(&Request::Empty).unwrap();
    write_and_check([3, 4]);

    drop(store);
    // Each name now leads to the other's file, as after two renames.
    for (name, other) in [NAMES, [NAMES[1], NAMES[0]]].map(<(_, _)>::from) {
        fs::remove_file(rig.image(name)).unwrap();
        symlink(rig.path(other).join("disk"), rig.image(name)).unwrap();
    }
    let _store = clones.start_store().unwrap();
    write_and_check([5, 6]);
}
