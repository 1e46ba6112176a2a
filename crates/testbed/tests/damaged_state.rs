//! A real manager whose state is damaged, or refuses a write in the middle of a command. The hosts are simulated.

use std::fs;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use rusqlite::Connection;
use serde_json::Value;
use testbed::cluster::loopback::LoopbackCluster;
use testbed::cluster::web_client::WebClient;
use testbed::support::programs::Process;

/// v0 and v1 on h0, v2 on h1, and h2 empty.
fn cluster(settings: &str) -> Result<(LoopbackCluster, Vec<Process>)> {
    let cluster = LoopbackCluster::start(settings)?;
    let hosts = [("h0", &[0, 1][..]), ("h1", &[2]), ("h2", &[])];
    let nodes =
        hosts.map(|(host, vms)| cluster.add_host(host, vms)).into_iter().collect::<Result<_>>()?;
    until_answering(&cluster, 3)?;
    Ok((cluster, nodes))
}

fn until_answering(cluster: &LoopbackCluster, hosts: usize) -> Result<Value> {
    cluster.until(&["status"], |status| {
        (0..hosts).all(|host| status["hosts"][host]["state"] != "offline")
    })
}

fn database(cluster: &LoopbackCluster) -> Result<Connection> {
    Ok(Connection::open(cluster.path("manager/state.db"))?)
}

fn doctor(cluster: &LoopbackCluster) -> Result<String> {
    Ok(String::from_utf8(cluster.kindred(&["doctor"])?.output()?.stdout)?)
}

#[test]
fn damaged_rows_are_reported_and_epochs_plans_holds_and_history_go_on() -> Result<()> {
    let (mut cluster, _nodes) = cluster("epoch_seconds = 1")?;
    let rejected = cluster.json(&["drain", "h0"])?["id"].to_string();
    cluster.json(&["reject", &rejected])?;
    let epoch = cluster.until(&["status"], |status| status["epoch"].is_u64())?["epoch"].as_u64();
    let waiting = cluster.json(&["drain", "h1"])?["id"].to_string();
    cluster.manager = None;
    database(&cluster)?.execute_batch(&format!(
        "UPDATE epochs SET snapshot = replace(snapshot, '\"hosts\"', '\"hostr\"')
             WHERE number = (SELECT max(number) FROM epochs WHERE ended_at NOT NULL);
         UPDATE steps SET vm = 'x' || vm WHERE plan = {rejected} AND number = 0;
         UPDATE plans SET plan = substr(plan, 2) WHERE id = {waiting}"
    ))?;
    cluster.start_manager()?;
    until_answering(&cluster, 3)?;

    let plan = cluster.json(&["plan", "--wait"])?;
    assert!(plan["epoch"].as_u64() > epoch, "{plan}");
    let plan = cluster.json(&["drain", "h1"])?;
    assert!(
        plan["moves"][0]["vm"] == "v2" && plan["moves"][1].is_null(),
        "both holds last: {plan}"
    );
    assert_eq!(cluster.json(&["history", &waiting])?["state"], "expired");
    assert_eq!(cluster.json(&["history", &rejected])?["state"], "rejected");

    let notes = cluster.json(&["status"])?["notes"].to_string();
    assert!(
        notes.contains("3 damaged rows in the last day, in epochs, plans and steps"),
        "{notes}"
    );
    assert!(doctor(&cluster)?.contains(&format!("Row {waiting} of plans was damaged in plan")));
    let web = WebClient::of(cluster.kindred(&[])?, None, "viewer")?;
    assert!(web.call("GET", "metrics")?.body.contains("kindred_manager_state_damaged_rows 3\n"));
    assert_eq!(
        fs::read_to_string(cluster.path("manager.log"))?.matches("a damaged row").count(),
        3
    );
    Ok(())
}

#[test]
fn a_page_that_is_zeroed_under_the_running_manager_is_a_fault() -> Result<()> {
    let cluster = LoopbackCluster::start("")?;
    let web = WebClient::of(cluster.kindred(&[])?, None, "viewer")?;
    let scrape = || anyhow::Ok(web.call("GET", "metrics")?.body);
    assert!(scrape()?.contains("kindred_manager_state_file_damaged 0\n"));
    let connection = database(&cluster)?;
    connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    let root = "SELECT rootpage FROM sqlite_schema WHERE name = 'epochs'";
    let page: u32 = connection.query_row(root, [], |row| row.get(0))?;
    drop(connection);
    let file = fs::File::options().write(true).open(cluster.path("manager/state.db"))?;
    file.write_all_at(&[0; 4096], u64::from(page - 1) * 4096)?;

    let said = doctor(&cluster)?;
    assert!(said.contains("FAULT    state") && said.contains("state.db is damaged"), "{said}");
    assert!(scrape()?.contains("kindred_manager_state_file_damaged 1\n"));
    let status = cluster
        .json(&["status"])
        .map_or_else(|error| error.to_string(), |it| it["faults"].to_string());
    assert!(status.contains("state.db is damaged"), "{status}");
    Ok(())
}

#[test]
fn a_command_whose_last_write_fails_changes_nothing() -> Result<()> {
    let (cluster, _nodes) = cluster("epoch_seconds = 3600")?;
    let connection = database(&cluster)?;
    let seen = || {
        let status = cluster.json(&["status"])?;
        let of_each = |list: &str, key: &str| [0, 1, 2].map(|n| status[list][n][key].is_null());
        let states = [0, 1, 2].map(|host| status["hosts"][host]["state"].clone());
        let drained: i64 =
            connection.query_row("SELECT sum(drained) FROM hosts", [], |row| row.get(0))?;
        anyhow::Ok((states, drained, of_each("vms", "immovable"), cluster.json(&["history"])?))
    };
    let assert_harmless = |command: &[&str], refused: &str| {
        let before = seen()?;
        connection.execute_batch(&format!(
            "CREATE TRIGGER refusal BEFORE {refused} BEGIN SELECT raise(ABORT, 'no room'); END"
        ))?;
        let error_text = cluster.json(command).unwrap_err().to_string();
        connection.execute_batch("DROP TRIGGER refusal")?;
        assert!(error_text.contains("no room"), "{error_text}");
        assert_eq!(seen()?, before, "{command:?}");
        anyhow::Ok(())
    };
    assert_harmless(&["drain", "h0"], "INSERT ON steps")?;
    let id = cluster.json(&["drain", "h0"])?["id"].to_string();
    assert_harmless(&["drain", "h1"], "INSERT ON steps")?;
    assert_harmless(&["drain", "h0", "--undo"], "UPDATE ON steps")?;
    assert_harmless(&["approve", &id], "UPDATE ON plans")?;
    assert_harmless(&["reject", &id], "UPDATE ON steps")?;
    assert_harmless(&["revoke", "h2"], "DELETE ON hosts")?;
    cluster.json(&["reject", &id])?;
    assert_harmless(&["retry"], "INSERT ON steps")?;
    assert_harmless(&["drain", "h0"], "INSERT ON steps")
}
