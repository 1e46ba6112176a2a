//! `scripts/demo`: the main job, shown through the commands that an operator would type.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use console::style;

use crate::cluster::Cluster;
use crate::programs::{built, catch_interrupts, not_interrupted, output};
use crate::sandbox::Sandbox;

const FOLDER: &str = "/var/tmp/kindred-demo";

#[derive(clap::Args)]
pub struct Options {
    /// Picks the first placement
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Leave the cluster up to explore
    #[arg(long)]
    keep: bool,
    /// Remove a cluster that --keep left up
    #[arg(long, conflicts_with_all = ["seed", "keep"])]
    down: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = Path::new(FOLDER);
    if options.down {
        return Sandbox::remove(folder);
    }
    ensure!(!folder.exists(), "a demo cluster is up already; remove it with `scripts/demo --down`");
    catch_interrupts()?;
    narrate("Starting three libvirt hosts, their storage and seven guests, all inside namespaces.");
    let mut cluster = Cluster::start(Sandbox::new(folder)?, options.seed)?;
    let shown = show(&cluster);
    if options.keep && not_interrupted().is_ok() {
        cluster.sandbox.keep()?;
        narrate(
            "The cluster stays up. Explore it as root, and remove it with `scripts/demo --down`.",
        );
        println!("export KINDRED_DIR={}", cluster.manager_dir().display());
        println!("{} status", built("kindred")?.display());
        println!("virsh --connect '{}' list", cluster.hosts[0].uri());
        println!("tail {FOLDER}/logs/*");
    } else {
        narrate("Removing the cluster.");
    }
    shown
}

fn show(cluster: &Cluster) -> Result<()> {
    let kindred = |line: &str| {
        prompt(&format!("kindred {line}"));
        let status = cluster.kindred(&line.split(' ').collect::<Vec<_>>())?.status()?;
        not_interrupted()?;
        ensure!(status.success(), "`kindred {line}` failed");
        Ok(())
    };
    narrate(
        "Setting Kindred up. It is told nothing about the guests' files. Its first epochs take half a minute.",
    );
    cluster.install_kindred(&|line: &str, command: &mut Command| {
        println!("{}", style(format!("$ {line}")).bold());
        output(command).inspect(|printed| print!("{printed}"))
    })?;
    ["status", "sharing", "plan"].into_iter().try_for_each(kindred)?;
    let id = cluster.json(&["plan"])?["id"].as_i64().context("the plan has no moves")?;
    kindred(&format!("approve {id}"))?;
    ["plan --wait", "sharing", "history"].into_iter().try_for_each(kindred)?;
    ensure!(
        cluster.json(&["plan"])?["id"].is_null(),
        "the first plan should have left nothing to do"
    );
    narrate("Checking with libvirt and inside the guests.");
    cluster.verify_guests()?;
    for host in &cluster.hosts {
        println!("{} runs: {}", host.name, host.domains("--state-running")?.join(" "));
    }
    println!("No guest rebooted, and every file reads back as it was written.");
    Ok(())
}

fn narrate(text: &str) {
    println!("\n{}", style(format!("# {text}")).cyan());
}

fn prompt(line: &str) {
    println!("\n{}", style(format!("$ {line}")).bold());
}
