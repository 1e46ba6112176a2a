//! What the agent costs a real guest that reads with fio, beside no agent and blktrace.
//!
//! Without KVM the guest's clock counts one nanosecond for each instruction, and real time only while it is idle. So its
//! busy time is an exact count of its work, and its throughput is that of a CPU of 1,000 MIPS.

use std::fs;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use model::inventory::CHANNEL_NAME;
use serde_json::Value;

use super::figures::{Runs, Table, in_turn};
use crate::guest::{Guest, Image, has_kvm};
use crate::programs::memory_in;
use crate::rig::noise;
use crate::sandbox::Sandbox;
use crate::site::Site;

const ROUNDS: usize = 8;
const WORKLOADS: [(&str, &str); 2] = [
    ("128 KiB sequential", "--rw=read --bs=128k --number_ios=1000"),
    ("4 KiB random", "--rw=randread --bs=4k --number_ios=1500"),
];
const AGENT: &str =
    "kindred-guest 2>/tmp/said & until grep -q sampling /tmp/said; do sleep 0.1; done; echo $!";
/// Its trace goes nowhere, which is the least that it can cost.
const BLKTRACE: &str =
    "/usr/sbin/blktrace -d /dev/vda -o - >/dev/null 2>/tmp/said & sleep 0.5; echo $!";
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

pub(super) fn run() -> Result<Vec<Table>> {
    let mut site = Site::start(Sandbox::temporary()?, 1)?;
    let datastore = site.add_nbd_datastore("slow", 1)?;
    let disk = datastore.add_disk("data", Bytes::mib(128), "vda")?;
    fs::write(datastore.folder.join("data"), noise(0, 128 << 20))?;
    site.install_kindred(&crate::site::quietly, "")?;
    let image = Image::build(site.sandbox.folder(), &[], &["/usr/bin/fio", "/usr/sbin/blktrace"])?;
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

    let unit = if has_kvm() { "ns" } else { "instructions" };
    let mut throughput = Table::new(
        "Reads, one at a time | A second, with no agent | Lost to blktrace, % | Lost to the agent, %",
    );
    let mut work = Table::new(&format!(
        "Work for each read, {unit} | With no agent | Added by blktrace | Added by the agent | Agent against blktrace"
    ));
    let mut resident = Bytes::ZERO;
    let mut beside = |tracer: &str| -> Result<[[f64; 2]; 2]> {
        let process = run(tracer)?.trim().to_owned();
        let figures = [read(run, WORKLOADS[0].1)?, read(run, WORKLOADS[1].1)?];
        let status = run(&format!(
            "cat /proc/{process}/status; kill {process}; while [ -e /proc/{process}/exe ]; do sleep 0.1; done; cat /tmp/said; : >/tmp/said"
        ))?;
        ensure!(status.contains("VmHWM"), "`{tracer}` has ended early: {status}");
        if tracer == AGENT {
            resident = resident.max(memory_in(&status, "VmHWM:")?);
        }
        Ok(figures)
    };
    let runs: [Runs; 12] = in_turn(ROUNDS, || {
        let sides = [beside("sleep 1000 >/dev/null & echo $!")?, beside(BLKTRACE)?, beside(AGENT)?];
        Ok(std::array::from_fn(|place| sides[place % 3][place / 6][place / 3 % 2]))
    })?;
    for ((workload, _), [rate, traced_rate, sampled_rate, busy, traced, sampled]) in
        WORKLOADS.iter().zip(runs.as_chunks().0)
    {
        let [(traced_loss, traced_margin), (loss, margin)] =
            [traced_rate, sampled_rate].map(|own| own.loss(rate));
        let verdict = throughput.judge(&format!("{loss:.1} ± {margin:.1}"), "< 1", loss < 1.0);
        throughput.row(format!(
            "{workload} | {rate:.0} | {traced_loss:.1} ± {traced_margin:.1} | {verdict}"
        ));
        let [traced, sampled] = [traced, sampled].map(|own| {
            Runs(own.0.iter().zip(&busy.0).map(|(with, without)| with - without).collect())
        });
        let verdict = work.at_most(sampled.over(&traced), 1.0);
        work.row(format!("{workload} | {busy:.0} | {traced:.0} | {sampled:.0} | {verdict}"));
    }
    let mut memory = Table::new("The agent's peak resident memory, MiB");
    let verdict = memory.at_most(resident.get() as f64 / f64::from(1 << 20), 16.0);
    memory.row(verdict);
    Ok(vec![throughput, work, memory])
}
