//! A node taking fingerprints into its range, beside a standard `HashSet<u64>`.

use std::collections::HashSet;
use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use dom0_node::index::SharingIndex;
use model::Fingerprint;
use model::sampling::{Key, Level};
use protocol::codec;
use protocol::peer::{Batch, Request};

use super::table::{Table, interleave};
use crate::support::programs::{memory_in, output};

/// VMs, and the distinct fingerprints of each that fall into the range.
const SHAPES: [(u32, u32); 3] = [(10, 200_000), (1000, 1000), (10_000, 10)];
const PER_MESSAGE: usize = 4096;

/// Each key comes twice, as from a VM that reads its data again in the epoch.
fn batches(vms: u32, keys: u32) -> impl Iterator<Item = Batch> {
    let run = keys.min(256);
    let starts = (0..keys).step_by(run as usize);
    let vms_per_message = PER_MESSAGE as u32 / run;
    starts.clone().chain(starts).flat_map(move |start| {
        (0..vms).step_by(vms_per_message as usize).map(move |first| {
            let key = |vm: u32, n: u32| {
                Key::new(
                    Fingerprint::of([vm, n].map(u32::to_le_bytes).as_flattened()),
                    Level::DEFAULT,
                )
            };
            let of_vm = |vm: u32| (start..keys.min(start + run)).map(move |n| (vm, key(vm, n)));
            (first..vms.min(first + vms_per_message)).flat_map(of_vm).collect()
        })
    })
}

fn take_in(index: &mut SharingIndex, batch: &Batch) {
    batch.iter().for_each(|&(vm, key)| index.insert(vm, key));
}

/// Prints the peak bytes for each entry, which include the sets' spare capacity and the allocator's waste.
pub(super) fn print_index_memory(vms: u32, keys: u32) -> Result<()> {
    let memory = |key: &str| memory_in(&std::fs::read_to_string("/proc/self/status")?, key);
    let before = memory("VmRSS:")?;
    let mut index = SharingIndex::default();
    batches(vms, keys).for_each(|batch| take_in(&mut index, &batch));
    println!("{}", (memory("VmHWM:")? - before).get() as f64 / f64::from(vms * keys));
    black_box(index);
    Ok(())
}

pub(super) fn run() -> Result<Table> {
    let mut table = Table::new(
        "VMs | Fingerprints of each | `HashSet<u64>`, millions a second | Node | Ratio | Bytes per VM and fingerprint",
    );
    for (vms, keys) in SHAPES {
        let plain: Vec<u64> = batches(vms, keys).flatten().map(|(_, key)| key.content()).collect();
        let messages =
            batches(vms, keys).map(|batch| codec::encode(&Request::Samples { epoch: 1, batch }));
        let messages: Vec<Vec<u8>> = messages.collect::<Result<_, _>>()?;
        let rate = |start: Instant| plain.len() as f64 / 1e6 / start.elapsed().as_secs_f64();
        let [theirs, ours] = interleave(9, || {
            let start = Instant::now();
            let mut set = HashSet::new();
            for &key in &plain {
                set.insert(key);
            }
            let theirs = rate(start);
            let start = Instant::now();
            let mut index = SharingIndex::default();
            for message in &messages {
                let Request::Samples { batch, .. } = codec::decode(message)? else {
                    bail!("no samples")
                };
                take_in(&mut index, &batch);
            }
            ensure!(index.reads() == set.len(), "the index has lost samples");
            let ours = rate(start);
            black_box((set, index));
            Ok([theirs, ours])
        })?;
        let mut weighing = Command::new(std::env::current_exe()?);
        let weight =
            output(weighing.args(["bench", "--weigh-index", &vms.to_string(), &keys.to_string()]))?;
        let ratio = table.at_least(ours.over(&theirs), 0.5);
        let weight = table.at_most(weight.trim().parse()?, 32.0);
        table.row(format!("{vms} | {keys} | {theirs:.0} | {ours:.0} | {ratio} | {weight}"));
    }
    Ok(table)
}
