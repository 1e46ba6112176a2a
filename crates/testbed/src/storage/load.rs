//! The host's side of kindred-load.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::Kind;
use crate::guest::{Guest, Image};
use crate::host::Host;
use crate::programs::{built, output};

/// What all of a guest's loads have done.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub requests: u64,
    pub microseconds: u64,
}

/// A guest image that has the program.
pub fn image(folder: &Path) -> Result<Image> {
    let stripped = folder.join("kindred-load");
    output(
        std::process::Command::new("strip").arg(built("kindred-load")?).arg("-o").arg(&stripped),
    )?;
    Image::build(folder, &[], &[&stripped.to_string_lossy()])
}

/// On the first `mib` of each disk. Returns once they are filled.
pub fn start(guest: &Guest, host: &Host, mib: u64, disks: &[(&str, Kind, u64)]) -> Result<()> {
    let mut line = "rm -f /tmp/stop /tmp/*.load /tmp/*.done;".to_owned();
    for (disk, Kind { outstanding: [least, most], size, read_percent, random_percent, .. }, seed) in
        disks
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
pub fn tally(guest: &Guest, host: &Host) -> Result<Tally> {
    guest.run(host, "cat /tmp/*.load")?.lines().try_fold(Tally::default(), |all, line| {
        let numbers: Vec<u64> = line.split(' ').map(str::parse).collect::<Result<_, _>>()?;
        let [requests, microseconds, faults] =
            numbers.try_into().ok().context("a load's line is damaged")?;
        ensure!(faults == 0, "{} has seen {faults} wrong or failed requests", guest.name);
        Ok(Tally {
            requests: all.requests + requests,
            microseconds: all.microseconds + microseconds,
        })
    })
}

/// Has each load read all its data back, and waits until it has gone on with its work.
pub fn check(guest: &Guest, host: &Host) -> Result<()> {
    guest.run(host, "for load in /tmp/*.load; do touch ${load%.load}.check; while [ -e ${load%.load}.check ]; do sleep 0.1; done; done")?;
    let before = tally(guest, host)?.requests;
    crate::programs::wait_for("the load to go on", || {
        ensure!(tally(guest, host)?.requests > before);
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
