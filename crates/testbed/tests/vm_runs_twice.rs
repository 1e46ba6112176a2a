//! One VM is active on two hosts of libvirt's test driver, with no migration between them.

use anyhow::Result;
use serde_json::json;
use testbed::simulated::Simulation;
use testbed::web::Web;

const FAULT: &str = "v0 runs twice, on h0 and h1";

#[test]
fn it_is_a_fault_and_in_no_plan_until_one_of_the_two_has_ended() -> Result<()> {
    let cluster = Simulation::start("epoch_seconds = 1")?;
    let web = Web::of(cluster.kindred(&[])?, None, "viewer")?;
    let scrape = || anyhow::Ok(web.call("GET", "metrics")?.body);
    let _others = [cluster.add_host("h0", &[0, 1])?, cluster.add_host("h2", &[])?];
    let second = cluster.add_host("h1", &[0])?;
    // The epochs find it, though nobody asks for the status.
    testbed::programs::wait_for("the metric", || {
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
