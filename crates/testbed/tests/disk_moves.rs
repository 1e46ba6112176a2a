//! One real guest's disks of every kind move while it writes to them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use model::Bytes;
use serde_json::Value;
use testbed::cluster::site::{Site, run_quietly};
use testbed::machines::guest::{GUEST_MEMORY, Guest};
use testbed::machines::load::{self, IO_PROFILES, IoProfile};
use testbed::machines::sandbox::Sandbox;
use testbed::support::programs::output;
use testbed::support::wait::wait_for;

const LIGHT: IoProfile = IoProfile { outstanding: [1, 1], ..IO_PROFILES[1] };

fn qemu_img(line: &str, paths: &[&Path]) -> Result<String> {
    output(Command::new("qemu-img").args(line.split(' ')).args(paths))
}

fn file_disk(target: &str, format: &str, path: &Path, extra: &str) -> String {
    format!(
        "<disk type='file'><driver name='qemu' type='{format}' cache='none'/><source file='{}'/><target dev='{target}' bus='virtio'/>{extra}</disk>",
        path.display()
    )
}

fn disk(site: &Site, target: &str) -> Result<Value> {
    let disks = site.json("datastores")?["disks"].as_array().cloned().unwrap_or_default();
    Ok(disks
        .into_iter()
        .find(|entry| entry["disk"]["name"] == format!("vm/{target}"))
        .unwrap_or_default())
}

fn image_of(site: &Site, target: &str) -> Result<PathBuf> {
    Ok(disk(site, target)?["image"].as_str().unwrap_or_default().into())
}

/// Returns the plan as it has ended.
fn drain(site: &Site, datastore: &str) -> Result<Value> {
    let id = site.json(&format!("drain {datastore}"))?["id"].to_string();
    site.json(&format!("approve {id}")).ok();
    site.json(&format!("history {id}"))
}

#[test]
fn disks_of_every_kind_move_live_and_a_full_target_loses_nothing_needs_root() -> Result<()> {
    let mut site = Site::start(Sandbox::temporary()?, 1)?;
    // No epoch ends, so only the drains make plans.
    site.epoch_seconds = 3600;
    site.settings =
        "[storage]\nsample_seconds = 1\nwindow_seconds = 600\n[moves]\ncopy_bandwidth = '8M'\n"
            .to_owned();
    let server = site.add_nbd_datastore("nbd", 4)?;
    let [old, new, small] = ["old", "new", "small"].map(|name| site.add_folder_datastore(name));
    let old = old?;
    let new = new?;
    let small = small?;
    let second_store = site.add_store("second")?;
    site.settings += r#"
        [[disk_rules]]
        kind = "pin"
        disks = ["vm/vda", "vm/vdd"]
        datastores = ["old", "nbd", "new"]
        [[disk_rules]]
        kind = "pin"
        disks = ["vm/vdb"]
        datastores = ["old", "new"]
        [[disk_rules]]
        kind = "pin"
        disks = ["vm/vdc"]
        datastores = ["old", "nbd", "small"]
    "#;
    site.start_store()?;
    site.start_caches(Bytes::mib(8))?;
    let host = &site.hosts[0];

    qemu_img("create -q -f raw", &[&old.join("pooled.img"), "256M".as_ref()])?;
    fs::write(old.join("gold.img"), vec![7; 16 << 20])?;
    qemu_img("create -q -f qcow2 -F raw -b gold.img", &[&old.join("clone.qcow2")])?;
    qemu_img("create -q -f qcow2", &[&old.join("it's <plain>.qcow2"), "64M".as_ref()])?;
    for name in ["shared.img", "fixed.img"] {
        qemu_img("create -q -f raw", &[&old.join(name), "1M".as_ref()])?;
    }
    qemu_img("create -q -f raw", &[&site.disks().join("cached.img"), "16M".as_ref()])?;
    host.virsh(&["pool-create-as", "pool", "dir", "--target", &old.to_string_lossy()])?;
    let disks = [
        "<disk type='volume'><driver name='qemu' type='raw' cache='none' discard='unmap'/><source pool='pool' volume='pooled.img'/><target dev='vda' bus='virtio'/></disk>".to_owned(),
        file_disk("vdb", "qcow2", &old.join("clone.qcow2"), ""),
        file_disk("vdc", "qcow2", &old.join("it&apos;s &lt;plain>.qcow2"), "").replace("'none'", "'writeback'"),
        server.add_disk("served.img", Bytes::mib(16), "vdd")?,
        Site::disk_xml("cached.img", "vde"),
        file_disk("vdf", "raw", &old.join("shared.img"), "<shareable/>"),
        file_disk("vdg", "raw", &old.join("fixed.img"), "<readonly/>"),
    ];
    let guest = Guest::define(
        host,
        &load::image(site.sandbox.folder())?,
        "vm",
        GUEST_MEMORY,
        &disks.concat(),
        "",
    )?;
    site.install_kindred(&run_quietly, "")?;
    site.json("enroll vm")?;
    site.json("cache attach vm vde")?;
    guest.boot(host)?;
    guest.run(host, "kindred-guest --one-in 1024 --interval 1 >/dev/console 2>&1 &")?;
    for target in ["vda", "vdb", "vdc", "vde"] {
        host.virsh(&["blkdeviotune", "vm", target, "--total-iops-sec", "40", "--live"])?;
    }
    let mixed =
        IoProfile { random_percent: 60, read_percent: 90, outstanding: [2, 12], ..IO_PROFILES[0] };
    load::start(
        &guest,
        host,
        8,
        &[
            ("vda", LIGHT, 1),
            ("vdb", LIGHT, 2),
            ("vdc", LIGHT, 3),
            ("vdd", mixed, 4),
            ("vde", LIGHT, 5),
        ],
    )?;

    // Measuring, which outlasts the manager.
    let performance = || -> Result<Option<f64>> {
        Ok(site.json("datastores")?["datastores"]
            .as_array()
            .into_iter()
            .flatten()
            .find_map(|entry| entry["datastore"]["performance"].as_f64()))
    };
    wait_for("a fit", || {
        performance()?
            .filter(|p| (0.15..0.3).contains(p))
            .ok_or(anyhow::anyhow!("{}", site.json("datastores")?))
    })?;
    site.restart("manager")?;
    site.wait_for_status("hosts", |host| host["state"] == "online")?;
    let measured = disk(&site, "vdd")?["disk"].clone();
    let is_within = |key: &str, range: std::ops::Range<f64>| {
        measured[key].as_f64().is_some_and(|value| range.contains(&value))
    };
    assert!(
        performance()?.is_some()
            && is_within("read_percent", 85.0..98.0)
            && is_within("random_percent", 15.0..65.0),
        "{measured}"
    );
    wait_for("the throttle to show", || {
        ensure!(disk(&site, "vda")?["remark"] == "throttled, which is left out");
        Ok(())
    })?;

    // From files to files and to NBD. Only these three datastores take the disks for now.
    site.json("drain small")?;
    let plan = drain(&site, "old")?;
    assert!(
        plan["state"] == "done" && plan["steps"].as_array().is_some_and(|steps| steps.len() == 3),
        "{plan}"
    );
    assert!(
        plan["unmet"].to_string().contains("it is shared")
            && plan["unmet"].to_string().contains("it is read-only"),
        "{plan}"
    );
    let clone = image_of(&site, "vdb")?;
    assert!(clone.starts_with(&new) && fs::metadata(&clone)?.blocks() * 512 < 12 << 20);
    assert!(
        qemu_img("info -U", &[&clone])?
            .contains(&format!("backing file: {}", old.join("gold.img").display()))
    );
    assert_eq!(disk(&site, "vdc")?["disk"]["datastore"], "nbd");

    // From NBD, with one target that fills up after the plan is made.
    host.machine.script(r#"mount -t tmpfs -o size=64m small "$1""#, &[small.as_ref()])?;
    site.json("drain small --undo")?;
    let id = site.json("drain nbd")?["id"].to_string();

    // The copy races with this, and shrinking the file system is quicker than filling all of it.
    let fill = r#"timeout 120 sh -c 'until ls "$0"/*.qcow2 2>/dev/null; do sleep 0.01; done' "$1" || exit 1
        mount -o remount,size=1m "$1" || true
        cat /dev/zero >"$1/filler" || true"#;
    std::thread::scope(|scope| {
        let filling = scope.spawn(|| host.machine.script(fill, &[small.as_ref()]));
        assert!(site.json(&format!("approve {id}")).is_err());
        filling.join().expect("no panic")
    })?;
    let failed = site.json(&format!("history {id}"))?;
    assert!(
        failed["state"] == "failed"
            && failed["steps"].to_string().contains("the disk stays on nbd"),
        "{failed}"
    );
    assert_eq!(host.machine.script(r#"ls "$1""#, &[small.as_ref()])?, "filler\n");
    assert!(
        site.json("drain nbd")?["unmet"].to_string().contains("not tried again for another 60 min")
    );

    // From one kindred-store to another.
    let store = disk(&site, "vde")?["disk"]["datastore"].as_str().unwrap_or_default().to_owned();
    let plan = drain(&site, &store)?;
    assert!(
        plan["steps"][0]["state"] == "done" && disk(&site, "vde")?["disk"]["datastore"] == "second",
        "{plan}"
    );
    assert_eq!(
        fs::read_dir(&second_store)?
            .flatten()
            .filter(|file| file.path().extension().is_some_and(|ending| ending == "img"))
            .count(),
        1
    );

    load::verify(&guest, host)?;
    let pooled = image_of(&site, "vda")?;
    assert!(fs::metadata(&pooled).is_ok_and(|found| found.blocks() * 512 < 32 << 20), "{pooled:?}");
    let checksums = "echo 3 >/proc/sys/vm/drop_caches; for disk in a b c d e; do head -c 9437184 /dev/vd$disk | md5sum; done";
    for target in ["vda", "vdb", "vdc", "vde"] {
        host.virsh(&["blkdeviotune", "vm", target, "--total-iops-sec", "0", "--live"])?;
    }
    let written = guest.run(host, checksums)?;

    // The old images stay until they are cleaned away, and one that a VM names stays even then.
    assert!(old.join("pooled.img").exists() && site.disks().join("cached.img").exists());
    let squatter = file_disk("vda", "qcow2", &old.join("clone.qcow2"), "");
    host.define(&format!("<domain type='qemu'><name>squatter</name><memory>65536</memory><os><type>hvm</type></os><devices>{squatter}</devices></domain>"), &host.folder.join("squatter.xml"))?;
    assert!(site.json("clean --all").is_err());
    let left = site.json("clean")?["old_images"].clone();
    assert!(
        left[1].is_null() && left[0]["disk"] == "vm/vdb" && old.join("clone.qcow2").exists(),
        "{left}"
    );
    assert!(
        !old.join("pooled.img").exists()
            && !site.disks().join("cached.img").exists()
            && old.join("gold.img").exists()
    );

    // The saved definition names the new images too.
    host.virsh(&["destroy", "vm"])?;
    guest.boot(host)?;
    assert_eq!(guest.run(host, checksums)?, written);
    Ok(())
}
