//! The host cache beside nbdkit and qemu-nbd, driven by fio. Each row measures ours and its baseline in turn, several times.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use model::inventory::{CacheExports, CachedDisk};
use model::{Bytes, VmId};
use protocol::cache::{Request, Sockets};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use serde_json::Value;

use super::table::{Measurements, Table, interleave};
use crate::data_path::rig::{Cache, Rig, uri};
use crate::support::programs::{built, output};
use crate::support::random_data::random_bytes;
use crate::support::wait::wait_for;

const MIB: usize = 1 << 20;
const VMS: usize = 8;
const VM_IMAGE_MIB: usize = 32;
/// Of each VM's image. The rest is the same in all, in another order.
const VM_OWN_MIB: usize = 1;
const RANDOM_4K: &str = "--rw=randread --bs=4k --iodepth=16";
const SEQUENTIAL: &str = "--rw=read --bs=256k --iodepth=4";
const FOR_3_SECONDS: &str = "--time_based --runtime=3";

type Measure<'a> = &'a dyn Fn() -> Result<f64>;

fn rig() -> Result<Rig> {
    let rig = Rig::new()?;
    fs::write(rig.image("large"), random_bytes(0, 256 * MIB))?;
    Ok(rig)
}

pub(super) fn cold() -> Result<Table> {
    let rig = rig()?;
    let mut table = Table::new("Case | Baseline | Its MiB/s | Kindred's | Ratio");
    misses(&rig, &mut table)?;
    similar_vms(&rig, &mut table)?;
    Ok(table)
}

/// MiB/s of all the jobs together, one for each URI.
fn fio(uris: &[String], options: &str) -> Result<f64> {
    let mut fio = Command::new("fio");
    fio.args(["--ioengine=nbd", "--output-format=json", "--group_reporting", "--thread"])
        .args(options.split(' '));
    for (uri, number) in uris.iter().zip(1..) {
        fio.args([
            format!("--name=job{number}"),
            format!("--uri={uri}"),
            format!("--randseed={number}"),
        ]);
    }
    let printed = output(&mut fio)?;
    let report: Value =
        serde_json::from_str(&printed[printed.find('{').context("fio gave no report")?..])?;
    let rate = |direction: &str| {
        report["jobs"][0][direction]["bw_bytes"].as_f64().context("fio gave no throughput")
    };
    Ok((rate("read")? + rate("write")?) / MIB as f64)
}

fn row(
    table: &mut Table,
    workload: &str,
    baseline: &str,
    theirs: Measure,
    ours: Measure,
) -> Result<()> {
    let [theirs, ours] = interleave(5, || Ok([theirs()?, ours()?]))?;
    table.row(format!(
        "{workload} | {baseline} | {theirs:.0} | {ours:.0} | {:.2}",
        ours.over(&theirs)
    ));
    Ok(())
}

pub(super) fn hits() -> Result<Table> {
    let rig = &rig()?;
    let _store = rig.start_store()?;
    let cache = rig.start_cache("hits", "512M")?;
    let mut qemu = Command::new("qemu-nbd");
    qemu.args([
        "--persistent",
        "--shared=4",
        "--format=raw",
        "--cache=writeback",
        "--read-only",
        "--socket",
    ]);
    let _peers = [
        rig.start_nbdkit("filter", "--filter=cache file images/large cache-on-read=true")?,
        rig.spawn(qemu.arg(rig.path("qemu")).arg(rig.image("large")))?,
        rig.start_nbdkit("null", "null 256M")?,
    ];
    wait_for("qemu-nbd", || Ok(fs::metadata(rig.path("qemu"))?))?;
    // A VM's own socket, where reads are also sampled and counted for its curve.
    let sockets = Sockets(cache.socket.clone());
    let vm = VmId::from(1);
    let disks = vec![CachedDisk {
        image: "large".to_owned(),
        read_only: false,
        is_device: false,
        is_shareable: Some(false),
    }];
    sockets.ask(&Request::Prepare(CacheExports {
        vm,
        name: "vm".parse()?,
        tenant: None,
        disks,
    }))?;
    let peer = |name: &str| uri(&rig.path(name), "");
    let servers = [uri(&sockets.of_vm(vm), "large"), peer("filter"), peer("qemu"), peer("null")];
    servers.iter().try_for_each(|uri| fio(std::slice::from_ref(uri), SEQUENTIAL).map(drop))?;

    let mut table = Table::new(
        "MiB/s | Kindred | nbdkit's cache filter | qemu-nbd | nbdkit's null plugin | Against the better peer | Against the null plugin",
    );
    for (workload, pattern, least) in [
        ("4 KiB random, depth 16", RANDOM_4K, 1.0),
        ("256 KiB sequential, depth 4", SEQUENTIAL, 0.9),
    ] {
        let measure =
            |server: usize| fio(&servers[server..=server], &format!("{pattern} {FOR_3_SECONDS}"));
        let [ours, filter, qemu, null]: [Measurements; 4] =
            interleave(5, || Ok([measure(0)?, measure(1)?, measure(2)?, measure(3)?]))?;
        let target_cell = table.at_least(ours.over(&filter).min(ours.over(&qemu)), least);
        table.row(format!(
            "{workload} | {ours:.0} | {filter:.0} | {qemu:.0} | {null:.0} | {target_cell} | {:.2}",
            ours.over(&null)
        ));
    }
    Ok(table)
}

fn digest_from(rig: &Rig, server: &str, image: &str) -> Result<()> {
    fs::create_dir_all(rig.path("digests"))?;
    let digest = rig.path(&format!("digests/{image}.kdigest"));
    output(
        Command::new(built("kindred-cache")?)
            .args(["digest", "--immutable", &uri(&rig.path(server), image), "-o"])
            .arg(digest),
    )
    .map(drop)
}

fn cold_cache(rig: &Rig) -> Result<Cache> {
    settled(rig.start_cache_with(
        "cold",
        &["--size", "320M", "--images", &rig.path("digests").to_string_lossy()],
    ))
}

/// Lets a new cache finish taking its memory. It still holds nothing.
fn settled(cache: Result<Cache>) -> Result<Cache> {
    std::thread::sleep(std::time::Duration::from_millis(1500));
    cache
}

fn misses(rig: &Rig, table: &mut Table) -> Result<()> {
    let _datastore = rig.start_nbdkit("slow", "--filter=delay file dir=images rdelay=1ms")?;
    digest_from(rig, "slow", "large")?;
    for (workload, pattern) in [
        ("4 KiB random, depth 16", format!("{RANDOM_4K} --io_size=96M")),
        ("256 KiB sequential, depth 4", SEQUENTIAL.to_owned()),
    ] {
        let ours = || cold_cache(rig).and_then(|cache| fio(&[cache.uri("large")], &pattern));
        row(
            table,
            &format!("Misses, {workload}"),
            "Plain nbdkit",
            &|| fio(&[uri(&rig.path("slow"), "large")], &pattern),
            &ours,
        )?;
    }

    // The store needs a file, so here both read the slow datastore through FUSE.
    let sandbox = crate::machines::sandbox::Sandbox::temporary()?;
    let hub = sandbox.hub();
    let mount = sandbox.folder().join("fuse");
    let pattern = format!("{RANDOM_4K} --io_size=96M");
    fs::create_dir(&mount)?;
    hub.spawn(
        "fuse",
        hub.command("nbdfuse")
            .args(["-r", "-C", "16"])
            .arg(mount.join("large"))
            .arg(uri(&rig.path("slow"), "large")),
    )?;
    wait_for("the mount", || Ok(fs::metadata(hub.path(&mount.join("large")))?))?;
    let measure = |server: &mut Command, through_cache: bool| {
        hub.script(r#"dd if="$1/large" iflag=nocache count=0"#, &[mount.as_ref()])?;
        fs::remove_file(rig.path("store.sock")).ok();
        let server = hub.spawn("server", server)?;
        wait_for("the server", || Ok(fs::metadata(rig.path("store.sock"))?))?;
        let cache = through_cache.then(|| settled(rig.start_cache("cold", "320M"))).transpose()?;
        let measured = fio(
            &[cache.as_ref().map_or(uri(&rig.path("store.sock"), ""), |cache| cache.uri("large"))],
            &pattern,
        );
        server.end(rustix::process::Signal::KILL)?;
        measured
    };
    let theirs = || {
        measure(
            hub.command("nbdkit")
                .args(["-f", "-r", "-U"])
                .arg(rig.path("store.sock"))
                .arg("file")
                .arg(mount.join("large")),
            false,
        )
    };
    let ours = || {
        measure(
            hub.command(built("kindred-store")?)
                .arg("--dir")
                .arg(&mount)
                .args(["--listen", &rig.store_address()]),
            true,
        )
    };
    row(
        table,
        "Misses through kindred-store, 4 KiB random, depth 16",
        "Plain nbdkit",
        &theirs,
        &ours,
    )
}

fn similar_vms(rig: &Rig, table: &mut Table) -> Result<()> {
    let names: Vec<String> = (0..VMS).map(|vm| format!("vm{vm}")).collect();
    for (name, vm) in names.iter().zip(1..) {
        let own = (0..VM_OWN_MIB).map(|piece| 1000 * vm + piece as u64);
        let mut pieces: Vec<u64> = (1..=(VM_IMAGE_MIB - VM_OWN_MIB) as u64).chain(own).collect();
        pieces.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(vm));
        fs::write(
            rig.image(name),
            pieces.iter().flat_map(|&seed| random_bytes(seed, MIB)).collect::<Vec<u8>>(),
        )?;
    }
    // nbdkit serves 16 requests of a connection at once, and has no limit across connections unless it is given one.
    for (datastore, filters, workload, pattern, block) in [
        (
            "one request at a time",
            "--filter=noparallel --filter=delay",
            "64 KiB random, depth 4",
            "--rw=randread --bs=64k --iodepth=4",
            "64K",
        ),
        (
            "no queue",
            "--filter=delay",
            "4 KiB random, depth 1",
            "--rw=randread --bs=4k --iodepth=1",
            "4K",
        ),
        ("no queue", "--filter=delay", "4 KiB random, depth 16", RANDOM_4K, "4K"),
    ] {
        let queue = if filters.contains("noparallel") { " serialize=all-requests" } else { "" };
        let _datastore =
            rig.start_nbdkit("slow", &format!("{filters} file dir=images rdelay=1ms{queue}"))?;
        names.iter().try_for_each(|name| digest_from(rig, "slow", name))?;
        let theirs = || {
            let own_cache = |name: &String| {
                rig.start_nbdkit(name,
                    &format!(
                        "--filter=cache nbd socket=slow export={name} cache-on-read=true cache-min-block-size={block}"
                    ),
                )
            };
            let _caches = names.iter().map(own_cache).collect::<Result<Vec<_>>>()?;
            fio(&names.iter().map(|name| uri(&rig.path(name), "")).collect::<Vec<_>>(), pattern)
        };
        let ours = || {
            cold_cache(rig).and_then(|cache| {
                fio(&names.iter().map(|name| cache.uri(name)).collect::<Vec<_>>(), pattern)
            })
        };
        row(
            table,
            &format!("Eight similar VMs, cold, {workload}; datastore with {datastore}"),
            "One nbdkit cache each",
            &theirs,
            &ours,
        )?;
    }
    Ok(())
}

pub(super) fn memory() -> Result<Table> {
    let rig = Rig::new()?;
    fs::write(rig.image("huge"), random_bytes(1, 1536 * MIB))?;
    let _store = rig.start_store()?;
    let mut table =
        Table::new("`--size` | Peak resident memory | Against 1.1 times the size, plus 32 MiB");
    for size in [Bytes::mib(16), Bytes::mib(128), Bytes::gib(1)] {
        let cache = rig.start_cache("memory", &size.get().to_string())?;
        let uris = vec![cache.uri("huge"); 4];
        fio(&uris, "--rw=read --bs=1M --iodepth=16")?;
        for pattern in [
            "--rw=randrw --bsrange=4k-4M --iodepth=32 --refill_buffers",
            "--rw=randrw --bs=4k --iodepth=64 --refill_buffers",
        ] {
            fio(&uris, &format!("{pattern} --time_based --runtime=8"))?;
        }
        let peak = cache.process.peak_memory()?;
        let limit = size.scaled(1.1) + Bytes::mib(32);
        let target_cell = table.at_most(peak.get() as f64 / limit.get() as f64, 1.0);
        table.row(format!("{size} | {peak} | {target_cell}"));
    }
    Ok(table)
}
