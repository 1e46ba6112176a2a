//! A linked clone moves while its guest never stops writing, which takes a pause.

use std::fs;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use testbed::cluster::estate::{Estate, virsh};
use testbed::cluster::ordinary::SharedFolder;
use testbed::machines::guest::{GUEST_MEMORY, Guest};
use testbed::machines::host::Libvirt;
use testbed::machines::load::{self, IO_PROFILES, IoProfile};
use testbed::machines::sandbox::Sandbox;
use testbed::support::programs::output;
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

const WRITER: IoProfile = IoProfile { outstanding: [16, 16], read_percent: 0, ..IO_PROFILES[1] };

/// The guest writes its first `mib`. The clone lies on a fast datastore, and the only other one is slow.
fn busy_clone(version: Libvirt, mib: u64) -> Result<(Estate, Guest)> {
    let sandbox = Sandbox::temporary()?;
    let shared = SharedFolder::mount_with_write_rate(&sandbox, Bytes::mib(16))?;
    let slow = shared.path().to_owned();
    let mut fast = None;
    let estate = Estate::start_on(sandbox, shared, &[version], |site| {
        fast = Some(site.add_folder_datastore("fast")?);
        site.settings += &format!("[datastores.slow]\nlocation = {slow:?}\ncapacity = '2 GiB'\n");
        Ok(())
    })?;
    let clone = fast.context("no folder")?.join("db.qcow2");
    let golden = clone.with_file_name("golden.img");
    fs::write(&golden, random_bytes(1, 32 << 20))?;
    let create = ["create", "-q", "-f", "qcow2", "-F", "raw", "-b"];
    output(Command::new("qemu-img").args(create).args([&golden, &clone]))?;
    let disk = format!(
        "<disk type='file'><driver name='qemu' type='qcow2' cache='none'/><source file='{}'/><target dev='vda' bus='virtio'/></disk>",
        clone.display()
    );
    let host = &estate.site.hosts[0];
    let image = load::image(estate.site.sandbox.folder())?;
    let guest = Guest::define(host, &image, "db", GUEST_MEMORY, &disk, "")?;
    guest.boot(host)?;
    load::start(&guest, host, mib, &[("vda", WRITER, 1)])?;
    Ok((estate, guest))
}

fn datastore(estate: &Estate) -> Result<String> {
    let disk = &estate.site.json("datastores")?["disks"][0]["disk"];
    Ok(disk["datastore"].as_str().context("the disk is not known yet")?.to_owned())
}

/// Sends the disk to the other datastore.
fn start_move(estate: &Estate) -> Result<Child> {
    let source = wait_for("the disk", || datastore(estate))?;
    let plan = estate.site.json(&format!("drain {source}"))?;
    ensure!(plan["steps"][0].is_object(), "{plan}");
    Ok(estate.site.kindred(&["approve", &plan["id"].to_string()])?.spawn()?)
}

#[test]
#[ignore = "slow"]
fn a_clone_that_is_written_without_a_break_moves_in_a_short_pause_needs_root() -> Result<()> {
    for version in [Libvirt::V9, Libvirt::V11] {
        let (estate, guest) = busy_clone(version, 1)?;
        let host = &estate.site.hosts[0];
        assert!(start_move(&estate)?.wait()?.success());
        assert_eq!(datastore(&estate)?, "slow");
        let pauses = estate.pauses(host)?;
        println!("{version:?}: {pauses:?}");
        assert!(!pauses.is_empty());
        assert_eq!(virsh(host, "domstate db")?, "running");
        assert!(!virsh(host, "dumpxml db")?.contains("urn:kindred:pause"));
        load::verify(&guest, host)?;
    }
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_node_ends_the_pause_that_it_was_killed_in_and_never_an_operators_needs_root() -> Result<()> {
    let (estate, guest) = busy_clone(Libvirt::V9, 1)?;
    let host = &estate.site.hosts[0];
    let mut approval = start_move(&estate)?;
    // libvirt's own file shows the pause sooner than virsh could.
    let status = host.folder.join("run/libvirt/qemu/db.xml");
    while !fs::read_to_string(&status)?.contains("<domstatus state='paused'") {
        ensure!(approval.try_wait()?.is_none(), "the move has ended unseen");
    }
    estate.site.kill("h1")?;
    assert_eq!(virsh(host, "domstate db")?, "paused");
    estate.site.restart("h1")?;
    assert!(approval.wait()?.success());
    wait_for("the VM to run", || {
        ensure!(virsh(host, "domstate db")? == "running");
        Ok(())
    })?;
    load::check(&guest, host)?;

    virsh(host, "suspend db")?;
    estate.site.json("drain fast --undo")?;
    assert!(start_move(&estate)?.wait()?.success());
    assert_eq!(datastore(&estate)?, "fast");
    estate.site.restart("h1")?;
    estate.site.wait_for_status("hosts", |host| host["state"] == "online")?;
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(virsh(host, "domstate db")?, "paused");
    virsh(host, "resume db")?;
    load::verify(&guest, host).map(drop)
}

#[test]
#[ignore = "slow"]
fn a_copy_that_its_guest_outpaces_is_told_of_and_can_be_cancelled_needs_root() -> Result<()> {
    let (estate, guest) = busy_clone(Libvirt::V9, 16)?;
    let host = &estate.site.hosts[0];
    let mut approval = start_move(&estate)?;
    // Left alone, the copy may be the faster one.
    wait_for("the copy", || virsh(host, "blockjob db vda --bandwidth 1"))?;
    wait_for("the explanation", || {
        let said = estate.site.json("why db")?["reasons"].to_string();
        ensure!(said.contains("The move of db/vda to slow is approved"), "{said}");
        ensure!(said.contains("no faster than the guest changes it"), "{said}");
        Ok(())
    })?;
    estate.site.json("cancel 1")?;
    approval.wait()?;
    assert_eq!(datastore(&estate)?, "fast");
    assert!(estate.files()?.is_empty() && estate.pauses(host)?.is_empty());
    load::verify(&guest, host).map(drop)
}
