//! How fast a VM writes while it is attached.
//!
//! The machine's speed drifts by more than the 2% that are to be shown, so the two sides take many short turns.

use std::time::Instant;

use anyhow::Result;
use datapath::nbd::client::Client;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use super::{attach_all, define, start};
use crate::bench::table::{Table, interleave};
use crate::cluster::estate::{CACHE_SIZE, Estate};
use crate::data_path::rig::{flush, write};
use crate::machines::host::Libvirt;
use crate::support::parallel::in_parallel;
use crate::support::random_data::random_bytes;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const ROUNDS: usize = 200;
/// Each round of first writes takes a region of this size that no round has written.
const REGION: usize = 4 * MIB;
const MAX_DEPTH: usize = 16;
const KINDS: [(&str, &str); 2] = [("linked", "Linked clone"), ("full", "Full copy")];

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Written,
    Unwritten,
    /// As a golden image is where another clone has been before.
    UnwrittenAndCached,
}

struct Case {
    name: &'static str,
    size: usize,
    /// The distance between two writes' offsets.
    stride: usize,
    depth: usize,
    flushes_each: bool,
    place: Place,
}

const SMALL: Case = Case {
    name: "4 KiB at random, 16 at once",
    size: 4 * KIB,
    stride: 4 * KIB,
    depth: MAX_DEPTH,
    flushes_each: false,
    place: Place::Written,
};
const LARGE: Case = Case { name: "1 MiB, 4 at once", size: MIB, stride: MIB, depth: 4, ..SMALL };
const SCATTERED: Case = Case { stride: 128 * KIB, ..SMALL };

const CASES: [Case; 7] = [
    SMALL,
    Case { name: "4 KiB at random, each flushed", depth: 1, flushes_each: true, ..SCATTERED },
    LARGE,
    Case { name: "First writes, 1 MiB", place: Place::Unwritten, ..LARGE },
    Case { name: "First writes, 4 KiB, to every block", place: Place::Unwritten, ..SMALL },
    Case { name: "First writes, 4 KiB, 128 KiB apart", place: Place::Unwritten, ..SCATTERED },
    Case {
        name: "The same, where the base is cached",
        place: Place::UnwrittenAndCached,
        ..SCATTERED
    },
];

/// Writes the region with a flush at the end, and returns the MiB per second. The seed orders the writes.
fn measure(clients: &mut [Client], case: &Case, region: usize, seed: u64) -> Result<f64> {
    let mut offsets: Vec<usize> =
        (region * REGION..).step_by(case.stride).take(REGION / case.stride).collect();
    offsets.shuffle(&mut SmallRng::seed_from_u64(seed));
    let data = random_bytes(seed, case.size);
    if case.place == Place::UnwrittenAndCached {
        clients[0].read((region * REGION) as u64, &mut vec![0; REGION])?;
    }
    let began_at = Instant::now();
    let queues = clients.iter_mut().zip(offsets.chunks(offsets.len() / case.depth));
    in_parallel(queues, |(client, offsets)| {
        for offset in offsets {
            write(client, *offset as u64, &data)?;
            if case.flushes_each {
                flush(client)?;
            }
        }
        Ok(())
    })?;
    flush(&mut clients[0])?;
    let written_mib = (offsets.len() * case.size) as f64 / MIB as f64;
    Ok(written_mib / began_at.elapsed().as_secs_f64())
}

/// Each kind of disk twice, of which one is attached.
fn set_up() -> Result<Estate> {
    let mut estate = Estate::start(&[Libvirt::V9], |_| Ok(()))?;
    estate.site.start_plain_caches_with(CACHE_SIZE, &["--digest-rate", "4G"])?;
    let regions = 1 + ROUNDS * CASES.iter().filter(|case| case.place != Place::Written).count();
    let data = random_bytes(1, regions * REGION);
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
    Ok(estate)
}

pub(crate) fn run() -> Result<Table> {
    let estate = set_up()?;
    let connect = |vm: String| -> Result<Vec<Client>> {
        let uri = start(&estate.site.hosts[0], &vm)?;
        let mut clients: Vec<Client> =
            (0..MAX_DEPTH).map(|_| Client::connect(&uri)).collect::<Result<_, _>>()?;
        measure(&mut clients, &LARGE, 0, 0)?;
        Ok(clients)
    };
    let mut table = Table::new(
        "Disk | Writes | MiB/s without Kindred | Attached | Ratio | Loss, with its 95% interval",
    );
    for (kind, label) in KINDS {
        let mut sides = [connect(format!("plain-{kind}"))?, connect(format!("attached-{kind}"))?];
        let mut last_region = 0;
        for case in &CASES {
            let mut order = [0, 1];
            let mut seed = 0;
            let [plain, attached] = interleave(ROUNDS, || {
                let is_first_write = case.place != Place::Written;
                last_region += usize::from(is_first_write);
                let region = if is_first_write { last_region } else { 0 };
                seed += 1;
                order.reverse();
                let mut speeds = [0.0; 2];
                for side in order {
                    speeds[side] = measure(&mut sides[side], case, region, seed)?;
                }
                Ok(speeds)
            })?;
            let ratio = table.at_least(attached.ratios(&plain).median(), 0.98);
            let (loss, margin) = attached.loss(&plain);
            let [plain, attached] = [plain.median(), attached.median()];
            table.row(format!(
                "{label} | {} | {plain:.1} | {attached:.1} | {ratio} | {loss:.0}% ± {margin:.0}",
                case.name
            ));
        }
    }
    Ok(table)
}
