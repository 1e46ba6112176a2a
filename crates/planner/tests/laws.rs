//! What holds for the plan of any cluster.

use model::Snapshot;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;
use serde_json::json;

fn names(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|n| format!("{prefix}{n}")).collect()
}

fn clusters() -> impl Strategy<Value = Snapshot> {
    (2..6usize, 3..14usize).prop_flat_map(|(hosts, vms)| {
        let states = vec!["online", "online", "online", "online", "online", "maintenance", "offline"];
        let caches = vec!["content", "content", "content", "image", "none"];
        let host = (4..20u64, 1..5u32, select(states), select(caches), prop::option::weighted(0.3, 1..4u64), 0..2);
        let vm = (1..5u64, 1..4u32, prop::option::weighted(0.9, 0..hosts), 0..10, 0.0..0.9f64);
        let class = (subsequence(names("v", vms), 1..=3), 1..600_000u64);
        let kinds = select(vec!["apart", "together", "pin", "ignore"]);
        let rule = (kinds, subsequence(names("v", vms), 1..=3), subsequence(names("h", hosts), 1..=2));
        let vec = (prop::collection::vec(host, hosts), prop::collection::vec(vm, vms));
        let max_moves = prop::option::weighted(0.2, 0..5u32);
        (vec, prop::collection::vec(class, 0..12), prop::collection::vec(rule, 0..4), max_moves)
    })
    .prop_map(|((hosts, vms), classes, rules, max_moves)| {
        let hosts = hosts.iter().enumerate().map(|(n, (gib, cpus, state, cache, size, rack))| {
            json!({"name": format!("h{n}"), "memory": gib << 30, "cpus": cpus, "state": state, "cache": cache,
                   "cache_size": size.map(|gib| gib << 30), "rack": format!("r{rack}"), "provides": [format!("r{rack}")],
                   "network": 100 + 100 * rack, "huge_pages": [{"page_size": "2M", "size": (gib / 5) << 30}]})
        });
        let vms = vms.iter().enumerate().map(|(n, (gib, vcpus, host, oddity, cpu))| {
            json!({"name": format!("v{n}"), "memory": gib << 30, "vcpus": vcpus, "host": host.map(|h| format!("h{h}")),
                   "cpu_used": cpu, "state": if *oddity == 0 { "stopped" } else { "running" },
                   "immovable": (*oddity == 1).then_some("has a GPU"), "tenant": (*oddity == 2).then_some("other"),
                   "resting": *oddity == 3 && n % 2 == 0, "needs": if *oddity == 4 { vec!["r0"] } else { vec![] },
                   "page_size": (*oddity == 5).then_some("2M"), "moving_to": (*oddity == 6 && n % 3 == 0).then_some("h0"),
                   "network_used": (cpu * 60.0) as u64})
        });
        let sharing = classes.iter().map(|(vms, blocks)| json!({"vms": vms, "blocks": blocks}));
        let rules = rules.iter().map(|(kind, vms, hosts)| json!({"kind": kind, "vms": vms, "hosts": if *kind == "pin" { &hosts[..] } else { &[] }}));
        let snapshot = json!({"policy": {"max_moves": max_moves, "balance": classes.len() % 2 == 0, "n_plus_one": classes.len() % 3 == 0}, "hosts": hosts.collect::<Vec<_>>(), "vms": vms.collect::<Vec<_>>(),
                              "sharing": sharing.collect::<Vec<_>>(), "rules": rules.collect::<Vec<_>>()});
        Snapshot::read(snapshot.to_string().as_bytes()).expect("a valid snapshot")
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_plan_passes_the_checker_and_replays_from_a_saved_snapshot(snapshot in clusters()) {
        let plan = planner::plan(&snapshot).map_err(|violation| TestCaseError::fail(violation.to_string()))?;
        let greedy = Snapshot { policy: model::Policy { algorithm: model::Algorithm::Smio, ..snapshot.policy.clone() }, ..snapshot.clone() };
        prop_assert_eq!(planner::plan(&greedy).err(), None);
        let saved = Snapshot::read(&serde_json::to_vec(&snapshot).unwrap()[..]).unwrap();
        prop_assert_eq!(planner::plan(&saved), Ok(plan));
    }

    #[test]
    fn planning_the_result_again_gives_no_move(mut snapshot in clusters()) {
        snapshot.policy.max_moves = None;
        for step in planner::plan(&snapshot).unwrap().moves {
            snapshot.vms.iter_mut().find(|vm| vm.name == step.vm).unwrap().host = Some(step.to);
        }
        prop_assert_eq!(planner::plan(&snapshot).unwrap().moves, []);
    }

    #[test]
    fn moves_that_nothing_forces_save_more_than_they_cost(mut snapshot in clusters()) {
        (snapshot.policy.balance, snapshot.policy.n_plus_one) = (false, false);
        let unforced = Snapshot { policy: model::Policy { max_moves: Some(0), ..snapshot.policy.clone() }, ..snapshot.clone() };
        if planner::plan(&unforced).unwrap().unmet.is_empty() {
            let plan = planner::plan(&snapshot).unwrap();
            prop_assert!(plan.moves.is_empty() || plan.saved_bytes_per_epoch > plan.moved_bytes.scaled(0.05));
            prop_assert_eq!(planner::saving(&snapshot, &plan), plan.saved_bytes_per_epoch);
        }
    }
}
