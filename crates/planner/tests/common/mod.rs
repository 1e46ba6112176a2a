//! Small clusters in few words.

use model::{Plan, Snapshot};
use serde_json::json;

/// Hosts with room for so many 1 GiB VMs, VMs as `name@host`, and groups that each read 1 GiB in common.
pub(crate) fn cluster(room: &[u64], vms: &str, groups: &[&str]) -> Snapshot {
    let hosts: Vec<_> = room
        .iter()
        .zip(1..)
        .map(|(gib, n)| json!({"name": format!("h{n}"), "memory": gib << 30, "cpus": 8}))
        .collect();
    let vm = |word: &str| json!({"name": word.split('@').next(), "host": word.split('@').nth(1), "memory": "1G", "vcpus": 1});
    let vms: Vec<_> = vms.split(' ').map(vm).collect();
    let sharing: Vec<_> = groups
        .iter()
        .map(|group| json!({"vms": group.split(' ').collect::<Vec<_>>(), "blocks": 262_144}))
        .collect();
    Snapshot::read(json!({"hosts": hosts, "vms": vms, "sharing": sharing}).to_string().as_bytes())
        .expect("a valid snapshot")
}

pub(crate) fn with_rules(mut snapshot: Snapshot, rules: serde_json::Value) -> Snapshot {
    snapshot.rules = serde_json::from_value(rules).expect("valid rules");
    snapshot
}

pub(crate) fn plan(snapshot: &Snapshot) -> Plan {
    planner::plan(snapshot).expect("the checker passes the plan")
}

pub(crate) fn moves(snapshot: &Snapshot) -> Vec<String> {
    plan(snapshot).moves.iter().map(|step| format!("{}>{}", step.vm, step.to)).collect()
}
