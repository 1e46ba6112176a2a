//! The dashboard, the HTTP API, the webhook and the metrics of a real manager, with simulated guests.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use anyhow::{Result, ensure};
use model::sampling::Level;
use serde_json::{Value, json};
use testbed::cluster::loopback::LoopbackCluster;
use testbed::cluster::simulated_hosts::SimulatedHosts;
use testbed::cluster::web_client::{WebClient, promtool};
use testbed::data_path::rig::Rig;
use testbed::machines::sandbox::Sandbox;
use testbed::support::programs::{Process, output};
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

const MARKUP: &str = "<img src=x onerror=alert(1)>";
const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../packaging/alerts.yml");

fn user(cluster: &LoopbackCluster, role: &str) -> WebClient {
    WebClient::of(cluster.kindred(&[]).expect("a command"), cluster.machine(), role)
        .expect("a user")
}

fn settings(webhook: &str) -> String {
    format!("{}{webhook}", SimulatedHosts::settings(2, Duration::from_secs(2)))
}

/// Two VMs on two hosts read the same, and the second has markup for a name. Returns once a plan waits.
fn add_pair(cluster: &LoopbackCluster) -> Result<Vec<Process>> {
    let nodes = (0..2).map(|vm| {
        let host = format!("h{vm}");
        let file = cluster.path(&format!("h{vm}.xml"));
        cluster.add_guest(vm, 0..100_000, Level::DEFAULT)?;
        cluster.define_host(&host, &[vm])?;
        let name = format!("<name>{}<", MARKUP.replace('<', "&lt;"));
        fs::write(&file, fs::read_to_string(&file)?.replace("<name>v1<", &name))?;
        output(cluster.join(&host, &cluster.token()?)?.args(["--metrics", "127.0.0.1:0"]))?;
        cluster.start_node(&host)
    });
    let nodes = nodes.collect();
    cluster.until(&["plan"], |plan| plan["state"] == "pending")?;
    nodes
}

#[test]
fn a_snapshot_keeps_version_1_unless_its_codes_are_asked_for() {
    let cluster = LoopbackCluster::start(&settings("")).unwrap();
    let viewer = user(&cluster, "viewer");
    let _nodes = add_pair(&cluster).unwrap();
    let over_http = |route: &str| -> Value {
        serde_json::from_str(&viewer.call("GET", route).unwrap().body).unwrap()
    };
    for plain in [cluster.json(&["snapshot"]).unwrap(), over_http("api/v1/snapshot")] {
        assert_eq!(plain["version"], 1);
        assert!(!plain.to_string().contains("_code"), "{plain}");
    }
    let with_codes = cluster.json(&["snapshot", "--codes"]).unwrap();
    for coded in [with_codes, over_http("api/v1/snapshot?codes=1")] {
        assert_eq!(coded["version"], 2);
        assert!(coded["need_codes"][0]["need"]["code"].is_string(), "{coded}");
    }
}

#[test]
fn the_dashboard_works_empty_and_with_markup_in_names_and_only_an_approver_decides_needs_root() {
    let sandbox = Sandbox::temporary().unwrap();
    let cluster = LoopbackCluster::start_in(Some(sandbox.hub().clone()), &settings("")).unwrap();
    let [viewer, approver] = ["viewer", "approver"].map(|role| user(&cluster, role));
    assert!(viewer.browse("tour", "empty").unwrap().contains("No host has joined"));
    assert_eq!(viewer.call("GET", "api/v1/sharing").unwrap().status, 409);
    let _nodes = add_pair(&cluster).unwrap();
    assert!(viewer.browse("tour", "markup").unwrap().contains(&format!("{MARKUP} on h1")));
    viewer.browse("look", "").unwrap();
    viewer.check_every_route().unwrap();

    let id = cluster.json(&["plan"]).unwrap()["id"].to_string();
    let approve = format!("api/v1/plans/{id}/approve");
    let (token, cookie) = (&*approver.token, format!("token={}", approver.token));
    for (options, status) in [
        (&["-X", "POST", "--oauth2-bearer", &viewer.token][..], 403),
        (&["-X", "POST", "--oauth2-bearer", token, "-H", "Sec-Fetch-Site: cross-site"], 403),
        (&["-X", "POST", "--oauth2-bearer", &token[1..]], 401),
        (&["-X", "POST", "--cookie", &cookie, "--data", &cookie], 401),
        (&["--oauth2-bearer", token], 405),
        (&["-X", "OPTIONS", "-H", "Origin: http://other.invalid"], 405),
        (&["-X", "POST", "--oauth2-bearer", &"x".repeat(40_000)], 431),
    ] {
        let reply = viewer.request(&approve, options).unwrap();
        assert!(
            reply.status == status && !reply.head.contains("access-control"),
            "{options:.80?}: {}",
            reply.head
        );
    }
    for (path, status) in [
        ("plans/x", 400),
        ("plans/99", 404),
        ("plans?most=0", 400),
        ("plans?mots=1", 400),
        ("absent", 404),
    ] {
        let reply = viewer.call("GET", &format!("api/v1/{path}")).unwrap();
        assert!(
            reply.status == status && reply.body.starts_with("{\"error\":"),
            "{path}: {}",
            reply.body
        );
    }
    assert!(viewer.request("", &[]).unwrap().head.contains("default-src 'none'"));
    assert_eq!(cluster.json(&["history", &id]).unwrap()["state"], "pending");

    approver.browse("reject", &id).unwrap();
    assert_eq!(cluster.json(&["history", &id]).unwrap()["decided_by"], "approver over HTTP");
    assert_eq!(approver.call("POST", &approve).unwrap().status, 409);
    cluster.json(&["user", "remove", "approver"]).unwrap();
    assert_eq!(approver.call("GET", "api/v1/user").unwrap().status, 401);
    let stored = ["state.db", "state.db-wal"]
        .map(|file| fs::read(cluster.path("manager").join(file)).unwrap());
    assert!(!String::from_utf8_lossy(&stored.concat()).contains(&viewer.token));
}

/// Takes one call of the webhook, and answers with `status`.
fn take_event(listener: &TcpListener, status: u16) -> Result<Value> {
    let (mut stream, _) = wait_for("the webhook", || Ok(listener.accept()?))?;
    let mut reader = BufReader::new(&stream);
    let head: Vec<String> =
        (&mut reader).lines().map_while(|line| line.ok().filter(|line| !line.is_empty())).collect();
    let length = head
        .iter()
        .find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let event = serde_json::from_reader(reader.take(length.unwrap_or(0)))?;
    write!(stream, "HTTP/1.1 {status} Said\r\ncontent-length: 0\r\n\r\n")?;
    Ok(event)
}

#[test]
fn the_webhook_tells_of_a_plan_that_waits_and_fails_and_promtool_accepts_metrics_and_rules() {
    let hook = TcpListener::bind("127.0.0.1:0").unwrap();
    hook.set_nonblocking(true).unwrap();
    let url = format!("[webhook]\nurl = 'http://{}/secret'", hook.local_addr().unwrap());
    let cluster = LoopbackCluster::start(&settings(&url)).unwrap();
    let web = user(&cluster, "approver");
    let _nodes = add_pair(&cluster).unwrap();
    let [refused, waiting] = [500, 204].map(|status| take_event(&hook, status).unwrap());
    assert_eq!(
        (&refused["plan"]["id"], &waiting["event"]),
        (&waiting["plan"]["id"], &json!("plan_waiting"))
    );
    // libvirt's test driver cannot migrate.
    assert_eq!(
        web.call("POST", &format!("api/v1/plans/{}/approve", waiting["plan"]["id"]))
            .unwrap()
            .status,
        200
    );
    let failed = take_event(&hook, 200).unwrap();
    assert_eq!([&failed["event"], &failed["plan"]["state"]], ["plan_failed", "failed"]);
    web.check(&json!({"items": {"$ref": "#/components/schemas/Event"}}), &json!([waiting, failed]))
        .unwrap();
    let log = fs::read_to_string(cluster.path("manager.log")).unwrap();
    assert!(log.contains("it answered 500") && !log.contains("secret"), "{log}");

    let rig = Rig::new().unwrap();
    fs::write(rig.image("disk"), random_bytes(0, 1 << 20)).unwrap();
    let any_port = "--metrics=127.0.0.1:0";
    let _store = rig
        .spawn(rig.store_command().unwrap().args(["--listen", &rig.store_address(), any_port]))
        .unwrap();
    let cache = rig
        .start_cache_with("cache", &["--size=4M", "--store", &rig.store_address(), any_port])
        .unwrap();
    assert_eq!(cache.read("disk").unwrap(), cache.read("disk").unwrap());
    let logs = [rig.path("log"), cluster.path("h0.log")]
        .map(|log| fs::read_to_string(log).unwrap())
        .concat();
    let urls = logs.lines().filter_map(|line| Some(line.split_once("offering metrics url=")?.1));
    let expected = [
        "cache_read_bytes_total 2097152",
        "cache_fetched_bytes_total 1048576",
        "store_sent_bytes_total 1048576",
        "store_caches 1",
        "node_manager_up 1",
        "node_reporting_vms 1",
        "manager_host_up{host=\"h1\"} 1",
        "manager_last_plan_failed 1",
    ];
    // On a busy machine, a guest's report can miss one of these short epochs.
    let scrapes = wait_for("the expected metrics", || {
        let scrape = |url| Ok(web.call("GET", url)?.body);
        let scrapes: Vec<String> =
            urls.clone().chain(["metrics"]).map(scrape).collect::<Result<_>>()?;
        let all = scrapes.concat();
        for line in expected {
            ensure!(all.contains(&format!("\nkindred_{line}\n")), "{line}: {all}");
        }
        Ok(scrapes)
    })
    .unwrap();
    scrapes.iter().for_each(|scrape| promtool(&["check", "metrics"], scrape).unwrap());
    let all = scrapes.concat();
    assert_eq!(web.request("metrics", &[]).unwrap().status, 401);

    promtool(&["check", "rules", ALERTS], "").unwrap();
    let rules = fs::read_to_string(ALERTS).unwrap();
    for name in rules
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("kindred_"))
    {
        assert!(all.contains(&format!("# TYPE {name} ")), "no daemon offers {name}");
    }
}

#[test]
#[ignore = "slow"]
fn the_dashboard_stays_usable_with_2000_vms_needs_root() {
    let sandbox = Sandbox::temporary().unwrap();
    let epoch = Duration::from_secs(30);
    let cluster = LoopbackCluster::start_in(
        Some(sandbox.hub().clone()),
        &SimulatedHosts::settings(50, epoch),
    )
    .unwrap();
    let _hosts = SimulatedHosts::start(&cluster, 50, 2000, epoch).unwrap();
    let is_whole = |plan: &Value| {
        plan["state"] == "pending" && !plan["notes"].to_string().contains("Left out")
    };
    cluster.until(&["plan"], is_whole).unwrap();
    let shown = user(&cluster, "approver").browse("crowd", "large").unwrap();
    for text in ["All 2,000 VMs", "Show more (1,975 left)", "50 datastores", "of 2,000 VMs"] {
        assert!(shown.contains(text), "{text}: {shown}");
    }
}
