//! What the agent costs a real guest that reads with fio, beside no agent and blktrace.
//!
//! Without KVM the guest's clock counts one nanosecond for each instruction, and real time only while it is idle. So its
//! busy time is an exact count of its work, and its throughput is that of a CPU of 1,000 MIPS.

use std::fs;

use anyhow::{Context, Result};
use model::Bytes;
use model::inventory::CHANNEL_NAME;
use serde_json::Value;

use super::table::{Measurements, Table};
use crate::cluster::site::Site;
use crate::machines::guest::{BootImage, Guest, has_kvm};
use crate::machines::sandbox::Sandbox;
use crate::support::programs::memory_in;
use crate::support::random_data::random_bytes;

const ROUNDS: usize = 8;
const WORKLOADS: [(&str, &str); 2] = [
    ("128 KiB sequential", "--rw=read --bs=128k --number_ios=1000"),
    ("4 KiB random", "--rw=randread --bs=4k --number_ios=1500"),
];
const NOTHING: &str = "sleep 1000 >/dev/null & echo $!";
/// Its trace goes nowhere, which is the least that it can cost.
const BLKTRACE: &str =
    "/usr/sbin/blktrace -d /dev/vda -o - >/dev/null 2>/tmp/said & sleep 0.5; echo $!";
/// With these the agent only walks the requests, and then also chooses blocks but next to never takes one.
const STAGES: [&str; 2] = ["--sampling uniform --one-in 16777216", "--one-in 16777216"];
/// The clock, and the time idle and waiting for I/O, in nanoseconds.
const TIMES: &str = "awk '/^now at/ { print $3 } /idle_sleeptime|iowait_sleeptime/ { print $(NF-1) }' /proc/timer_list";

type Shell<'a> = &'a dyn Fn(&str) -> Result<String>;

/// Requests a second, and the guest's busy nanoseconds for each.
fn read(run: Shell, pattern: &str) -> Result<[f64; 2]> {
    let fio = format!(
        "/usr/bin/fio --name=job --filename=/dev/vda --direct=1 --eta=never --output-format=json --output=/tmp/fio {pattern}"
    );
    let printed = run(&format!("{TIMES}; {fio}; {TIMES}; cat /tmp/fio"))?;
    let (times, report) = printed.split_at(printed.find('{').context("fio gave no report")?);
    let times: Vec<f64> = times
        .split_whitespace()
        .map(str::parse)
        .collect::<Result<_, _>>()
        .context(times.to_owned())?;
    let [start, idle, waiting, end, then_idle, then_waiting] = times[..] else {
        anyhow::bail!("no times: {times:?}")
    };
    let report: Value = serde_json::from_str(report)?;
    let figure = |key: &str| report["jobs"][0]["read"][key].as_f64().context("fio gave no figure");
    Ok([
        figure("iops")?,
        ((end - start) - (then_idle - idle) - (then_waiting - waiting)) / figure("total_ios")?,
    ])
}

fn agent(options: &str) -> String {
    format!(
        "kindred-guest {options} 2>/tmp/said & until grep -q sampling /tmp/said; do sleep 0.1; done; echo $!"
    )
}

/// By workload: requests a second, and work for each.
#[derive(Default)]
struct TracerRuns {
    figures: [[Measurements; 2]; 2],
    resident: Bytes,
}

impl TracerRuns {
    /// `tracer` starts in the background, and prints its process's id.
    fn measure(&mut self, run: Shell, tracer: &str) -> Result<()> {
        let process = run(&format!(": >/tmp/said; {tracer}"))?.trim().to_owned();
        for ((_, pattern), runs) in WORKLOADS.iter().zip(&mut self.figures) {
            runs.iter_mut().zip(read(run, pattern)?).for_each(|(runs, figure)| runs.0.push(figure));
        }
        let status = run(&format!(
            "cat /tmp/said /proc/{process}/status; kill {process}; while [ -e /proc/{process}/exe ]; do sleep 0.1; done"
        ))?;
        self.resident = self
            .resident
            .max(memory_in(&status, "VmHWM:").with_context(|| format!("{tracer}: {status}"))?);
        Ok(())
    }

    fn work_beyond(&self, other: &Self, workload: usize) -> Measurements {
        let [ours, theirs] = [self, other].map(|side| side.figures[workload][1].0.iter());
        Measurements(ours.zip(theirs).map(|(ours, theirs)| ours - theirs).collect())
    }
}

pub(super) fn run() -> Result<Vec<Table>> {
    let mut site = Site::start(Sandbox::temporary()?, 1)?;
    let datastore = site.add_nbd_datastore("slow", 1)?;
    let disk = datastore.add_disk("data", Bytes::mib(128), "vda")?;
    fs::write(datastore.folder.join("data"), random_bytes(0, 128 << 20))?;
    site.install_kindred(&crate::cluster::site::run_quietly, "")?;
    let image =
        BootImage::build(site.sandbox.folder(), &[], &["/usr/bin/fio", "/usr/sbin/blktrace"])?;
    let channel = format!(
        "<channel type='unix'><source mode='bind'/><target type='virtio' name='{CHANNEL_NAME}'/></channel>"
    );
    let counting = "<qemu:commandline><qemu:arg value='-icount'/><qemu:arg value='shift=0'/></qemu:commandline>";
    let host = &site.hosts[0];
    let guest = Guest::define(
        host,
        &image,
        "reader",
        Bytes::mib(512),
        &(disk + &channel),
        if has_kvm() { "" } else { counting },
    )?;
    guest.boot(host)?;
    let run: Shell = &|line| guest.run(host, line);
    run("mount -t debugfs debug /sys/kernel/debug")?;

    let mut sides: [TracerRuns; 5] = Default::default();
    let tracers =
        [NOTHING.to_owned(), BLKTRACE.to_owned(), agent(""), agent(STAGES[0]), agent(STAGES[1])];
    for round in 0..ROUNDS {
        // Counts of work need fewer rounds than throughput does.
        let mut due = sides.iter_mut().zip(&tracers).take(if round < 3 { 5 } else { 3 });
        due.try_for_each(|(side, tracer)| side.measure(run, tracer))?;
    }
    Ok(tables(&sides))
}

fn tables([plain, traced, sampled, walked, chosen]: &[TracerRuns; 5]) -> Vec<Table> {
    let unit = if has_kvm() { "ns" } else { "instructions" };
    let mut throughput = Table::new(
        "Reads, one at a time | A second, with no agent | Lost to blktrace, % | Lost to the agent, % | The agent's work, % of a read's time",
    );
    let mut work = Table::new(&format!(
        "Work for each read, {unit} | With no agent | Added by blktrace | Added by the agent | Agent against blktrace"
    ));
    let mut profile = Table::new(
        "The agent's work for each read | Walking the request | Choosing blocks | Copying, hashing and reporting",
    );
    for (number, (workload, _)) in WORKLOADS.iter().enumerate() {
        let [rate, busy] = &plain.figures[number];
        let [(traced_loss, traced_margin), (loss, margin)] =
            [traced, sampled].map(|side| side.figures[number][0].loss(rate));
        let [theirs, ours] = [traced, sampled].map(|side| side.work_beyond(plain, number));
        let by_work = 100.0 * ours.median() * rate.median() / 1e9;
        let mut cells = [format!("{loss:.1} ± {margin:.1}"), format!("{by_work:.1}")];
        // The interval decides, unless it has the target inside it.
        let (cell, figure) = if (loss - 1.0).abs() > margin { (0, loss) } else { (1, by_work) };
        cells[cell] = throughput.judge(&cells[cell], "< 1", figure < 1.0);
        throughput.row(format!(
            "{workload} | {rate:.0} | {traced_loss:.1} ± {traced_margin:.1} | {}",
            cells.join(" | ")
        ));
        let target_cell = work.at_most(ours.over(&theirs), 1.0);
        work.row(format!("{workload} | {busy:.0} | {theirs:.0} | {ours:.0} | {target_cell}"));
        let stages = [(walked, plain), (chosen, walked), (sampled, chosen)];
        let stages =
            stages.map(|(side, before)| format!("{:.0}", side.work_beyond(before, number)));
        profile.row(format!("{workload} | {}", stages.join(" | ")));
    }
    let mut memory = Table::new("The agent's peak resident memory, MiB");
    let target_cell = memory.at_most(sampled.resident.get() as f64 / f64::from(1 << 20), 16.0);
    memory.row(target_cell);
    vec![throughput, work, profile, memory]
}
