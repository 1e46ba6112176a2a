//! How fast a VM writes while it is attached.

use anyhow::Result;

use super::{attach_all, define, start};
use crate::bench::cache::fio;
use crate::bench::table::{Table, interleave};
use crate::cluster::estate::Estate;
use crate::machines::host::Libvirt;
use crate::support::random_data::random_bytes;

const ROUNDS: usize = 25;
/// Each round of first writes takes a region of this size that no round has written.
const REGION_MIB: usize = 8;
const KINDS: [(&str, &str); 2] = [("linked", "Linked clone"), ("full", "Full copy")];

struct Case {
    name: &'static str,
    options: &'static str,
    is_first_write: bool,
}

const CASES: [Case; 5] = [
    Case {
        name: "4 KiB at random, 16 at once",
        options: "--rw=randwrite --bs=4k --iodepth=16",
        is_first_write: false,
    },
    Case {
        name: "4 KiB at random, each flushed",
        options: "--rw=randwrite --bs=4k --fsync=1 --io_size=1M",
        is_first_write: false,
    },
    Case {
        name: "1 MiB in order",
        options: "--rw=write --bs=1M --iodepth=4 --loops=8",
        is_first_write: false,
    },
    Case {
        name: "First writes, 4 KiB at random",
        options: "--rw=randwrite --bs=4k --iodepth=16",
        is_first_write: true,
    },
    Case {
        name: "First writes, 1 MiB in order",
        options: "--rw=write --bs=1M --iodepth=4",
        is_first_write: true,
    },
];

pub(crate) fn run() -> Result<Table> {
    let estate = Estate::start(&[Libvirt::V9], |_| Ok(()))?;
    let host = &estate.site.hosts[0];
    let regions = 1 + ROUNDS * CASES.iter().filter(|case| case.is_first_write).count();
    let data = random_bytes(1, (regions * REGION_MIB) << 20);
    estate.add_image("golden.qcow2", "-O qcow2", &data)?;
    for side in ["plain", "attached"] {
        estate.add_clone(&format!("{side}-linked.qcow2"), "golden.qcow2")?;
        estate.add_image(&format!("{side}-full.qcow2"), "-O qcow2", &data)?;
        for (kind, _) in KINDS {
            define(&estate, &format!("{side}-{kind}"), &format!("{side}-{kind}.qcow2"), "none")?;
        }
    }
    attach_all(&estate, "attached-*")?;
    estate.shell("sync")?;

    let mut table = Table::new(
        "Disk | Writes | MiB/s without Kindred | Attached | Ratio | Loss, with its 95% interval",
    );
    for (kind, label) in KINDS {
        let [plain, attached] =
            ["plain", "attached"].map(|side| start(host, &format!("{side}-{kind}")));
        let uris = [plain?, attached?];
        let write = |side: usize, options: &str, region: usize| {
            let place =
                format!("--offset={}M --size={REGION_MIB}M --end_fsync=1", region * REGION_MIB);
            fio(&uris[side..=side], &format!("{options} {place}"))
        };
        for side in 0..uris.len() {
            write(side, "--rw=write --bs=1M", 0)?;
        }
        let mut unwritten = 1..;
        for Case { name, options, is_first_write } in CASES {
            let mut order = [0, 1];
            let [plain, attached] = interleave(ROUNDS, || {
                let region = if is_first_write { unwritten.next().unwrap_or(0) } else { 0 };
                let mut speeds = [0.0; 2];
                order.reverse();
                for side in order {
                    speeds[side] = write(side, options, region)?;
                }
                Ok(speeds)
            })?;
            let ratio = table.at_least(attached.over(&plain), 0.98);
            let (loss, margin) = attached.loss(&plain);
            table.row(format!(
                "{label} | {name} | {plain:.1} | {attached:.1} | {ratio} | {loss:.0}% ± {margin:.0}"
            ));
        }
    }
    Ok(table)
}
