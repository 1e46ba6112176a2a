//! Attach, refresh and detach while Kindred's processes are killed, and under guests that never stop writing.

use std::time::Duration;

use anyhow::{Result, ensure};
use model::Bytes;
use testbed::cluster::estate::{Estate, virsh};
use testbed::cluster::ordinary::SharedFolder;
use testbed::machines::guest::{GUEST_MEMORY, Guest};
use testbed::machines::host::Libvirt;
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
        let log = std::fs::read_to_string(estate.site.sandbox.folder().join("logs/h1-node.log"))?;
        assert!(log.contains("paused for an instant"), "{log}");
        assert_eq!(Vec::from_iter(estate.files()?), ["db.qcow2"]);
    }
    Ok(())
}

#[test]
#[ignore = "slow"]
fn a_guest_that_outpaces_its_copy_is_named_and_done_once_it_is_slowed_needs_root() -> Result<()> {
    let (estate, guest) = busy_guest(Libvirt::V9, 64)?;
    let host = &estate.site.hosts[0];
    let said = estate.cache("attach db --yes").unwrap_err().to_string();
    assert!(said.contains("the guest writes faster"), "{said}");
    virsh(host, "blkdeviotune db vda --write-iops-sec 50 --live")?;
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
