//! The real manager and nodes over libp2p, with simulated guests: membership, epochs, and a plan's life.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;
use std::sync::Arc;

use model::sampling::Level;
use protocol::identity::{Identity, PeerId};
use protocol::network::{Network, Settings};
use protocol::peer::{Hello, OrderStamp, Request, RequestError, Response, Term};
use protocol::token::Token;
use rustix::process::Signal;
use serde_json::{Value, json};
use testbed::cluster::loopback::LoopbackCluster;
use testbed::machines::sandbox::Sandbox;
use testbed::support::programs::{Process, output};
use testbed::support::wait::wait_for;

fn failure(command: anyhow::Result<Command>) -> (i32, String) {
    let result = command.expect("a command").output().expect("it runs");
    let said = String::from_utf8_lossy(&result.stderr).into_owned();
    (result.status.code().unwrap_or_else(|| panic!("{}: {said}", result.status)), said)
}

#[track_caller]
fn assert_fails(command: anyhow::Result<Command>, status: i32, advice: &str) {
    let (code, said) = failure(command);
    assert!(code == status && said.contains(advice), "{code}: {said}");
}

/// v0 on h0 and v1 on h1 read the same 400 MiB.
fn pair(settings: &str) -> anyhow::Result<(LoopbackCluster, Vec<Process>)> {
    let hosts = "migration_uri = 'test:///{host}'\n[hosts.h0]\ncache = 'content'\n[hosts.h1]\ncache = 'content'";
    let cluster = LoopbackCluster::start(&format!("{settings}\n{hosts}"))?;
    (0..2).try_for_each(|vm| cluster.add_guest(vm, 0..100_000, Level::DEFAULT))?;
    let nodes = vec![cluster.add_host("h0", &[0])?, cluster.add_host("h1", &[1])?];
    Ok((cluster, nodes))
}

fn waiting_plan(cluster: &LoopbackCluster) -> String {
    cluster.until(&["plan"], |plan| plan["state"] == "pending").expect("a plan")["id"].to_string()
}

fn ask(
    identity: Identity,
    peer: PeerId,
    address: SocketAddr,
    request: Request,
) -> Result<Response, RequestError> {
    tokio::runtime::Runtime::new().expect("a runtime").block_on(async {
        let settings = Settings {
            identity,
            listen: None,
            bootstrap: Some((peer, address)),
            admission: Arc::new(|_| true),
        };
        Network::start(settings).expect("a network").0.ask(peer, request).await
    })
}

#[test]
fn a_silent_or_restarted_node_is_left_out_and_the_estimate_is_scaled() {
    let cluster = LoopbackCluster::start("epoch_seconds = 2").unwrap();
    let mut nodes: Vec<Process> = [&[0][..], &[1], &[], &[], &[4]]
        .iter()
        .zip(0..)
        .map(|(vms, n)| cluster.add_host(&format!("h{n}"), vms).unwrap())
        .collect();
    cluster.add_guest(0, 0..300_000, Level::DEFAULT).unwrap();
    cluster.add_guest(1, 100_000..400_000, Level::DEFAULT.denser()).unwrap();
    cluster.add_guest(4, 0..300_000, Level::DEFAULT).unwrap();
    let assert_close = |sharing: &Value| {
        let pair = sharing["pairs"]
            .as_array()
            .unwrap()
            .iter()
            .find(|pair| pair["vms"] == json!(["v0", "v1"]))
            .unwrap();
        let [similarity, margin, bytes] =
            ["similarity", "margin", "common_bytes"].map(|key| pair[key].as_f64().unwrap());
        assert!((similarity - 0.5).abs() < 0.03 && (0.005..0.03).contains(&margin), "{pair}");
        assert!((bytes / (200_000.0 * 4096.0) - 1.0).abs() < 0.07, "{pair}");
    };
    let is_whole = |sharing: &Value| {
        sharing["groups"] == json!([["v0", "v1", "v4"]]) && sharing["notes"] == json!([])
    };
    cluster.until(&["sharing"], is_whole).unwrap();
    cluster.json(&["plan", "--wait"]).unwrap();
    assert_close(&cluster.until(&["sharing"], is_whole).unwrap());

    nodes.pop();
    let scaled = |why: &'static str| {
        move |view: &Value| {
            view["notes"].to_string().contains(&format!(
                "80% of the hash space. Left out of the epoch: h4 (its node was {why})"
            ))
        }
    };
    assert_close(&cluster.until(&["sharing"], scaled("silent")).unwrap());
    assert!(scaled("silent")(&cluster.json(&["plan"]).unwrap()));
    let status = cluster.json(&["status"]).unwrap();
    assert_eq!(
        (&status["hosts"][4]["state"], &status["vms"][2]["state"]),
        (&json!("offline"), &Value::Null)
    );

    nodes.push(cluster.start_node("h4").unwrap());
    assert_close(&cluster.until(&["sharing"], is_whole).unwrap());
}

#[test]
fn epochs_stay_usable_under_loss_and_skewed_clocks_and_too_little_is_withheld_needs_root() {
    let sandbox = Sandbox::temporary().unwrap();
    let caches: String = (0..5).map(|n| format!("[hosts.h{n}]\ncache = 'content'\n")).collect();
    let cluster = LoopbackCluster::start_in(
        Some(sandbox.hub().clone()),
        &format!("epoch_seconds = 3\n{caches}"),
    )
    .unwrap();
    (0..2).for_each(|vm| {
        cluster.add_guest(vm, vm * 100_000..vm * 100_000 + 300_000, Level::DEFAULT).unwrap()
    });
    let add = |(skew, n): (&str, u32)| {
        let host = format!("h{n}");
        cluster.define_host(&host, &[n][..usize::from(n < 2)]).unwrap();
        output(&mut cluster.join(&host, &cluster.token().unwrap()).unwrap()).unwrap();
        cluster.start_skewed_node(&host, skew).unwrap()
    };
    let mut nodes: Vec<Process> =
        ["+9h", "-400d", "+0", "+90"].into_iter().zip(0..).map(add).collect();
    let loss = "nft 'add table inet loss; add chain inet loss in { type filter hook input priority 0; }; add rule inet loss in numgen random mod 100 < 5 counter drop'";
    sandbox.hub().script(loss, &[]).unwrap();
    let usable = |note: &str| {
        let is_close = |view: &Value| {
            view["pairs"][0]["similarity"].as_f64().is_some_and(|found| (found - 0.5).abs() < 0.04)
        };
        cluster
            .until(&["sharing"], |view| is_close(view) && view["notes"].to_string().contains(note))
            .unwrap();
    };
    usable("[]");
    assert!(!sandbox.hub().script("nft list ruleset", &[]).unwrap().contains("packets 0 "));
    assert!(
        std::fs::read_to_string(cluster.path("h1.log")).unwrap()[..10]
            < std::fs::read_to_string(cluster.path("h2.log")).unwrap()[..10]
    );
    nodes.push(add(("-1h", 4)));
    cluster.until(&["status"], |status| status["hosts"][4]["state"] == "online").unwrap();
    (0..2).for_each(|_| drop(cluster.json(&["plan", "--wait"]).unwrap()));
    waiting_plan(&cluster);

    // A node that is cut off, as by a pulled cable, answers nothing and closes nothing.
    nodes[2..].iter().for_each(|node| node.signal(Signal::STOP).unwrap());
    let withheld = cluster
        .until(&["plan"], |plan| {
            plan["notes"].to_string().contains("moves for sharing are withheld")
        })
        .unwrap();
    assert_eq!(withheld["moves"], json!([]));
    nodes[2..].iter().for_each(|node| node.signal(Signal::CONT).unwrap());
    usable("[]");
}

#[test]
fn only_a_fresh_token_of_this_cluster_lets_a_host_join() {
    let mut cluster = LoopbackCluster::start("").unwrap();
    let other = LoopbackCluster::start("").unwrap();
    let token = cluster.token().unwrap();
    assert_fails(cluster.join("h0", &token), 1, "cannot reach libvirt");
    ["h0", "h1", "a&b"].into_iter().for_each(|host| cluster.define_host(host, &[]).unwrap());
    assert_fails(cluster.join("h0", &token[..60]), 2, "copy the full line");
    assert_fails(cluster.join("a&b", &token), 1, "choose one with --name");
    output(&mut cluster.join("h0", &token).unwrap()).unwrap();
    assert_fails(cluster.join("h1", &token), 1, "it was used before, or has expired");

    let forged = Token { identity: Identity::generate(), ..token.parse().unwrap() };
    assert_fails(cluster.join("h1", &forged.to_string()), 1, "does not accept this token");
    let foreign = Token { address: cluster.address, ..other.token().unwrap().parse().unwrap() };
    assert_fails(
        cluster.join("h1", &foreign.to_string()),
        1,
        "is not from the manager that runs at",
    );
    assert_eq!(cluster.json(&["status"]).unwrap()["hosts"].as_array().unwrap().len(), 1);

    assert_fails(cluster.kindred(&["serve"]), 1, "a manager already runs");
    cluster.manager = None;
    assert_fails(
        cluster.join("h1", &cluster.token().unwrap()),
        1,
        "Check that `kindred serve` runs there",
    );
    assert_fails(cluster.kindred(&["status"]), 1, "start it with `kindred serve`");
}

#[test]
fn a_node_ends_without_tearing_libraries_down_under_its_threads() {
    let cluster = LoopbackCluster::start("").unwrap();
    cluster.define_host("h0", &[]).unwrap();
    let mut join = cluster.join("h0", &cluster.token().unwrap()).unwrap();
    join.env("LD_DEBUG", "files");
    let (status, loader_said) = failure(Ok(join));
    assert_eq!(status, 0);
    assert!(loader_said.contains("calling init") && !loader_said.contains("calling fini"));
}

#[test]
fn a_node_refuses_strangers_and_takes_no_orders_from_other_nodes() {
    let cluster = LoopbackCluster::start("epoch_seconds = 1").unwrap();
    let _member = cluster.add_host("h1", &[]).unwrap();
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    cluster.define_host("h0", &[]).unwrap();
    output(&mut cluster.join("h0", &cluster.token().unwrap()).unwrap()).unwrap();
    let settings = std::fs::read_to_string(cluster.path("h0/node.toml")).unwrap();
    std::fs::write(
        cluster.path("h0/node.toml"),
        settings.replace("127.0.0.1:0", &address.to_string()),
    )
    .unwrap();
    let node = cluster.start_node("h0").unwrap();

    let key = |file: &str| Identity::load(&cluster.path(file)).unwrap();
    let order = |identity, count| {
        let stamp = OrderStamp { term: Term { count, run: 0 }, number: 1 };
        ask(
            identity,
            key("h0/node.key").id(),
            address,
            Request::Order(stamp, protocol::peer::Command::Meters),
        )
    };
    let ask_node = |identity| order(identity, 9);
    wait_for("the node to know its peers", || match ask_node(key("h1/node.key")) {
        Err(RequestError::Refused(protocol::peer::NodeRefusal::OrderNotFromManager)) => Ok(()),
        answer => anyhow::bail!("{answer:?}"),
    })
    .unwrap();
    // A second manager from a copy of the state has the first one's term. One that starts later displaces it.
    let twin = order(key("manager/manager.key"), 1);
    assert!(
        matches!(&twin, Err(RequestError::Refused(why)) if why.to_string().contains("another copy of the state")),
        "{twin:?}"
    );
    assert!(matches!(ask_node(key("manager/manager.key")), Ok(Response::Meters(_))));
    drop(node);
    let _node = cluster.start_node("h0").unwrap();
    let is_fenced =
        |status: &Value| status["hosts"][0]["problem"].to_string().contains("started later");
    cluster.until(&["status"], is_fenced).unwrap();
    assert_eq!(ask_node(Identity::generate()), Err(RequestError::Closed));
    assert_eq!(
        ask(
            Identity::generate(),
            key("manager/manager.key").id(),
            cluster.address,
            Request::Hello(Hello::new(None))
        ),
        Err(RequestError::Closed)
    );
}

#[test]
fn a_plan_holds_still_outlives_a_restart_and_stays_rejected() {
    let (mut cluster, _nodes) = pair("epoch_seconds = 2").unwrap();
    let id = waiting_plan(&cluster);
    assert_eq!(cluster.json(&["plan", "--wait"]).unwrap()["id"].to_string(), id);
    cluster.manager = None;
    cluster.start_manager().unwrap();
    assert_eq!(cluster.json(&["reject", &id]).unwrap()["state"], "rejected");
    assert_fails(cluster.kindred(&["approve", &id]), 1, "its state is rejected");
    assert_fails(cluster.kindred(&["approve", "999"]), 2, "there is no plan 999");
    let next = cluster
        .until(&["plan"], |plan| plan["notes"].to_string().contains("not offered again"))
        .unwrap();
    assert_eq!((&next["id"], &next["moves"]), (&Value::Null, &json!([])));
    assert_fails(cluster.kindred(&["enroll", "V1"]), 2, "did you mean \"v1\"?");
}

#[test]
fn drain_why_and_place_heed_rules_from_the_configuration_and_from_metadata() {
    let mut cluster = LoopbackCluster::start(
        "epoch_seconds = 2\n[[rules]]\nkind = 'pin'\nvms = ['v0*', 'typo']\nhosts = ['h0', 'h2']",
    )
    .unwrap();
    let mut nodes = vec![
        cluster.add_host("h0", &[0, 1]).unwrap(),
        cluster.add_host("h1", &[]).unwrap(),
        cluster.add_host("h2", &[]).unwrap(),
    ];
    nodes.remove(0);
    let tagged = "<name>v1</name><metadata><k:vm xmlns:k='urn:kindred:1' ignore='yes'/></metadata>";
    std::fs::write(
        cluster.path("h0.xml"),
        std::fs::read_to_string(cluster.path("h0.xml")).unwrap().replace("<name>v1</name>", tagged),
    )
    .unwrap();
    nodes.push(cluster.start_node("h0").unwrap());
    let all_online = |status: &Value| {
        let hosts = status["hosts"].as_array().unwrap();
        !hosts.is_empty() && hosts.iter().all(|host| host["state"] != "offline")
    };
    assert!(
        cluster.until(&["status"], all_online).unwrap()["notes"]
            .to_string()
            .contains("names typo, which is no VM")
    );

    let plan = cluster.json(&["drain", "h0"]).unwrap();
    assert_eq!(
        (&plan["state"], &plan["moves"][0]["to"], &plan["unmet"][0]["subject"]),
        (&json!("pending"), &json!("h2"), &json!("v1"))
    );
    assert!(
        cluster.json(&["why", "v1"]).unwrap()["reasons"][0]
            .as_str()
            .unwrap()
            .ends_with("a rule says to ignore it.")
    );
    assert_eq!(cluster.json(&["place", "--memory", "1G", "--name", "v01"]).unwrap()["to"], "h2");
    assert_fails(
        cluster.kindred(&["place", "--memory", "1T"]),
        1,
        "2 hosts lack memory and 1 host is offline or in maintenance",
    );
    assert_fails(cluster.kindred(&["drain", "H0"]), 2, "did you mean \"h0\"?");

    cluster.manager = None;
    cluster.start_manager().unwrap();
    assert_eq!(cluster.until(&["status"], all_online).unwrap()["hosts"][0]["state"], "maintenance");
    assert_eq!(cluster.json(&["drain", "h0", "--undo"]).unwrap()["moves"], json!([]));
}

#[test]
fn a_plan_waits_for_its_window_through_a_restart_until_it_is_cancelled() {
    let day =
        output(Command::new("date").env("LC_ALL", "C").args(["-d", "3 days", "+%a"])).unwrap();
    let mut cluster = LoopbackCluster::start(&format!(
        "epoch_seconds = 1\nmoves.vm_windows = ['{} 01:00-02:00']",
        day.trim()
    ))
    .unwrap();
    let _nodes = [cluster.add_host("h0", &[0]).unwrap(), cluster.add_host("h1", &[]).unwrap()];
    let id = cluster.until(&["drain", "h0"], |plan| plan["state"] == "pending").unwrap()["id"]
        .to_string();
    cluster.json(&["approve", &id, "--no-wait"]).unwrap();
    cluster.manager = None;
    cluster.start_manager().unwrap();
    cluster
        .until(&["history", &id], |plan| {
            plan["steps"][0]["waits_for"].to_string().contains("its window")
        })
        .unwrap();
    // Epochs go on meanwhile.
    assert_eq!(cluster.json(&["plan", "--wait"]).unwrap()["state"], "running");
    cluster.json(&["cancel", &id]).unwrap();
    let plan = cluster.until(&["history", &id], |plan| plan["state"] == "cancelled").unwrap();
    let user = output(Command::new("id").arg("-un")).unwrap();
    assert!(
        plan["steps"][0]["state"] == "skipped"
            && plan["cancelled_by"].to_string().contains(user.trim()),
        "{plan}"
    );
}

#[test]
fn an_expired_plan_cannot_be_approved() {
    let (cluster, _nodes) = pair("epoch_seconds = 2\nplan_expiry_seconds = 1").unwrap();
    cluster.until(&["history", "1"], |plan| plan["state"] == "expired").unwrap();
    assert_fails(cluster.kindred(&["approve", "1"]), 1, "its state is expired");
}

#[test]
fn automatic_mode_runs_a_plan_and_a_failed_move_fails_it_once() {
    let (cluster, _nodes) = pair("epoch_seconds = 2\nautomatic = true").unwrap();
    let plan = cluster.until(&["history", "1"], |plan| plan["state"] == "failed").unwrap();
    assert_eq!(plan["decided_by"], "automatic mode");
    let detail = plan["steps"][0]["detail"].as_str().unwrap();
    assert!(
        detail.starts_with("libvirt says:") && detail.ends_with("the VM still runs on its source"),
        "{detail}"
    );
    // The other VM is tried in its place, once.
    cluster.until(&["history", "2"], |plan| plan["state"] == "failed").unwrap();
    cluster.json(&["plan", "--wait"]).unwrap();
    assert!(
        cluster.json(&["why", "v0"]).unwrap()["reasons"]
            .to_string()
            .contains("its last move failed")
    );
    assert_eq!(cluster.json(&["history"]).unwrap()["plans"].as_array().unwrap().len(), 2);
}

#[test]
fn a_step_is_checked_again_before_it_runs() {
    // The epoch is long enough that the next one does not supersede the plan first.
    let (cluster, mut nodes) = pair("epoch_seconds = 12").unwrap();
    let id = waiting_plan(&cluster);
    let mover = usize::from(cluster.json(&["plan"]).unwrap()["moves"][0]["vm"] == "v1");
    let host = format!("h{mover}");
    nodes.remove(mover);
    cluster.define_host(&host, &[]).unwrap();
    nodes.push(cluster.start_node(&host).unwrap());
    cluster.until(&["status"], |status| status["vms"].as_array().unwrap().len() == 1).unwrap();
    assert_fails(
        cluster.kindred(&["approve", &id]),
        1,
        &format!("skipped: it is no longer on {host}"),
    );
    assert_eq!(cluster.json(&["history", &id]).unwrap()["state"], "incomplete");
}
