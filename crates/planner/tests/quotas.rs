//! Quotas, and what miss-ratio curves change about moves.

use model::{Bytes, Plan, Quota, Snapshot, Trial};
use serde_json::{Value, json};

/// It reads so many GiB evenly, with all its time spent at a disk that it would find `disk_ms` slow alone.
fn vm(name: &str, gib: u64, disk_ms: f64) -> Value {
    json!({
        "name": name, "host": "h1", "memory": "1 GiB", "vcpus": 1,
        "miss_ratios": [{"cache_size": gib << 30, "ratio": 0.0}],
        "reads": {"datastore": "store", "latency_ms": 2.0 * disk_ms, "disk_latency_ms": disk_ms},
    })
}

fn cluster(vms: Value, change: impl Fn(&mut Value)) -> Snapshot {
    let mut document = json!({
        "policy": {"quotas": true},
        "hosts": [{"name": "h1", "memory": "640 GiB", "cpus": 160, "cache_size": "8 GiB"}],
        "datastores": [{"name": "store", "capacity": "1 TiB", "cached": true, "cache_size": "8 GiB"}],
        "vms": vms,
    });
    change(&mut document);
    Snapshot::read(document.to_string().as_bytes()).expect("a valid snapshot")
}

fn plan(snapshot: &Snapshot) -> Plan {
    planner::plan(snapshot).expect("the checker passes the plan")
}

/// The quota and the predicted latency.
fn given(plan: &Plan, vm: &str) -> (Quota, f64) {
    let change =
        plan.quota_changes.iter().find(|change| change.vm.as_str() == vm).expect("a change");
    (change.to.expect("a quota"), change.latency_ms.expect("a prediction")[1])
}

/// As if all came as predicted.
fn after(snapshot: &Snapshot, plan: &Plan) -> Snapshot {
    let mut next = snapshot.clone();
    for vm in &mut next.vms {
        let (quota, latency_ms) = given(plan, vm.name.as_str());
        vm.quota = Some(quota);
        vm.reads.iter_mut().for_each(|reads| reads.latency_ms = latency_ms);
    }
    next
}

#[test]
fn with_lru_each_vm_gets_one_level_and_with_demotion_one_can_have_both() {
    let snapshot = cluster(json!([vm("a", 7, 5.0), vm("b", 7, 5.0)]), |_| ());
    let lru = plan(&snapshot);
    assert!(given(&lru, "a").1 < 0.2 && given(&lru, "b").1 < 0.2, "{lru:#?}");
    assert_eq!(plan(&after(&snapshot, &lru)).quota_changes, []);

    let pair = |levels: &str| {
        let snapshot = cluster(json!([vm("large", 14, 5.0), vm("scan", 9999, 5.0)]), |all| {
            all["policy"]["cache_levels"] = levels.into()
        });
        given(&plan(&snapshot), "large").1
    };
    assert!(pair("lru") > 4.0 && pair("demote") < 0.2);
}

#[test]
fn disk_time_goes_by_the_root_of_weighted_demand_unless_a_target_needs_more() {
    let share = |change: fn(&mut Value)| {
        let plan =
            plan(&cluster(json!([vm("light", 99_999, 1.0), vm("heavy", 99_999, 9.0)]), |all| {
                (0..2).for_each(|vm| all["vms"][vm]["reads"]["latency_ms"] = 50.into());
                change(&mut all["vms"][0]);
            }));
        (given(&plan, "light").0.disk_percent, plan.unmet.len())
    };
    assert_eq!([share(|_| ()), share(|vm| vm["weight"] = 9.into())], [(25.0, 0), (50.0, 0)]);
    assert_eq!(share(|vm| vm["latency_target_ms"] = 1.7.into()), (71.875, 0));
    assert_eq!(share(|vm| vm["latency_target_ms"] = 0.5.into()).1, 1);
}

#[test]
fn a_quota_that_measured_badly_is_not_chosen_again() {
    let mut snapshot = cluster(json!([vm("a", 7, 5.0), vm("scan", 9999, 5.0)]), |_| ());
    let (quota, _) = given(&plan(&snapshot), "a");
    snapshot.vms[0]
        .reads
        .iter_mut()
        .for_each(|reads| reads.trials = vec![Trial { quota, latency_ms: 20.0 }]);
    let (second, latency) = given(&plan(&snapshot), "a");
    assert!(second != quota && latency < 1.0, "{second} {latency}");
}

#[test]
fn quotas_wait_for_moves_and_trials_and_go_when_they_are_off_or_of_no_use() {
    let busy = cluster(json!([vm("a", 7, 5.0), vm("b", 7, 5.0)]), |_| ());
    let changed = |base: &Snapshot, change: fn(&mut Snapshot)| {
        let mut snapshot = base.clone();
        change(&mut snapshot);
        plan(&snapshot)
    };
    let off = changed(&busy, |all| all.policy.quotas = false);
    assert!(
        off.step_count() == 0
            && off.notes[0]
                .starts_with("Quotas would take the mean read latency of a and b from 10 ms"),
        "{off:?}"
    );
    assert_eq!(
        changed(&busy, |all| all.vms[1].reads.iter_mut().for_each(|reads| reads.resting = true))
            .step_count(),
        0
    );
    let placing = changed(&busy, |all| {
        all.vms.push(model::Vm::new("new".parse().unwrap(), None, Bytes::gib(1), 1))
    });
    assert_eq!((placing.moves.len(), placing.quota_changes.len()), (1, 0));

    let held = after(&busy, &plan(&busy));
    for lifting in [
        changed(&held, |all| all.policy.quotas = false),
        changed(&held, |all| all.vms[1].reads = None),
    ] {
        assert_eq!(
            lifting.quota_changes.iter().map(|change| change.to).collect::<Vec<_>>(),
            [None, None]
        );
    }
    let mut greedy = plan(&busy);
    greedy
        .quota_changes
        .iter_mut()
        .flat_map(|change| &mut change.to)
        .for_each(|quota| quota.disk_percent = 60.0);
    assert_eq!(
        planner::check(&busy, &greedy).unwrap_err().to_string(),
        "the quotas add up to more than the time of store"
    );
}

#[test]
fn outside_a_store_a_share_is_a_limit_which_goes_when_the_queue_does() {
    let plain = |depths: [f64; 2]| {
        let vms = ["light", "heavy"].into_iter().zip(depths).map(|(name, depth)| {
            json!({"name": name, "host": "h1", "memory": "1 GiB", "vcpus": 1, "cached": false,
                   "reads": {"datastore": "store", "latency_ms": depths[0] + depths[1], "disk_latency_ms": depth}})
        });
        cluster(vms.collect(), |all| {
            all["datastores"][0] = json!({"name": "store", "capacity": "1 TiB", "performance": 1.0})
        })
    };
    let (uneven, limited) = (plain([1.0, 49.0]), plan(&plain([1.0, 49.0])));
    assert_eq!(
        ["light", "heavy"].map(|vm| given(&limited, vm).0.reads_per_second),
        [Some(125), Some(875)]
    );
    assert_eq!(plan(&plain([8.0, 9.0])).quota_changes, []);
    let mut evened = after(&uneven, &limited);
    evened.vms[1]
        .reads
        .iter_mut()
        .for_each(|reads| (reads.disk_latency_ms, reads.latency_ms) = (Some(1.0), 1.2));
    assert!(
        matches!(&plan(&evened).quota_changes[..], [first, second] if first.to.is_none() && second.to.is_none())
    );
}

#[test]
fn many_vms_get_quotas_that_fit() {
    let vms =
        (0..300).map(|number| vm(&format!("v{number}"), 1 + number % 7, 1.0 + (number % 5) as f64));
    let snapshot = cluster(vms.collect(), |all| {
        (0..300).for_each(|vm| all["vms"][vm]["reads"]["latency_ms"] = 9999.into())
    });
    assert_eq!(plan(&snapshot).quota_changes.len(), 300);
}

#[test]
fn vms_whose_hot_data_fits_their_caches_already_do_not_move_and_gain_little_from_more() {
    let judged = |curve: Value| {
        let host = |name: &str| json!({"name": name, "memory": "64 GiB", "cpus": 8, "cache_size": "2 GiB"});
        let vm = |name: &str, host: &str| json!({"name": name, "host": host, "memory": "16 GiB", "vcpus": 1, "miss_ratios": curve});
        let document = json!({
            "hosts": [host("h1"), host("h2")],
            "vms": [vm("a", "h1"), vm("b", "h1"), vm("c", "h1")],
            "sharing": [{"vms": ["a", "b"], "blocks": 3 << 18}, {"vms": ["c"], "blocks": 3 << 18}],
        });
        let snapshot = Snapshot::read(document.to_string().as_bytes()).expect("a valid snapshot");
        (plan(&snapshot).moves.len(), planner::worth_of_twice_the_cache(&snapshot)[0])
    };
    let point =
        |gib: f64, ratio: f64| json!({"cache_size": (gib * 1073741824.0) as u64, "ratio": ratio});
    for even in [json!([]), json!([point(3.0, 0.0)])] {
        let (moves, worth) = judged(even);
        assert!(moves == 1 && worth.get().abs_diff(3 << 30) < 10, "{moves} {worth}");
    }
    let (moves, worth) = judged(json!([point(0.2, 0.1), point(3.0, 0.0)]));
    assert!(moves == 0 && (Bytes::mib(400)..Bytes::mib(600)).contains(&worth), "{worth}");
}
