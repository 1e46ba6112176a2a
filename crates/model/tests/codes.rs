//! The codes beside a snapshot's and a plan's sentences, and the files of release 0.1.0, which have none.

use model::{Code, Need, Plan, Sentence, Snapshot};
use serde_json::Value;

fn released(name: &str) -> Vec<u8> {
    let path = format!("{}/../../fixtures/0.1.0/{name}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read(path).expect("a fixture")
}

/// Objects may have gained keys.
#[track_caller]
fn assert_kept(then: &Value, now: &Value) {
    match (then, now) {
        (Value::Object(then), Value::Object(_)) => {
            for (key, value) in then {
                assert_kept(value, &now[key]);
            }
        }
        (Value::Array(then), Value::Array(now)) if then.len() == now.len() => {
            for (then, now) in then.iter().zip(now) {
                assert_kept(then, now);
            }
        }
        _ => assert_eq!(then, now),
    }
}

#[test]
fn a_released_plan_opens_whole_and_its_sentences_get_the_code_other() {
    for name in ["snapshot.plan.json", "cluster.plan.json", "datastores.plan.json"] {
        let plan: Plan = serde_json::from_slice(&released(name)).unwrap();
        assert_kept(
            &serde_json::from_slice(&released(name)).unwrap(),
            &serde_json::to_value(&plan).unwrap(),
        );
        assert!(plan.moves.iter().all(|step| step.code == Code::OTHER));
        assert!(plan.disk_moves.iter().all(|step| step.code == Code::OTHER));
        assert!(plan.coded_notes().eq(plan.notes.iter().map(Sentence::other)));
    }
}

#[test]
fn a_released_snapshot_is_written_back_as_it_was() {
    let mut snapshot = Snapshot::read(&released("snapshot.json")[..]).unwrap();
    snapshot.update_version();
    let then: Value = serde_json::from_slice(&released("snapshot.json")).unwrap();
    assert_eq!(serde_json::to_value(&snapshot).unwrap(), then);
}

#[test]
fn each_new_key_raises_the_version_and_survives_json_and_toml() {
    let changes: [fn(&mut Snapshot); 5] = [
        |snapshot| {
            let words = snapshot.need_codes.add(&Need::Network { name: "dmz".into() });
            snapshot.hosts[0].provides.push(words);
        },
        |snapshot| snapshot.vms[0].set_immovable([Sentence::other("it is busy")]),
        |snapshot| snapshot.disks[0].set_immovable([Sentence::other("it is busy")]),
        |snapshot| snapshot.datastores[0].set_closed(Some(Sentence::other("it is full"))),
        |snapshot| {
            snapshot
                .measurement
                .insert(model::Measurement::new(1.0))
                .add_note(Sentence::other("Guessed."))
        },
    ];
    let plain = r#"{"hosts": [{"name": "h", "memory": 1, "cpus": 1}], "vms": [{"name": "v", "memory": 1, "vcpus": 1}],
        "datastores": [{"name": "s", "capacity": 1}], "disks": [{"name": "d", "size": 1}]}"#;
    for change in changes {
        let mut snapshot = Snapshot::read(plain.as_bytes()).unwrap();
        change(&mut snapshot);
        snapshot.update_version();
        assert_eq!(snapshot.version, 2);
        for text in [serde_json::to_string(&snapshot).unwrap(), toml::to_string(&snapshot).unwrap()]
        {
            assert_eq!(Snapshot::read(text.as_bytes()).unwrap(), snapshot, "{text}");
        }
        snapshot.remove_codes();
        assert_eq!(snapshot.version, 1);
        assert!(!serde_json::to_string(&snapshot).unwrap().contains("_code"));
    }
}

#[test]
fn words_may_stand_for_only_one_need() {
    let entry = |name: &str| {
        format!(r#"{{"words": "lan", "need": {{"code": "network", "name": "{name}"}}}}"#)
    };
    let text =
        format!(r#"{{"hosts": [], "vms": [], "need_codes": [{}, {}]}}"#, entry("a"), entry("b"));
    let error = Snapshot::read(text.as_bytes()).unwrap_err().to_string();
    assert!(error.ends_with(r#"need_codes: "lan" stands twice; remove one"#), "{error}");
}

#[test]
fn a_written_need_is_read_in_any_case_and_refused_with_a_wrong_key() {
    let read = |need: &str| {
        let entry = format!(r#"{{"words": "lan", "need": {need}}}"#);
        let text = format!(r#"{{"hosts": [], "vms": [], "need_codes": [{entry}]}}"#);
        let snapshot = Snapshot::read(text.as_bytes()).map_err(|error| error.to_string());
        snapshot.map(|snapshot| snapshot.need_codes.resolve("lan").into_owned())
    };
    let network = Need::Network { name: "Lan".into() };
    assert_eq!(read(r#"{"Code": "NETWORK", "Name": "Lan"}"#), Ok(network));
    assert!(matches!(read(r#"{"code": "gpu", "count": 2}"#), Ok(Need::Unknown(_))));
    for (need, complaint) in [
        (r#"{"code": "network", "nmae": "x"}"#, "a key of the need \"network\" is missing"),
        (r#"{"name": "x"}"#, "missing field `code`"),
        (r#""network""#, "expected a map"),
    ] {
        let error = read(need).unwrap_err();
        assert!(error.contains("need_codes[0].need") && error.contains(complaint), "{error}");
    }
}

#[test]
fn a_question_gets_no_full_stop() {
    assert_eq!(model::text::with_full_stop("did you mean it?"), "did you mean it?");
    assert_eq!(model::text::with_full_stop("it stays"), "it stays.");
}
