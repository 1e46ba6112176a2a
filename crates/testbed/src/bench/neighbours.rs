//! One VM's small writes beside another VM that is stalled or busy, behind Kindred and behind nbdkit.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use datapath::nbd::client::Client;
use rustix::process::Signal;

use super::table::{Measurements, Table, interleave};
use crate::data_path::rig::{Rig, uri, vm_exports, write};
use crate::support::random_data::random_bytes;
use crate::support::wait::wait_for;

const MIB: usize = 1 << 20;
const WRITES: u64 = 200;
const PAUSE: Duration = Duration::from_millis(10);

struct Neighbour {
    name: &'static str,
    pattern: &'static str,
    is_stalled: bool,
}

const NEIGHBOURS: [Neighbour; 4] = [
    Neighbour { name: "Stopped amid 1 MiB reads", pattern: "--rw=read --bs=1M", is_stalled: true },
    Neighbour { name: "Reads 1 MiB", pattern: "--rw=read --bs=1M", is_stalled: false },
    Neighbour {
        name: "Writes 1 MiB",
        pattern: "--rw=write --bs=1M --refill_buffers",
        is_stalled: false,
    },
    Neighbour {
        name: "Writes 4 KiB",
        pattern: "--rw=randwrite --bs=4k --refill_buffers",
        is_stalled: false,
    },
];

/// The median and the slowest write, in milliseconds.
fn latencies(rig: &Rig, [theirs, ours]: &[String; 2], neighbour: &Neighbour) -> Result<[f64; 2]> {
    let mut client = Client::connect(ours)?;
    write(&mut client, 0, &[1; 4096])?;
    let mut fio = Command::new("fio");
    fio.args(["--name=neighbour", "--ioengine=nbd", "--thread", "--iodepth=32"]);
    fio.args(["--time_based", "--runtime=600", &format!("--uri={theirs}")]);
    let fio = rig.spawn(fio.args(neighbour.pattern.split(' ')))?;
    std::thread::sleep(Duration::from_secs(1));
    if neighbour.is_stalled {
        fio.signal(Signal::STOP)?;
        std::thread::sleep(Duration::from_millis(500));
    }
    let mut times = Vec::new();
    for number in 0..WRITES {
        let data = random_bytes(rand::random(), 4096);
        let started = Instant::now();
        write(&mut client, number * 4096, &data)?;
        times.push(started.elapsed().as_secs_f64() * 1000.0);
        std::thread::sleep(PAUSE);
    }
    let slowest = times.iter().copied().fold(0.0, f64::max);
    Ok([Measurements(times).median(), slowest])
}

pub(super) fn run() -> Result<Table> {
    let rig = Rig::new()?;
    for server in ["kindred", "nbdkit"] {
        for (vm, size) in [("large", 256 * MIB), ("small", 8 * MIB)] {
            let image = rig.image(&format!("{server}-{vm}"));
            fs::write(&image, random_bytes(1, size))?;
            fs::File::open(image)?.sync_all()?;
        }
    }
    // Half as large as the neighbour's disk, whose reads therefore go to the store too.
    let _store = rig.start_store()?;
    let cache = rig.start_cache("cache", "128M")?;
    let kindred = [
        cache.prepare(&vm_exports(1, "kindred-large")?)?,
        cache.prepare(&vm_exports(2, "kindred-small")?)?,
    ];
    let nbdkit = ["nbdkit-large", "nbdkit-small"].map(|image| uri(&rig.path("nbdkit"), image));

    let mut table = Table::new(
        "The neighbour, at depth 32 | nbdkit's median, ms | Kindred's | nbdkit's slowest | Kindred's | Target",
    );
    for neighbour in &NEIGHBOURS {
        let [theirs, their_slowest, ours, our_slowest] = interleave(5, || {
            // Each round has its own, as nbdkit may not survive a client that is killed.
            let server = rig.start_nbdkit("nbdkit", "file dir=images")?;
            wait_for("nbdkit", || Ok(Client::connect(&nbdkit[1])?))?;
            let [theirs, their_slowest] = latencies(&rig, &nbdkit, neighbour)?;
            drop(server);
            let [ours, our_slowest] = latencies(&rig, &kindred, neighbour)?;
            Ok([theirs, their_slowest, ours, our_slowest])
        })?;
        let target_cell = if neighbour.is_stalled {
            let slowest = our_slowest.0.iter().copied().fold(0.0, f64::max);
            format!("Slowest of all, ms: {}", table.at_most(slowest, 10.0))
        } else {
            format!("Ratio of medians: {}", table.at_most(ours.over(&theirs), 3.0))
        };
        table.row(format!(
            "{} | {theirs:.2} | {ours:.2} | {their_slowest:.1} | {our_slowest:.1} | {target_cell}",
            neighbour.name
        ));
    }
    Ok(table)
}
