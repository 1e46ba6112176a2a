//! A real manager whose clock is set a year ahead, twenty years back, and right again. The hosts are simulated.

use std::fs;

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;
use testbed::cluster::loopback::LoopbackCluster;
use testbed::support::programs::{Process, output};

/// `error` is as libfaketime reads it.
fn set_clock(cluster: &LoopbackCluster, error: &str) -> Result<()> {
    fs::write(cluster.path("clock.new"), error)?;
    Ok(fs::rename(cluster.path("clock.new"), cluster.path("clock"))?)
}

fn restart_manager(cluster: &mut LoopbackCluster) -> Result<()> {
    cluster.manager = None;
    let mut serve = cluster.kindred(&["serve"])?;
    serve.env("FAKETIME_TIMESTAMP_FILE", cluster.path("clock")).envs([
        ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1"),
        ("FAKETIME_NO_CACHE", "1"),
        ("DONT_FAKE_MONOTONIC", "1"),
    ]);
    cluster.manager = Some(Process::spawn(&mut serve, &cluster.path("manager.log"))?);
    cluster.until(&["status"], |_| true).map(drop)
}

/// v0 on h0 and h1 empty, under a clock that is off by `error`.
fn cluster(settings: &str, error: &str) -> Result<(LoopbackCluster, [Process; 2])> {
    let mut cluster = LoopbackCluster::start(settings)?;
    set_clock(&cluster, error)?;
    restart_manager(&mut cluster)?;
    let nodes = [cluster.add_host("h0", &[0])?, cluster.add_host("h1", &[])?];
    cluster.until(&["status"], |status| {
        (0..2).all(|host| status["hosts"][host]["state"] == "online")
    })?;
    Ok((cluster, nodes))
}

fn is_held(status: &Value) -> bool {
    status["vms"][0]["immovable"].to_string().contains("was rejected")
}

fn age(plan: &Value) -> Result<SignedDuration> {
    let made_at: Timestamp = plan["made_at"].as_str().unwrap_or_default().parse()?;
    Ok(Timestamp::now().duration_since(made_at))
}

#[test]
fn a_hold_that_was_made_a_year_ahead_ends_in_its_time_once_the_clock_is_right() -> Result<()> {
    let (cluster, _nodes) = cluster("moves.retry_seconds = 4", "+365d")?;
    let plan = cluster.json(&["drain", "h0"])?;
    assert!(age(&plan)?.as_hours() < -8000, "the clock is not ahead: {plan}");
    let id = plan["id"].to_string();
    cluster.json(&["reject", &id])?;
    let rejected_by = std::time::Instant::now();
    set_clock(&cluster, "+0")?;

    std::thread::sleep(
        std::time::Duration::from_millis(4100).saturating_sub(rejected_by.elapsed()),
    );
    assert!(!is_held(&cluster.json(&["status"])?));
    assert_eq!(age(&cluster.json(&["history", &id])?)?.as_hours(), 0, "its date is put right too");
    Ok(())
}

#[test]
fn a_wrong_clock_ends_no_plan_token_or_hold_and_prolongs_none() -> Result<()> {
    let (mut cluster, _nodes) = cluster("epoch_seconds = 3600", "+0")?;
    let token = cluster.token()?;
    let id = cluster.json(&["drain", "h0"])?["id"].to_string();
    for error in ["+365d", "-20y", "+0"] {
        set_clock(&cluster, error)?;
        assert_eq!(cluster.json(&["history", &id])?["state"], "pending", "{error}");
    }
    cluster.json(&["reject", &id])?;
    for error in ["-20y", "+365d"] {
        set_clock(&cluster, error)?;
        let status = cluster.json(&["status"])?;
        let reason = status["vms"][0]["immovable"].to_string();
        let has_an_hour = ["58 min", "59 min", "60 min"]
            .iter()
            .any(|left| reason.contains(&format!("another {left}")));
        assert!(is_held(&status) && has_an_hour, "{error}: {reason}");
    }
    cluster.define_host("h2", &[])?;
    output(&mut cluster.join("h2", &token)?)?;

    cluster.manager = None;
    set_clock(&cluster, "+0")?;
    restart_manager(&mut cluster)?;
    cluster.until(&["status"], is_held)?;
    assert_eq!(age(&cluster.json(&["history", &id])?)?.as_hours(), 0);
    Ok(())
}
