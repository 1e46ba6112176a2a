//! Snapshots as people write them.

use model::{Bytes, CacheKind, HostState, Snapshot};

const JSON: &str = r#"{
  "version": 1,
  "hosts": [{"name": "h1", "memory": "64 GiB", "cpus": 16, "state": "maintenance"}],
  "vms": [{"name": "web1", "host": "h1", "memory": "4G", "vcpus": 2},
          {"name": "web2", "memory": 1024, "vcpus": 1}],
  "sharing": [{"vms": ["web1", "web2"], "blocks": 5}]
}"#;

const TOML: &str = r#"
[[Hosts]]
Name = "h1"
MEMORY = "64gib"
cpus = 16.0
state = "Maintenance"

[[vms]]
name = "web1"
host = "h1"
memory = "4096 M"
vcpus = 2

[[vms]]
name = "web2"
memory = "1k"
vcpus = 1

[[sharing]]
vms = ["web1", "web2"]
blocks = "5"
"#;

fn refusal(text: &str) -> String {
    Snapshot::read(text.as_bytes()).expect_err("the snapshot is wrong").to_string()
}

#[test]
fn json_and_toml_in_any_case_agree_and_take_the_defaults() {
    let snapshot = Snapshot::read(JSON.as_bytes()).unwrap();
    assert_eq!(snapshot, Snapshot::read(TOML.as_bytes()).unwrap());
    let host = &snapshot.hosts[0];
    assert_eq!(
        (host.memory, host.state, host.cache),
        (Bytes::gib(64), HostState::Maintenance, CacheKind::Content)
    );
    assert_eq!(snapshot.policy.migration_weight, 0.05);
    assert_eq!(Snapshot::read(&serde_json::to_vec(&snapshot).unwrap()[..]).unwrap(), snapshot);
}

#[test]
fn mistakes_are_named_with_their_place_and_a_way_out() {
    for (right, wrong, message) in [
        (
            r#""cpus""#,
            r#""cpu""#,
            r#"line 3, hosts[0].cpu: unknown key "cpu"; did you mean "cpus"?"#,
        ),
        (
            "maintenance",
            "maintainance",
            r#"line 3, hosts[0].state: unknown state "maintainance"; did you mean "maintenance"?"#,
        ),
        (
            r#""host": "h1""#,
            r#""host": "H1""#,
            r#"line 4, vms[0].host: unknown host "H1"; did you mean "h1"?"#,
        ),
        (r#""web2"]"#, r#""web1"]"#, r#"line 6, sharing[0].vms: "web1" stands twice; remove one"#),
        (
            r#""name": "web2""#,
            r#""name": "web1""#,
            r#"line 5, vms[1].name: "web1" is already the name of vms[0]; rename or remove one"#,
        ),
        (r#", "vcpus": 1"#, "", "line 5, vms[1]: missing field `vcpus`"),
        (r#""4G""#, r#""4P""#, "line 4, vms[0].memory: 4 PiB is past the limit of 64 TiB"),
        (
            r#""version": 1"#,
            r#""novelty": 0, "version": 3"#,
            "format version 3 is not one that this release reads (1 to 2); upgrade Kindred",
        ),
        (
            r#""version": 1"#,
            r#""policy": {"similarity_threshold": 20}"#,
            "line 2, policy.similarity_threshold: 20 is not between 0 and 1",
        ),
        (
            r#""version": 1"#,
            r#""policy": {"migration_weight": "0.25"}"#,
            r#"line 2, policy.migration_weight: invalid type: string "0.25", expected a number; write it without quotes"#,
        ),
    ] {
        assert_eq!(refusal(&JSON.replace(right, wrong)), message);
    }
    for pasted in [TOML.replace("cpus = 16", "cpus =\u{a0}16"), JSON.replace("\"4G\"", "“4G”")]
    {
        assert!(refusal(&pasted).ends_with("or a curly quote, so type it anew"), "{pasted}");
    }
    assert_eq!(
        refusal(&TOML.replace("vcpus = 1", "vcpu = 1")),
        r#"line 17, vms[1].vcpu: unknown key "vcpu"; did you mean "vcpus"?"#
    );
    assert_eq!(refusal(" \n"), "the file is empty");
}

#[test]
fn no_prefix_of_a_snapshot_and_no_deep_nesting_panics() {
    for cut in 0..JSON.len() {
        assert!(Snapshot::read(&JSON.as_bytes()[..cut]).is_err());
    }
    refusal(&format!("{{\"hosts\": {}", "[".repeat(100_000)));
    refusal(&format!("hosts = {}", "[".repeat(100_000)));
}

#[test]
fn sharing_does_not_cross_tenants() {
    let mut snapshot = Snapshot::read(JSON.as_bytes()).unwrap();
    assert_eq!(snapshot.classes().saved_together(&[0, 1]), 5);
    snapshot.vms[0].tenant = Some("acme".parse().unwrap());
    assert_eq!(snapshot.classes().saved_together(&[0, 1]), 0);
    assert_eq!(snapshot.classes().overlap(&[0], &[1]).total, 10);
}
