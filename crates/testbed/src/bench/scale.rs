//! 100 real nodes with 10,000 simulated guests, beside a tenth of that.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use model::Bytes;
use serde_json::Value;

use super::table::{Measurements, Table, interleave};
use crate::cluster::loopback::LoopbackCluster;
use crate::cluster::simulated_hosts::SimulatedHosts;
use crate::machines::sandbox::{Machine, Sandbox};
use crate::support::programs::{Process, output};
use crate::support::wait::not_interrupted;

const GUESTS_PER_HOST: u32 = 100;
const EPOCH: Duration = Duration::from_secs(45);
/// The epochs that pass until all nodes are connected and the planner has three whole ones.
const WARM_UP: usize = 3;
const ROUNDS: usize = 3;
const MIB: f64 = (1 << 20) as f64;

struct ScaleFigures {
    resident: Measurements,
    own: Measurements,
    traffic: Measurements,
    fullest: Measurements,
    gathering: Measurements,
    to_plan: Measurements,
    to_manager: Measurements,
    manager_memory: Measurements,
}

/// Returns all bytes sent, those to the manager and those from it, with TCP and IP headers.
fn counted_bytes(hub: &Machine) -> Result<[f64; 3]> {
    let listed = hub.script("nft list chain ip bench out", &[])?;
    let counts =
        listed.lines().filter_map(|line| line.split_once(" bytes ")?.1.trim().parse().ok());
    counts.collect::<Vec<f64>>().try_into().ok().context("nft has lost its counters")
}

/// Returns the manager's log line about that epoch.
fn wait_for_epoch(cluster: &LoopbackCluster, count: usize) -> Result<String> {
    let deadline = Instant::now() + 10 * EPOCH;
    loop {
        let log = fs::read_to_string(cluster.path("manager.log"))?;
        if let Some(line) =
            log.lines().filter(|line| line.contains("measured and planned")).nth(count - 1)
        {
            eprintln!("{line}");
            return Ok(line.to_owned());
        }
        not_interrupted()?;
        ensure!(Instant::now() < deadline, "no epoch ends: {log}");
        std::thread::sleep(Duration::from_millis(200));
    }
}

fn field(text: &str, key: &str) -> Result<f64> {
    let value = text.rsplit_once(key).and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(value.with_context(|| format!("no {key} in {text}"))?.parse()?)
}

/// The fullest range over the mean.
fn fullest_range(cluster: &LoopbackCluster, hub: &Machine, hosts: u32) -> Result<f64> {
    let mut curl = hub.command_on_its_network("curl");
    for host in 0..hosts {
        let log = fs::read_to_string(cluster.path(&format!("h{host}.log")))?;
        curl.args(log.lines().find_map(|line| Some(line.split_once("metrics url=")?.1)));
    }
    let scraped = output(curl.args(["-sS", "--noproxy", "*"]))?;
    let sizes = scraped.lines().filter_map(|line| line.strip_prefix("kindred_node_range_samples "));
    let sizes: Vec<f64> = sizes.map(str::parse).collect::<Result<_, _>>()?;
    Ok(sizes.iter().copied().fold(0.0, f64::max) * f64::from(hosts) / sizes.iter().sum::<f64>())
}

/// A run that left VMs out or planned too little would look cheaper than it is.
fn check_result(cluster: &LoopbackCluster, guests: u32) -> Result<()> {
    let snapshot = cluster.json(&["snapshot"])?;
    let plan = cluster.json(&["plan"])?;
    let notes = snapshot["measurement"]["notes"].to_string();
    let count = |list: &Value| list.as_array().map_or(0, Vec::len);
    ensure!(!notes.contains("Left out") && count(&snapshot["vms"]) == guests as usize, "{notes}");
    ensure!(count(&plan["moves"]) > guests as usize / 2, "too few moves: {}", plan["notes"]);
    let saved =
        plan["saved_bytes_per_epoch"].as_f64().zip(plan["fetched_bytes_per_epoch"].as_f64());
    let percent = saved.map_or(0.0, |(saved, all)| 100.0 * saved / all);
    eprintln!("{} moves would save {percent:.0}%. {notes}", count(&plan["moves"]));
    Ok(())
}

fn measure(hosts: u32) -> Result<ScaleFigures> {
    let sandbox = Sandbox::temporary()?;
    let guests = hosts * GUESTS_PER_HOST;
    let hub = sandbox.hub();
    let settings = SimulatedHosts::settings(hosts, EPOCH);
    let cluster = LoopbackCluster::start_in(Some(hub.clone()), &settings)?;
    let counters = r#"ip link set lo mtu 1500
        nft "table ip bench { chain out { type filter hook output priority 0; counter; tcp dport $1 counter; tcp sport $1 counter; }; }""#;
    hub.script(counters, &[cluster.address.port().to_string().as_ref()])?;
    let simulated_hosts = SimulatedHosts::start(&cluster, hosts, guests, EPOCH)?;
    let mean = |memory: fn(&Process) -> Result<Bytes>| -> Result<f64> {
        Ok(simulated_hosts.nodes.iter().map(memory).sum::<Result<Bytes>>()?.get() as f64
            / MIB
            / f64::from(hosts))
    };
    let mut epochs = WARM_UP;
    (1..=epochs).try_for_each(|count| wait_for_epoch(&cluster, count).map(drop))?;
    let [resident, own, traffic, fullest, gathering, to_plan, to_manager, manager_memory] =
        interleave(ROUNDS, || {
            let before = counted_bytes(hub)?;
            epochs += 1;
            let line = wait_for_epoch(&cluster, epochs)?;
            let after = counted_bytes(hub)?;
            let [all, to_manager, from_manager] =
                std::array::from_fn(|kind| (after[kind] - before[kind]) / MIB);
            Ok([
                mean(Process::peak_memory)?,
                mean(Process::own_memory)?,
                // What passes between two nodes counts at both.
                (2.0 * all - to_manager - from_manager) / f64::from(hosts),
                fullest_range(&cluster, hub, hosts)?,
                field(&line, "gathering_ms=")? / 1000.0,
                field(&line, "total_ms=")? / 1000.0,
                to_manager,
                cluster.manager.as_ref().context("no manager")?.peak_memory()?.get() as f64 / MIB,
            ])
        })?;
    check_result(&cluster, guests)?;
    Ok(ScaleFigures {
        resident,
        own,
        traffic,
        fullest,
        gathering,
        to_plan,
        to_manager,
        manager_memory,
    })
}

pub(super) fn run() -> Result<Table> {
    let large = measure(100)?;
    let small = measure(10)?;
    let mut table =
        Table::new("Simulated guests | 10 nodes, 1,000 guests | 100 nodes, 10,000 guests | Ratio");
    for (what, small, large, most) in [
        ("A node's peak resident memory, MiB", &small.resident, &large.resident, Some(1.5)),
        ("Its memory without code and libraries, MiB", &small.own, &large.own, None),
        (
            "A node's traffic in an epoch, in and out, MiB",
            &small.traffic,
            &large.traffic,
            Some(1.5),
        ),
        ("From the epoch's end to a plan, s", &small.to_plan, &large.to_plan, Some(15.0)),
        ("Of that, until the classes are added up, s", &small.gathering, &large.gathering, None),
        (
            "The manager's peak resident memory, MiB",
            &small.manager_memory,
            &large.manager_memory,
            None,
        ),
    ] {
        let ratio = large.over(small);
        let target_cell = most.map_or(format!("{ratio:.2}"), |most| table.at_most(ratio, most));
        table.row(format!("{what} | {small:.1} | {large:.1} | {target_cell}"));
    }
    let target_cell = table.at_most(large.fullest.median(), 1.3);
    table.row(format!(
        "The fullest range over the mean | {:.2} | {:.2} | {target_cell}",
        small.fullest, large.fullest
    ));
    // The thesis's matrix at its smallest: the upper triangle, with α and β in four bytes each.
    let guests = f64::from(100 * GUESTS_PER_HOST);
    let matrix = guests * (guests - 1.0) / 2.0 * 8.0 / MIB;
    let target_cell = table.at_most(large.to_manager.median() / matrix, 0.1);
    table.row(format!(
        "All that reaches the manager in an epoch, MiB, against one dense matrix of {matrix:.0} MiB | {:.1} | {:.1} | {target_cell}",
        small.to_manager, large.to_manager
    ));
    Ok(table)
}
