//! The host's side of kindred-load.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::Bytes;

use crate::machines::guest::{BootImage, Guest};
use crate::machines::host::Host;
use crate::support::programs::{built, output};

/// One of the workloads of BASIL's table 1.
#[derive(Debug, Clone, Copy)]
pub struct IoProfile {
    pub name: &'static str,
    /// The lowest and the highest queue depth.
    pub outstanding: [u32; 2],
    pub size: Bytes,
    pub read_percent: u32,
    pub random_percent: u32,
}

const fn profile(
    name: &'static str,
    outstanding: [u32; 2],
    kib: u64,
    read_percent: u32,
    random_percent: u32,
) -> IoProfile {
    IoProfile { name, outstanding, size: Bytes::kib(kib), read_percent, random_percent }
}

pub const IO_PROFILES: [IoProfile; 4] = [
    profile("workstation", [4, 12], 8, 80, 80),
    profile("exchange", [4, 16], 4, 67, 100),
    profile("oltp", [12, 16], 8, 70, 100),
    profile("webserver", [1, 4], 4, 95, 75),
];

/// What all of a guest's loads have done.
#[derive(Debug, Clone, Copy, Default)]
pub struct LoadCounters {
    pub requests: u64,
    pub microseconds: u64,
}

/// Builds a boot image that holds kindred-load.
pub fn image(folder: &Path) -> Result<BootImage> {
    let stripped = folder.join("kindred-load");
    output(
        std::process::Command::new("strip").arg(built("kindred-load")?).arg("-o").arg(&stripped),
    )?;
    BootImage::build(folder, &[], &[&stripped.to_string_lossy()])
}

/// Starts a load on the first `mib` of each disk, and returns once they are filled.
pub fn start(guest: &Guest, host: &Host, mib: u64, disks: &[(&str, IoProfile, u64)]) -> Result<()> {
    let mut line = "rm -f /tmp/stop /tmp/*.load /tmp/*.done;".to_owned();
    for (
        disk,
        IoProfile { outstanding: [least, most], size, read_percent, random_percent, .. },
        seed,
    ) in disks
    {
        let kib = size.get() >> 10;
        line += &format!(
            "/var/tmp/*/kindred-load {disk} {mib} {least} {most} {kib} {read_percent} {random_percent} {seed} >/dev/console 2>&1 &"
        );
    }
    guest
        .run(
            host,
            &format!(
                "{line} until [ $(ls /tmp | grep -c '.load$') = {} ]; do sleep 0.3; done",
                disks.len()
            ),
        )
        .map(drop)
}

/// It is an error if any byte so far was wrong, or any request failed.
pub fn counters(guest: &Guest, host: &Host) -> Result<LoadCounters> {
    guest.run(host, "cat /tmp/*.load")?.lines().try_fold(LoadCounters::default(), |all, line| {
        let numbers: Vec<u64> = line.split(' ').map(str::parse).collect::<Result<_, _>>()?;
        let [requests, microseconds, faults] =
            numbers.try_into().ok().context("a load's line is damaged")?;
        ensure!(faults == 0, "{} has seen {faults} wrong or failed requests", guest.name);
        Ok(LoadCounters {
            requests: all.requests + requests,
            microseconds: all.microseconds + microseconds,
        })
    })
}

/// The longest that any request took while `work` ran.
pub fn longest_request(
    guest: &Guest,
    host: &Host,
    work: impl FnOnce() -> Result<()>,
) -> Result<Duration> {
    guest.run(host, "rm /tmp/*.longest; sleep 0.6")?;
    work()?;
    let lines = guest.run(host, "sleep 0.6; cat /tmp/*.longest")?;
    let microseconds = lines.lines().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
    Ok(Duration::from_micros(microseconds.into_iter().max().context("no load runs")?))
}

/// Has each load read all its data back, and waits until it has gone on with its work.
pub fn check(guest: &Guest, host: &Host) -> Result<()> {
    guest.run(host, "for load in /tmp/*.load; do touch ${load%.load}.check; while [ -e ${load%.load}.check ]; do sleep 0.1; done; done")?;
    let before = counters(guest, host)?.requests;
    crate::support::wait::wait_for("the load to go on", || {
        ensure!(counters(guest, host)?.requests > before);
        Ok(())
    })
}

/// Stops the loads, which then read all back.
pub fn verify(guest: &Guest, host: &Host) -> Result<()> {
    let wait = "touch /tmp/stop; for load in /tmp/*.load; do until [ -e ${load%.load}.done ]; do sleep 0.3; done; done";
    let faults = guest.run(host, &format!("{wait}; cat /tmp/*.done"))?;
    ensure!(
        !faults.is_empty() && faults.lines().all(|line| line == "0"),
        "{} has read wrong bytes: {faults}",
        guest.name
    );
    Ok(())
}
