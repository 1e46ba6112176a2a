//! Attach, refresh and detach while Kindred's processes are killed, and under guests that never stop writing.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use testbed::cluster::estate::{BareVm, Estate, virsh};
use testbed::cluster::ordinary::SharedFolder;
use testbed::machines::guest::{GUEST_MEMORY, Guest};
use testbed::machines::host::{Host, Libvirt};
use testbed::machines::load::{self, IO_PROFILES, IoProfile};
use testbed::machines::sandbox::Sandbox;
use testbed::stress::attach_faults::run;
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

const WRITER: IoProfile = IoProfile { outstanding: [16, 16], read_percent: 0, ..IO_PROFILES[1] };

#[test]
fn eleven_kills_lose_no_write_and_leave_no_file_needs_root() {
    let tally = run(1, 11).unwrap();
    assert!(tally.in_mid_change >= 5, "{tally:?}");
}

#[test]
#[ignore = "slow"]
fn a_hundred_kills_lose_no_write_and_leave_no_file_needs_root() {
    let tallies = std::thread::scope(|threads| {
        [2, 3]
            .map(|seed| threads.spawn(move || run(seed, 66)))
            .map(|it| it.join().unwrap().unwrap())
    });
    println!("{tallies:?}");
    assert!(tallies.iter().map(|tally| tally.in_mid_change).sum::<u32>() >= 100);
}

/// A guest that writes the first `mib` of a full copy as fast as slow storage takes it.
fn busy_guest(version: Libvirt, mib: u64) -> Result<(Estate, Guest)> {
    let sandbox = Sandbox::temporary()?;
    let shared = SharedFolder::mount_with_write_rate(&sandbox, Bytes::mib(16))?;
    let estate = Estate::start_on(sandbox, shared, &[version], |_| Ok(()))?;
    let host = &estate.site.hosts[0];
    estate.add_image("db.qcow2", "-O qcow2", &random_bytes(1, 64 << 20))?;
    let image = load::image(estate.site.sandbox.folder())?;
    let disk = estate.disk("vda", "db.qcow2");
    let guest = Guest::define(host, &image, "db", GUEST_MEMORY, &disk, "")?;
    guest.boot(host)?;
    load::start(&guest, host, mib, &[("vda", WRITER, 1)])?;
    Ok((estate, guest))
}

#[test]
#[ignore = "slow"]
fn a_copy_that_stays_just_behind_the_guest_ends_in_a_short_pause_needs_root() -> Result<()> {
    for version in [Libvirt::V9, Libvirt::V11] {
        let (estate, guest) = busy_guest(version, 1)?;
        let host = &estate.site.hosts[0];
        for command in ["attach db --yes", "refresh db", "detach db"] {
            assert_eq!(estate.cache(command)?, ["db/vda done"]);
            assert_eq!(virsh(host, "domstate db")?, "running");
            load::check(&guest, host)?;
        }
        load::verify(&guest, host)?;
        let pauses = estate.pauses(host)?;
        println!("{version:?}: {pauses:?}");
        assert!(!pauses.is_empty());
        assert_eq!(Vec::from_iter(estate.files()?), ["db.qcow2"]);
    }
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_guest_that_outpaces_its_copy_is_named_and_done_once_it_is_slowed_needs_root() -> Result<()> {
    let (estate, guest) = busy_guest(Libvirt::V9, 64)?;
    let host = &estate.site.hosts[0];
    let said = std::thread::scope(|threads| {
        let attach = threads.spawn(|| estate.cache("attach db --yes"));
        // Left alone, the copy would crowd this guest out of the storage.
        wait_for("the copy", || virsh(host, "blockjob db vda --bandwidth 1")).unwrap();
        attach.join().unwrap().unwrap_err().to_string()
    });
    assert!(said.contains("the guest writes faster"), "{said}");
    let status = estate.site.json("cache status")?;
    assert!(status["disks"][0]["wait_cause"].is_string(), "{status}");
    virsh(host, "blkdeviotune db vda --write-iops-sec 50 --live")?;
    virsh(host, "blockjob db vda --bandwidth 0")?;
    wait_for("the node to finish", || {
        std::thread::sleep(Duration::from_secs(1));
        let status = estate.site.json("cache status")?;
        ensure!(status["disks"][0]["cached"] == true && status["disks"][0]["under_way"].is_null());
        Ok(())
    })?;
    load::verify(&guest, host)?;
    assert_eq!(estate.cache("detach db")?, ["db/vda done"]);
    assert_eq!(Vec::from_iter(estate.files()?), ["db.qcow2"]);
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_guest_at_its_write_limit_is_switched_in_pauses_needs_root() -> Result<()> {
    const LIMIT: u64 = 40;
    for version in [Libvirt::V9, Libvirt::V11] {
        let (estate, guest) = busy_guest(version, 1)?;
        let host = &estate.site.hosts[0];
        virsh(host, &format!("blkdeviotune db vda --write-iops-sec {LIMIT} --live"))?;
        let longest = load::longest_request(&guest, host, || {
            for command in ["attach db --yes", "refresh db", "detach db"].repeat(4) {
                assert_eq!(estate.cache(command)?, ["db/vda done"]);
                // A refresh needs a write to fold.
                std::thread::sleep(Duration::from_secs(1));
            }
            Ok(())
        })?;
        let pauses = estate.pauses(host)?;
        println!("{version:?}: the longest request took {longest:?}, with pauses of {pauses:?}");
        assert!(pauses.len() >= 20);
        load::verify(&guest, host)?;
        assert_eq!(Vec::from_iter(estate.files()?), ["db.qcow2"]);
    }
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_change_follows_its_vm_and_no_attached_definition_goes_unseen_needs_root() -> Result<()> {
    let estate = Estate::start(&[Libvirt::V9, Libvirt::V11], |_| Ok(()))?;
    let [first, second] = &estate.site.hosts[..] else { unreachable!() };
    let to = |host: &Host| format!("qemu+tcp://{}/system", host.address);
    let data = random_bytes(1, 4 << 20);
    estate.add_image("golden.qcow2", "-O qcow2", &data)?;
    estate.add_clone("web.qcow2", "golden.qcow2")?;
    let mut web = BareVm::define(first, "web", &estate.disk("vda", "web.qcow2"), &data)?;
    web.virsh(first, "start VM")?;
    wait_for("the manager to know it", || estate.cache("status web"))?;

    // The node is killed once the journal is written, and the VM leaves with that.
    let mut attach = estate.site.kindred(&["cache", "attach", "web"])?.spawn()?;
    let definition = first.folder.join("etc/qemu/web.xml");
    while !fs::read_to_string(&definition)?.contains(" goal=") {
        ensure!(attach.try_wait()?.is_none(), "the change has ended unseen");
    }
    estate.site.kill("h1")?;
    let moves = format!("migrate VM --live --p2p --persistent --undefinesource {}", to(second));
    web.virsh(first, &moves)?;
    estate.site.restart("h1")?;
    assert!(attach.wait()?.success());
    assert!(web.is_attached(second)?);
    web.write(second)?;

    // The second host keeps its attached definition, and the VM comes back to that.
    web.virsh(second, &format!("migrate VM --live --p2p --persistent {}", to(first)))?;
    wait_for("the detach", || estate.cache("detach web"))?;
    web.virsh(first, &format!("migrate VM --live --p2p --undefinesource {}", to(second)))?;
    wait_for("the refusal", || {
        let said = estate.cache("detach web").err().context("all seems done")?.to_string();
        ensure!(said.contains("cache_attached_at_next_start"), "{said}");
        Ok(())
    })?;
    let listed = second.cached_disks()?;
    assert!(listed.contains("golden.qcow2"), "{listed}");
    web.check(second)
}

#[test]
#[ignore = "slow"]
fn a_vm_that_takes_minutes_to_arrive_keeps_its_relay_needs_root() -> Result<()> {
    let estate = Estate::start(&[Libvirt::V9, Libvirt::V9], |_| Ok(()))?;
    let [first, second] = &estate.site.hosts[..] else { unreachable!() };
    let data = random_bytes(1, 4 << 20);
    estate.add_image("golden.qcow2", "-O qcow2", &data)?;
    estate.add_clone("web.qcow2", "golden.qcow2")?;
    let web = BareVm::define(first, "web", &estate.disk("vda", "web.qcow2"), &data)?;
    let other = BareVm::define(second, "other", "", &[])?;
    web.virsh(first, "start VM")?;
    other.virsh(second, "start VM")?;
    wait_for("the attach", || estate.cache("attach web"))?;

    // libvirt lists no VMs while this hook runs. It also makes the grant look as old as after a far longer start.
    let hooks = second.folder.join("etc/hooks/qemu.d");
    let script = format!(
        "#!/bin/sh\n[ \"$2\" = prepare ] || exit 0\ntouch -c -d '5 minutes ago' /run/kindred/nbd.sock.d/*.grant\n: >{}\nsleep 20\n",
        second.folder.join("held").display()
    );
    fs::write(hooks.join("slow"), script)?;
    fs::set_permissions(hooks.join("slow"), fs::Permissions::from_mode(0o755))?;
    second.kill_libvirtd()?;
    second.start_libvirtd()?;
    estate.site.wait_for_status("hosts", |host| host["state"] == "online")?;
    std::thread::scope(|threads| {
        let line = format!("migrate VM --live --p2p qemu+tcp://{}/system", second.address);
        let web = &web;
        let migration = threads.spawn(move || web.virsh(first, &line));
        wait_for("the hook", || Ok(second.folder.join("held").metadata()?))?;
        // The event makes the node look for grants that no VM needs.
        other.virsh(second, "suspend VM")?;
        migration.join().unwrap()
    })?;
    web.check(second)?;

    // No hook is called for a VM that ends with its host.
    fs::remove_file(hooks.join("slow"))?;
    second.lose_power()?;
    wait_for("the grant to be revoked", || {
        let left = second.machine.script("ls /run/kindred/nbd.sock.d", &[])?;
        ensure!(!left.contains(".grant"), "{left}");
        Ok(())
    })
}
