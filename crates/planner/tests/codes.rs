//! The stable codes beside the planner's sentences, and needs as typed values.

mod common;

use common::{cluster, moves, plan, with_rules};
use model::{
    CacheKind, Code, HostState, Measurement, Move, Need, Sentence, Snapshot, UnmetSubject,
};
use planner::{MoveViolation, Violation};
use serde_json::json;

fn codes(sentences: impl IntoIterator<Item = Sentence>) -> Vec<String> {
    sentences.into_iter().map(|sentence| sentence.code.to_string()).collect()
}

fn draining_h1(mut snapshot: Snapshot) -> Snapshot {
    snapshot.hosts[0].state = HostState::Maintenance;
    snapshot
}

#[test]
fn each_move_has_the_code_of_its_cause() {
    let code = |snapshot: &Snapshot| plan(snapshot).moves[0].code.to_string();
    assert_eq!(code(&cluster(&[4, 4], "a@h1 b@h2", &["a b"])), "sharing");
    assert_eq!(code(&cluster(&[4], "a", &[])), "first_placement");
    assert_eq!(code(&draining_h1(cluster(&[4, 4], "a@h1", &[]))), "maintenance");
    let apart = json!([{"kind": "apart", "vms": ["a", "b"]}]);
    assert_eq!(code(&with_rules(cluster(&[4, 4], "a@h1 b@h1", &[]), apart)), "apart_rule");
}

#[test]
fn an_overloaded_host_is_not_taken_for_a_vm_of_the_same_name() {
    let snapshot = cluster(&[1], "h1@h1 b@h1", &[]);
    let plan = plan(&snapshot);
    let unmet = &plan.unmet[0];
    assert_eq!((unmet.subject.as_str(), unmet.code.as_str()), ("h1", "host_overloaded"));
    assert_eq!(unmet.about, Some(UnmetSubject::Host(snapshot.hosts[0].name.clone())));
    assert_eq!(codes(planner::explain_vm(&snapshot, &plan, 0)), ["no_reads"]);
}

#[test]
fn an_explanation_passes_on_the_code_of_an_unmet_entry() {
    let snapshot = draining_h1(cluster(&[4], "a@h1", &[]));
    assert_eq!(codes(planner::explain_vm(&snapshot, &plan(&snapshot), 0)), ["vm_not_drained"]);
}

#[test]
fn notes_and_their_codes_stay_in_step_after_a_note_without_a_code() {
    let mut snapshot = cluster(&[4], "a@h1 b@h1", &["a b"]);
    snapshot.hosts[0].cache = CacheKind::None;
    let notes = vec!["Written by hand.".to_owned()];
    snapshot.measurement = Some(Measurement { notes, ..Measurement::new(1.0) });
    let plan = plan(&snapshot);
    assert_eq!(codes(plan.coded_notes()), ["other", "hosts_without_cache"]);
    assert_eq!(plan.note_codes.len(), plan.notes.len());
    assert_eq!(
        plan.notes[1],
        "A content cache on h1 would save 1 GiB per epoch, and no VM would have to move."
    );
}

#[test]
fn a_first_placement_gives_its_merit_or_a_coded_refusal() {
    let placed = planner::find_host(&cluster(&[4, 4], "a b@h2", &["a b"]), 0).unwrap();
    assert_eq!((placed.step.to.as_str(), placed.merit.code.as_str()), ("h2", "shares_data"));
    assert_eq!(placed.merit.text, "reads 100% the same as b");
    let refusal = planner::find_host(&cluster(&[1], "a b@h1", &[]), 0).unwrap_err();
    assert_eq!(
        (refusal.code.as_str(), refusal.text.as_str()),
        ("hosts_refuse", "1 host lacks memory")
    );
}

#[test]
fn a_datastore_that_is_closed_refuses_a_new_disk() {
    let closed =
        |name: &str| json!({"name": name, "capacity": "1T", "closed": "it is an ISO pool"});
    let disks = json!([{"name": "new", "size": "1G"}]);
    let document =
        json!({"hosts": [], "vms": [], "datastores": [closed("a"), closed("b")], "disks": disks});
    let mut snapshot = Snapshot::read(document.to_string().as_bytes()).unwrap();
    let refusal = planner::find_datastore(&snapshot, 0).unwrap_err();
    assert_eq!(refusal.text, "2 datastores are closed to new disks");
    assert_eq!(planner::explain_disk(&snapshot, &plan(&snapshot), 0).code.as_str(), "no_datastore");

    snapshot.datastores[1].set_closed(None);
    let placed = planner::find_datastore(&snapshot, 0).unwrap();
    assert_eq!((placed.step.to.as_str(), placed.merit.code.as_str()), ("b", "fits"));
}

#[test]
fn two_needs_that_read_the_same_do_not_match() {
    let mount = |source: &str, mount_point: &str| Need::Mount {
        source: source.into(),
        mount_point: mount_point.into(),
    };
    let needed = mount("a mounted at b", "c");
    let lookalike = mount("a", "b mounted at c");
    assert_eq!(needed.to_string(), lookalike.to_string());

    let mut snapshot = draining_h1(cluster(&[4, 8, 4], "a@h1", &[]));
    snapshot.vms[0].needs = vec![snapshot.need_codes.add(&needed), "gpu".to_owned()];
    snapshot.hosts[1].provides = vec![snapshot.need_codes.add(&lookalike), "gpu".to_owned()];
    snapshot.hosts[2].provides = vec![snapshot.need_codes.add(&needed), "gpu".to_owned()];
    assert_eq!(moves(&snapshot), ["a>h3"]);

    let step = Move {
        to: snapshot.hosts[1].name.clone(),
        code: Code::OTHER,
        ..plan(&snapshot).moves.remove(0)
    };
    let violation = planner::check_move(&snapshot, &step).unwrap_err();
    assert!(matches!(violation, Violation::Move { cause: MoveViolation::MissingNeed { .. }, .. }));
    assert_eq!(violation.code().as_str(), "missing_need");
}

#[test]
fn one_need_matches_under_two_wordings() {
    let mut snapshot = draining_h1(cluster(&[4, 8, 4], "a@h1", &[]));
    let need = json!({"code": "network", "name": "dmz"});
    let table = json!([{"words": "the DMZ", "need": need}, {"words": "dmz", "need": need}]);
    snapshot.need_codes = serde_json::from_value(table).unwrap();
    snapshot.vms[0].needs = vec!["the DMZ".to_owned()];
    snapshot.hosts[2].provides = vec!["dmz".to_owned()];
    assert_eq!(moves(&snapshot), ["a>h3"]);
}
