//! Who is turned away, what a hostile guest can do, and a manager that comes back from a backup.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Result;
use model::sampling::Level;
use serde_json::{Value, json};
use testbed::cluster::loopback::{LoopbackCluster, frames};
use testbed::support::programs::{built, output};
use testbed::support::wait::wait_for_text;

const NOBODY: u32 = 65_534;

fn error_text(command: &mut Command) -> String {
    output(command).expect_err("it is refused").to_string()
}

fn all_online(status: &Value) -> bool {
    status["hosts"].as_array().is_some_and(|hosts| {
        !hosts.is_empty() && hosts.iter().all(|host| host["state"] == "online")
    })
}

#[test]
fn a_revoked_host_is_cut_off_until_it_gets_a_new_token() -> Result<()> {
    let cluster = LoopbackCluster::start("epoch_seconds = 1")?;
    let nodes = [cluster.add_host("h0", &[0])?, cluster.add_host("h1", &[1])?];
    cluster.until(&["status"], all_online)?;
    cluster.json(&["revoke", "h1"])?;
    wait_for_text(&cluster.path("h1.log"), "the manager hung up")?;
    cluster.json(&["plan", "--wait"])?;
    let status = cluster.json(&["status"])?;
    assert!(status["hosts"][1].is_null() && status["vms"][1].is_null(), "{status}");
    assert!(error_text(&mut cluster.kindred(&["revoke", "h1"])?).contains("unknown host"));
    drop(nodes);
    let _back = cluster.add_host("h1", &[1])?;
    cluster.until(&["status"], |status| status["hosts"][1]["state"] == "online").map(drop)
}

#[test]
fn another_local_user_gets_neither_keys_nor_the_control_socket_needs_root() -> Result<()> {
    let cluster = LoopbackCluster::start("")?;
    let _node = cluster.add_host("h0", &[])?;
    // The build folder may be closed to that user.
    fs::copy(built("kindred")?, cluster.path("kindred"))?;
    let open_up =
        |name: &str| fs::set_permissions(cluster.path(name), Permissions::from_mode(0o777));
    let as_nobody = |program: &str, argument: &str| {
        let mut command = Command::new(program);
        command.arg(argument).env("KINDRED_DIR", cluster.path("manager")).uid(NOBODY).gid(NOBODY);
        error_text(&mut command)
    };
    let kindred = cluster.path("kindred").display().to_string();
    open_up("")?;
    assert!(as_nobody(&kindred, "status").contains("run this as root or as the manager's user"));
    ["manager", "h0"].into_iter().try_for_each(open_up)?;
    for secret in ["manager/manager.key", "manager/state.db", "manager/state.db-wal", "h0/node.key"]
    {
        assert!(
            as_nobody("cat", &cluster.path(secret).to_string_lossy()).contains("Permission denied"),
            "{secret}"
        );
    }
    assert!(
        ["status", "token"]
            .iter()
            .all(|command| as_nobody(&kindred, command).contains("Permission denied"))
    );
    open_up("manager/control.sock")?;
    assert!(as_nobody(&kindred, "status").contains("only root and the manager's user"));
    Ok(())
}

#[test]
fn garbage_a_flood_and_stolen_hashes_move_nothing_and_spoil_no_figure() -> Result<()> {
    let cluster = LoopbackCluster::start(
        "epoch_seconds = 2\n[hosts.h0]\ncache = 'content'\n[hosts.h1]\ncache = 'content'",
    )?;
    // v0 and v1 share half. v2, of another tenant, claims all of v0's blocks. v3 sends noise, and v4 no end of reports.
    [(0, 0..200_000), (1, 100_000..300_000), (2, 0..200_000)]
        .into_iter()
        .try_for_each(|(vm, blocks)| cluster.add_guest(vm, blocks, Level::DEFAULT))?;
    let random_bytes = testbed::support::random_data::random_bytes(0, 1 << 20);
    for (vm, bytes) in [(3, random_bytes), (4, frames(1_000_000..1_200_000, Level::EVERY_BLOCK)?)] {
        let listener = UnixListener::bind(cluster.path(&format!("v{vm}.sock")))?;
        std::thread::spawn(move || {
            listener
                .incoming()
                .flatten()
                .for_each(|mut channel| while channel.write_all(&bytes).is_ok() {})
        });
    }
    let node = cluster.add_host("h0", &[0, 1, 3, 4])?;
    cluster.define_host("h1", &[2])?;
    let other_tenant = "</name><metadata><k:vm xmlns:k='urn:kindred:1' tenant='other'/></metadata>";
    fs::write(
        cluster.path("h1.xml"),
        fs::read_to_string(cluster.path("h1.xml"))?.replace("</name>", other_tenant),
    )?;
    output(&mut cluster.join("h1", &cluster.token()?)?)?;
    let _second = cluster.start_node("h1")?;

    let is_heard = |status: &Value| {
        [0, 1, 2, 4].iter().all(|&vm| status["vms"][vm]["reading"]["read_bytes"].as_u64() > Some(0))
    };
    let status = cluster.until(&["status"], is_heard)?;
    assert!(status["vms"][3]["reading"]["damaged_frames"].as_u64() > Some(0), "{status}");
    let plans: Vec<Value> =
        (0..3).map(|_| cluster.json(&["plan", "--wait"])).collect::<Result<_>>()?;
    assert!(plans.iter().all(|plan| plan["moves"] == json!([])), "{plans:?}");
    let pairs =
        cluster.until(&["sharing"], |sharing| sharing["pairs"][0].is_object())?["pairs"].clone();
    let similarity = pairs[0]["similarity"].as_f64().unwrap_or_default();
    assert!(
        pairs[0]["vms"] == json!(["v0", "v1"])
            && pairs[1].is_null()
            && (0.30..0.37).contains(&similarity),
        "{pairs}"
    );
    assert!(node.peak_memory()? < model::Bytes::mib(150));
    Ok(())
}

#[test]
fn a_backup_brings_back_the_cluster_and_outranks_the_manager_that_was_lost() -> Result<()> {
    let mut cluster = LoopbackCluster::start("epoch_seconds = 1")?;
    let _nodes = [cluster.add_host("h0", &[0])?, cluster.add_host("h1", &[])?];
    cluster.until(&["status"], all_online)?;
    let plan = cluster.json(&["drain", "h0"])?["id"].to_string();
    let token = cluster.token()?;
    let backup = cluster.path("backup").display().to_string();
    cluster.json(&["backup", &backup])?;
    assert_eq!(fs::metadata(&backup)?.permissions().mode() & 0o077, 0);
    assert!(error_text(&mut cluster.kindred(&["backup", &backup])?).contains("exists already"));
    assert!(
        error_text(&mut cluster.kindred(&["restore", &backup])?)
            .contains("holds a cluster already")
    );
    let is_served = |status: &Value| status["hosts"][1]["state"] == "online";
    for _ in 0..2 {
        cluster.manager = None;
        cluster.start_manager()?;
        cluster.until(&["status"], is_served)?;
    }
    cluster.manager = None;
    fs::remove_dir_all(cluster.path("manager"))?;

    let whole = fs::read(&backup)?;
    let cut = cluster.path("cut").display().to_string();
    for missing in [1, 100, 4096, whole.len() / 2] {
        fs::write(&cut, &whole[..whole.len() - missing])?;
        assert!(
            error_text(&mut cluster.kindred(&["restore", &cut])?).contains("cannot restore")
                && !cluster.path("manager").exists()
        );
    }
    assert_eq!(cluster.json(&["restore", &backup])?["hosts"], json!(["h0", "h1"]));
    cluster.start_manager()?;
    cluster.until(&["status"], |status| {
        is_served(status) && status["hosts"][0]["state"] == "maintenance"
    })?;
    assert_eq!(cluster.json(&["history", &plan])?["state"], "expired");
    cluster.define_host("h2", &[])?;
    assert!(error_text(&mut cluster.join("h2", &token)?).contains("does not accept this token"));
    Ok(())
}
