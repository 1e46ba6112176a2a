//! The real manager and nodes with simulated guests: a storm is remembered across a restart, and planned for.

use std::io::Write;
use std::ops::Range;
use std::os::unix::net::UnixListener;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use anyhow::Result;
use jiff::{RoundMode, Unit, Zoned, ZonedRound};
use model::sampling::{self, Level, Method};
use protocol::guest::Report;
use serde_json::{Value, json};
use testbed::cluster::loopback::{LoopbackCluster, frames};
use testbed::support::programs::output;

const SETTINGS: &str = "epoch_seconds = 1\nmigration_uri = 'test:///{host}'\n[policy]\nstorm_gap_epochs = 8\n\
                        [hosts.h0]\ncache = 'content'\n[hosts.h1]\ncache = 'content'";
/// 390 MiB.
const IMAGE: Range<u32> = 0..100_000;

/// An agent that reports no reads, but for the frames that it is sent. It ends with the sender.
fn idle_guest(cluster: &LoopbackCluster, vm: u32) -> Result<Sender<Vec<u8>>> {
    let mut idle = Vec::new();
    let nothing = Report {
        sampling_version: sampling::VERSION,
        method: Method::Content,
        rate: Level::DEFAULT,
        dropped: 0,
        samples: Vec::new(),
        disks: Vec::new(),
    };
    nothing.append_frame(&mut idle)?;
    let listener = UnixListener::bind(cluster.path(&format!("v{vm}.sock")))?;
    let (sender, reads) = channel();
    std::thread::spawn(move || {
        for mut node in listener.incoming().flatten() {
            loop {
                let stream = match reads.recv_timeout(Duration::from_millis(200)) {
                    Ok(stream) => stream,
                    Err(RecvTimeoutError::Timeout) => idle.clone(),
                    Err(RecvTimeoutError::Disconnected) => return,
                };
                if node.write_all(&stream).is_err() {
                    break;
                }
            }
        }
    });
    Ok(sender)
}

fn wait_until_both_are_heard(cluster: &LoopbackCluster) -> Result<()> {
    cluster.json(&["plan", "--wait"])?;
    let is_heard = |status: &Value, vm: usize| {
        let reading = &status["vms"][vm]["reading"];
        reading["one_in"] == 64 && reading["left_out"].is_null()
    };
    cluster.until(&["status"], |status| is_heard(status, 0) && is_heard(status, 1)).map(drop)
}

/// Each guest reads the image only after the epoch in which the one before did. Returns the snapshot after that.
fn storm(cluster: &LoopbackCluster, guests: &[Sender<Vec<u8>>], number: u32) -> Result<Value> {
    wait_until_both_are_heard(cluster)?;
    for (vm, guest) in guests.iter().enumerate() {
        guest.send(frames(IMAGE, Level::DEFAULT)?)?;
        let name = json!(format!("v{vm}"));
        cluster.until(&["snapshot"], |snapshot| {
            snapshot["history"]["bursting"].as_array().is_some_and(|vms| vms.contains(&name))
        })?;
    }
    cluster
        .until(&["snapshot"], |snapshot| snapshot["history"]["storms"][0]["times_seen"] == number)
}

#[test]
fn a_storm_is_remembered_across_a_restart_and_planned_for_when_it_comes_back() {
    let mut cluster = LoopbackCluster::start(SETTINGS).unwrap();
    let guests = [0, 1].map(|vm| idle_guest(&cluster, vm).unwrap());
    let _nodes = [cluster.add_host("h0", &[0]).unwrap(), cluster.add_host("h1", &[1]).unwrap()];

    storm(&cluster, &guests, 1).unwrap();
    let plan = cluster.json(&["plan"]).unwrap();
    assert_eq!(plan["moves"], json!([]));
    assert!(plan["notes"].to_string().contains("One burst of shared reads was seen"), "{plan}");
    let sharing = cluster.json(&["sharing"]).unwrap();
    assert_eq!(
        (&sharing["period"], &sharing["groups"]),
        (&json!("storms"), &json!([["v0", "v1"]]))
    );
    assert_eq!(cluster.json(&["sharing", "--epoch"]).unwrap()["pairs"], json!([]));

    cluster.manager = None;
    cluster.start_manager().unwrap();
    let snapshot = storm(&cluster, &guests, 2).unwrap();
    let plan = cluster.until(&["plan"], |plan| plan["state"] == "pending").unwrap();
    assert_eq!(plan["moves"].as_array().map(Vec::len), Some(1));
    let saved = plan["storms"][0]["saved_bytes"].as_f64().unwrap();
    assert!((saved / (IMAGE.len() * 4096) as f64 - 1.0).abs() < 0.1, "{plan}");

    let file = cluster.path("snapshot.json");
    std::fs::write(&file, snapshot.to_string()).unwrap();
    let replayed = cluster.json(&["plan", "--snapshot", file.to_str().unwrap()]).unwrap();
    assert_eq!((&snapshot["version"], &replayed["moves"]), (&json!(2), &plan["moves"]));

    for _ in 0..3 {
        let waiting = cluster.json(&["plan", "--wait"]).unwrap();
        assert_eq!(waiting["id"], plan["id"], "the plan holds still in the quiet");
    }
    let history = output(&mut cluster.kindred(&["history"]).unwrap()).unwrap();
    assert!(history.contains("SAVING PER STORM") && history.contains("(50%)"), "{history}");
}

#[test]
fn an_approved_move_waits_for_the_end_of_a_burst_that_meets_its_window_needs_minutes() {
    let mut cluster = LoopbackCluster::start(SETTINGS).unwrap();
    let guests = [0, 1].map(|vm| idle_guest(&cluster, vm).unwrap());
    let _nodes = [cluster.add_host("h0", &[0]).unwrap(), cluster.add_host("h1", &[1]).unwrap()];
    for number in [1, 2] {
        storm(&cluster, &guests, number).unwrap();
    }

    // The window opens on a whole minute, and late enough for the burst to be seen before.
    let next_minute = ZonedRound::new().smallest(Unit::Minute).mode(RoundMode::Ceil);
    let opening = (&Zoned::now() + Duration::from_secs(25)).round(next_minute).unwrap();
    let closing = &opening + Duration::from_secs(1800);
    let [from, to] = [&opening, &closing].map(|time| time.strftime("%H:%M"));
    let file = cluster.path("manager/kindred.toml");
    let settings = std::fs::read_to_string(&file).unwrap();
    std::fs::write(&file, format!("{settings}\n[moves]\nvm_windows = ['Mon-Sun {from}-{to}']"))
        .unwrap();
    cluster.manager = None;
    cluster.start_manager().unwrap();
    wait_until_both_are_heard(&cluster).unwrap();
    let plan = cluster.until(&["plan"], |plan| plan["state"] == "pending").unwrap();
    let id = plan["id"].to_string();
    cluster.json(&["approve", &id, "--no-wait"]).unwrap();

    let image = frames(IMAGE, Level::DEFAULT).unwrap();
    loop {
        guests.iter().for_each(|guest| guest.send(image.clone()).unwrap());
        std::thread::sleep(Duration::from_secs(2));
        let step = cluster.json(&["history", &id]).unwrap()["steps"][0].clone();
        assert_eq!(step["state"], "waiting", "{step}");
        if step["waits_for"] == "the end of its burst of reads" {
            break;
        }
        assert!(Zoned::now() < &opening + Duration::from_secs(60), "{step}");
    }
    cluster.until(&["history", &id], |plan| plan["steps"][0]["state"] != "waiting").unwrap();
}
