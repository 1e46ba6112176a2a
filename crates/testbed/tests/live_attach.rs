//! `kindred cache attach`, `refresh` and `detach` on running guests that verify what they write, and in bulk.

use std::fs;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use rustix::process::Signal;
use testbed::cluster::estate::{BareVm, CACHE_SIZE, Estate, virsh};
use testbed::cluster::site::run_quietly;
use testbed::machines::guest::{GUEST_MEMORY, Guest};
use testbed::machines::host::{Host, Libvirt};
use testbed::machines::load::{self, IO_PROFILES, IoProfile};
use testbed::support::parallel::in_parallel;
use testbed::support::random_data::random_bytes;
use testbed::support::wait::{wait_for, wait_for_text};

const MIB: usize = 1 << 20;
const LIGHT: IoProfile = IoProfile { outstanding: [1, 2], ..IO_PROFILES[1] };
/// The loads write the first 2 MiB of each disk, and nothing writes the rest.
const READ_THE_REST: &str = "cat /proc/sys/kernel/random/boot_id; for disk in vda vdb; do dd if=/dev/$disk bs=1M skip=2 iflag=direct status=none | md5sum; done";

fn refusal(estate: &Estate, line: &str) -> Result<String> {
    Ok(estate.site.run_kindred(&run_quietly, line).err().context("it was done")?.to_string())
}

fn all_are(outcome: &str, disks: &[String]) -> bool {
    !disks.is_empty() && disks.iter().all(|disk| disk.ends_with(outcome))
}

#[test]
fn one_command_attaches_all_and_one_detaches_all_while_the_guests_write_needs_root() -> Result<()> {
    let mut estate = Estate::start(&[Libvirt::V9, Libvirt::V11], |_| Ok(()))?;
    // Half of each block is zeroes, so that it compresses.
    let mut data = random_bytes(1, 10 * MIB);
    data.chunks_mut(4096).for_each(|block| block[2048..].fill(0));
    estate.add_image("bottom.qcow2", "-O qcow2 -c -o compression_type=zstd", &data[..6 * MIB])?;
    estate.add_image("golden.qcow2", "-O qcow2 -c -B bottom.qcow2 -F qcow2", &data)?;
    estate.add_image("copy0.raw", "-O raw", &data)?;
    estate.add_image("copy1.qcow2", "-O qcow2", &data)?;
    estate.add_image("idle.qcow2", "-O qcow2", &data)?;
    let image = load::image(estate.site.sandbox.folder())?;
    let guests =
        in_parallel(estate.site.hosts.iter().zip(["copy0.raw", "copy1.qcow2"]), |(host, copy)| {
            let clone = format!("clone-{}.qcow2", host.name);
            estate.add_clone(&clone, "golden.qcow2")?;
            let disks = estate.disk("vda", &clone) + &estate.disk("vdb", copy);
            let guest = Guest::define(
                host,
                &image,
                &format!("vm-{}", host.name),
                GUEST_MEMORY,
                &disks,
                "",
            )?;
            guest.boot(host)?;
            load::start(&guest, host, 2, &[("vda", LIGHT, 1), ("vdb", LIGHT, 2)])?;
            Ok(guest)
        })?;
    let idle =
        BareVm::define(&estate.site.hosts[0], "idle", &estate.disk("vda", "idle.qcow2"), &data)?;
    let files = estate.files()?;
    let saved = |estate: &Estate| {
        in_parallel(guests.iter().zip(&estate.site.hosts), |(guest, host)| {
            virsh(host, &format!("dumpxml --inactive {}", guest.name))
        })
    };
    let definitions = saved(&estate)?;
    let read_all = |estate: &Estate| {
        in_parallel(guests.iter().zip(&estate.site.hosts), |(guest, host)| {
            load::check(guest, host)?;
            guest.run(host, READ_THE_REST)
        })
    };
    let expected = read_all(&estate)?;

    assert!(all_are("planned", &estate.cache("attach --all --dry-run")?));
    let unasked = refusal(&estate, "cache attach --all")?;
    assert!(
        unasked.contains("exit status: 2") && unasked.contains("must then copy both"),
        "{unasked}"
    );
    assert_eq!((estate.files()?, saved(&estate)?), (files.clone(), definitions.clone()));

    assert_eq!(estate.cache("attach --all --yes")?.len(), 5);
    assert!(all_are("unchanged", &estate.cache("attach vm-* idle")?));
    estate.wait_for_disks("all to be cached", |disk| {
        disk["cached"] == true && disk["digests"] == "complete"
    })?;
    assert_eq!(read_all(&estate)?, expected);
    for host in &estate.site.hosts {
        // The compressed chain and the full copy hold the same 8 MiB, which cross once.
        let [read, fetched] = estate.cache_counters(host)?;
        assert!(
            read >= Bytes::mib(16) && (Bytes::mib(8)..Bytes::mib(9)).contains(&fetched),
            "{read} {fetched}"
        );
    }
    let locked = estate.shell("qemu-img resize bottom.qcow2 1G").unwrap_err().to_string();
    assert!(locked.contains("lock"), "{locked}");

    // Neither a cache that hangs nor one that is gone costs a guest a request.
    estate.site.signal_caches(Signal::STOP)?;
    assert_eq!(read_all(&estate)?, expected);
    estate.site.kill_caches()?;
    assert_eq!(read_all(&estate)?, expected);
    estate.site.start_plain_caches(CACHE_SIZE)?;
    wait_for("the relays to find the new caches", || {
        assert_eq!(read_all(&estate)?, expected);
        let counters = in_parallel(&estate.site.hosts, |host| estate.cache_counters(host))?;
        ensure!(counters.iter().all(|[read, _]| *read >= Bytes::mib(16)));
        Ok(())
    })?;
    estate.kill_relay(&estate.site.hosts[1], "vm-h2")?;
    assert_eq!(read_all(&estate)?, expected);

    let refreshed = estate.cache("refresh --all")?;
    assert_eq!(
        refreshed,
        [
            "idle/vda unchanged",
            "vm-h1/vda unchanged",
            "vm-h1/vdb done",
            "vm-h2/vda unchanged",
            "vm-h2/vdb done"
        ]
    );
    estate.wait_for_digests()?;
    for host in ["h1", "h2"] {
        let log = fs::read_to_string(
            estate.site.sandbox.folder().join(format!("logs/{host}-cache.log")),
        )?;
        let read = log.rsplit_once("read_bytes=").context("no digests were built")?.1;
        let read: usize = read.lines().next().unwrap_or_default().parse()?;
        assert!(
            (MIB..=2 * MIB).contains(&read),
            "{host} digested {read} bytes of an image of which 2 MiB had changed"
        );
    }
    assert_eq!(read_all(&estate)?, expected);

    assert!(all_are("done", &estate.cache("detach --all")?));
    assert!(all_are("unchanged", &estate.cache("detach --all")?));
    assert_eq!(read_all(&estate)?, expected);
    assert_eq!((estate.files()?, saved(&estate)?), (files, definitions));
    estate.wait_for_no_relays()?;
    for (guest, host) in guests.iter().zip(&estate.site.hosts) {
        load::verify(guest, host)?;
        virsh(host, &format!("destroy {}", guest.name))?;
    }
    estate.check_images()?;
    idle.virsh(&estate.site.hosts[0], "start VM")?;
    idle.check(&estate.site.hosts[0])
}

fn running(
    estate: &Estate,
    host: &Host,
    name: &str,
    image: &str,
    content: &[u8],
) -> Result<BareVm> {
    let vm = BareVm::define(host, name, &estate.disk("vda", image), content)?;
    vm.virsh(host, "start VM")?;
    Ok(vm)
}

#[test]
fn what_would_lose_a_snapshot_or_change_anothers_image_is_refused_needs_root() -> Result<()> {
    let estate = Estate::start(&[Libvirt::V9], |_| Ok(()))?;
    let host = &estate.site.hosts[0];
    let data = random_bytes(2, 4 * MIB);
    estate.add_image("db.qcow2", "-O qcow2", &data)?;
    let mut db = running(&estate, host, "db", "db.qcow2", &data)?;
    let assert_refused = |line: &str, words: &str| {
        let before = (estate.files()?, virsh(host, "dumpxml --inactive db")?);
        let said = refusal(&estate, &format!("cache {line}"))?;
        ensure!(said.contains(words), "{said}");
        ensure!(
            before == (estate.files()?, virsh(host, "dumpxml --inactive db")?),
            "`{line}` has changed something"
        );
        Ok(())
    };
    let refused_until = |line: &str, words: &str, cause: &str, remedy: &str| {
        virsh(host, cause)?;
        assert_refused(line, words)?;
        virsh(host, remedy).map(drop)
    };
    let attach = "attach db --yes";
    assert_refused("attach db nothing-* --yes", "nothing-*")?;
    refused_until(attach, "has snapshots", "snapshot-create-as db s", "snapshot-delete db s")?;
    refused_until(
        attach,
        "has checkpoints",
        "checkpoint-create-as db c",
        "checkpoint-delete db c",
    )?;
    refused_until(attach, "managed save", "managedsave db", "start db")?;
    let backup = "snapshot-create-as db backup --disk-only --no-metadata";
    refused_until(
        attach,
        "under an external snapshot",
        backup,
        "blockcommit db vda --active --pivot",
    )?;
    estate.shell("rm db.backup")?;
    // A pattern asks for what can be had.
    db.virsh(host, "snapshot-create-as VM s")?;
    assert_eq!(estate.cache("attach d* --yes")?, ["db/vda skipped"]);
    db.virsh(host, "snapshot-delete VM s")?;

    let old_definition = host.folder.join("old.xml");
    fs::write(
        &old_definition,
        db.virsh(host, "dumpxml --inactive VM")?
            .replace("<name>db", "<name>old")
            .replace("uuid>", "title>"),
    )?;
    assert_eq!(estate.cache("attach db vda --yes")?, ["db/vda done"]);
    db.write_at(host, 0, 2 * MIB)?;
    refused_until("detach db", "has snapshots", "snapshot-create-as db s", "snapshot-delete db s")?;
    refused_until(
        "refresh db",
        "has checkpoints",
        "checkpoint-create-as db c",
        "checkpoint-delete db c",
    )?;
    estate.add_clone("template.qcow2", "db.qcow2")?;
    assert_refused("detach --all", "template.qcow2")?;
    estate.add_clone("template.qcow2", "db.qcow2.kindred.qcow2")?;
    assert_refused("detach --all", "template.qcow2")?;
    estate.shell("rm template.qcow2")?;

    // An old copy of the definition neither starts on the frozen image, nor lets it be folded into.
    db.virsh(host, "destroy VM")?;
    virsh(host, &format!("define {}", old_definition.display()))?;
    let start = virsh(host, "start old").unwrap_err().to_string();
    assert!(start.contains("which is frozen"), "{start}");
    assert_refused("refresh db", "old uses its image too")?;
    assert_refused("detach old", "may have its newest writes")?;
    virsh(host, "undefine old")?;

    // Nor does one that knows nothing of a change under way.
    let temporary = ".db.qcow2.kindred.qcow2.kindred-1";
    estate.add_clone(temporary, "db.qcow2.kindred.qcow2")?;
    let start = db.virsh(host, "start VM").unwrap_err().to_string();
    assert!(start.contains("amid a change"), "{start}");
    fs::remove_file(estate.stored(temporary))?;

    // A disk that is given another target is still known to be frozen.
    for (old, new) in [("vda", "vdb"), ("vdb", "vda")] {
        let xml = db.virsh(host, "dumpxml --inactive VM")?;
        let renamed = xml.replace(&format!("dev='{old}'"), &format!("dev='{new}'"));
        host.define(&renamed, &old_definition)?;
        wait_for("the node's correction", || {
            ensure!(db.virsh(host, "dumpxml VM")?.contains(&format!("name='{new}'")));
            Ok(())
        })?;
        let status = estate.site.json("cache status db")?;
        assert!(status["disks"][0]["overlay_bytes"].is_number(), "{status}");
    }

    // The bitmap of a checkpoint goes into the image with the data, also while the VM is stopped.
    db.virsh(host, "start VM")?;
    db.virsh(host, "checkpoint-create-as VM monday")?;
    db.write_at(host, 3 * MIB, 4096)?;
    db.virsh(host, "destroy VM --graceful")?;
    assert_eq!(estate.cache("detach db vda")?, ["db/vda done"]);
    db.virsh(host, "start VM")?;
    db.check(host)?;
    let increment = db.back_up(host, "raw", "<incremental>monday</incremental>")?;
    let increment = fs::read(increment)?;
    assert!(
        increment[3 * MIB..][..4096] == db.content[3 * MIB..][..4096]
            && increment[..MIB] == [0; MIB]
    );
    assert_eq!(Vec::from_iter(estate.files()?), ["db.qcow2"]);
    Ok(())
}

#[test]
fn old_xml_that_is_defined_amid_a_fold_loses_no_write_needs_root() -> Result<()> {
    let estate = Estate::start(&[Libvirt::V11], |_| Ok(()))?;
    let host = &estate.site.hosts[0];
    let data = random_bytes(3, 4 * MIB);
    estate.add_image("db.raw", "-O raw", &data)?;
    let mut db = running(&estate, host, "db", "db.raw", &data)?;
    estate.cache("attach db --yes")?;
    db.write_at(host, 512, 512)?;
    assert_eq!(estate.cache("refresh db")?, ["db/vda done"]);
    assert!(fs::read(estate.stored("db.raw"))? == db.content);
    assert_eq!(estate.cache("refresh db")?, ["db/vda unchanged"]);

    db.write_at(host, 0, 2 * MIB)?;
    let attached = db.virsh(host, "dumpxml --inactive VM")?;
    let mut detach = estate.site.kindred(&["cache", "detach", "db"])?.spawn()?;
    while !db.virsh(host, "domblklist VM")?.contains(".kindred-") {
        ensure!(detach.try_wait()?.is_none(), "the change has ended unseen");
    }
    host.define(&attached, &host.folder.join("old.xml"))?;
    db.write(host)?;
    assert!(detach.wait()?.success());
    db.restart(host)?;
    db.check(host)?;
    assert_eq!(Vec::from_iter(estate.files()?), ["db.raw"]);
    Ok(())
}

#[test]
fn plans_attach_where_it_saves_and_new_clones_follow_needs_root() -> Result<()> {
    let estate = Estate::start(&[Libvirt::V9], |site| {
        site.epoch_seconds = 4;
        site.settings = "[cache]\nplan = ['web*']\nfollow = ['class*']\n".to_owned();
        Ok(())
    })?;
    let (site, host) = (&estate.site, &estate.site.hosts[0]);
    let data = random_bytes(3, 8 * MIB);
    let image = testbed::machines::guest::BootImage::build(site.sandbox.folder(), &[], &[])?;
    in_parallel(["web1", "web2"], |name| {
        estate.add_image(&format!("{name}.raw"), "-O raw", &data)?;
        let guest = Guest::define(
            host,
            &image,
            name,
            GUEST_MEMORY,
            &estate.disk("vda", &format!("{name}.raw")),
            "",
        )?;
        site.wait_for_status("hosts", |host| host["state"] == "online")?;
        site.json(&format!("enroll {name}"))?;
        guest.boot(host)?;
        let agent = testbed::machines::guest::AGENT;
        let reads = "while dd if=/dev/vda of=/dev/null bs=1M iflag=direct; do sleep 0.5; done";
        guest.run(host, &format!("{agent} >/dev/console 2>&1 & {reads} >/dev/null 2>&1 &"))
    })?;
    let approved = wait_for("a plan that attaches both", || {
        let plan = site.json("plan --wait")?;
        ensure!(
            plan["cache_changes"].as_array().is_some_and(|changes| changes.len() == 2),
            "{plan}"
        );
        assert_eq!(plan["cache_changes"][0]["action"], "freeze");
        let shown = site.run_kindred(&run_quietly, "plan")?;
        ensure!(
            shown.contains("Attaching saves") && shown.contains("must then copy both"),
            "{shown}"
        );
        site.json(&format!("approve {}", plan["id"]))
    })?;
    assert_eq!(approved["state"], "done");
    estate.wait_for_disks("both to be attached", |disk| disk["cached"] == true)?;

    estate.add_image("golden.qcow2", "-O qcow2", &data)?;
    let clone = |name: &str| {
        estate.add_clone(&format!("{name}.qcow2"), "golden.qcow2")?;
        running(&estate, host, name, &format!("{name}.qcow2"), &data)
    };
    let [first, other] = [clone("class1")?, clone("other")?];
    estate.cache("attach class1")?;
    let second = clone("class2")?;
    let log = site.sandbox.folder().join("logs/manager.log");
    wait_for_text(&log, "cache.follow has attached it vm=class2")?;
    // What an operator has detached stays so, though the rule still attaches the next.
    estate.cache("detach class2")?;
    let third = clone("class3")?;
    wait_for_text(&log, "cache.follow has attached it vm=class3")?;
    let attached = [&first, &other, &second, &third].map(|vm| vm.is_attached(host).unwrap());
    assert_eq!(attached, [true, false, false, true]);
    third.check(host)
}

#[test]
fn samples_of_the_images_show_what_full_copies_share_before_anything_is_installed_needs_root()
-> Result<()> {
    let estate = Estate::start(&[Libvirt::V9], |_| Ok(()))?;
    let host = &estate.site.hosts[0];
    let data = random_bytes(4, 24 * MIB);
    estate.add_image("a.raw", "-O raw", &data)?;
    estate.add_image("b.qcow2", "-O qcow2", &[&random_bytes(5, MIB)[..], &data].concat())?;
    estate.add_image("golden.qcow2", "-O qcow2", &random_bytes(6, 8 * MIB))?;
    for name in ["c.qcow2", "d.qcow2"] {
        estate.add_clone(name, "golden.qcow2")?;
    }
    for (name, image) in [("a", "a.raw"), ("b", "b.qcow2"), ("c", "c.qcow2"), ("d", "d.qcow2")] {
        running(&estate, host, name, image, &[])?;
        // Only these requests count in libvirt's statistics.
        let read = "qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend \"aio_read 0 8M\"";
        host.virsh(&["qemu-monitor-command", name, "--hmp", read])?;
        wait_for("the read", || {
            let counts = virsh(host, &format!("domblkstat {name} vda"))?;
            let read = counts.split("rd_bytes ").nth(1).and_then(|rest| rest.lines().next());
            ensure!(read.context("no count")?.trim().parse::<usize>()? >= 8 * MIB);
            Ok(())
        })?;
    }
    let kindred = testbed::support::programs::built("kindred")?;
    let run = |line: &str| estate.shell(&format!("{} {line} 2>&1", kindred.display()));
    let connect = format!(
        "snapshot --connect '{}' --shared-path {} -o",
        host.uri(),
        estate.path("").display()
    );
    run(&format!("{connect} plain.json"))?;
    assert!(run("why a --snapshot plain.json")?.contains("No steady reads"));

    run(&format!("{connect} sampled.json --sample"))?;
    let plan = run("plan --snapshot sampled.json")?;
    let saved = plan
        .split("A content cache on h1 would save ")
        .nth(1)
        .and_then(|rest| rest.split(" per").next());
    // a and b have read a third of what they share, and c and d all of it: 16 MiB.
    assert!(
        (Bytes::mib(10)..Bytes::mib(20)).contains(&saved.context(plan.clone())?.parse()?),
        "{plan}"
    );
    assert!(run("why a --snapshot sampled.json")?.contains("shares only a common backing file"));
    assert!(run("why c --snapshot sampled.json")?.contains("cache=none"));
    Ok(())
}
