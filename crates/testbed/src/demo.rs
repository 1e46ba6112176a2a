//! `scripts/demo`: the main job, shown through the commands that an operator would type.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use console::style;

use crate::cluster::{CACHE_SIZE, Cluster, fall};
use crate::ordinary::demo::StormDemo;
use crate::programs::{built, catch_interrupts, not_interrupted, output};
use crate::sandbox::Sandbox;
use crate::storage::demo::Crowded;

const FOLDER: &str = "/var/tmp/kindred-demo";

#[derive(clap::Args)]
pub struct Options {
    /// Picks the first placement
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Run seven tiny guests that read their files in a loop instead, in two minutes
    #[arg(long, conflicts_with_all = ["storage", "xen"])]
    quick: bool,
    /// Balance three datastores instead
    #[arg(long)]
    storage: bool,
    /// Run on two emulated Xen hosts instead
    #[arg(long, conflicts_with = "storage")]
    xen: bool,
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
    let (shown, mut site) = if options.storage {
        narrate(
            "Starting two libvirt hosts and three datastores of different speed, inside namespaces. All eight disks lie on one.",
        );
        let crowded = Crowded::start(Sandbox::new(folder)?, options.seed)?;
        (crowded.show(), crowded.site)
    } else if options.xen {
        narrate(
            "Booting two Xen hosts under emulation, with shared storage, and defining five paravirtual guests.",
        );
        let mut cluster = Cluster::start_on_xen(Sandbox::new(folder)?, options.seed)?;
        (show_on_xen(&mut cluster), cluster.site)
    } else if options.quick {
        narrate(
            "Starting three libvirt hosts and their storage, inside namespaces, and defining seven guests.",
        );
        let mut cluster = Cluster::start(Sandbox::new(folder)?, options.seed)?;
        (show(&mut cluster), cluster.site)
    } else {
        narrate(
            "Starting three hosts inside namespaces, h1 with libvirt 9 and the others with libvirt 11. Their pools lie \
             on a shared folder, with two golden images of Debian.",
        );
        let mut demo = StormDemo::start(Sandbox::new(folder)?, options.seed)?;
        (demo.show().map(drop), demo.cluster.site)
    };
    if shown.is_err() && not_interrupted().is_ok() {
        site.sandbox.print_logs();
    }
    if options.keep && not_interrupted().is_ok() {
        site.sandbox.keep()?;
        narrate(
            "The cluster stays up. Explore it as root, and remove it with `scripts/demo --down`.",
        );
        println!("export KINDRED_DIR={}", site.manager_dir().display());
        println!("{} status", built("kindred")?.display());
        println!("{} user add admin --role approver", built("kindred")?.display());
        let hub = site.sandbox.hub().command_on_its_network("socat");
        let words: Vec<_> = hub.get_args().map(|word| word.to_string_lossy()).collect();
        let inside = format!("nsenter {} - TCP\\:127.0.0.1\\:7422", words.join(" "));
        println!(
            "socat TCP-LISTEN:7422,bind=127.0.0.1,fork,reuseaddr 'EXEC:{inside}'    # http://127.0.0.1:7422/"
        );
        let virsh = site.hosts[0].virsh_command();
        let words = virsh.get_args().map(|word| format!("'{}'", word.display()));
        println!("nsenter {} list", words.collect::<Vec<_>>().join(" "));
        println!("tail {FOLDER}/logs/*");
    } else {
        narrate("Removing the cluster.");
    }
    shown
}

pub(crate) fn aloud(line: &str, command: &mut Command) -> Result<String> {
    println!("{}", style(format!("$ {line}")).bold());
    output(command).inspect(|printed| print!("{printed}"))
}

/// With the terminal, for colours and progress bars.
pub(crate) fn in_full(line: &str, command: &mut Command) -> Result<String> {
    println!("\n{}", style(format!("$ {line}")).bold());
    let status = command.status()?;
    not_interrupted()?;
    ensure!(status.success(), "`{line}` failed");
    Ok(String::new())
}

fn show(cluster: &mut Cluster) -> Result<()> {
    narrate(&format!(
        "Starting kindred-store, and a kindred-cache of {CACHE_SIZE} on each host. Then setting Kindred up."
    ));
    cluster.site.start_store()?;
    cluster.site.start_caches(CACHE_SIZE)?;
    cluster.site.install_kindred(&aloud, "")?;
    cluster.operate_on_each(&aloud, "enroll VM")?;
    cluster.operate_on_each(&aloud, "cache attach VM vda")?;
    narrate(
        "Booting the guests, and measuring what one pass over their files costs from cold caches.",
    );
    cluster.boot()?;
    let cold_before = cluster.measure_cold()?;

    narrate(
        "The guests now read their files again and again. Kindred is told nothing about them. Waiting for three epochs.",
    );
    cluster.start_work()?;
    cluster.wait_for_epoch()?;
    cluster.wait_for_epoch()?;
    let warm_before = cluster.wait_for_epoch()?;
    let (site, kindred) =
        (&cluster.site, |line: &str| cluster.site.operate(&in_full, line).map(drop));
    ["status", "sharing", "plan"].into_iter().try_for_each(kindred)?;
    let plan = site.json("plan")?;
    kindred(&format!("approve {}", plan["id"].as_i64().context("the plan has no moves")?))?;
    kindred("plan --wait")?;
    let warm_after = cluster.wait_for_epoch()?;
    ensure!(site.json("plan")?["id"].is_null(), "the first plan should have left nothing to do");
    ["status", "history"].into_iter().try_for_each(kindred)?;

    narrate("What left the storage server, by its network card, before and after the migrations.");
    let cold_after = cluster.measure_cold()?;
    let predicted = |saved: &str, of: &str| {
        format!(
            "{:.0}%",
            100.0 * plan[saved].as_f64().unwrap_or(0.0) / plan[of].as_f64().unwrap_or(1.0)
        )
    };
    println!("{:<38}{:>10}{:>10}{:>7}{:>11}", "", "BEFORE", "AFTER", "FALL", "PREDICTED");
    for (what, before, after, predicted) in [
        (
            "One pass from cold caches, the groups",
            cold_before.groups,
            cold_after.groups,
            String::new(),
        ),
        (
            "One pass from cold caches, all guests",
            cold_before.total,
            cold_after.total,
            predicted("cold_saved_bytes", "cold_fetched_bytes"),
        ),
        (
            "One epoch with warm caches",
            warm_before,
            warm_after,
            predicted("saved_bytes_per_epoch", "fetched_bytes_per_epoch"),
        ),
    ] {
        println!("{what:<38}{before:>10}{after:>10}{:>6.0}%{predicted:>11}", fall(before, after));
    }

    check(cluster)?;
    cluster.start_work()
}

fn show_on_xen(cluster: &mut Cluster) -> Result<()> {
    narrate(
        "Setting Kindred up. Behind kindred-cache a guest's agent is not heard. So that it is, these guests read their \
         disks directly, and kindred.toml only says that the hosts have a cache.",
    );
    cluster.site.install_kindred(&aloud, "cache = 'content'")?;
    cluster.operate_on_each(&aloud, "enroll VM")?;
    narrate(
        "Booting the guests, which read their files again and again. Kindred is told nothing about them.",
    );
    cluster.boot()?;
    cluster.start_work()?;
    let plan = cluster.wait_for_groups()?;
    let approval = format!("approve {}", plan["id"].as_i64().context("the plan has no moves")?);
    for line in ["status", "sharing", "plan", &approval, "plan --wait", "plan --wait", "status"] {
        cluster.site.operate(&in_full, line)?;
    }
    check(cluster)
}

fn check(cluster: &Cluster) -> Result<()> {
    narrate("Checking with libvirt and inside the guests.");
    cluster.verify_guests()?;
    for host in &cluster.site.hosts {
        println!(
            "{} runs {}",
            host.name,
            Some(host.domains("--state-running")?.join(" "))
                .filter(|names| !names.is_empty())
                .unwrap_or("nothing".into())
        );
    }
    println!("No guest rebooted, and every file reads back as it was written.");
    Ok(())
}

pub(crate) fn narrate(text: &str) {
    println!("\n{}", style(format!("# {text}")).cyan());
}
