//! Casale's model beside what pairs of fio workloads really do on one device.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use model::Service;
use planner::interference::predict;
use serde_json::Value;

use crate::machines::load::{IO_PROFILES, IoProfile};
use crate::support::parallel::in_parallel;
use crate::support::programs::{Process, output};
use crate::support::wait::wait_for;

const SECONDS: u32 = 4;

fn fio(device: &[String], profile: &IoProfile) -> Result<Service> {
    let IoProfile { outstanding: [least, most], size, read_percent, random_percent, .. } = *profile;
    let settings = format!(
        "--name=load --output-format=json --time_based --ramp_time=500ms --runtime={SECONDS} --randrepeat=0 --rw=randrw --bs={} \
         --iodepth={} --rwmixread={read_percent} --percentage_random={random_percent}",
        size.get(),
        (least + most) / 2
    );
    let printed = output(Command::new("fio").args(settings.split(' ')).args(device))?;
    let report: Value =
        serde_json::from_str(&printed[printed.find('{').context("fio printed no report")?..])?;
    let [reads, writes] = ["read", "write"].map(|way| {
        let flow = &report["jobs"][0][way];
        [&flow["iops"], &flow["lat_ns"]["mean"]].map(|figure| figure.as_f64().unwrap_or_default())
    });
    let all = reads[0] + writes[0];
    Ok(Service {
        ios_per_second: all,
        read_percent: 100.0 * reads[0] / all,
        read_latency_ms: reads[1] / 1e6,
        write_latency_ms: writes[1] / 1e6,
    })
}

/// For each of the ten pairs, the relative error of the mix, the throughput, and each party's read and write latency.
fn errors(device: &[String]) -> Result<[Vec<f64>; 4]> {
    let alone: Vec<Service> =
        IO_PROFILES.iter().map(|profile| fio(device, profile)).collect::<Result<_>>()?;
    let mut errors = <[Vec<f64>; 4]>::default();
    let error = |predicted: f64, measured: f64| (predicted / measured - 1.0).abs();
    for pair in (0..IO_PROFILES.len())
        .flat_map(|first| (first..IO_PROFILES.len()).map(move |second| [first, second]))
    {
        let predicted = predict(pair.map(|profile| alone[profile]));
        let measured = in_parallel(pair, |profile| fio(device, &IO_PROFILES[profile]))?;
        let all: f64 = measured.iter().map(|party| party.ios_per_second).sum();
        let reads: f64 =
            measured.iter().map(|party| party.ios_per_second * party.read_percent).sum();
        errors[0].push(error(predicted.together.read_percent, reads / all));
        errors[1].push(error(predicted.together.ios_per_second, all));
        for (party, [read, write]) in measured.iter().zip(predicted.latencies_ms) {
            errors[2].push(error(read, party.read_latency_ms));
            errors[3].push(error(write, party.write_latency_ms));
        }
    }
    Ok(errors)
}

pub fn run() -> Result<()> {
    let folder = tempfile::tempdir_in("/var/tmp")?;
    let file = folder.path().join("disk");
    let socket = folder.path().join("socket");
    let mut nbdkit = Command::new("nbdkit");
    nbdkit.args(["--foreground", "--filter=noparallel", "--filter=delay", "--unix"]).arg(&socket);
    let _server = Process::spawn(
        nbdkit.args(["memory", "1G", "rdelay=2ms", "wdelay=1ms", "serialize=all-requests"]),
        &folder.path().join("log"),
    )?;
    wait_for("nbdkit", || Ok(std::os::unix::net::UnixStream::connect(&socket)?))?;
    let path = |key: &str, path: &Path| format!("--{key}{}", path.display());
    let devices = [
        (
            "One queue: nbdkit, 2 ms a read and 1 ms a write",
            vec!["--ioengine=nbd".to_owned(), path("uri=nbd+unix:///?socket=", &socket)],
        ),
        (
            "This machine's disk, direct I/O",
            ["--ioengine=libaio", "--direct=1", "--size=1G"]
                .map(str::to_owned)
                .into_iter()
                .chain([path("filename=", &file)])
                .collect(),
        ),
    ];
    println!("Mean relative error over ten pairs, and the largest.\n");
    println!(
        "| Device | Read share | Throughput | Read latency | Write latency |\n|---|---|---|---|---|"
    );
    for (name, device) in devices {
        let cells = errors(&device)?.map(|errors| {
            format!(
                "{:.2} ({:.2})",
                errors.iter().sum::<f64>() / errors.len() as f64,
                errors.iter().copied().fold(0.0, f64::max)
            )
        });
        println!("| {name} | {} |", cells.join(" | "));
    }
    Ok(())
}
