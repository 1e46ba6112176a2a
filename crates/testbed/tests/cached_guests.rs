//! Real guests behind the cache: migration, crashes, sampling, and the commands that put them there.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use model::Bytes;
use testbed::cluster::site::{Site, run_quietly};
use testbed::cluster::tiny::make_disk;
use testbed::machines::guest::{AGENT, BootImage, GUEST_MEMORY, Guest};
use testbed::machines::sandbox::Sandbox;
use testbed::support::files;
use testbed::support::parallel::in_parallel;
use testbed::support::programs::{built, output};
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

fn site(hosts: u8) -> Result<(Site, BootImage)> {
    let mut site = Site::start(Sandbox::temporary()?, hosts)?;
    site.start_store()?;
    site.start_caches(Bytes::mib(64))?;
    site.install_kindred(&run_quietly, "")?;
    let image = BootImage::build(site.sandbox.folder(), &[], &[])?;
    Ok((site, image))
}

#[test]
fn a_guest_that_writes_and_verifies_sees_no_wrong_byte_through_migrations_and_crashes_needs_root() {
    let (mut site, image) = site(2).unwrap();
    ["a.img", "other.img"].into_iter().zip(1..).for_each(|(name, seed)| {
        fs::write(site.disks().join(name), random_bytes(seed, 1 << 20)).unwrap()
    });
    let guest = Guest::define(
        &site.hosts[0],
        &image,
        "a",
        GUEST_MEMORY,
        &Site::disk_xml("a.img", "vda"),
        "",
    )
    .unwrap();
    let definition =
        |site: &Site, host: usize| site.hosts[host].virsh(&["dumpxml", "--inactive", "a"]).unwrap();
    let original = definition(&site, 0);
    let refusal = site.json("cache attach a vda --image other.img").unwrap_err().to_string();
    assert!(refusal.contains("differ at byte 0") && definition(&site, 0) == original, "{refusal}");
    site.json("cache attach a vda").unwrap();
    guest.boot(&site.hosts[0]).unwrap();
    guest.run(&site.hosts[0], "{ scribble /dev/vda; echo ended; } >/tmp/errors 2>&1 &").unwrap();

    let goes_on = |site: &Site, host: usize| {
        let rounds = || -> Result<u32> {
            let said = guest.run(
                &site.hosts[host],
                "cat /tmp/errors; dmesg | grep 'I/O error'; cat /tmp/rounds || echo 0",
            )?;
            assert!(!said.contains("ended") && !said.contains("I/O error"), "{said}");
            Ok(said.trim().parse()?)
        };
        let before = wait_for("the guest to answer", rounds).unwrap();
        wait_for("five more rounds", || {
            rounds().and_then(|now| {
                ensure!(now >= before + 5);
                Ok(())
            })
        })
        .unwrap();
    };
    goes_on(&site, 0);
    for (from, to) in [(0, 1), (1, 0), (0, 1)] {
        site.json(&format!("cache prepare a {}", site.hosts[to].name)).unwrap();
        let target = format!("qemu+tcp://{}/system", site.hosts[to].address);
        site.hosts[from]
            .virsh(&[
                "migrate",
                "--live",
                "--p2p",
                "--auto-converge",
                "--persistent",
                "--undefinesource",
                "a",
                &target,
            ])
            .unwrap();
        goes_on(&site, to);
    }
    for _ in 0..2 {
        site.start_store().unwrap();
        goes_on(&site, 1);
        site.kill_caches().unwrap();
        wait_for("the guest to pause", || {
            ensure!(site.hosts[1].domains("--state-paused")? == ["a"]);
            Ok(())
        })
        .unwrap();
        site.start_caches(Bytes::mib(64)).unwrap();
        goes_on(&site, 1);
    }

    assert!(
        site.json("cache detach a vda").unwrap_err().to_string().contains("shut it down first")
    );
    site.hosts[1].virsh(&["destroy", "a"]).unwrap();
    Guest::define(&site.hosts[0], &image, "b", GUEST_MEMORY, &Site::disk_xml("a.img", "vda"), "")
        .unwrap();
    assert!(
        site.json("cache attach b vda")
            .unwrap_err()
            .to_string()
            .contains("another VM writes to the image a.img")
    );
    site.json("cache detach a vda").unwrap();
    let disk = |xml: &str| xml[xml.find("<disk").unwrap()..xml.find("</disk>").unwrap()].to_owned();
    assert_eq!(disk(&definition(&site, 1)), disk(&original));
}

#[test]
fn the_cache_samples_as_the_agent_does_and_a_vm_with_both_counts_once_needs_root() {
    let (site, image) = site(1).unwrap();
    let host = &site.hosts[0];
    let set = &files::distinct_sets(&[Bytes::mib(24)]).unwrap()[0];
    let guests = ["agent", "cache", "both"].map(|name| {
        make_disk(&site, name, &set.iter().collect::<Vec<_>>()).unwrap();
        Guest::define(
            host,
            &image,
            name,
            GUEST_MEMORY,
            &Site::disk_xml(&format!("{name}.img"), "vda"),
            "",
        )
        .unwrap()
    });
    for line in ["enroll agent", "enroll both", "cache attach cache vda", "cache attach both vda"] {
        site.json(line).unwrap();
    }
    in_parallel(&guests, |guest| {
        guest.boot(host)?;
        // The agents sample at another rate than the cache.
        guest.run(
            host,
            &format!(
                "mount /dev/vda /data; {{ {} & work loop & }} >/dev/console 2>&1",
                AGENT.replace("16", "8")
            ),
        )
    })
    .unwrap();
    site.wait_for_status("vms", |vm| vm["reading"]["one_in"].is_u64()).unwrap();
    site.json("plan --wait").unwrap();
    let sharing = site.json("sharing").unwrap();
    let pairs = sharing["pairs"].as_array().unwrap();
    assert!(
        pairs.len() == 3 && pairs.iter().all(|pair| pair["similarity"].as_f64() > Some(0.97)),
        "{sharing}"
    );
    let is_about_the_set =
        |vm: &serde_json::Value| (20 << 20..28 << 20).contains(&vm["read_bytes"].as_u64().unwrap());
    assert!(sharing["vms"].as_array().unwrap().iter().all(is_about_the_set), "{sharing}");
}

#[test]
fn a_drain_moves_stopped_and_paused_vms_and_asks_libvirt_about_cpus_and_networks_needs_root() {
    let (site, image) = site(2).unwrap();
    let cpu = |feature: &str| {
        format!(
            "<cpu mode='custom'><model>qemu64</model><feature policy='require' name='{feature}'/></cpu>"
        )
    };
    let network = "<interface type='bridge'><source bridge='absent0'/></interface>";
    // Neither emulation nor any CPU of the last years has XOP.
    for (name, devices, extra) in [
        ("plain", "", cpu("cx16")),
        ("demanding", "", cpu("xop")),
        ("wired", network, String::new()),
        ("paused", "", String::new()),
    ] {
        Guest::define(&site.hosts[0], &image, name, GUEST_MEMORY, devices, &extra).unwrap();
    }
    site.hosts[0].virsh(&["start", "paused", "--paused"]).unwrap();
    site.hosts[0].virsh(&["desc", "paused", "--config", "--new-desc", "changed"]).unwrap();
    let plan = site.json("drain h1").unwrap();
    let unmet = plan["unmet"].to_string();
    assert!(
        unmet.contains("lacks a CPU that can be qemu64")
            && unmet.contains("lacks the interface absent0"),
        "{plan}"
    );
    assert_eq!(site.json(&format!("approve {}", plan["id"])).unwrap()["state"], "done");
    assert_eq!(site.hosts[1].domains("--all").unwrap(), ["paused", "plain"]);
    assert_eq!(site.hosts[1].domains("--state-paused").unwrap(), ["paused"]);
    assert_eq!(site.hosts[1].virsh(&["desc", "paused", "--config"]).unwrap().trim(), "changed");
    assert_eq!(site.hosts[0].domains("--all").unwrap(), ["demanding", "wired"]);
}

#[test]
fn a_linked_clone_reads_its_golden_image_through_the_cache_needs_root() {
    let (site, image) = site(1).unwrap();
    let host = &site.hosts[0];
    let golden = site.read_only_images().join("golden.raw");
    let overlay = site.sandbox.folder().join("clone.qcow2");
    let content = random_bytes(1, 4 << 20);
    fs::write(&golden, &content).unwrap();
    output(Command::new(built("kindred-cache").unwrap()).arg("digest").arg(&golden)).unwrap();
    output(
        Command::new("qemu-img")
            .args(["create", "-f", "qcow2", "-F", "raw", "-b"])
            .arg(&golden)
            .arg(&overlay),
    )
    .unwrap();
    let disk = format!(
        "<disk type='file'><driver type='qcow2'/><source file='{}'/><target dev='vda' bus='virtio'/></disk>",
        overlay.display()
    );
    let guest = Guest::define(host, &image, "clone", GUEST_MEMORY, &disk, "").unwrap();
    guest.boot(host).unwrap();
    site.json("plan --wait").unwrap();
    assert_eq!(site.json("snapshot").unwrap()["vms"][0]["image"], golden.to_str().unwrap());

    assert_eq!(site.json("cache attach clone vda").unwrap()["image"], "golden.raw");
    host.virsh(&["destroy", "clone"]).unwrap();
    site.empty_caches().unwrap();
    guest.boot(host).unwrap();
    assert!(
        guest
            .run(host, "sha1sum /dev/vda")
            .unwrap()
            .starts_with(&model::Fingerprint::of(&content).to_string())
    );
    let status: serde_json::Value = serde_json::from_str(
        &output(site.cache(host).unwrap().args(["status", "--json"])).unwrap(),
    )
    .unwrap();
    assert_eq!(status["used_bytes"], content.len());
    guest.run(host, "dd if=/dev/zero of=/dev/vda bs=4k count=9 conv=fsync").unwrap();
    assert!(fs::read(&golden).unwrap() == content);
}

#[test]
fn attach_and_detach_wait_while_two_copies_are_compared_in_every_byte_needs_root() {
    let (mut site, image) = site(1).unwrap();
    // Reading it takes longer than one request to the cache waits.
    let slow = site.add_nbd_datastore("slow", 200).unwrap();
    let disk = slow.add_disk("a.img", Bytes::mib(24), "vda").unwrap();
    let mut content = random_bytes(1, 24 << 20);
    fs::write(slow.folder.join("a.img"), &content).unwrap();
    Guest::define(&site.hosts[0], &image, "a", GUEST_MEMORY, &disk, "").unwrap();
    let mut flip_late_byte = || {
        content[(24 << 20) - 4097] ^= 1;
        fs::write(site.disks().join("a.img"), &content).unwrap();
    };
    let is_refused = |line: &str| {
        let said = site.json(line).unwrap_err().to_string();
        let offset = (24 << 20) - 4097;
        assert!(said.contains("all 24 MiB are compared"), "{said}");
        assert!(said.contains(&format!("differ at byte {offset}")), "{said}");
    };
    flip_late_byte();
    is_refused("cache attach a vda");
    flip_late_byte();
    assert_eq!(site.json("cache attach a vda").unwrap()["image"], "a.img");
    flip_late_byte();
    is_refused("cache detach a vda");
}
