//! Evens out the same generated clusters with the planner and with Ganeti's hbal.

use std::fs;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use model::{Bytes, Plan, Snapshot, Vm};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::{cluster, placement, shares, timed_plan};
use crate::support::programs::output;

/// The sum of the standard deviations of memory and of vCPUs.
fn unevenness(snapshot: &Snapshot, placement: &[usize]) -> f64 {
    let shares = shares(snapshot, placement);
    let mean = |value: &dyn Fn(&[f64; 2]) -> f64| {
        shares.iter().map(value).sum::<f64>() / shares.len() as f64
    };
    (0..2)
        .map(|kind| {
            (mean(&|share| share[kind].powi(2)) - mean(&|share| share[kind]).powi(2)).sqrt()
        })
        .sum()
}

/// The cluster in hbal's text format, with all disks on shared storage.
fn for_hbal(snapshot: &Snapshot) -> String {
    let shares = shares(snapshot, &placement(snapshot, &Plan::default()));
    let mib = |bytes: Bytes| bytes.get() >> 20;
    let mut text = "default|g|preferred||\n\n".to_owned();
    for (host, [taken, _]) in snapshot.hosts.iter().zip(shares) {
        text += &format!(
            "{}|{}|0|{}|9999999|9999999|{}|N|g|999||N|999|0|1.0\n",
            host.name,
            mib(host.memory),
            mib(host.memory.scaled(1.0 - taken)),
            host.cpus
        );
    }
    text += "\n";
    for (vm, host) in snapshot.vms.iter().filter_map(|vm| Some((vm, vm.host.as_ref()?))) {
        text += &format!(
            "{}|{}|1024|{}|running|Y|{host}||sharedfile||1|-|N\n",
            vm.name,
            mib(vm.memory),
            vm.vcpus
        );
    }
    text + "\n\n" + &["", "default"].map(|owner| format!("{owner}|128,1,1024,1,1,1|128,1,1024,1,1,1;99999,64,999999,16,8,12|sharedfile|4.0|32.0\n")).concat()
}

pub(super) fn compare(seed: u64) -> Result<()> {
    let mut snapshot = cluster(
        &mut Xoshiro256PlusPlus::seed_from_u64(seed),
        20,
        256,
        400,
        &[2, 4, 4, 8, 16],
        1.0 + (seed % 3) as f64 / 2.0,
    )?;
    snapshot.policy.balance = true;
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("before"), for_hbal(&snapshot))?;
    let began = Instant::now();
    let printed = output(Command::new("hbal").current_dir(&folder).args([
        "-t",
        "before",
        "--ignore-dynu",
        "-S",
        "after",
    ]))?;
    let their_seconds = began.elapsed().as_secs_f64();
    let their_moves = printed.matches(" => ").count();
    let saved = fs::read_to_string(folder.path().join("after.balanced"))?;
    let home = |vm: &Vm| {
        saved.lines().find(|line| line.starts_with(&format!("{}|", vm.name)))?.split('|').nth(6)?
            [1..]
            .parse()
            .ok()
    };
    let theirs: Vec<usize> =
        snapshot.vms.iter().map(home).collect::<Option<_>>().context("hbal lost a VM")?;
    let (plan, seconds, _) = timed_plan(&snapshot)?;
    let [before, theirs, ours] =
        [placement(&snapshot, &Plan::default()), theirs, placement(&snapshot, &plan)]
            .map(|placement| unevenness(&snapshot, &placement));
    println!(
        "| {before:.4} | {theirs:.4} in {their_moves} moves, {their_seconds:.1} s | {ours:.4} in {} moves, {seconds:.3} s | {:.0} |",
        plan.moves.len(),
        their_seconds / seconds
    );
    Ok(())
}
