//! `kindred-testbed endurance`: do node and manager grow, over many epochs in which VMs come and go?
//!
//! The hosts are real libvirtd with its test driver, and the guests are threads, so the guests are simulated.

use std::collections::VecDeque;
use std::fs;
use std::io::Write;
use std::os::unix::net::UnixListener;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::sampling::Level;

use crate::cluster::loopback::{self, LoopbackCluster};
use crate::machines::host::Host;
use crate::machines::sandbox::Sandbox;
use crate::support::programs::{Process, output};
use crate::support::wait::catch_interrupts;

const VMS_PER_HOST: usize = 4;
const EPOCHS_PER_VM: u32 = 3;
/// The growth allowed after the first third of the run, by when every bounded structure has filled.
const MAX_GROWTH: f64 = 1.1;
const MAX_MORE_FILES: u64 = 4;

#[derive(clap::Args)]
pub struct Options {
    /// Each takes a second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u32).range(30..))]
    epochs: u32,
}

/// Resident KiB, and open files.
fn footprint(process: &Process) -> Result<[u64; 2]> {
    Ok([
        process.memory()?.get() >> 10,
        fs::read_dir(format!("/proc/{}/fd", process.id()))?.count() as u64,
    ])
}

/// The guest reports until the result is dropped, and then closes its channel as QEMU would.
fn start_guest(cluster: &LoopbackCluster, vm: u32) -> Result<Arc<()>> {
    let path = cluster.path(&format!("v{vm}.sock"));
    let life = Arc::new(());
    let listener = UnixListener::bind(&path)?;
    let lives = Arc::downgrade(&life);
    let frames = loopback::frames(vm * 10_000..vm * 10_000 + 40_000, Level::DEFAULT)?;
    listener.set_nonblocking(true)?;
    std::thread::spawn(move || {
        let mut channel = None;
        while lives.strong_count() > 0 {
            if channel.is_none() {
                channel = listener.accept().ok();
            }
            if let Some((stream, _)) = &mut channel
                && stream.write_all(&frames).is_err()
            {
                channel = None;
            }
            std::thread::sleep(Duration::from_millis(400));
        }
        fs::remove_file(path).ok();
    });
    Ok(life)
}

pub fn run(options: &Options) -> Result<()> {
    catch_interrupts()?;
    let sandbox = Sandbox::temporary()?;
    let cluster = LoopbackCluster::start(
        "epoch_seconds = 1\n[storage]\nsample_seconds = 1\nwindow_seconds = 10\n",
    )?;
    let mut uris = Vec::new();
    let mut nodes = Vec::new();
    for number in 1..=2 {
        let host = Host::start(&sandbox, number, model::inventory::Driver::Qemu)?;
        uris.push(host.uri().replace("qemu+unix:///system", "test+unix:///default"));
        output(&mut cluster.join_with(&host.name, &cluster.token()?, &uris[uris.len() - 1])?)?;
        nodes.push(cluster.start_node(&host.name)?);
    }
    let virsh = |vm: u32, arguments: &[&str]| {
        output(Command::new("virsh").args(["--connect", &uris[vm as usize % 2]]).args(arguments))
    };
    let processes = [
        ("manager", cluster.manager.as_ref().context("no manager")?),
        ("node", &nodes[0]),
        ("node", &nodes[1]),
    ];
    let mut guests = VecDeque::new();
    let mut footprints = Vec::new();
    let mut with_sharing = 0;
    for epoch in 0..options.epochs {
        cluster.json(&["plan", "--wait"])?;
        if epoch % EPOCHS_PER_VM == 0 {
            let vm = epoch / EPOCHS_PER_VM;
            let file = cluster.path("new.xml");
            guests.push_back((vm, start_guest(&cluster, vm)?));
            fs::write(&file, cluster.domain(vm))?;
            virsh(vm, &["create", &file.to_string_lossy()])?;
            if guests.len() > 2 * VMS_PER_HOST
                && let Some((old, _life)) = guests.pop_front()
            {
                virsh(old, &["destroy", &format!("v{old}")])?;
            }
            with_sharing += u32::from(cluster.json(&["sharing"])?["pairs"][0].is_object());
        }
        footprints.push(
            processes.iter().map(|(_, process)| footprint(process)).collect::<Result<Vec<_>>>()?,
        );
    }
    let vms = options.epochs.div_ceil(EPOCHS_PER_VM);
    let tenth = footprints.len() / 10;
    println!(
        "{} epochs, {vms} VMs. Sharing was seen in {with_sharing} of {vms} looks. Medians over a tenth of the epochs:\n",
        options.epochs
    );
    println!(
        "| Program | Resident KiB after a third | At the end | Open files after a third | At the end |\n|---|---|---|---|---|"
    );
    let mut is_flat = true;
    for (process, (name, _)) in processes.iter().enumerate() {
        let [[early, late], [early_files, late_files]] = [0, 1].map(|figure| {
            [footprints.len() / 3, footprints.len()].map(|end| {
                let values =
                    footprints[end - tenth..end].iter().map(|all| all[process][figure] as f64);
                workload::figures::percentile(values, 50).unwrap_or_default()
            })
        });
        println!("| {name} | {early} | {late} | {early_files} | {late_files} |");
        is_flat &= late <= MAX_GROWTH * early && late_files <= early_files + MAX_MORE_FILES as f64;
    }
    ensure!(is_flat && 2 * with_sharing > vms, "a program has grown, or the epochs were empty");
    Ok(())
}
