//! The longest that a real guest waits for a request while its disks are attached, refreshed and detached.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::bench::table::{Measurements, Table};
use crate::cluster::estate::Estate;
use crate::machines::guest::{GUEST_MEMORY, Guest};
use crate::machines::host::Libvirt;
use crate::machines::load::{self, IO_PROFILES};
use crate::support::random_data::random_bytes;

const ROUNDS: usize = 5;
const IMAGE_MIB: usize = 256;
/// The load writes all over this much of each disk, which is what a fold then has to copy at first.
const WRITTEN_MIB: u64 = 64;
const COMMANDS: [&str; 3] = ["attach --all --yes", "refresh --all", "detach --all"];

pub(crate) fn run() -> Result<Table> {
    let mut table = Table::new(
        "libvirt | During | Its seconds | Longest request in ms | The worst, in seconds",
    );
    for (version, label) in [(Libvirt::V9, 9), (Libvirt::V11, 11)] {
        let estate = Estate::start(&[version], |_| Ok(()))?;
        let host = &estate.site.hosts[0];
        let data = random_bytes(1, IMAGE_MIB << 20);
        estate.add_image("golden.qcow2", "-O qcow2", &data)?;
        estate.add_clone("linked.qcow2", "golden.qcow2")?;
        estate.add_image("full.qcow2", "-O qcow2", &data)?;
        estate.shell("sync")?;
        let disks = estate.disk("vda", "linked.qcow2") + &estate.disk("vdb", "full.qcow2");
        let boot = load::image(estate.site.sandbox.folder())?;
        let guest = Guest::define(host, &boot, "guest", GUEST_MEMORY, &disks, "")?;
        guest.boot(host)?;
        load::start(
            &guest,
            host,
            WRITTEN_MIB,
            &[("vda", IO_PROFILES[1], 1), ("vdb", IO_PROFILES[1], 2)],
        )?;

        let mut rows: [(Measurements, Measurements); 4] = Default::default();
        for _ in 0..ROUNDS {
            for (command, (seconds, longest)) in
                [None].into_iter().chain(COMMANDS.map(Some)).zip(&mut rows)
            {
                let earlier_pauses = estate.pauses(host)?.len();
                let waited = load::longest_request(&guest, host, || {
                    let began = Instant::now();
                    match command {
                        Some(line) => drop(estate.cache(line)?),
                        None => std::thread::sleep(Duration::from_secs(2)),
                    }
                    seconds.0.push(began.elapsed().as_secs_f64());
                    Ok(())
                })?;
                let paused = estate.pauses(host)?.into_iter().skip(earlier_pauses).max();
                let waited = waited + paused.unwrap_or_default();
                longest.0.push(waited.as_secs_f64() * 1000.0);
            }
        }
        load::verify(&guest, host)?;
        for (name, (seconds, longest)) in
            ["Nothing", "`attach`", "`refresh`", "`detach`"].into_iter().zip(rows)
        {
            let worst = longest.0.iter().copied().fold(0.0, f64::max) / 1000.0;
            let worst = table.at_most(worst, 1.0);
            table.row(format!("{label} | {name} | {seconds:.1} | {longest:.0} | {worst}"));
        }
    }
    Ok(table)
}
