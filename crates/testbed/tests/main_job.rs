//! The whole path on real guests: samples, the DHT, an approved plan, live migrations, and what they save.

use std::collections::{BTreeMap, BTreeSet};

use model::Bytes;
use serde_json::{Value, json};
use testbed::cluster::site::run_quietly;
use testbed::cluster::tiny::{CACHE_SIZE, TinyCluster};
use testbed::cluster::web_client::WebClient;
use testbed::machines::debian::DebianSystem;
use testbed::machines::sandbox::Sandbox;
use testbed::support::percent::percent_reduction;
use testbed::support::wait::wait_for;

fn names(cluster: &TinyCluster, group: Option<usize>) -> BTreeSet<String> {
    cluster
        .guests
        .iter()
        .filter(|member| member.group == group)
        .map(|member| member.guest.name.clone())
        .collect()
}

fn assert_groups_are_found(cluster: &TinyCluster) {
    let found = serde_json::from_value::<BTreeSet<_>>(
        cluster.site.json("sharing").expect("sharing")["groups"].take(),
    );
    assert_eq!(found.expect("groups"), cluster.groups());
}

/// Asserts from libvirt that nothing moved before the approval, and the groups alone after it.
fn approve(cluster: &TinyCluster, plan: &Value, carry_out: impl FnOnce(&Value)) {
    let placement = || cluster.site.placement().expect("each guest runs once");
    let first: BTreeMap<String, usize> = cluster
        .guests
        .iter()
        .map(|member| (member.guest.name.clone(), member.first_host))
        .collect();
    assert_eq!(plan["moves"].as_array().map(Vec::len), Some(4), "{plan}");
    assert_eq!(placement(), first);
    carry_out(&plan["id"]);
    assert_eq!(
        cluster.site.json(&format!("history {}", plan["id"])).expect("its record")["state"],
        "done"
    );
    let now = placement();
    for group in [0, 1].map(|group| names(cluster, Some(group))) {
        let hosts = |placement: &BTreeMap<String, usize>| {
            group.iter().map(|vm| placement[vm]).collect::<BTreeSet<_>>().len()
        };
        assert_eq!((hosts(&first), hosts(&now)), (3, 1));
    }
    assert!(names(cluster, None).iter().all(|lone| now[lone] == first[lone]));
}

#[test]
fn with_the_installed_programs_guests_whose_agents_report_the_same_data_end_up_together_unharmed_needs_root()
 {
    let sandbox = Sandbox::temporary().unwrap();
    DebianSystem::new(&sandbox, "host").unwrap().run("dpkg --install *.deb").unwrap();
    let mut cluster = TinyCluster::start(sandbox, 7).unwrap();
    let manager = cluster.site.kindred(&[]).unwrap();
    assert!(manager.get_program().to_string_lossy().ends_with("/usr/bin/kindred"));
    cluster.boot().unwrap();
    cluster.start_work().unwrap();
    let site = &cluster.site;
    let folder = cluster.site.sandbox.folder().to_owned();
    for member in &cluster.guests {
        site.hosts[member.first_host].virsh(&["autostart", &member.guest.name]).unwrap();
    }
    site.install_kindred(&run_quietly, "cache = 'content'").unwrap();
    cluster.run_kindred_for_each(&run_quietly, "enroll VM").unwrap();
    site.wait_for_status("vms", |vm| vm["reading"]["one_in"].is_u64()).unwrap();
    // The agents started in the midst of that epoch.
    let plan = site.json("plan --wait").unwrap();
    assert_groups_are_found(&cluster);

    let saved = folder.join("snapshot.toml").display().to_string();
    site.run_kindred(&run_quietly, &format!("snapshot --plan {} --output {saved}", plan["id"]))
        .unwrap();
    assert_eq!(site.json(&format!("plan --snapshot {saved}")).unwrap()["moves"], plan["moves"]);
    let checkup = site.json("doctor").unwrap();
    assert_eq!([&checkup["faults"], &checkup["warnings"]], [0, 0], "{checkup}");
    approve(&cluster, &plan, |id| drop(site.json(&format!("approve {id}")).unwrap()));
    for host in &site.hosts {
        assert_eq!(host.domains("--autostart").unwrap(), host.domains("--all").unwrap());
    }

    let next = site.json("plan --wait").unwrap();
    assert_eq!((&next["moves"], &next["notes"]), (&json!([]), &json!([])), "{next}");
    assert_groups_are_found(&cluster);
    cluster.verify_guests().unwrap();
    drop(cluster);
    assert!(!folder.exists());
}

#[test]
fn guests_behind_the_cache_move_only_when_it_pays_and_save_what_was_predicted_needs_root() {
    let mut cluster = TinyCluster::start(Sandbox::temporary().unwrap(), 8).unwrap();
    cluster.site.start_store().unwrap();
    cluster.site.start_caches(Bytes::mib(128)).unwrap();
    cluster.site.settings += "[storage]\nsample_seconds = 5\n";
    cluster.site.install_kindred(&run_quietly, "").unwrap();
    // No guest is enrolled, so no agent is heard.
    cluster.run_kindred_for_each(&run_quietly, "cache attach VM vda").unwrap();
    cluster.boot().unwrap();
    cluster.start_work().unwrap();
    let settle = |cluster: &TinyCluster| {
        let [.., third] = [(); 3].map(|()| cluster.wait_for_epoch().unwrap());
        third
    };
    settle(&cluster);
    assert_groups_are_found(&cluster);
    assert_eq!(cluster.site.json("plan").unwrap()["moves"], json!([]), "everything fits and hits");

    cluster.site.start_caches(CACHE_SIZE).unwrap();
    let is_running = |cluster: &TinyCluster| {
        testbed::support::parallel::in_parallel(&cluster.guests, |member| {
            member.guest.run(&cluster.site.hosts[member.first_host], "work stop")
        })
    };
    wait_for("the guests to go on", || is_running(&cluster)).unwrap();
    let cold_before = cluster.measure_cold().unwrap();
    cluster.start_work().unwrap();
    let warm_before = settle(&cluster);
    let web = WebClient::of(
        cluster.site.kindred(&[]).unwrap(),
        Some(cluster.site.sandbox.hub()),
        "approver",
    )
    .unwrap();
    let plan = cluster.site.json("plan").unwrap();
    approve(&cluster, &plan, |id| drop(web.browse("approve", &id.to_string()).unwrap()));
    assert_eq!(
        cluster.site.json("history").unwrap()["plans"][0]["decided_by"],
        "approver over HTTP"
    );
    cluster.wait_for_epoch().unwrap();
    let warm_after = cluster.wait_for_epoch().unwrap();
    let status = cluster.site.json("status").unwrap();
    assert!(status["plan"].is_null(), "{status}");
    let cold_after = cluster.measure_cold().unwrap();
    let shown = web.browse("tour", "small").unwrap();
    for chart in
        ["Storage traffic over time", "Plan 1: 4 moves", "Datastore latency", "Miss ratio by"]
    {
        assert!(shown.contains(&chart.replace('1', &plan["id"].to_string())), "{chart}: {shown}");
    }
    web.check_every_route().unwrap();

    let percent =
        |part: &Value, whole: &Value| 100.0 * part.as_f64().unwrap() / whole.as_f64().unwrap();
    let cold = percent_reduction(cold_before.total, cold_after.total);
    let warm = percent_reduction(warm_before, warm_after);
    let figures = format!(
        "{cold_before:?} {cold_after:?} {warm_before} {warm_after} {plan} {}",
        status["last_plan"]["measured"]
    );
    assert!(
        percent_reduction(cold_before.groups, cold_after.groups) >= 60.0 && warm >= 60.0,
        "{figures}"
    );
    assert!(
        (cold - percent(&plan["cold_saved_bytes"], &plan["cold_fetched_bytes"])).abs() <= 10.0,
        "{figures}"
    );
    assert!(
        (warm - percent(&plan["saved_bytes_per_epoch"], &plan["fetched_bytes_per_epoch"])).abs()
            <= 10.0,
        "{figures}"
    );
    let measured = &status["last_plan"]["measured"];
    assert!(
        (warm - (100.0 - percent(&measured["after_bytes"], &measured["before_bytes"]))).abs()
            <= 10.0,
        "{figures}"
    );
    cluster.verify_guests().unwrap();
}
