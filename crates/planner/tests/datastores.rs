//! The moves of disks: BASIL's own examples, each kind of required move, and the laws that every plan keeps.

use std::collections::BTreeMap;

use model::{Bytes, DiskMove, Plan, Snapshot};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

fn read(mut document: Value) -> Snapshot {
    for key in ["hosts", "vms"] {
        if document[key].is_null() {
            document[key] = json!([]);
        }
    }
    Snapshot::read(document.to_string().as_bytes()).expect("a valid snapshot")
}

fn plan(snapshot: &Snapshot) -> Plan {
    planner::plan(snapshot).expect("the checker passes the plan")
}

fn moves(snapshot: &Snapshot) -> Vec<String> {
    plan(snapshot).disk_moves.iter().map(|step| format!("{}>{}", step.disk, step.to)).collect()
}

fn after(snapshot: &Snapshot, plan: &Plan) -> Snapshot {
    let mut next = snapshot.clone();
    for step in &plan.disk_moves {
        next.disks
            .iter_mut()
            .filter(|disk| disk.name == step.disk)
            .for_each(|disk| disk.datastore = Some(step.to.clone()));
    }
    next
}

/// By the paper's formula, with no code of the planner's.
fn imbalance(snapshot: &Snapshot) -> f64 {
    let loads: Vec<f64> = snapshot
        .datastores
        .iter()
        .map(|store| {
            let disks =
                snapshot.disks.iter().filter(|disk| disk.datastore.as_ref() == Some(&store.name));
            let load = disks.map(|disk| {
                let figures = [
                    disk.outstanding_ios,
                    disk.io_size.map(|size| size.get() as f64 / 1024.0),
                    disk.read_percent.map(|p| p / 100.0),
                    disk.random_percent.map(|p| p / 100.0),
                ];
                snapshot
                    .policy
                    .load_model
                    .latency_ms(figures.map(|figure| figure.expect("a figure")))
            });
            load.sum::<f64>() / store.performance.expect("a P")
        })
        .collect();
    let mean = loads.iter().sum::<f64>() / loads.len() as f64;
    (loads.iter().map(|load| (load - mean).powi(2)).sum::<f64>() / loads.len() as f64).sqrt() / mean
}

/// Each row is the four figures, then the datastore before and after the paper's moves.
fn table(performances: [f64; 3], rows: [[u64; 6]; 8], column: usize) -> Snapshot {
    let datastores: Vec<_> = [3, 6, 9]
        .iter()
        .zip(performances)
        .map(|(n, p)| json!({"name": n.to_string(), "capacity": "150G", "performance": p}))
        .collect();
    let disks: Vec<_> = rows.iter().enumerate().map(|(n, row)| json!({
        "name": n.to_string(), "size": "10G", "datastore": row[column].to_string(),
        "outstanding_ios": row[0], "io_size": row[1] << 10, "read_percent": row[2], "random_percent": row[3],
    })).collect();
    read(json!({"datastores": datastores, "disks": disks}))
}

#[test]
#[rustfmt::skip]
fn basils_tables_2_and_4_end_as_even_as_in_the_paper_in_no_more_moves() {
    let second = [[7, 8, 70, 100, 3, 3], [16, 8, 69, 100, 3, 9], [6, 8, 81, 79, 3, 9], [6, 4, 67, 100, 6, 6],
                  [6, 4, 67, 100, 6, 6], [4, 8, 80, 79, 6, 9], [1, 4, 95, 74, 9, 9], [1, 4, 95, 75, 9, 9]];
    let fourth = [[8, 4, 67, 100, 6, 6], [8, 4, 67, 100, 6, 3], [2, 4, 95, 75, 6, 9], [2, 4, 95, 75, 6, 9],
                  [7, 8, 80, 80, 6, 9], [8, 8, 80, 80, 6, 9], [8, 8, 70, 100, 6, 6], [8, 8, 70, 100, 6, 6]];
    for (performances, rows, paper_moves) in [([0.7, 1.4, 2.0], second, 3), ([0.6, 1.4, 1.7], fourth, 5)] {
        let (start, paper) = (table(performances, rows, 4), table(performances, rows, 5));
        let plan = plan(&start);
        let [ours, theirs] = [imbalance(&after(&start, &plan)), imbalance(&paper)];
        println!("{:.2} to {ours:.2} in {} moves; the paper {theirs:.2}", imbalance(&start), plan.disk_moves.len());
        assert!(ours <= theirs && plan.disk_moves.len() <= paper_moves);
    }
}

/// Datastores a and b of equal speed and 100 GiB, and disks as `name@datastore:GiB:outstanding`.
fn pair(disks: &str) -> Value {
    let disk = |word: &str| {
        let parts: Vec<&str> = word.split(['@', ':']).collect();
        json!({"name": parts[0], "datastore": Some(parts[1]).filter(|name| !name.is_empty()), "size": format!("{}G", parts[2]), "outstanding_ios": parts[3].parse::<f64>().expect("a number")})
    };
    let datastores =
        ["a", "b"].map(|name| json!({"name": name, "capacity": "100G", "performance": 1}));
    json!({"datastores": datastores, "disks": disks.split(' ').map(disk).collect::<Vec<_>>()})
}

fn with(mut document: Value, pointer: &str, value: Value) -> Value {
    let (parent, key) = pointer.rsplit_once('/').expect("a pointer");
    document.pointer_mut(parent).expect("it exists")[key] = value;
    document
}

#[test]
fn balancing_copies_the_least_and_leaves_alone_what_is_even_idle_or_in_cooldown() {
    assert_eq!(moves(&read(pair("large@a:50:8 small@a:5:8"))), ["small>b"]);
    for disks in ["x@a:5:8 y@b:5:7", "x@a:5:20", "x@a:5:0.4 y@a:5:0.4", "hot@a:1:30 cold@a:60:0.5"]
    {
        assert_eq!(moves(&read(pair(disks))), [""; 0], "{disks}");
    }
    assert_eq!(
        moves(&read(with(pair("large@a:50:8 small@a:5:8"), "/disks/1/resting", json!(true)))),
        ["large>b"]
    );
    for (key, value) in [
        ("closed", json!("it is for ISO files")),
        ("cached", json!(true)),
        ("other_used", json!("88G")),
        ("state", json!("offline")),
    ] {
        assert_eq!(
            moves(&read(with(pair("x@a:5:8 y@a:5:8"), &format!("/datastores/1/{key}"), value))),
            [""; 0],
            "{key}"
        );
    }
}

#[test]
fn a_datastore_without_a_model_gets_one_disk_and_no_second() {
    let snapshot = read(with(
        pair("idle@a:1:0 x@a:9:8 y@a:5:4 z@a:9:8"),
        "/datastores/1/performance",
        Value::Null,
    ));
    assert_eq!(moves(&snapshot), ["y>b"]);
    assert_eq!(moves(&after(&snapshot, &plan(&snapshot))), [""; 0]);
}

#[test]
fn balancing_waits_for_a_datastore_that_is_being_measured() {
    let mut document = pair("x@a:5:8 y@a:5:8 first@c:5:4");
    document["datastores"].as_array_mut().unwrap().push(json!({"name": "c", "capacity": "100G"}));
    assert_eq!(moves(&read(document.clone())), ["x>b"]);
    let waiting = plan(&read(with(document, "/disks/2/resting", json!(true))));
    assert_eq!(waiting.notes, ["Latency is not balanced while c is being measured."]);
}

#[test]
fn a_new_disk_goes_where_its_latency_is_least_or_is_told_why_not() {
    let snapshot =
        read(with(pair("x@a:5:8 y@b:5:12 new@:20:8"), "/datastores/1/performance", json!(2)));
    assert_eq!(planner::place_disk(&snapshot, 2).unwrap().to.as_str(), "b");
    assert_eq!(
        planner::place_disk(&read(pair("x@a:80:8 y@b:80:8 new@:20:8")), 2).unwrap_err(),
        "2 datastores lack space"
    );
    // By latency alone, the first two would leave no room for the third.
    assert_eq!(plan(&read(pair("p@:40:9 q@:40:8 r@:80:1"))).unmet, []);
}

#[test]
fn maintenance_empties_a_datastore_and_names_what_must_stay() {
    let document = with(pair("x@a:5:0 y@a:5:0"), "/datastores/0/state", json!("maintenance"));
    let plan = plan(&read(with(document, "/disks/1/immovable", json!("it is shared"))));
    assert_eq!(
        (plan.disk_moves[0].reason.as_str(), plan.moved_bytes),
        ("a is in maintenance; copies 5 GiB once", Bytes::gib(5))
    );
    assert_eq!(plan.unmet[0].reason, "stays on a, which is in maintenance: it is shared");
}

#[test]
fn rules_for_disks_are_enforced_and_kept() {
    let ruled =
        |disks: &str, rule: Value| moves(&read(with(pair(disks), "/disk_rules", json!([rule]))));
    assert_eq!(ruled("db1@a:9:0 db2@a:5:0", json!({"kind": "apart", "disks": ["db*"]})), ["db2>b"]);
    assert_eq!(ruled("x@a:9:0 y@b:5:0", json!({"kind": "together", "disks": ["x", "y"]})), ["y>a"]);
    assert_eq!(
        ruled("x@a:9:0", json!({"kind": "pin", "disks": ["x"], "datastores": ["b"]})),
        ["x>b"]
    );
    assert_eq!(
        ruled("x@a:1:4 y@a:1:4 z@a:50:8", json!({"kind": "together", "disks": ["x", "y"]})),
        ["x>b", "y>b"]
    );
    assert_eq!(ruled("x@a:1:8 y@a:50:8", json!({"kind": "ignore", "disks": ["x"]})), ["y>b"]);
}

#[test]
fn neither_a_disk_nor_a_vm_goes_out_of_the_others_reach() {
    let mut document = with(pair("x@a:5:8 y@a:5:8"), "/datastores/1/hosts", json!(["h2"]));
    document["hosts"] = json!([{"name": "h1", "memory": "8G", "cpus": 4}, {"name": "h2", "memory": "8G", "cpus": 4}]);
    document["vms"] = json!([{"name": "v", "host": "h1", "memory": "1G", "vcpus": 1}]);
    (document["disks"][0]["vm"], document["disks"][1]["vm"]) = (json!("v"), json!("v"));
    let snapshot = read(document.clone());
    assert_eq!(moves(&snapshot), [""; 0]);
    let step = DiskMove {
        code: model::Code::OTHER,
        disk: "x".parse().unwrap(),
        from: "a".parse().ok(),
        to: "b".parse().unwrap(),
        reason: String::new(),
    };
    assert_eq!(
        planner::check_disk_move(&snapshot, &step).unwrap_err().to_string(),
        "x cannot go to b: h1 does not reach it"
    );
    let stranded = plan(&read(with(
        with(document, "/datastores/0/hosts", json!(["h1"])),
        "/hosts/0/state",
        json!("maintenance"),
    )));
    assert!(
        stranded.moves.is_empty()
            && stranded.unmet[0].reason.ends_with("1 host lacks the datastore a")
    );
}

#[test]
fn full_datastores_swap_by_way_of_a_third() {
    let store =
        |name: &str, bandwidth: u64| json!({"name": name, "capacity": 20, "bandwidth": bandwidth});
    let disk = |name: &str, store: &str, bandwidth: u64| json!({"name": name, "size": 10, "datastore": store, "bandwidth": bandwidth});
    let mut document = json!({
        "policy": {"space_limit_percent": 100},
        "datastores": [store("hot", 100), store("cold", 100), store("slow", 1)],
        "disks": [disk("h1", "hot", 50), disk("h2", "hot", 45), disk("c1", "cold", 5), disk("c2", "cold", 6)],
    });
    assert_eq!(moves(&read(document.clone())), ["h1>slow", "c1>hot", "h1>cold"]);
    document["policy"]["max_moves"] = json!(2);
    let plan = plan(&read(document));
    assert!(
        plan.disk_moves.is_empty() && plan.unmet[0].reason.starts_with("is short of bandwidth")
    );
}

#[test]
fn the_forecast_warns_of_harm_and_stops_nothing() {
    let plan = plan(&read(pair("x@a:5:16 y@a:5:16 quiet@b:5:2")));
    let forecast = plan.datastores[1].forecast.as_ref().unwrap();
    assert_eq!(plan.disk_moves.len(), 1);
    assert_eq!(forecast.warning.as_deref(), Some("reads of quiet may slow from 2.0 ms to 23 ms"));
    assert!(
        plan.notes
            .iter()
            .any(|note| note == "A random share of 80% is assumed for x, y and quiet.")
    );
}

fn any_storage() -> impl Strategy<Value = Snapshot> {
    let store = (40..200u64, prop::option::of(1..8u32), prop::option::of(20..200u64), 0..8usize);
    let disk = (0..60u64, 0..6usize, 0..20u32, 0..50u64, 0..12u8);
    let rule = (0..4usize, 0..12usize, 0..12usize, 0..5usize);
    let parts = (
        prop::collection::vec(store, 1..5),
        prop::collection::vec(disk, 1..12),
        prop::collection::vec(rule, 0..3),
        prop::option::weighted(0.2, 0..4u32),
    );
    parts.prop_map(|(stores, disks, rules, max_moves)| {
        let rules: Vec<_> = rules.iter().map(|&(kind, a, b, store)| {
            let names: std::collections::BTreeSet<_> = [a, b].map(|n| format!("d{}", n % disks.len())).into();
            let kind = ["pin", "apart", "together", "ignore"][kind];
            json!({"kind": kind, "disks": names, "datastores": if kind == "pin" { vec![format!("s{store}")] } else { vec![] }})
        }).collect();
        let disks: Vec<_> = disks.iter().enumerate().map(|(n, &(size, store, outstanding, bandwidth, luck))| json!({
            "name": format!("d{n}"), "size": size, "datastore": (store < 5).then(|| format!("s{}", store % stores.len())),
            "outstanding_ios": outstanding, "bandwidth": bandwidth, "immovable": (luck == 0).then_some("it is shared"),
        })).collect();
        let stores: Vec<_> = stores.iter().enumerate().map(|(n, &(capacity, performance, bandwidth, state))| json!({
            "name": format!("s{n}"), "capacity": capacity, "performance": performance, "bandwidth": bandwidth,
            "state": *["maintenance", "offline"].get(state).unwrap_or(&"online"),
        })).collect();
        read(json!({"policy": {"max_moves": max_moves}, "datastores": stores, "disks": disks, "disk_rules": rules}))
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_plan_passes_the_checker_and_planning_its_result_moves_nothing(snapshot in any_storage()) {
        let first = planner::plan(&snapshot).map_err(|violation| TestCaseError::fail(format!("{violation}: {}", json!(snapshot))))?;
        let mut copies: BTreeMap<_, usize> = BTreeMap::new();
        first.disk_moves.iter().for_each(|step| *copies.entry(&step.disk).or_default() += 1);
        prop_assert!(copies.values().all(|&copies| copies <= 3), "{:?}", first.disk_moves);
        if snapshot.policy.max_moves.is_none() {
            prop_assert_eq!(moves(&after(&snapshot, &first)), [""; 0], "{}", json!(snapshot));
        }
    }
}

#[test]
fn a_disk_that_only_an_operator_can_move_is_advised_after_the_plans_own_moves() {
    let disk = |name: &str, datastore: &str, by_hand: bool| {
        let immovable = by_hand.then_some("Xen has no live block copy");
        json!({"name": name, "size": "6 GiB", "datastore": datastore, "immovable": immovable, "movable_by_hand": by_hand})
    };
    let snapshot = read(json!({
        "datastores": [
            {"name": "old", "capacity": "99 GiB", "state": "maintenance"},
            {"name": "a", "capacity": "10 GiB"},
            {"name": "b", "capacity": "10 GiB"},
        ],
        "disks": [disk("xen", "old", true), disk("kvm", "old", false)],
    }));
    let Plan { disk_moves, advice, unmet, moved_bytes, .. } = plan(&snapshot);
    let ([made], [advised]) = (&disk_moves[..], &advice[..]) else {
        panic!("{disk_moves:?} {advice:?}")
    };
    assert_eq!(
        (made.disk.as_str(), advised.disk.as_str(), moved_bytes),
        ("kvm", "xen", Bytes::gib(6))
    );
    assert!(made.to != advised.to && unmet[0].subject == "xen");
    assert_eq!(
        advised.reason,
        "old is in maintenance; copies 6 GiB once. Kindred cannot move it, as Xen has no live block copy"
    );
    assert!(planner::check_disk_move(&snapshot, advised).is_err());
}
