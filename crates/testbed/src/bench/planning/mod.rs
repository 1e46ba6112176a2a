//! The planner beside exhaustive search and beside Ganeti's hbal, and at scale. All clusters are generated.

mod hbal;

use std::fs;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use model::{
    Algorithm, Blocks, Bytes, Host, HostState, Plan, Rule, RuleKind, SharingClass, Snapshot, Vm,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, index};
use rand::{RngExt, SeedableRng};

use crate::support::programs::{built, output};

/// Hosts of one size, and VMs of random sizes on random hosts with room. `skew` above 1 crowds the first hosts.
fn cluster(
    random: &mut Xoshiro256PlusPlus,
    hosts: usize,
    host_gib: u64,
    vms: usize,
    sizes: &[u64],
    skew: f64,
) -> Result<Snapshot> {
    let hosts = (0..hosts)
        .map(|host| {
            Ok(Host::new(
                format!("h{host}").parse()?,
                Bytes::gib(host_gib),
                host_gib as u32 / 8 + 4,
            ))
        })
        .collect::<Result<Vec<_>>>()?;
    let mut used = vec![(0, 0); hosts.len()];
    let mut placed = Vec::new();
    for vm in 0..vms {
        let gib = *sizes.choose(random).context("no sizes")?;
        let vcpus = 1 << random.random_range(0..3);
        let first = (random.random::<f64>().powf(skew) * hosts.len() as f64) as usize;
        let has_room = |&host: &usize| {
            used[host].0 + gib <= host_gib && used[host].1 + vcpus <= 4 * hosts[host].cpus
        };
        if let Some(host) = (first..hosts.len()).chain(0..first).find(has_room) {
            used[host] = (used[host].0 + gib, used[host].1 + vcpus);
            placed.push(Vm::new(
                format!("v{vm}").parse()?,
                Some(hosts[host].name.clone()),
                Bytes::gib(gib),
                vcpus,
            ));
        }
    }
    Ok(Snapshot::new(hosts, placed))
}

fn class(
    snapshot: &Snapshot,
    readers: impl IntoIterator<Item = usize>,
    blocks: u64,
) -> SharingClass {
    SharingClass {
        vms: readers.into_iter().map(|vm| snapshot.vms[vm].name.clone()).collect(),
        blocks: Blocks::new(blocks),
    }
}

/// Each VM's host, after the plan.
fn placement(snapshot: &Snapshot, plan: &Plan) -> Vec<usize> {
    let home = |vm: &Vm| {
        plan.moves
            .iter()
            .rfind(|step| step.vm == vm.name)
            .map(|step| step.to.clone())
            .or(vm.host.clone())
    };
    snapshot
        .vms
        .iter()
        .map(|vm| {
            snapshot
                .hosts
                .iter()
                .position(|host| Some(&host.name) == home(vm).as_ref())
                .unwrap_or(0)
        })
        .collect()
}

/// For each host, the shares of its memory and of its vCPUs that are taken.
fn shares(snapshot: &Snapshot, placement: &[usize]) -> Vec<[f64; 2]> {
    let mut used = vec![[0.0; 2]; snapshot.hosts.len()];
    for (vm, &host) in snapshot.vms.iter().zip(placement) {
        used[host] = [used[host][0] + vm.memory.get() as f64, used[host][1] + f64::from(vm.vcpus)];
    }
    used.iter()
        .zip(&snapshot.hosts)
        .map(|(used, host)| {
            [used[0] / host.memory.get() as f64, used[1] / f64::from(4 * host.cpus)]
        })
        .collect()
}

/// Net benefits in GiB, summed over small random clusters.
#[derive(Debug, Default)]
pub struct Quality {
    pub best: f64,
    pub search: f64,
    pub smio: f64,
    pub cases_below_smio: usize,
}

/// The best is of every placement that fits, whether or not any order of moves leads there. Plans pay for their detours.
pub fn quality(cases: u64) -> Result<Quality> {
    let mut sums = Quality::default();
    for seed in 0..cases {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(seed);
        let hosts = random.random_range(2..=4usize);
        let host_gib = random.random_range(8..=16);
        let vms = random.random_range(5..=8);
        let mut snapshot = cluster(random, hosts, host_gib, vms, &[1, 2, 2, 4], 1.0)?;
        let vms = snapshot.vms.len();
        for _ in 0..random.random_range(2..=8) {
            let readers = random.random_range(1..=vms.min(4));
            let blocks = random.random_range(10_000..500_000);
            snapshot.sharing.push(class(&snapshot, index::sample(random, vms, readers), blocks));
        }
        let classes = snapshot.classes().classes;
        let start = placement(&snapshot, &Plan::default());
        let fetched = |placement: &[usize]| -> f64 {
            let hosts_reading = |readers: &[u32]| {
                readers
                    .iter()
                    .fold(0u32, |hosts, &vm| hosts | 1 << placement[vm as usize])
                    .count_ones()
            };
            classes
                .iter()
                .map(|class| class.count as f64 * 4096.0 * f64::from(hosts_reading(&class.readers)))
                .sum()
        };
        let benefit = |placement: &[usize], moved: Bytes| {
            (fetched(&start) - fetched(placement) - 0.05 * moved.get() as f64)
                / Bytes::gib(1).get() as f64
        };
        let all = (0..hosts.pow(vms as u32))
            .map(|code| (0..vms as u32).map(|vm| code / hosts.pow(vm) % hosts).collect::<Vec<_>>());
        let fitting = all.filter(|placement| {
            shares(&snapshot, placement).as_flattened().iter().all(|&share| share <= 1.0)
        });
        let moved = |placement: &[usize]| {
            (0..vms)
                .filter(|&vm| placement[vm] != start[vm])
                .map(|vm| snapshot.vms[vm].memory)
                .sum()
        };
        sums.best +=
            fitting.map(|placement| benefit(&placement, moved(&placement))).fold(0.0, f64::max);
        let achieved = |algorithm| -> Result<f64> {
            let plan = planner::plan(&Snapshot {
                policy: model::Policy { algorithm, ..snapshot.policy.clone() },
                ..snapshot.clone()
            })?;
            Ok(benefit(&placement(&snapshot, &plan), plan.moved_bytes))
        };
        let search = achieved(Algorithm::Search)?;
        let smio = achieved(Algorithm::Smio)?;
        sums.search += search;
        sums.smio += smio;
        sums.cases_below_smio += usize::from(search < smio - 1e-6);
    }
    Ok(sums)
}

/// Runs `kindred plan`, and returns the plan, the seconds that it took and its peak memory.
fn timed_plan(snapshot: &Snapshot) -> Result<(Plan, f64, Bytes)> {
    let folder = tempfile::tempdir()?;
    let [input, peak] = ["snapshot.json", "peak"].map(|name| folder.path().join(name));
    fs::write(&input, serde_json::to_vec(snapshot)?)?;
    let began = Instant::now();
    let printed = output(
        Command::new("time")
            .args(["-f", "%M", "-o"])
            .arg(&peak)
            .arg(built("kindred")?)
            .args(["plan", "--json", "--snapshot"])
            .arg(input),
    )?;
    let seconds = began.elapsed().as_secs_f64();
    Ok((
        serde_json::from_str(&printed)?,
        seconds,
        Bytes::from_parts(&fs::read_to_string(peak)?, "KiB")?,
    ))
}

/// Twenty VMs to a host. Each reads a random tenth of a golden image of 4 GiB, and 1 GiB with four others.
pub fn golden(vms: usize) -> Result<Snapshot> {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    let mut snapshot = cluster(random, vms / 20, 128, vms, &[2, 4, 4, 8], 1.0)?;
    for _ in 0..1024 {
        snapshot.sharing.push(class(&snapshot, index::sample(random, vms, vms / 10), 1024));
    }
    for first in (0..vms).step_by(5) {
        snapshot.sharing.push(class(&snapshot, first..first + 5, 262_144));
    }
    Ok(snapshot)
}

/// Ten VMs to a host, a tenth of the hosts in maintenance, and as many apart rules of three VMs as hosts.
pub fn draining(hosts: usize) -> Result<Snapshot> {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    let mut snapshot = cluster(random, hosts, 64, 10 * hosts, &[2, 4, 4, 8], 1.0)?;
    snapshot.hosts.iter_mut().step_by(10).for_each(|host| host.state = HostState::Maintenance);
    for _ in 0..hosts {
        let vms = class(&snapshot, index::sample(random, snapshot.vms.len(), 3), 0).vms;
        snapshot.rules.push(Rule { kind: RuleKind::Apart, vms, hosts: Vec::new() });
    }
    Ok(snapshot)
}

pub fn run() -> Result<()> {
    let Quality { best, search, smio, cases_below_smio } = quality(500)?;
    println!(
        "Of the best net benefit in 500 small clusters: search {:.1}%, SMIO {:.1}%. Search is below SMIO in {cases_below_smio}.",
        100.0 * search / best,
        100.0 * smio / best
    );
    println!("\n| Snapshot | Moves | Unmet | Seconds | Peak memory |\n|---|---|---|---|---|");
    for (name, snapshot) in [
        ("50 hosts, 1,000 VMs", golden(1000)?),
        ("500 hosts, 10,000 VMs", golden(10_000)?),
        ("Draining 500 of 5,000 hosts", draining(5000)?),
    ] {
        let (plan, seconds, peak) = timed_plan(&snapshot)?;
        println!(
            "| {name} | {} | {} | {seconds:.2} | {peak} |",
            plan.moves.len(),
            plan.unmet.len()
        );
    }
    println!("\n| Unevenness before | hbal | Kindred | Times faster |\n|---|---|---|---|");
    // The planner's limit for evenness was chosen on seeds below these.
    (100..112).try_for_each(hbal::compare)
}
