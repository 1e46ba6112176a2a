//! What libvirt and its tools do with the definition of a VM behind the cache: saves, snapshots, new overlays, clones
//! and moves. The guests are a boot sector, which shows what they have read.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use testbed::cluster::site::{Site, run_quietly};
use testbed::machines::host::Host;
use testbed::machines::sandbox::Sandbox;
use testbed::support::programs::{built, output};
use testbed::support::wait::wait_for;

const CACHE_SIZE: Bytes = Bytes::mib(8);
/// `hlt`, and a jump back to it.
const BOOT_CODE: [u8; 3] = [0xf4, 0xeb, 0xfd];
/// Longer than the node waits between two looks at paused VMs.
const RESUME_INTERVAL: Duration = Duration::from_secs(3);

fn start(site: &mut Site) -> Result<()> {
    site.epoch_seconds = 3600;
    site.start_store()?;
    site.start_caches(CACHE_SIZE)?;
    site.install_kindred(&run_quietly, "")
}

fn boot_image(path: &Path, mark: u8) -> Result<()> {
    let mut bytes = vec![mark; 1 << 20];
    bytes[..3].copy_from_slice(&BOOT_CODE);
    bytes[510..512].copy_from_slice(&[0x55, 0xaa]);
    Ok(fs::write(path, bytes)?)
}

fn golden_image(site: &Site, name: &str, mark: u8) -> Result<()> {
    let path = site.read_only_images().join(name);
    boot_image(&path, mark)?;
    output(Command::new(built("kindred-cache")?).arg("digest").arg(path)).map(drop)
}

fn overlay(path: &Path, base: &Path) -> Result<()> {
    let mut command = Command::new("qemu-img");
    output(command.args(["create", "-f", "qcow2", "-F", "raw", "-b"]).arg(base).arg(path)).map(drop)
}

fn file_disk(path: &Path, driver: &str, inside: &str) -> String {
    format!(
        "<disk type='file'><driver name='qemu' {driver}/><source file={path:?}/>{inside}<target dev='vda' bus='virtio'/></disk>"
    )
}

fn define(host: &Host, name: &str, disks: &str) -> Result<()> {
    let xml = format!(
        "<domain type='qemu'><name>{name}</name><memory unit='MiB'>16</memory><os><type machine='pc'>hvm</type></os>
         <devices><controller type='usb' model='none'/><memballoon model='none'/>{disks}</devices></domain>"
    );
    host.define(&xml, &host.folder.join("domain.xml"))
}

fn virsh(host: &Host, line: &str) -> Result<String> {
    Ok(host.virsh(&line.split(' ').collect::<Vec<_>>())?.trim().to_owned())
}

fn saved(host: &Host, vm: &str) -> Result<String> {
    virsh(host, &format!("dumpxml --inactive {vm}"))
}

/// Returns the mark of the boot sector that its BIOS has loaded.
fn boot(host: &Host, vm: &str) -> Result<u8> {
    virsh(host, &format!("start {vm}"))?;
    wait_for("the boot sector", || {
        let memory = host.virsh(&["qemu-monitor-command", vm, "--hmp", "xp /4xb 0x7c00"])?;
        let (_, mark) = memory.split_once("0xf4 0xeb 0xfd 0x").context(memory.clone())?;
        Ok(u8::from_str_radix(mark.trim(), 16)?)
    })
}

fn wait_for_state(host: &Host, vm: &str, state: &str) -> Result<()> {
    wait_for(&format!("{vm} to be {state}"), || {
        let now = virsh(host, &format!("domstate --reason {vm}"))?;
        ensure!(now.starts_with(state), "{now}");
        Ok(())
    })
}

fn wait_for_definition(host: &Host, vm: &str, holds: impl Fn(&str) -> bool) -> Result<()> {
    wait_for(&format!("the definition of {vm}"), || {
        let xml = saved(host, vm)?;
        ensure!(holds(&xml), "{xml}");
        Ok(())
    })
}

/// A node looks at all definitions as it starts, and otherwise only every ten seconds.
fn restart_node(site: &Site) -> Result<()> {
    site.restart("h1")?;
    site.wait_for_status("hosts", |host| host["state"] == "online")
}

fn wait_for_problem(site: &Site, words: &str) -> Result<()> {
    site.restart("h1")?;
    site.wait_for_status("hosts", |host| host.to_string().contains(words))
}

/// Also asserts that the VM's definition stays as it was.
fn assert_refused(site: &Site, vm: &str, line: &str, words: &str) -> Result<()> {
    let before = saved(&site.hosts[0], vm)?;
    let refusal = site.json(line).err().with_context(|| format!("`{line}` was done"))?.to_string();
    ensure!(refusal.contains(words), "{refusal}");
    ensure!(saved(&site.hosts[0], vm)? == before, "`{line}` has changed the definition");
    Ok(())
}

/// Starts a cache that has no record of its exports.
fn replace_cache(site: &mut Site) -> Result<()> {
    site.kill_caches()?;
    fs::remove_dir_all(site.hosts[0].folder.join("run/kindred/nbd.sock.d"))?;
    site.start_caches(CACHE_SIZE)
}

#[test]
fn no_save_or_snapshot_takes_a_vm_back_to_a_source_that_it_has_left_needs_root() -> Result<()> {
    let mut site = Site::start(Sandbox::temporary()?, 1)?;
    start(&mut site)?;
    let host = &site.hosts[0];
    let own_file = site.sandbox.folder().join("a.img");
    boot_image(&own_file, 1)?;
    boot_image(&site.disks().join("a.img"), 1)?;
    define(host, "a", &file_disk(&own_file, "type='raw'", ""))?;
    let plain = saved(host, "a")?;

    boot(host, "a")?;
    virsh(host, "managedsave a")?;
    for line in ["cache attach a vda", "cache attach a vda --unchecked"] {
        assert_refused(&site, "a", line, "it has a managed save")?;
    }

    // Switched while it runs, and saved after that.
    boot(host, "a")?;
    site.json("cache attach a vda --unchecked")?;
    virsh(host, "managedsave a")?;
    wait_for_problem(&site, "a will start from its managed save and write disk vda to")?;
    site.json("cache detach a vda")?;
    assert_eq!(saved(host, "a")?, plain);
    assert!(!site.json("status")?.to_string().contains("managed save"));
    virsh(host, "managedsave-remove a")?;

    // A snapshot that leaves the disk out still has its source.
    let other = site.sandbox.folder().join("other.qcow2");
    overlay(&other, &site.disks().join("a.img"))?;
    let second_disk = file_disk(&other, "type='qcow2'", "").replace("vda", "vdb");
    define(host, "b", &(file_disk(&own_file, "type='raw'", "") + &second_disk))?;
    virsh(host, "snapshot-create-as b first --disk-only --diskspec vda,snapshot=no")?;
    assert_refused(&site, "b", "cache attach b vda", "its snapshot \"first\" names")?;
    site.json("cache attach b vda --unchecked")?;
    virsh(host, "snapshot-create-as b second --disk-only --diskspec vda,snapshot=no")?;
    assert_refused(&site, "b", "cache detach b vda", "its snapshot \"second\" names")?;
    virsh(host, "undefine b --snapshots-metadata")?;

    // The cache cannot make the VM's socket, which is the last thing that can fail.
    define(host, "c", &file_disk(&own_file, "type='raw'", ""))?;
    let socket = format!("run/kindred/nbd.sock.d/{}.sock", virsh(host, "domuuid c")?);
    fs::create_dir(host.folder.join(socket))?;
    assert_refused(&site, "c", "cache attach c vda", "nothing was changed")?;

    site.json("cache attach a vda")?;
    boot(host, "a")?;
    virsh(host, "managedsave a")?;
    for line in ["cache detach a vda", "cache detach a vda --unchecked"] {
        assert_refused(&site, "a", line, "it has a managed save")?;
    }

    // Only its save names the socket now.
    boot(host, "a")?;
    site.json("cache detach a vda --unchecked")?;
    virsh(host, "managedsave a")?;
    assert_eq!(site.hosts[0].cached_disks()?, "a: a.img\n");
    replace_cache(&mut site)?;
    restart_node(&site)?;
    assert_eq!(wait_for("its socket", || boot(&site.hosts[0], "a"))?, 1);
    Ok(())
}

#[test]
fn an_overlay_that_is_made_anew_is_reported_and_boots_its_new_base_once_detached_needs_root()
-> Result<()> {
    let mut site = Site::start(Sandbox::temporary()?, 1)?;
    golden_image(&site, "old.raw", 1)?;
    golden_image(&site, "new.raw", 2)?;
    start(&mut site)?;
    let host = &site.hosts[0];
    let pool = site.sandbox.folder().join("pool");
    let [old, new] = ["old.raw", "new.raw"].map(|name| site.read_only_images().join(name));
    fs::create_dir(&pool)?;
    overlay(&pool.join("a.qcow2"), "../images/old.raw".as_ref())?;
    virsh(host, &format!("pool-create-as pool dir --target {}", pool.display()))?;
    let volume = "<disk type='volume'><driver name='qemu' type='qcow2'/><source pool='pool' volume='a.qcow2'/><target dev='vda' bus='virtio'/></disk>";
    define(host, "a", volume)?;
    let plain = saved(host, "a")?;
    boot(host, "a")?;
    site.json("cache attach a vda")?;
    virsh(host, "destroy a")?;
    assert_eq!(boot(host, "a")?, 1);

    // Back and forth while it runs behind the cache.
    site.json("cache detach a vda")?;
    assert_eq!(saved(host, "a")?, plain);
    let disks = site.json("datastores")?["disks"].to_string();
    assert!(
        disks.contains("names another image for the next start"),
        "a pivot would undo it: {disks}"
    );
    site.json("cache attach a vda")?;
    virsh(host, "destroy a")?;

    overlay(&pool.join("a.qcow2"), &new)?;
    wait_for_problem(&site, &format!("is now based on {}", new.display()))?;
    site.json("cache detach a vda")?;
    assert_eq!(saved(host, "a")?, plain);
    assert_eq!(boot(host, "a")?, 2);

    // The operator's own pin stays, even against the header.
    overlay(&pool.join("b.qcow2"), &new)?;
    let pin = format!(
        "<backingStore type='file'><format type='raw'/><source file={old:?}/><backingStore/></backingStore>"
    );
    define(host, "b", &file_disk(&pool.join("b.qcow2"), "type='qcow2'", &pin))?;
    let pinned = saved(host, "b")?;
    site.json("cache attach b vda")?;
    site.json("cache detach b vda")?;
    assert_eq!(saved(host, "b")?, pinned);

    // So does the one that an overlay needs because its header names the socket.
    boot_image(&site.disks().join("c.img"), 3)?;
    define(host, "c", &file_disk(&site.disks().join("c.img"), "type='raw'", ""))?;
    site.json("cache attach c vda")?;
    boot(host, "c")?;
    let top = format!("vda,snapshot=external,file={}", pool.join("c.qcow2").display());
    virsh(host, &format!("snapshot-create-as c --disk-only --no-metadata --diskspec {top}"))?;
    virsh(host, "destroy c")?;
    site.json("cache detach c vda")?;
    site.kill_caches()?;
    assert_eq!(boot(&site.hosts[0], "c")?, 3);
    Ok(())
}

#[test]
fn the_hook_refuses_an_outdated_copy_of_a_base_and_one_image_on_two_disks_needs_root() -> Result<()>
{
    let mut site = Site::start(Sandbox::temporary()?, 1)?;
    site.hosts[0].install_hook()?;
    start(&mut site)?;
    let host = &site.hosts[0];
    let folder = site.sandbox.folder();
    let (base, copy) = (folder.join("base.raw"), site.disks().join("base.raw"));
    boot_image(&base, 1)?;
    boot_image(&copy, 1)?;
    overlay(&folder.join("a.qcow2"), &base)?;
    define(host, "a;1", &file_disk(&folder.join("a.qcow2"), "type='qcow2'", ""))?;
    boot(host, "a;1")?;
    site.json("cache attach a;1 vda")?;
    virsh(host, "destroy a;1")?;
    boot_image(&base, 2)?;
    overlay(&folder.join("a.qcow2"), &base)?;
    let said = boot(host, "a;1").unwrap_err().to_string();
    assert!(said.contains("differ at byte 3") && said.contains("detach 'a;1' vda"), "{said}");
    boot_image(&copy, 2)?;
    assert_eq!(boot(host, "a;1")?, 2);

    boot_image(&site.disks().join("twin.raw"), 3)?;
    let disk = file_disk(&site.disks().join("twin.raw"), "type='raw'", "");
    define(host, "b", &(disk.clone() + &disk.replace("vda", "vdb")))?;
    site.json("cache attach b vda")?;
    assert_refused(&site, "b", "cache attach b vdb --unchecked", "would both have the image")?;
    let socket = format!("/run/kindred/nbd.sock.d/{}.sock", virsh(host, "domuuid b")?);
    let disk = format!(
        "<disk type='network'><source protocol='nbd' name='twin.raw'><host transport='unix' socket='{socket}'/></source><target dev='vda' bus='virtio'/></disk>"
    );
    define(host, "c", &(disk.clone() + &disk.replace("vda", "vdb")))?;
    let said = boot(host, "c").unwrap_err().to_string();
    assert!(said.contains("disks vda and vdb would both have the image twin.raw"), "{said}");
    Ok(())
}

fn virt_clone(site: &Site, line: &str) -> Result<()> {
    let mut command = site.sandbox.hub().command("virt-clone");
    command.env("XDG_CACHE_HOME", site.sandbox.folder().join("virt-clone"));
    output(command.args(["--connect", &site.hosts[0].uri()]).args(line.split(' '))).map(drop)
}

#[test]
fn a_virt_clone_outlives_the_vm_that_it_was_made_from_needs_root() -> Result<()> {
    let mut site = Site::start(Sandbox::temporary()?, 1)?;
    golden_image(&site, "gold.raw", 1)?;
    start(&mut site)?;
    let host = &site.hosts[0];
    let folder = site.sandbox.folder().join("pool");
    let gold = site.read_only_images().join("gold.raw");
    fs::create_dir(&folder)?;
    for name in ["a.qcow2", "linked.qcow2", "running.qcow2"] {
        overlay(&folder.join(name), &gold)?;
    }
    boot_image(&site.disks().join("raw.img"), 2)?;
    boot_image(&folder.join("copy.img"), 2)?;
    define(host, "a", &file_disk(&folder.join("a.qcow2"), "type='qcow2'", ""))?;
    define(host, "raw", &file_disk(&site.disks().join("raw.img"), "type='raw'", ""))?;
    boot(host, "a")?;
    site.json("cache attach a vda")?;
    site.json("cache attach raw vda")?;
    virsh(host, "destroy a")?;
    let first_socket = format!("{}.sock", virsh(host, "domuuid a")?);

    // Without a node, as within the seconds before it looks.
    site.kill("h1")?;
    virt_clone(&site, "-o a -n flat --auto-clone")?;
    for (from, name, file) in [
        ("a", "linked", "linked.qcow2"),
        ("a", "running", "running.qcow2"),
        ("raw", "copy", "copy.img"),
    ] {
        let file = folder.join(file);
        virt_clone(&site, &format!("-o {from} -n {name} --preserve-data -f {}", file.display()))?;
    }
    assert!(saved(host, "flat")?.contains(&first_socket));
    virsh(host, "start running --paused")?;
    virsh(host, "undefine a")?;
    assert!(
        site.hosts[0]
            .cached_disks()?
            .contains("linked: gold.raw\nraw: raw.img\nrunning: gold.raw\n")
    );
    site.kill_caches()?;
    virsh(&site.hosts[0], "resume running")?;
    wait_for_state(&site.hosts[0], "running", "paused (I/O error)")?;

    replace_cache(&mut site)?;
    restart_node(&site)?;
    let host = &site.hosts[0];
    for vm in ["linked", "running"] {
        let own = format!("{}.sock", virsh(host, &format!("domuuid {vm}"))?);
        wait_for_definition(host, vm, |xml| xml.contains(&own) && !xml.contains(&first_socket))?;
    }
    // Neither of these reads through the cache, and neither can be led to the first VM's file.
    for vm in ["flat", "copy"] {
        let traces = ["backingStore type", ".sock", "error_policy", "urn:kindred"];
        wait_for_definition(host, vm, |xml| !traces.iter().any(|trace| xml.contains(trace)))?;
        assert_refused(&site, vm, &format!("cache detach {vm} vda"), "no way back")?;
    }
    assert_eq!([boot(host, "linked")?, boot(host, "flat")?, boot(host, "copy")?], [1, 1, 2]);

    // The one that was started on the first VM's socket stays there.
    wait_for_state(host, "running", "running")?;
    let status = site.json("status")?;
    let mut vms = status["vms"].as_array().into_iter().flatten();
    let running = vms.find(|vm| vm["name"] == "running").context("it is not listed")?;
    assert_eq!(running["cached"], true);
    assert!(running["immovable"].to_string().contains("that it was copied from"), "{running}");
    virsh(host, "managedsave running")?;
    replace_cache(&mut site)?;
    restart_node(&site)?;
    let host = &site.hosts[0];
    assert_eq!(wait_for("the first VM's socket", || boot(host, "running"))?, 1);

    site.json("cache detach running vda")?;
    assert!(!saved(host, "running")?.contains("backingStore"));
    site.json("cache attach running vda")?;
    virsh(host, "destroy running")?;
    assert_eq!(boot(host, "running")?, 1);
    assert!(!virsh(host, "dumpxml running")?.contains(&first_socket));
    Ok(())
}

/// Moves every disk off the datastore that this one is on.
fn drain_datastore_of(site: &Site, disk: &str) -> Result<()> {
    let listing = site.json("datastores")?;
    let mut disks = listing["disks"].as_array().into_iter().flatten().map(|entry| &entry["disk"]);
    let datastore =
        disks.find(|entry| entry["name"] == disk).and_then(|at| at["datastore"].as_str());
    let plan = site.json(&format!("drain {}", datastore.context("no such disk")?))?;
    let ended = site.json(&format!("approve {}", plan["id"]))?;
    ensure!(ended["state"] == "done", "{ended}");
    Ok(())
}

#[test]
fn a_disk_that_moves_out_of_the_cache_gets_its_settings_back_and_its_vm_is_resumed_needs_root()
-> Result<()> {
    let mut site = Site::start(Sandbox::temporary()?, 2)?;
    let [served, fault] = ["served", "fault"].map(|name| site.sandbox.folder().join(name));
    fs::create_dir(&served)?;
    let hub = site.sandbox.hub();
    let mut nbdkit = hub.command("nbdkit");
    nbdkit.args(["--foreground", "--ipaddr", "10.77.0.1", "--filter=error", "file"]);
    nbdkit.arg(format!("dir={}", served.display())).arg("error-pread-rate=100%");
    hub.spawn("served", nbdkit.arg(format!("error-pread-file={}", fault.display())))?;
    site.add_store("second")?;
    let [old, _] = ["old", "new"].map(|name| site.add_folder_datastore(name));
    site.settings += &format!(
        "[datastores.served]\nlocation = 'nbd://10.77.0.1:10809'\nfolder = {served:?}\ncapacity = '2 GiB'\nstate = 'maintenance'\n
         [[disk_rules]]\nkind = 'pin'\ndisks = ['a/vda', 'stops/vda']\ndatastores = ['second', 'served']\n
         [[disk_rules]]\nkind = 'pin'\ndisks = ['clone/vda']\ndatastores = ['old', 'new']\n"
    );
    start(&mut site)?;
    let host = &site.hosts[0];
    let clone = old?.join("clone.qcow2");
    let drivers = [
        ("a", "type='raw' cache='directsync'"),
        ("stops", "type='raw' cache='none' error_policy='stop'"),
    ];
    for (vm, driver) in drivers {
        let image = site.disks().join(vm);
        boot_image(&image, 1)?;
        define(host, vm, &file_disk(&image, driver, ""))?;
        site.json(&format!("cache attach {vm} vda"))?;
        boot(host, vm)?;
    }

    // By way of another store, which must not lose what the settings were.
    drain_datastore_of(&site, "a/vda")?;
    assert_refused(&site, "a", "cache detach a vda --unchecked", "no way back")?;
    let config = site.sandbox.folder().join("manager/kindred.toml");
    fs::write(&config, fs::read_to_string(&config)?.replace("state = 'maintenance'", ""))?;
    site.restart("manager")?;
    site.wait_for_status("hosts", |host| host["state"] == "online")?;
    drain_datastore_of(&site, "a/vda")?;
    for (vm, driver) in drivers {
        let xml = saved(host, vm)?;
        assert!(xml.contains(&format!("<driver name='qemu' {driver}/>")), "{xml}");
        assert!(xml.contains("10.77.0.1") && !xml.contains("urn:kindred"), "{xml}");
    }

    // A move pins no base either.
    boot_image(&clone.with_file_name("gold.raw"), 2)?;
    overlay(&clone, "gold.raw".as_ref())?;
    define(host, "clone", &file_disk(&clone, "type='qcow2'", ""))?;
    boot(host, "clone")?;
    drain_datastore_of(&site, "clone/vda")?;
    let xml = saved(host, "clone")?;
    assert!(xml.contains("/new/clone.k") && !xml.contains("backingStore"), "{xml}");
    virsh(host, "destroy clone")?;
    assert_eq!(boot(host, "clone")?, 2);

    // An old image is kept for a managed save that names it.
    define(host, "sleeper", &file_disk(&clone, "type='qcow2'", ""))?;
    boot(host, "sleeper")?;
    virsh(host, "detach-disk sleeper vda --config")?;
    virsh(host, "managedsave sleeper")?;
    assert!(site.json("clean --all").is_err() && clone.exists());
    virsh(host, "managedsave-remove sleeper")?;
    site.json("clean --all")?;
    assert!(!clone.exists());

    // QEMU still has the policy, also on a host with no cache and a node that has just started.
    site.kill_caches()?;
    site.kill("h2")?;
    let host = &site.hosts[0];
    let target = &site.hosts[1];
    for (vm, _) in drivers {
        let flags = "--live --p2p --persistent --undefinesource";
        virsh(host, &format!("migrate {flags} {vm} qemu+tcp://{}/system", target.address))?;
    }
    fs::write(&fault, "")?;
    for (vm, _) in drivers {
        virsh(target, &format!("reset {vm}"))?;
        wait_for_state(target, vm, "paused (I/O error)")?;
    }
    fs::remove_file(&fault)?;
    site.restart("h2")?;
    wait_for_state(target, "a", "running")?;
    std::thread::sleep(RESUME_INTERVAL);
    assert_eq!(virsh(target, "domstate stops")?, "paused");
    Ok(())
}
