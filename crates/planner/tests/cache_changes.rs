//! Plans attach disks where that saves, and refresh and detach them where they are told to.

use model::{Bytes, CacheAction, CacheKind, Plan, Snapshot};
use serde_json::json;

/// a and b read the same 400 MiB, and c reads its own.
fn estate() -> Snapshot {
    let vm = |name| json!({"name": name, "host": "h", "memory": "1G", "vcpus": 1, "cached": false, "cache_action": "freeze"});
    let blocks = Bytes::mib(400).blocks();
    let snapshot = json!({
        "version": 2,
        "hosts": [{"name": "h", "memory": "64G", "cpus": 16}],
        "vms": [vm("a"), vm("b"), vm("c")],
        "sharing": [{"vms": ["a", "b"], "blocks": blocks}, {"vms": ["c"], "blocks": blocks}],
    });
    Snapshot::read(snapshot.to_string().as_bytes()).expect("a valid snapshot")
}

fn changes(snapshot: &Snapshot) -> (Vec<String>, Plan) {
    let plan = planner::plan(snapshot).expect("the checker passes the plan");
    let changes = plan.cache_changes.iter().map(|it| format!("{} {}", it.action, it.vm));
    (changes.collect(), plan)
}

#[test]
fn only_vms_that_share_are_attached_and_the_saving_is_one_copy() {
    let (changes, plan) = changes(&estate());
    assert_eq!(changes, ["freeze a", "freeze b"]);
    assert_eq!(plan.saved_bytes_per_epoch, Bytes::mib(400));
}

#[test]
fn nothing_is_attached_without_a_cache_or_a_partner() {
    let mut no_cache = estate();
    no_cache.hosts[0].cache = CacheKind::None;
    assert!(changes(&no_cache).0.is_empty());
    let mut alone = estate();
    alone.vms[1].cache_action = None;
    assert!(changes(&alone).0.is_empty());
}

#[test]
fn refreshing_and_detaching_need_no_saving_and_keep_to_the_most_steps() {
    let mut snapshot = estate();
    let actions = [None, Some(CacheAction::Refresh), Some(CacheAction::Detach)];
    for (vm, action) in snapshot.vms.iter_mut().zip(actions) {
        (vm.cached, vm.cache_action) = (true, action);
    }
    assert_eq!(changes(&snapshot).0, ["refresh b", "detach c"]);
    snapshot.policy.max_moves = Some(1);
    assert_eq!(changes(&snapshot).0, ["refresh b"]);
}
