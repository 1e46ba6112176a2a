//! Only a stopped VM's definition moves, so no choice of the planner may take its memory for a cost.

use model::{Bytes, CacheKind, Plan, Snapshot, VmState};
use serde_json::json;

/// Two classes that boot every day. VM `n` is in class `n % 2`, and on host `placement[n]`. A cache holds the data of
/// one class, and not quite that of both.
fn classes(room: &[u64], placement: &[usize], memory: Bytes) -> Snapshot {
    let host = |(number, vms): (usize, &u64)| {
        let memory = vms * memory.get();
        json!({"name": format!("h{number}"), "memory": memory, "cpus": 64, "cache_size": "150M"})
    };
    let names: Vec<String> = (0..placement.len()).map(|number| format!("v{number}")).collect();
    let vm = |(name, host): (&String, &usize)| {
        let host = format!("h{host}");
        json!({"name": name, "host": host, "memory": memory.get(), "vcpus": 1, "state": "stopped"})
    };
    let class = |first: usize| names.iter().skip(first).step_by(2).collect::<Vec<_>>();
    let sharing = json!([
        {"vms": names, "blocks": Bytes::mib(40).blocks()},
        {"vms": class(0), "blocks": Bytes::mib(60).blocks()},
        {"vms": class(1), "blocks": Bytes::mib(60).blocks()},
    ]);
    let snapshot = json!({
        "version": 2,
        "hosts": room.iter().enumerate().map(host).collect::<Vec<_>>(),
        "vms": names.iter().zip(placement).map(vm).collect::<Vec<_>>(),
        "history": {"storms": [{"times_seen": 3, "every_seconds": 86_400, "sharing": sharing}]},
    });
    Snapshot::read(snapshot.to_string().as_bytes()).expect("a valid snapshot")
}

fn plan(snapshot: &Snapshot) -> Plan {
    planner::plan(snapshot).expect("the checker passes the plan")
}

#[test]
fn large_classes_get_hosts_of_their_own_whatever_their_memory() {
    let placement: Vec<usize> = (0..480).map(|vm| vm / 20).collect();
    for gib in [1, 8, 64] {
        let plan = plan(&classes(&[21; 24], &placement, Bytes::gib(gib)));
        assert_eq!(plan.storms[0].later_bytes, Bytes::ZERO, "with {gib} GiB each");
        assert_eq!(plan.moved_bytes, Bytes::ZERO);
    }
}

#[test]
fn where_full_hosts_trade_a_stopped_vm_waits_on_the_third() {
    // v1 and v3 belong on h1, and v0 and v2 on h0. The others cannot move.
    let mut snapshot = classes(&[3, 3, 1], &[1, 0, 1, 0, 0, 1], Bytes::mib(8));
    snapshot.hosts[2].cache = CacheKind::None;
    for (number, vm) in snapshot.vms.iter_mut().enumerate() {
        vm.state = if number == 3 { VmState::Stopped } else { VmState::Running };
        vm.immovable = (number > 3).then(|| "it has a GPU".to_owned());
    }
    let plan = plan(&snapshot);
    assert_eq!((plan.moves.len(), plan.moved_bytes), (5, Bytes::mib(24)), "{plan:#?}");
}

#[test]
fn a_stopped_vm_stays_unless_its_move_saves_half_a_percent_of_its_reads() {
    let moves_with_common = |mib: u64| {
        let mut snapshot = classes(&[2, 2], &[0, 1], Bytes::gib(1));
        snapshot.hosts.iter_mut().for_each(|host| host.cache_size = None);
        let sharing = &mut snapshot.history.as_mut().unwrap().storms[0].sharing;
        sharing.iter_mut().for_each(|class| class.blocks = Bytes::mib(2000).blocks());
        sharing[0].blocks = Bytes::mib(mib).blocks();
        plan(&snapshot).moves.len()
    };
    assert_eq!([9, 11].map(moves_with_common), [0, 1]);
}
