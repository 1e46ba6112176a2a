//! What people do with virsh and virt-clone works on attached disks as it does on plain ones, on libvirt 9 and 11.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use testbed::cluster::estate::{BareVm, CACHE_SIZE, Estate, virsh};
use testbed::machines::host::{Host, Libvirt};
use testbed::support::programs::output;
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

const MIB: usize = 1 << 20;
const MIGRATE: &str = "migrate VM --live --p2p --persistent --undefinesource";

/// A linked clone and a full copy, running on the first host and attached.
fn start(versions: &[Libvirt]) -> Result<(Estate, [BareVm; 2])> {
    let estate = Estate::start(versions, |site| {
        site.add_folder_datastore("second")?;
        site.settings += "[moves]\ncopy_bandwidth = '1M'\n";
        site.policy += "space_limit_percent = 100\n";
        Ok(())
    })?;
    let host = &estate.site.hosts[0];
    // A part is zeroes, through which a wrong base would show.
    let mut data = random_bytes(1, 4 * MIB);
    data[MIB..2 * MIB].fill(0);
    estate.add_image("golden.qcow2", "-O qcow2", &data)?;
    estate.add_clone("linked.qcow2", "golden.qcow2")?;
    estate.add_image("full.qcow2", "-O qcow2", &data)?;
    virsh(host, "pool-refresh vms")?;
    let volume = "<disk type='volume'><driver name='qemu' type='qcow2' cache='none'/><source pool='vms' volume='linked.qcow2'/><target dev='vda' bus='virtio'/></disk>";
    let linked = BareVm::define(host, "linked", volume, &data)?;
    let full = BareVm::define(host, "full", &estate.disk("vda", "full.qcow2"), &data)?;
    for vm in [&linked, &full] {
        vm.virsh(host, "start VM")?;
    }
    Ok((estate, [linked, full]))
}

fn attach(estate: &Estate) -> Result<()> {
    estate.cache("attach --all --yes")?;
    estate.wait_for_disks("all to be attached", |disk| disk["digests"] == "complete")
}

/// Writes once more, and checks that the disk holds all and is still behind the cache.
fn goes_on(vm: &mut BareVm, host: &Host) -> Result<()> {
    vm.write(host)?;
    vm.check(host)?;
    ensure!(vm.is_attached(host)?, "{} has left the cache", vm.name);
    Ok(())
}

/// Restores the increment since the checkpoint over the content that the disk had then.
fn check_increment(vm: &BareVm, host: &Host, checkpoint: &str, then: &[u8]) -> Result<()> {
    let increment =
        vm.back_up(host, "qcow2", &format!("<incremental>{checkpoint}</incremental>"))?;
    ensure!(fs::metadata(&increment)?.len() < MIB as u64, "the increment is a full backup");
    let restored = increment.with_extension("restored");
    fs::write(&restored, then)?;
    let restore = r#"qemu-img rebase -u -b "$2" -F raw "$1"; qemu-img commit -q "$1""#;
    output(
        std::process::Command::new("sh").args(["-ec", restore, "sh"]).args([&increment, &restored]),
    )?;
    ensure!(fs::read(restored)? == vm.content, "the increment of {} restores wrong", vm.name);
    Ok(())
}

fn snapshots_backups_and_resizing(version: Libvirt) -> Result<()> {
    let (estate, mut vms) = start(&[version])?;
    let host = &estate.site.hosts[0];
    let linked = &mut vms[0];
    linked.write(host)?;
    let before = linked.clone();
    linked.virsh(host, "snapshot-create-as VM before")?;
    linked.virsh(host, "checkpoint-create-as VM before")?;
    linked.write(host)?;
    attach(&estate)?;
    goes_on(linked, host)?;
    check_increment(linked, host, "before", &before.content)?;
    linked.virsh(host, "checkpoint-delete VM before")?;
    linked.virsh(host, "snapshot-revert VM before")?;
    before.check(host)?;
    *linked = before;
    linked.virsh(host, "snapshot-delete VM before")?;
    attach(&estate)?;

    for vm in &mut vms {
        let then = vm.clone();
        vm.virsh(host, "snapshot-create-as VM inside")?;
        goes_on(vm, host)?;
        vm.virsh(host, "snapshot-revert VM inside")?;
        *vm = then;
        goes_on(vm, host)?;
        vm.virsh(host, "snapshot-delete VM inside")?;

        vm.virsh(host, "snapshot-create-as VM backup --disk-only --no-metadata")?;
        goes_on(vm, host)?;
        vm.restart(host)?;
        // The base cannot change, so a commit into it is refused and loses nothing.
        ensure!(vm.virsh(host, "blockcommit VM vda --active --pivot").is_err());
        vm.virsh(host, "blockcommit VM vda --active --shallow --pivot")?;
        estate.shell("rm *.backup")?;
        goes_on(vm, host)?;

        vm.virsh(host, "snapshot-create-as VM outside --disk-only")?;
        goes_on(vm, host)?;
        vm.virsh(host, "snapshot-delete VM outside")?;
        goes_on(vm, host)?;

        let then = vm.content.clone();
        vm.virsh(host, "checkpoint-create-as VM monday")?;
        goes_on(vm, host)?;
        check_increment(vm, host, "monday", &then)?;
        vm.virsh(host, "checkpoint-delete VM monday")?;

        vm.virsh(host, "blockresize VM vda 6M")?;
        vm.content.resize(6 * MIB, 0);
        vm.write_at(host, 5 * MIB, 8192)?;
        goes_on(vm, host)?;

        vm.virsh(host, "managedsave VM")?;
        vm.virsh(host, "start VM")?;
        goes_on(vm, host)?;
    }

    let [linked, full] = &mut vms;
    let then = full.content.clone();
    full.virsh(host, "checkpoint-create-as VM tuesday")?;
    full.write(host)?;
    // libvirt names the relay in the header of this copy, and detach must still leave a disk that works alone.
    let copy = estate.path("moved.qcow2");
    linked.virsh(
        host,
        &format!("blockcopy VM vda {} --shallow --transient-job --pivot", copy.display()),
    )?;
    linked.restart(host)?;
    goes_on(linked, host)?;
    linked.virsh(host, "destroy VM")?;
    estate.cache("detach --all")?;
    check_increment(full, host, "tuesday", &then)?;
    linked.virsh(host, "start VM")?;
    for vm in &vms {
        vm.check(host)?;
        vm.virsh(host, "destroy VM")?;
    }
    assert_eq!(
        Vec::from_iter(estate.files()?),
        ["full.qcow2", "golden.qcow2", "linked.qcow2", "moved.qcow2"]
    );
    estate.check_images()
}

#[test]
fn snapshots_backups_and_resizing_work_on_libvirt_9_needs_root() -> Result<()> {
    snapshots_backups_and_resizing(Libvirt::V9)
}

#[test]
fn snapshots_backups_and_resizing_work_on_libvirt_11_needs_root() -> Result<()> {
    snapshots_backups_and_resizing(Libvirt::V11)
}

fn virt_clone(estate: &Estate, host: &Host, original: &BareVm) -> Result<BareVm> {
    let name = format!("{}-clone", original.name);
    virsh(host, "pool-refresh vms")?;
    let mut command = estate.site.sandbox.hub().command("virt-clone");
    command.env("XDG_CACHE_HOME", estate.site.sandbox.folder().join("virt-clone"));
    command.args([
        "--connect",
        &host.uri(),
        "--original",
        &original.name,
        "--name",
        &name,
        "--file",
    ]);
    output(command.arg(estate.path(&format!("{name}.qcow2"))))?;
    Ok(BareVm::existing(&name, &original.content))
}

fn without_any_daemon(versions: [Libvirt; 2]) -> Result<()> {
    let (mut estate, mut vms) = start(&versions)?;
    attach(&estate)?;
    for daemon in ["manager", "h1", "h2"] {
        estate.site.kill(daemon)?;
    }
    estate.site.kill_caches()?;
    let [first, second] = &estate.site.hosts[..] else { unreachable!() };
    let mut clones = Vec::new();
    for vm in &mut vms {
        // Zeroes over the base's data must not come back as that data in a flattened clone.
        let zeroes =
            "qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend \"write -z 3M 512k\"";
        first.virsh(&["qemu-monitor-command", &vm.name, "--hmp", zeroes])?;
        vm.content[3 * MIB..][..MIB / 2].fill(0);
        goes_on(vm, first)?;

        second
            .define(&vm.virsh(first, "dumpxml --inactive VM")?, &second.folder.join("twice.xml"))?;
        let twice = vm.virsh(second, "start VM").err().context("it runs twice")?.to_string();
        ensure!(twice.contains("lock"), "{twice}");
        vm.virsh(second, "undefine VM")?;

        vm.virsh(first, &format!("{MIGRATE} qemu+tcp://{}/system", second.address))?;
        goes_on(vm, second)?;
        vm.virsh(second, "destroy VM")?;
        let mut clone = virt_clone(&estate, second, vm)?;
        clone.virsh(second, "start VM")?;
        vm.virsh(second, "start VM")?;
        clone.write(second)?;
        clone.check(second)?;
        goes_on(vm, second)?;
        clones.push(clone);
    }

    // The host restarts: its VMs, its relays and libvirt end at once, and only libvirt comes back.
    for vm in vms.iter().chain(&clones) {
        vm.virsh(second, "autostart VM")?;
    }
    for vm in &vms {
        estate.kill_relay(second, &vm.name)?;
    }
    second.lose_power()?;
    for vm in vms.iter().chain(&clones) {
        wait_for("the autostart", || vm.check(second))?;
    }

    // A new golden image of another format and size comes, and the clone's overlay is made anew on it.
    let [linked, _] = &mut vms;
    linked.virsh(second, "destroy VM")?;
    linked.content = random_bytes(2, 5 * MIB);
    estate.add_image("new.raw", "-O raw", &linked.content)?;
    estate.add_clone("linked.qcow2", "new.raw")?;
    linked.virsh(second, "start VM")?;
    goes_on(linked, second)?;

    estate.site.start_plain_caches(CACHE_SIZE)?;
    for daemon in ["manager", "h1", "h2"] {
        estate.site.restart(daemon)?;
    }
    let second = &estate.site.hosts[1];
    wait_for("the node to catch up", || {
        let status = estate.site.json("cache status linked")?;
        ensure!(status["disks"][0]["digests"] == "complete", "{status}");
        ensure!(linked.virsh(second, "dumpxml --inactive VM")?.contains("new.raw"));
        ensure!(!virsh(second, "dumpxml --inactive full-clone")?.contains("nbd"));
        Ok(())
    })?;

    // That clone has started with no node to correct its definition.
    let left = estate.cache("detach full-clone").err().context("all seems done")?.to_string();
    assert!(left.contains("cache_empty_relay"), "{left}");

    // The new golden image is then written again in place, so that its digests and the cache's blocks are stale.
    goes_on(linked, second)?;
    linked.virsh(second, "destroy VM")?;
    linked.content = random_bytes(3, 5 * MIB);
    fs::write(estate.stored("new.raw"), &linked.content)?;
    estate.add_clone("linked.qcow2", "new.raw")?;
    linked.virsh(second, "start VM")?;
    goes_on(linked, second)?;
    estate.wait_for_digests()?;
    goes_on(linked, second)?;

    // An overlay that stays without a backing file needs no relay.
    linked.virsh(second, "destroy VM")?;
    let made_at = Instant::now();
    estate.shell("qemu-img create -q -f qcow2 linked.qcow2 5M")?;
    estate.site.restart("h2")?;
    wait_for("the relay to go", || {
        ensure!(!linked.is_attached(second)?);
        Ok(())
    })?;
    // But the node must not take an overlay that qemu-img is still making for such a one.
    assert!(made_at.elapsed() >= Duration::from_secs(2));
    Ok(())
}

#[test]
fn migrating_cloning_and_starting_need_no_daemon_from_9_to_11_needs_root() -> Result<()> {
    without_any_daemon([Libvirt::V9, Libvirt::V11])
}

#[test]
fn migrating_cloning_and_starting_need_no_daemon_from_11_to_9_needs_root() -> Result<()> {
    without_any_daemon([Libvirt::V11, Libvirt::V9])
}

#[test]
fn plans_move_attached_vms_and_their_disks_needs_root() -> Result<()> {
    let (estate, mut vms) = start(&[Libvirt::V9, Libvirt::V11])?;
    attach(&estate)?;
    let site = &estate.site;
    let carry_out = |line: &str| {
        let plan = site.json(line)?;
        ensure!(plan["id"].is_number(), "{plan}");
        site.json(&format!("approve {}", plan["id"]))
    };
    for vm in &mut vms {
        goes_on(vm, &site.hosts[0])?;
    }
    carry_out("drain h1")?;
    let host = &site.hosts[1];
    let datastore = site.json("datastores")?["disks"][0]["disk"]["datastore"].clone();
    let drain = format!("drain --datastore {}", datastore.as_str().context("no datastore")?);
    let [linked, full] = &mut vms;
    // Writes of a part of a cluster during the copy must leave the base's data around them.
    linked.write_at(host, MIB, MIB)?;
    // With a limit, the disk is switched in a pause.
    linked.virsh(host, "blkdeviotune VM vda --write-iops-sec 1000 --live")?;
    std::thread::scope(|threads| {
        let moves = threads.spawn(|| carry_out(&drain));
        while !moves.is_finished() {
            if linked.virsh(host, "dumpxml VM")?.contains("<mirror") {
                linked.write(host)?;
                std::thread::sleep(Duration::from_millis(300));
            }
        }
        moves.join().unwrap()
    })?;

    assert_eq!(linked.virsh(host, "domstate VM --reason")?, "running (unpaused)");

    // The linked clone keeps its base. The full copy has moved whole, and so left the cache.
    for vm in [&mut *linked, &mut *full] {
        vm.write(host)?;
        vm.restart(host)?;
        vm.check(host)?;
        assert!(vm.virsh(host, "domblklist VM")?.contains("/second/"));
    }
    assert_eq!((linked.is_attached(host)?, full.is_attached(host)?), (true, false));
    site.json("clean --all")?;
    assert_eq!(Vec::from_iter(estate.files()?), [".golden.qcow2.kdigest", "golden.qcow2"]);
    assert_eq!(estate.cache("attach --all --yes")?, ["full/vda done", "linked/vda unchanged"]);
    goes_on(full, host)
}
