//! A VM that is active on two hosts is a fault, unless it migrates between them.

use anyhow::Result;
use serde_json::json;
use testbed::cluster::loopback::LoopbackCluster;
use testbed::cluster::site::{Site, run_quietly};
use testbed::cluster::web_client::WebClient;
use testbed::machines::guest::{BootImage, GUEST_MEMORY, Guest};
use testbed::machines::sandbox::Sandbox;

const FAULT: &str = "v0 runs twice, on h0 and h1";

#[test]
fn it_is_a_fault_and_in_no_plan_until_one_of_the_two_has_ended() -> Result<()> {
    let cluster = LoopbackCluster::start("epoch_seconds = 1")?;
    let web = WebClient::of(cluster.kindred(&[])?, None, "viewer")?;
    let scrape = || anyhow::Ok(web.call("GET", "metrics")?.body);
    let _others = [cluster.add_host("h0", &[0, 1])?, cluster.add_host("h2", &[])?];
    let second = cluster.add_host("h1", &[0])?;
    // The epochs find it, though nobody asks for the status.
    testbed::support::wait::wait_for("the metric", || {
        anyhow::ensure!(scrape()?.contains("kindred_manager_vms_running_twice 1\n"));
        Ok(())
    })?;

    let status = cluster.until(&["status"], |status| status["hosts"][2]["state"] == "online")?;
    assert!(status["faults"][0]["problem"].to_string().contains(FAULT), "{status}");
    let printed = |command: &[&str]| {
        anyhow::Ok(String::from_utf8(cluster.kindred(command)?.output()?.stdout)?)
    };
    let shown = printed(&["status"])?;
    assert!(shown.contains(&format!("FAULT: {FAULT}")) && !shown.contains("migrating"), "{shown}");
    assert!(printed(&["doctor"])?.contains(&format!("FAULT    vms        {FAULT}")));
    let plan = cluster.json(&["drain", "h0"])?;
    assert!(plan["moves"][0]["vm"] == "v1" && plan["moves"][1].is_null(), "{plan}");
    assert!(plan["unmet"].to_string().contains("it runs twice"), "{plan}");

    drop(second);
    cluster.define_host("h1", &[])?;
    let _second = cluster.start_node("h1")?;
    let status = cluster.until(&["status"], |status| status["hosts"][1]["state"] == "online")?;
    assert!(status["faults"] == json!([]) && status["vms"][0]["immovable"].is_null(), "{status}");
    assert!(scrape()?.contains("kindred_manager_vms_running_twice 0\n"));
    Ok(())
}

#[test]
fn no_real_migration_is_a_fault_and_a_second_start_is_needs_root() -> Result<()> {
    let site = Site::start(Sandbox::temporary()?, 2)?;
    site.install_kindred(&run_quietly, "")?;
    let image = BootImage::build(site.sandbox.folder(), &[], &[])?;
    let guest = Guest::define(&site.hosts[0], &image, "vm", GUEST_MEMORY, "", "")?;
    guest.boot(&site.hosts[0])?;

    let migrate = |from: usize, options: &str| {
        let uri = format!("qemu+tcp://{}/system", site.hosts[1 - from].address);
        let line = format!("migrate vm {uri} --live --p2p --persistent {options}");
        std::thread::scope(|scope| {
            let migration = scope
                .spawn(|| site.hosts[from].virsh(&line.split_whitespace().collect::<Vec<_>>()));
            let mut was_seen = false;
            while !migration.is_finished() {
                let status = site.json("status")?;
                assert_eq!(status["faults"], json!([]), "{options}");
                was_seen |= status["vms"][0]["immovable"].to_string().contains("it is migrating");
            }
            migration.join().unwrap()?;
            assert!(was_seen, "{options}");
            anyhow::Ok(())
        })
    };
    migrate(0, "--bandwidth 40")?;
    migrate(1, "--bandwidth 1 --postcopy --timeout 1 --timeout-postcopy --postcopy-bandwidth 30")?;
    site.hosts[0].virsh(&["suspend", "vm"])?;
    migrate(0, "--bandwidth 40")?;

    site.hosts[0].virsh(&["start", "vm"])?;
    let faults = testbed::support::wait::wait_for("the fault", || {
        let faults = site.json("status")?["faults"].clone();
        anyhow::ensure!(faults != json!([]));
        Ok(faults)
    })?;
    assert!(faults[0]["problem"].to_string().contains("vm runs twice"), "{faults}");
    Ok(())
}
