//! What release 0.1.0 stored opens whole in today's programs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use protocol::token::Token;
use serde_json::Value;
use testbed::data_path::rig::Rig;
use testbed::machines::sandbox::Sandbox;
use testbed::support::programs::{built, output};
use testbed::support::wait::wait_for;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures/0.1.0").join(name)
}

fn json(text: Result<String>) -> Result<Value> {
    Ok(serde_json::from_str(&text?)?)
}

fn released(name: &str) -> Result<Value> {
    json(fs::read_to_string(fixture(name)).map_err(Into::into))
}

fn copy(name: &str, to: &Path) -> Result<()> {
    output(Command::new("cp").arg("-rT").arg(fixture(name)).arg(to)).map(drop)
}

/// Objects may have gained keys.
#[track_caller]
fn assert_kept(then: &Value, now: &Value, place: &str) {
    match (then, now) {
        (Value::Object(then), Value::Object(_)) => then
            .iter()
            .for_each(|(key, value)| assert_kept(value, &now[key], &format!("{place}.{key}"))),
        (Value::Array(then), Value::Array(now)) if then.len() == now.len() => {
            then.iter().zip(now).for_each(|(then, now)| assert_kept(then, now, place))
        }
        _ => assert_eq!(then, now, "{place}"),
    }
}

#[test]
fn snapshots_plan_as_they_did_and_a_trace_and_a_token_are_read() {
    let kindred = |command: &[&str], file: &str| {
        let mut kindred = Command::new(built("kindred").unwrap());
        json(output(kindred.args(command).arg(fixture(file)).arg("--json"))).unwrap()
    };
    for file in ["snapshot.json", "snapshot.toml", "cluster.toml", "datastores.toml"] {
        let then = released(&format!("{}.plan.json", file.split('.').next().unwrap())).unwrap();
        assert_kept(&then, &kindred(&["plan", "--snapshot"], file), file);
    }
    let trace = kindred(&["trace"], "trace.tsv");
    assert_eq!([&trace["read_bytes"], &trace["write_bytes"]], [32_768, 4096]);
    let token: Token = fs::read_to_string(fixture("token.txt")).unwrap().parse().unwrap();
    assert_eq!(token.address.to_string(), "10.77.0.1:7420");
}

/// Runs the manager of the folder that `fill` makes, and the released node's folder against it.
fn assert_cluster_is_whole(fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let sandbox = Sandbox::temporary()?;
    let hub = sandbox.hub();
    let folder = sandbox.folder();
    fill(&folder.join("manager"))?;
    let kindred = |line: &str| -> Result<Command> {
        let mut command = hub.command(built("kindred")?);
        command.env("KINDRED_DIR", folder.join("manager")).args(line.split(' '));
        Ok(command)
    };
    hub.spawn("manager", &mut kindred("serve")?)?;
    let history = wait_for("the manager", || json(output(&mut kindred("history --json")?)))?;
    let mut then = released("history.json")?;
    // The newest plan was waiting, and has expired unless this runs within minutes of the release.
    then["plans"][0]["state"] = history["plans"][0]["state"].clone();
    assert_kept(&then, &history, "history");
    assert!(output(&mut kindred("clean")?)?.contains("db.img"));

    let user = released("user.json")?;
    let mut curl = hub.command("curl");
    curl.args([
        "--fail",
        "--noproxy",
        "*",
        "--oauth2-bearer",
        user["token"].as_str().unwrap_or_default(),
    ]);
    output(curl.arg("http://127.0.0.1:7422/api/v1/status"))?;

    copy("node", &folder.join("node"))?;
    let settings = folder.join("node/node.toml");
    fs::write(
        &settings,
        fs::read_to_string(&settings)?.replace("qemu:///system", "test:///default"),
    )?;
    let mut node = hub.command(built("kindred-node")?);
    hub.spawn("node", node.arg("--dir").arg(folder.join("node")).arg("serve"))?;
    wait_for("the drained host to be back", || {
        let status = json(output(&mut kindred("status --json")?))?;
        ensure!(status["hosts"][1]["state"] == "maintenance", "{status}");
        Ok(())
    })
}

#[test]
fn a_managers_folder_keeps_its_history_users_and_hosts_needs_root() {
    assert_cluster_is_whole(|folder| copy("manager", folder)).unwrap();
}

#[test]
fn a_backup_restores_the_same_needs_root() {
    assert_cluster_is_whole(|folder| {
        let backup = folder.with_extension("backup");
        fs::copy(fixture("backup.db"), &backup)?;
        let mut restore = Command::new(built("kindred")?);
        output(restore.env("KINDRED_DIR", folder).arg("restore").arg(backup)).map(drop)
    })
    .unwrap();
}

#[test]
fn a_store_keeps_its_identity_and_keys_and_a_cache_its_offers() {
    let rig = Rig::new().unwrap();
    copy("store", &rig.path("images")).unwrap();
    let address =
        std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let _store = rig.spawn(rig.store_command().unwrap().args(["--listen", &address])).unwrap();
    copy("cache", &rig.path("nbd.d")).unwrap();
    let key = rig.path("nbd.d/store.key");
    let options = ["--size", "16M", "--store", &address, "--key", key.to_str().unwrap()];
    let cache = rig.start_cache_with("nbd", &options).unwrap();

    let vm = released("cache/offers.json").unwrap()["offers"][0]["vm"].as_str().unwrap().to_owned();
    let uri = testbed::data_path::rig::uri(&rig.path(&format!("nbd.d/{vm}.sock")), "web.img");
    let mut disk =
        wait_for("the disk", || Ok(datapath::nbd::client::Client::connect(&uri)?)).unwrap();
    let content = testbed::data_path::rig::read_all(&mut disk, 1 << 16).unwrap();
    assert!(content == fs::read(fixture("store/web.img")).unwrap());
    let identity = fs::read_to_string(fixture("store/.kindred-store/identity")).unwrap();
    assert_eq!(cache.status().unwrap()["store"], identity.trim().trim_start_matches("1:"));
}
