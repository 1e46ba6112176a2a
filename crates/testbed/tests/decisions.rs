//! What an operator turns down stays off the table, and a drain does not wait behind a window. The hosts are simulated.

use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};
use testbed::cluster::loopback::LoopbackCluster;
use testbed::support::programs::{Process, output};

/// v0 and v1 on h0, v2 on h1, and h2 empty. No move can start for days.
fn cluster(settings: &str) -> Result<(LoopbackCluster, Vec<Process>)> {
    let day = output(Command::new("date").env("LC_ALL", "C").args(["-d", "3 days", "+%a"]))?;
    let window = format!("moves.vm_windows = ['{} 01:00-02:00']", day.trim());
    let cluster = LoopbackCluster::start(&format!("epoch_seconds = 1\n{window}\n{settings}"))?;
    let hosts = [("h0", &[0, 1][..]), ("h1", &[2]), ("h2", &[])];
    let nodes =
        hosts.map(|(host, vms)| cluster.add_host(host, vms)).into_iter().collect::<Result<_>>()?;
    cluster.until(&["status"], |status| {
        (0..3).all(|host| status["hosts"][host]["state"] == "online")
    })?;
    Ok((cluster, nodes))
}

fn moved(plan: &Value) -> Vec<&str> {
    let moves = plan["moves"].as_array().expect("moves");
    let mut vms: Vec<&str> = moves.iter().filter_map(|step| step["vm"].as_str()).collect();
    vms.sort_unstable();
    vms
}

fn until_waiting(cluster: &LoopbackCluster, id: &str) -> Result<Value> {
    cluster.until(&["history", id], |plan| {
        plan["steps"][0]["waits_for"].to_string().contains("its window")
    })
}

#[test]
fn no_part_of_a_rejected_plan_comes_back_until_it_is_asked_for() {
    let (mut cluster, _nodes) = cluster("").unwrap();
    let id = cluster.json(&["drain", "h0"]).unwrap()["id"].to_string();
    cluster.json(&["reject", &id]).unwrap();
    // A plan with other targets must not move the same VMs either.
    let other = cluster.json(&["drain", "h1"]).unwrap();
    assert_eq!(moved(&other), ["v2"]);
    assert!(other["unmet"].to_string().contains(&format!("plan {id} was rejected")), "{other}");

    cluster.manager = None;
    cluster.start_manager().unwrap();
    cluster
        .until(&["status"], |status| (0..3).all(|host| status["hosts"][host]["state"] != "offline"))
        .unwrap();
    assert_eq!(moved(&cluster.json(&["drain", "h1"]).unwrap()), ["v2"]);
    assert!(cluster.json(&["retry", "999"]).unwrap_err().to_string().contains("no plan 999"));
    assert_eq!(moved(&cluster.json(&["retry", &id]).unwrap()), ["v0", "v1", "v2"]);
}

#[test]
fn an_epoch_says_nothing_of_holds_once_a_later_plan_has_lifted_them() {
    let (cluster, _nodes) = cluster("").unwrap();
    let first = cluster.json(&["drain", "h0"]).unwrap()["id"].to_string();
    cluster.json(&["reject", &first]).unwrap();
    let hold = format!("plan {first} was rejected");
    cluster.until(&["plan"], |plan| plan["unmet"].to_string().contains(&hold)).unwrap();
    let second = cluster.json(&["retry"]).unwrap()["id"].to_string();
    cluster.json(&["reject", &second]).unwrap();
    let unmet = cluster.json(&["plan"]).unwrap()["unmet"].to_string();
    assert!(unmet.contains(&format!("plan {second} was rejected")), "{unmet}");
}

#[test]
fn automatic_mode_does_not_undo_a_cancel_and_the_hold_runs_from_the_cancel() {
    let (cluster, _nodes) = cluster("automatic = true\nmoves.retry_seconds = 15").unwrap();
    let id = cluster.json(&["drain", "h0"]).unwrap()["id"].to_string();
    until_waiting(&cluster, &id).unwrap();
    std::thread::sleep(std::time::Duration::from_secs(15));
    let cancelled_at = jiff::Timestamp::now();
    cluster.json(&["cancel", &id]).unwrap();
    let next = cluster.until(&["plan"], |plan| plan["id"].as_i64() > id.parse().ok()).unwrap();
    let made_at: jiff::Timestamp = next["made_at"].as_str().unwrap().parse().unwrap();
    assert!(made_at.duration_since(cancelled_at).as_secs_f64() > 14.99, "{next}");
    assert_eq!(moved(&next), ["v0", "v1"]);
}

#[test]
fn automatic_mode_asks_before_it_moves_another_vm_in_place_of_a_cancelled_one() {
    let rule = "[[rules]]\nkind = 'apart'\nvms = ['v0', 'v1']";
    let (cluster, _nodes) = cluster(&format!("automatic = true\n{rule}")).unwrap();
    let first = cluster.until(&["plan"], |plan| plan["state"] == "running").unwrap();
    cluster.json(&["cancel", &first["id"].to_string()]).unwrap();
    cluster.until(&["plan"], |plan| plan["id"].is_i64() && plan["id"] != first["id"]).unwrap();
    let second = cluster.json(&["plan", "--wait"]).unwrap();
    assert!(second["state"] == "pending" && moved(&second) != moved(&first), "{second}");
    assert!(second["notes"].to_string().contains("Automatic mode leaves this plan"), "{second}");
}

#[test]
fn the_drain_of_a_host_that_is_out_of_reach_is_unmet() {
    let (cluster, mut nodes) = cluster("").unwrap();
    nodes.remove(0);
    let unmet = cluster.json(&["drain", "h0"]).unwrap()["unmet"].to_string();
    assert!(unmet.contains("may still run VMs: its node does not answer"), "{unmet}");
}

#[test]
fn a_drain_replaces_a_plan_that_only_waits_and_then_waits_for_the_window_itself() {
    let (cluster, _nodes) = cluster("").unwrap();
    let first = cluster.json(&["drain", "h0"]).unwrap()["id"].to_string();
    cluster.json(&["approve", &first, "--no-wait"]).unwrap();
    until_waiting(&cluster, &first).unwrap();
    assert_eq!(cluster.json(&["drain", "h0"]).unwrap()["id"].to_string(), first);

    let second = cluster.json(&["drain", "h1"]).unwrap();
    assert_eq!((&second["state"], moved(&second)), (&json!("pending"), vec!["v0", "v1", "v2"]));
    assert_eq!(cluster.json(&["history", &first]).unwrap()["state"], "superseded");
    let second = second["id"].to_string();
    cluster.json(&["approve", &second, "--no-wait"]).unwrap();
    until_waiting(&cluster, &second).unwrap();
}
