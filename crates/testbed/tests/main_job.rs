//! The whole path: real guests and agents, the DHT, an approved plan, live migrations.

use std::collections::BTreeSet;

use serde_json::json;
use testbed::cluster::Cluster;
use testbed::programs::output;
use testbed::sandbox::Sandbox;

#[test]
fn guests_that_read_alike_end_up_together_unharmed() {
    let sandbox = Sandbox::temporary().unwrap();
    let folder = sandbox.folder().to_owned();
    let cluster = Cluster::start(sandbox, 7).unwrap();
    let first_placement = cluster.placement().unwrap();
    for (vm, &host) in &first_placement {
        cluster.hosts[host].virsh(&["autostart", vm]).unwrap();
    }
    cluster.install_kindred(&|_, command| output(command)).unwrap();

    let names = |group| -> BTreeSet<String> {
        cluster
            .members
            .iter()
            .filter(|member| member.group == group)
            .map(|member| member.guest.name.clone())
            .collect()
    };
    let groups = BTreeSet::from([names(Some(0)), names(Some(1))]);
    let found = || {
        serde_json::from_value::<BTreeSet<BTreeSet<String>>>(
            cluster.json(&["sharing"]).unwrap()["groups"].take(),
        )
        .unwrap()
    };
    assert_eq!(found(), groups);

    let plan = cluster.json(&["plan"]).unwrap();
    let id = plan["id"].to_string();
    let saved = folder.join("snapshot.toml").display().to_string();
    output(&mut cluster.kindred(&["snapshot", "--plan", &id, "--output", &saved]).unwrap())
        .unwrap();
    assert_eq!(cluster.json(&["plan", "--snapshot", &saved]).unwrap()["moves"], plan["moves"]);
    assert_eq!(plan["moves"].as_array().unwrap().len(), 4, "{plan}");
    assert_eq!(cluster.placement().unwrap(), first_placement, "nothing moves without approval");

    assert_eq!(cluster.json(&["approve", &id]).unwrap()["state"], "done");
    let placement = cluster.placement().unwrap();
    for group in &groups {
        let hosts = |placement: &std::collections::BTreeMap<String, usize>| {
            group.iter().map(|vm| placement[vm]).collect::<BTreeSet<_>>().len()
        };
        assert_eq!((hosts(&first_placement), hosts(&placement)), (3, 1));
    }
    for host in &cluster.hosts {
        assert_eq!(host.domains("--autostart").unwrap(), host.domains("--all").unwrap());
    }
    let lone = names(None).pop_first().unwrap();
    assert_eq!(placement[&lone], first_placement[&lone]);

    let next = cluster.json(&["plan", "--wait"]).unwrap();
    assert_eq!((&next["moves"], &next["notes"]), (&json!([]), &json!([])), "{next}");
    assert_eq!(found(), groups, "the agents report again on their new hosts");
    cluster.verify_guests().unwrap();

    drop(cluster);
    assert!(!folder.exists());
}
