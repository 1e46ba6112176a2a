//! `scripts/demo --quick` and `--xen`: tiny guests that read their files in a loop are grouped by what they read.

use anyhow::{Context, Result, ensure};

use super::console::{narrate, run_and_print, run_on_terminal};
use crate::cluster::tiny::{CACHE_SIZE, TinyCluster};
use crate::support::percent::percent_reduction;

pub(super) fn show(cluster: &mut TinyCluster) -> Result<()> {
    narrate(&format!(
        "Starting kindred-store, and a kindred-cache of {CACHE_SIZE} on each host. Then setting Kindred up."
    ));
    cluster.site.start_store()?;
    cluster.site.start_caches(CACHE_SIZE)?;
    cluster.site.install_kindred(&run_and_print, "")?;
    cluster.run_kindred_for_each(&run_and_print, "enroll VM")?;
    cluster.run_kindred_for_each(&run_and_print, "cache attach VM vda")?;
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
    let site = &cluster.site;
    let kindred = |line: &str| cluster.site.run_kindred(&run_on_terminal, line).map(drop);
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
        println!(
            "{what:<38}{before:>10}{after:>10}{:>6.0}%{predicted:>11}",
            percent_reduction(before, after)
        );
    }

    check(cluster)?;
    cluster.start_work()
}

pub(super) fn show_on_xen(cluster: &mut TinyCluster) -> Result<()> {
    narrate(
        "Setting Kindred up. Behind kindred-cache a guest's agent is not heard. So that it is, these guests read their \
         disks directly, and kindred.toml only says that the hosts have a cache.",
    );
    cluster.site.install_kindred(&run_and_print, "cache = 'content'")?;
    cluster.run_kindred_for_each(&run_and_print, "enroll VM")?;
    narrate(
        "Booting the guests, which read their files again and again. Kindred is told nothing about them.",
    );
    cluster.boot()?;
    cluster.start_work()?;
    let plan = cluster.wait_for_groups()?;
    let approval = format!("approve {}", plan["id"].as_i64().context("the plan has no moves")?);
    for line in ["status", "sharing", "plan", &approval, "plan --wait", "plan --wait", "status"] {
        cluster.site.run_kindred(&run_on_terminal, line)?;
    }
    check(cluster)
}

fn check(cluster: &TinyCluster) -> Result<()> {
    narrate("Checking with libvirt and inside the guests.");
    cluster.verify_guests()?;
    for host in &cluster.site.hosts {
        let running = host.domains("--state-running")?;
        let names = if running.is_empty() { "nothing".to_owned() } else { running.join(" ") };
        println!("{} runs {names}", host.name);
    }
    println!("No guest rebooted, and every file reads back as it was written.");
    Ok(())
}
