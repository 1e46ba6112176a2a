//! Under real libvirt, only a live migration or the holder's death hands an image to another host.

use std::fs;
use std::time::Instant;

use anyhow::{Result, ensure};
use model::Bytes;
use testbed::cluster::site::{Site, run_quietly};
use testbed::machines::guest::{BootImage, GUEST_MEMORY, Guest};
use testbed::machines::host::{Host, Libvirt};
use testbed::machines::sandbox::Sandbox;
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

/// Hosts with libvirt 9 and 11, and on the first a guest whose disk is behind the cache.
fn site() -> Result<(Site, Guest)> {
    let mut site = Site::start_with_libvirt(Sandbox::temporary()?, &[Libvirt::V9, Libvirt::V11])?;
    site.hosts.iter().try_for_each(Host::install_hook)?;
    site.start_store()?;
    site.start_caches(Bytes::mib(16))?;
    site.install_kindred(&run_quietly, "")?;
    fs::write(site.disks().join("a.img"), random_bytes(1, 1 << 20))?;
    let image = BootImage::build(site.sandbox.folder(), &[], &[])?;
    let disk = Site::disk_xml("a.img", "vda");
    let guest = Guest::define(&site.hosts[0], &image, "a", GUEST_MEMORY, &disk, "")?;
    site.json("cache attach a vda")?;
    Ok((site, guest))
}

fn copy_definition(from: &Host, to: &Host) -> Result<String> {
    let definition = from.virsh(&["dumpxml", "--inactive", "a"])?;
    to.define(&definition, &to.folder.join("a.xml"))?;
    Ok(definition)
}

fn write(guest: &Guest, host: &Host, word: &str) -> Result<String> {
    guest.run(host, &format!("printf {word} | dd of=/dev/vda conv=fsync"))
}

fn first_word(site: &Site) -> Result<String> {
    let image = fs::read(site.disks().join("a.img"))?;
    Ok(String::from_utf8_lossy(&image[..3]).into_owned())
}

fn assert_held_by(holder: &str, outcome: Result<String>) {
    let said = outcome.expect_err("it must be refused").to_string();
    assert!(said.contains(&format!("it is in use by a on {holder}")), "{said}");
}

#[test]
fn a_second_start_and_a_restore_are_refused_and_a_migration_needs_no_manager_or_node_needs_root() {
    let (site, guest) = site().unwrap();
    let [first, second] = [&site.hosts[0], &site.hosts[1]];
    let saved = site.sandbox.folder().join("a.save").display().to_string();
    first.virsh(&["start", "a", "--paused"]).unwrap();
    first.virsh(&["save", "a", &saved]).unwrap();
    guest.boot(first).unwrap();
    ["manager", "h1", "h2"].iter().for_each(|daemon| site.kill(daemon).unwrap());

    let definition = copy_definition(first, second).unwrap();
    assert_held_by("h1", second.virsh(&["start", "a"]));
    assert_held_by("h1", second.virsh(&["restore", &saved]));
    second.virsh(&["undefine", "a"]).unwrap();
    write(&guest, first, "one").unwrap();

    // As during a backup, the disk is the base of an overlay while it migrates.
    let overlay = format!("vda,file={}", site.sandbox.folder().join("a.qcow2").display());
    first
        .virsh(&["snapshot-create-as", "a", "--disk-only", "--no-metadata", "--diskspec", &overlay])
        .unwrap();
    // libvirt cannot know that the hosts share the folder of that overlay.
    let target = format!("qemu+tcp://{}/system", second.address);
    first.virsh(&["migrate", "--live", "--p2p", "--persistent", "--unsafe", "a", &target]).unwrap();
    write(&guest, second, "two").unwrap();
    // The target holds the image even before its first write to it.
    first.virsh(&["undefine", "a"]).unwrap();
    first.define(&definition, &first.folder.join("a.xml")).unwrap();
    assert_held_by("h2", first.virsh(&["start", "a"]));
    second.virsh(&["blockcommit", "a", "vda", "--active", "--pivot"]).unwrap();
    assert_eq!(first_word(&site).unwrap(), "two");
    second.virsh(&["destroy", "a"]).unwrap();
    first.virsh(&["start", "a", "--paused"]).unwrap();
}

#[test]
fn a_vm_starts_on_a_second_host_after_its_first_has_died_and_the_first_stays_fenced_needs_root() {
    let (site, guest) = site().unwrap();
    let [first, second] = [&site.hosts[0], &site.hosts[1]];
    guest.boot(first).unwrap();
    write(&guest, first, "one").unwrap();
    copy_definition(first, second).unwrap();

    site.cut_off(first, true).unwrap();
    let died = Instant::now();
    assert_held_by("h1", second.virsh(&["start", "a"]));
    wait_for("the image to be free", || second.virsh(&["start", "a", "--paused"])).unwrap();
    println!("it started after {:.1?}", died.elapsed());
    second.virsh(&["destroy", "a"]).unwrap();
    guest.boot(second).unwrap();
    assert!(guest.run(second, "head -c 3 /dev/vda").unwrap().starts_with("one"));
    write(&guest, second, "two").unwrap();

    guest.run(first, "{ printf old | dd of=/dev/vda conv=fsync; } >/dev/null 2>&1 &").unwrap();
    site.cut_off(first, false).unwrap();
    wait_for("the manager to tell", || {
        let said =
            site.run_kindred(&run_quietly, "doctor").unwrap_or_else(|error| error.to_string());
        ensure!(said.contains("a has lost the image a.img"), "{said}");
        ensure!(first.domains("--state-paused")? == ["a"]);
        Ok(())
    })
    .unwrap();
    // The node looks for VMs to resume every two seconds.
    std::thread::sleep(std::time::Duration::from_secs(5));
    let log = fs::read_to_string(site.sandbox.folder().join("logs/h1-node.log")).unwrap();
    assert!(!log.contains("is resumed"), "{log}");
    assert_eq!(first_word(&site).unwrap(), "two");
}

#[test]
fn a_migration_cannot_copy_an_image_onto_itself_and_may_copy_a_local_disk_beside_it_needs_root() {
    let (site, guest) = site().unwrap();
    let [first, second] = [&site.hosts[0], &site.hosts[1]];
    // Each host has a file of its own under this path.
    for host in &site.hosts {
        fs::write(host.folder.join("lib/local.img"), random_bytes(2, 1 << 20)).unwrap();
    }
    first.virsh(&["attach-disk", "a", "/var/lib/libvirt/local.img", "vdb", "--config"]).unwrap();
    guest.boot(first).unwrap();
    let migrate = |from: &Host, to: &Host, disks: &str| {
        let target = format!("qemu+tcp://{}/system", to.address);
        let copy = ["--copy-storage-all", "--migrate-disks", disks];
        from.virsh(&[&["migrate", "--live", "--p2p", "a", &target], &copy[..]].concat())
    };
    for (from, to, word) in [(first, second, "one"), (second, first, "two")] {
        let said = migrate(from, to, "vda,vdb").unwrap_err().to_string();
        assert!(said.contains("Operation not permitted"), "{said}");
        write(&guest, from, "old").unwrap();
        migrate(from, to, "vdb").unwrap();
        write(&guest, to, word).unwrap();
        assert_eq!(first_word(&site).unwrap(), word);
    }
}
