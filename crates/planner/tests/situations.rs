//! Situations in which other balancers went wrong, and the rest of what a balancer must respect.

mod common;

use common::{cluster, moves, plan, with_rules};
use model::{Algorithm, Bytes, HostState, HugePages, Snapshot};
use serde_json::json;

fn balanced(mut snapshot: Snapshot) -> Snapshot {
    snapshot.policy.balance = true;
    snapshot
}

fn draining_h1(mut snapshot: Snapshot) -> Snapshot {
    snapshot.hosts[0].state = HostState::Maintenance;
    snapshot
}

fn unmet(snapshot: &Snapshot) -> Vec<String> {
    plan(snapshot).unmet.iter().map(|unmet| format!("{} {}", unmet.subject, unmet.reason)).collect()
}

#[test]
fn nearly_even_hosts_stay_as_they_are() {
    assert!(moves(&balanced(cluster(&[8, 8], "a@h1 b@h1 c@h2", &[]))).is_empty());
    assert_eq!(moves(&balanced(cluster(&[8, 8], "a@h1 b@h1 c@h1 d@h2", &[]))).len(), 1);
}

#[test]
fn balance_never_splits_vms_that_share() {
    assert_eq!(moves(&balanced(cluster(&[8, 8], "a@h1 b@h1 c@h1 d@h1", &["a b c"]))), ["d>h2"]);
}

#[test]
fn a_vm_that_has_just_moved_stays_for_its_cooldown_unless_it_must_go() {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h2", &["a b"]);
    snapshot.vms.iter_mut().for_each(|vm| vm.resting = true);
    assert!(moves(&snapshot).is_empty());
    assert_eq!(moves(&draining_h1(snapshot)), ["a>h2"]);
}

#[test]
fn a_passing_burst_moves_nothing_and_holds_nothing_else_up() {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h2 c@h1 d@h2", &["a b", "c d"]);
    snapshot.earlier_sharing = vec![snapshot.sharing[1..].to_vec(); 2];
    assert_eq!(moves(&snapshot), ["d>h1"]);
    snapshot.earlier_sharing[0] = snapshot.sharing.clone();
    assert_eq!(moves(&snapshot).len(), 2);
}

#[test]
fn each_planned_move_counts_against_the_one_idle_host() {
    let mut snapshot = cluster(&[9, 9, 9], "a@h1 b@h1 c@h1 d@h2 e@h2 f@h2", &[]);
    snapshot.vms.iter_mut().for_each(|vm| vm.cpu_used = 4.0);
    assert_eq!(moves(&snapshot), ["a>h3"]);
    assert_eq!(plan(&snapshot).moves[0].reason, "h1 is short of idle CPU; copies 1 GiB once");
    assert_eq!(unmet(&snapshot).len(), 2, "the excess is lessened, and the rest is told");
}

#[test]
fn a_small_host_keeps_its_reserve_beside_a_large_one() {
    let mut snapshot = balanced(cluster(&[8, 2], "a@h1 b@h1 c@h1 d@h1 e@h1 f@h1 g@h1", &[]));
    snapshot.hosts[1].reserved_memory = Bytes::mib(1536);
    assert!(moves(&snapshot).is_empty());
}

#[test]
fn configured_memory_counts_even_that_of_a_stopped_vm() {
    let mut snapshot = draining_h1(cluster(&[4, 1], "a@h1 idle@h2", &[]));
    snapshot.vms[1].state = model::VmState::Stopped;
    assert_eq!(unmet(&snapshot), ["a stays on h1, which is in maintenance: 1 host lacks memory"]);
}

#[test]
fn huge_pages_are_a_pool_of_their_own() {
    let mut snapshot = draining_h1(cluster(&[8, 8, 2], "huge@h1 plain@h1", &[]));
    snapshot.vms[0].page_size = Some(Bytes::mib(2));
    snapshot.hosts[1].huge_pages =
        vec![HugePages { page_size: Bytes::gib(1), size: Bytes::gib(8) }];
    assert_eq!(moves(&snapshot), ["plain>h3"]);
    snapshot.hosts[1].huge_pages[0].page_size = Bytes::mib(2);
    assert_eq!(moves(&snapshot), ["huge>h2", "plain>h3"]);
}

#[test]
fn a_busy_network_is_relieved_and_not_overfilled() {
    let mut snapshot = cluster(&[8, 8, 8], "a@h1 b@h1 c@h2", &["a b c"]);
    snapshot.hosts.iter_mut().for_each(|host| host.network = Some(Bytes::mib(100)));
    snapshot.vms.iter_mut().for_each(|vm| vm.network_used = Bytes::mib(50));
    assert_eq!(moves(&snapshot), ["a>h3"]);
}

#[test]
fn broken_rules_are_enforced_with_patterns_and_before_sharing() {
    let rules = json!([{"kind": "apart", "vms": ["db?", "none*"]}, {"kind": "together", "vms": ["web*"]}, {"kind": "pin", "vms": ["x"], "hosts": ["h3"]}]);
    let snapshot = with_rules(
        cluster(&[8, 8, 8], "db1@h1 db2@h1 web1@h1 web2@h2 web3@h2 x@h1", &["db1 db2"]),
        rules,
    );
    assert_eq!((moves(&snapshot).len(), unmet(&snapshot).len()), (3, 0));
}

#[test]
fn a_rule_that_cannot_be_enforced_is_told_and_the_rest_is_planned() {
    let rules = json!([{"kind": "apart", "vms": ["a", "b", "c"]}, {"kind": "pin", "vms": ["d"], "hosts": ["gone"]}]);
    let snapshot = with_rules(cluster(&[8, 8], "a@h1 b@h1 c@h2 d@h1 e@h2", &["d e"]), rules);
    assert_eq!(moves(&snapshot), ["e>h1"]);
    assert_eq!(
        unmet(&snapshot)[..2],
        [
            "apart rule for a, b and c is broken: h1 has a and b",
            "pin rule for d names gone, which the cluster does not have"
        ]
    );
}

#[test]
fn a_vm_with_a_device_or_an_ignore_rule_stays_and_the_rest_is_planned() {
    let mut snapshot = with_rules(
        draining_h1(cluster(&[8, 8], "gpu@h1 odd@h1 a@h1", &[])),
        json!([{"kind": "ignore", "vms": ["odd"]}]),
    );
    snapshot.vms[0].immovable = Some("it has a GPU".to_owned());
    assert_eq!(moves(&snapshot), ["a>h2"]);
    let stays = "stays on h1, which is in maintenance";
    assert_eq!(
        unmet(&snapshot),
        [format!("gpu {stays}: it has a GPU"), format!("odd {stays}: a rule says to ignore it")]
    );
}

#[test]
fn a_host_without_the_cpu_or_the_network_is_no_target() {
    let mut snapshot = draining_h1(cluster(&[8, 8, 8], "a@h1", &[]));
    snapshot.vms[0].needs = vec!["a CPU that can be EPYC".to_owned(), "the network dmz".to_owned()];
    snapshot.hosts[1].provides = snapshot.vms[0].needs[..1].to_vec();
    assert!(
        unmet(&snapshot)[0]
            .ends_with("1 host lacks a CPU that can be EPYC and 1 host lacks the network dmz")
    );
    snapshot.hosts[2].provides = snapshot.vms[0].needs.clone();
    assert_eq!(moves(&snapshot), ["a>h3"]);
}

#[test]
fn the_vms_of_a_host_that_is_off_are_not_started_elsewhere() {
    let mut snapshot = balanced(cluster(&[8, 8, 8], "a@h1 b@h1 c@h2 d@h3", &["a b c d"]));
    snapshot.hosts[0].state = HostState::Offline;
    assert_eq!(moves(&snapshot), ["d>h2"]);
}

#[test]
fn a_stopped_vm_leaves_a_drained_host_as_a_definition() {
    let mut snapshot = draining_h1(cluster(&[8, 8], "a@h1", &[]));
    snapshot.vms[0].state = model::VmState::Stopped;
    let plan = plan(&snapshot);
    assert_eq!(
        (&*plan.moves[0].reason, plan.moved_bytes),
        ("h1 is in maintenance; only its definition moves", Bytes::ZERO)
    );
}

#[test]
fn a_migration_under_way_counts_at_both_ends_and_is_not_planned_again() {
    let mut snapshot = draining_h1(cluster(&[8, 1], "going@h1 b@h1", &[]));
    snapshot.vms[0].moving_to = "h2".parse().ok();
    assert!(moves(&snapshot).is_empty());
}

#[test]
fn others_make_room_for_a_vm_that_must_move() {
    let mut snapshot = draining_h1(cluster(&[2, 2, 2], "large@h1 a@h2 b@h3", &[]));
    snapshot.vms[0].memory = Bytes::gib(2);
    assert_eq!(moves(&snapshot), ["a>h3", "large>h2"]);
}

#[test]
fn n_plus_one_is_restored_and_not_given_up_for_sharing() {
    let mut snapshot = cluster(&[2, 2, 2], "large@h1 a@h2 b@h3", &[]);
    (snapshot.vms[0].memory, snapshot.policy.n_plus_one) = (Bytes::gib(2), true);
    assert_eq!((moves(&snapshot).len(), unmet(&snapshot).len()), (1, 0));

    let mut snapshot = cluster(&[3, 3, 3], "large@h1 a@h2 b@h2 c@h1", &["b c"]);
    snapshot.vms[0].memory = Bytes::gib(2);
    snapshot.vms[2].immovable = Some("held".to_owned());
    snapshot.hosts[2].memory = Bytes::gib(1);
    snapshot.policy.n_plus_one = true;
    assert!(
        unmet(&snapshot).iter().any(|unmet| unmet.ends_with("would find no room if it failed"))
    );
}

#[test]
fn the_search_splits_a_large_group_and_keeps_what_pays_where_smio_gives_up() {
    let spread = cluster(&[3, 3, 3, 3], "a@h1 b@h2 c@h3 d@h4 e@h1 f@h2", &["a b c d e f"]);
    assert_eq!(plan(&spread).saved_bytes_per_epoch, Bytes::gib(2));

    let mut diluted = cluster(&[4, 4], "a@h1 b@h2", &["a b", "a", "a", "a", "b", "b", "b"]);
    assert_eq!(moves(&diluted).len(), 1);
    diluted.policy.algorithm = Algorithm::Smio;
    assert!(moves(&diluted).is_empty());
}

#[test]
fn why_and_place_answer_in_real_units() {
    let mut snapshot = cluster(&[2, 1, 0], "a@h1 x@h1 b@h2 new", &["a b"]);
    snapshot.vms[1].immovable = Some("it has a GPU".to_owned());
    let why = |snapshot: &Snapshot, vm| planner::why(snapshot, &plan(snapshot), vm);
    assert_eq!(why(&snapshot, 1), ["It cannot move: it has a GPU."]);
    assert_eq!(
        why(&snapshot, 2),
        [
            "On h1 it reads 100% the same as a, but h1 lacks memory.",
            "Of the other hosts, 2 hosts lack memory."
        ]
    );
    assert_eq!(planner::place(&snapshot, 3), Err("3 hosts lack memory".to_owned()));

    snapshot.hosts.iter_mut().zip([9, 2, 9]).for_each(|(host, gib)| host.memory = Bytes::gib(gib));
    [2, 3].into_iter().for_each(|vm| snapshot.vms[vm].image = Some("gold".to_owned()));
    assert_eq!(
        planner::place(&snapshot, 3).unwrap().reason,
        "needs a host, and has the same image as b"
    );
}

#[test]
fn a_burst_ties_neither_a_newcomer_nor_a_second_group_to_an_old_one() {
    let (room, vms) = ([9, 9], "a@h1 b@h1 c@h1 d@h1 e@h1 f@h1 x@h2 y@h2");
    for (now, before) in
        [("a b c d e f x", ["a b c d e f", "x"]), ("a b c d e f x y", ["a b c d e f", "x y"])]
    {
        let mut snapshot = cluster(&room, vms, &[now]);
        assert!(!moves(&snapshot).is_empty());
        snapshot.earlier_sharing = vec![cluster(&room, vms, &before).sharing; 2];
        assert!(moves(&snapshot).is_empty(), "{now}");
    }
}

#[test]
fn a_burst_does_not_hide_the_sharing_beneath_it() {
    let vms = "a@h1 b@h2 x@h3";
    let mut snapshot = cluster(&[4, 4, 4], vms, &["a b", "a b x", "a b x", "a b x"]);
    snapshot.earlier_sharing = vec![snapshot.sharing[..1].to_vec(); 2];
    assert_eq!((moves(&snapshot).len(), plan(&snapshot).saved_bytes_per_epoch), (1, Bytes::gib(1)));
}

#[test]
fn a_together_rule_that_cannot_be_enforced_holds_up_no_other_required_move() {
    let together = json!({"kind": "together", "vms": ["a", "b"]});
    let mut full = with_rules(cluster(&[1, 1, 1], "a@h1 x@h1 b@h2", &[]), json!([together]));
    full.vms[1].immovable = Some("held".to_owned());
    assert_eq!(moves(&full), ["a>h3"]);

    let mut at_odds = with_rules(full, json!([together, {"kind": "apart", "vms": ["a", "x"]}]));
    at_odds.hosts[0].memory = Bytes::gib(2);
    assert_eq!(moves(&at_odds), ["a>h3"]);
}

#[test]
fn of_two_together_rules_that_overlap_the_one_that_holds_is_kept() {
    let rules =
        json!([{"kind": "together", "vms": ["a", "b"]}, {"kind": "together", "vms": ["b", "c"]}]);
    let snapshot = with_rules(cluster(&[2, 1, 1, 2], "a@h1 b@h1 c@h2", &[]), rules);
    assert_eq!(moves(&draining_h1(snapshot)), ["a>h4", "b>h4"]);
}

#[test]
fn room_is_made_by_a_large_vm_where_small_ones_would_use_up_the_gap() {
    let mut snapshot = draining_h1(cluster(&[4, 5, 3], "large@h1 small@h2 middle@h2", &[]));
    (snapshot.vms[0].memory, snapshot.vms[2].memory) = (Bytes::gib(4), Bytes::gib(3));
    assert_eq!(moves(&snapshot), ["middle>h3", "large>h2"]);
}

/// a and b crowd h1's cache, and read their data five times an epoch. c reads b's data from a cache that holds it.
fn mirrored_crowding() -> Snapshot {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h1 c@h2", &["a", "b c"]);
    for (host, fetched_mib) in snapshot.hosts.iter_mut().zip([2560, 0]) {
        host.cache_size = Some(Bytes::mib(1536));
        host.fetched = Some(Bytes::mib(fetched_mib));
    }
    snapshot
}

#[test]
fn no_move_only_takes_the_crowding_to_another_host() {
    let mut snapshot = mirrored_crowding();
    assert_eq!(moves(&snapshot), ["b>h2"]);
    snapshot.vms[1].resting = true;
    snapshot.vms[2].resting = true;
    assert_eq!(moves(&snapshot), [""; 0]);

    // It is no different where the VM on the target reads data of its own.
    snapshot.sharing = cluster(&[4, 4], "a@h1 b@h1 c@h2", &["a", "b", "c"]).sharing;
    assert_eq!(moves(&snapshot), [""; 0]);
}
