//! Small clusters whose right plan is known.

mod common;

use common::{cluster, moves, plan, with_rules};
use model::{Bytes, CacheKind, HostState, Move, Plan, Snapshot};
use serde_json::json;

#[test]
fn a_move_says_why_in_real_units() {
    let plan = plan(&cluster(&[4, 4], "a@h1 b@h1 c@h2", &["a b c", "c"]));
    assert_eq!(
        plan.moves[0].reason,
        "reads 50% the same as a and b; saves 1 GiB per epoch, copies 1 GiB once"
    );
    assert_eq!(
        (plan.moves.len(), plan.saved_bytes_per_epoch, plan.moved_bytes),
        (1, Bytes::gib(1), Bytes::gib(1))
    );
}

#[test]
fn the_six_vms_of_the_thesis_end_as_two_groups() {
    let snapshot = Snapshot::read(include_bytes!("six-vms.toml").as_slice()).unwrap();
    assert_eq!(moves(&snapshot), ["vm3>h1", "vm6>h1", "vm4>h2", "vm5>h2"]);
}

#[test]
fn two_full_hosts_trade_by_way_of_a_third() {
    let snapshot = cluster(&[2, 2, 1], "a1@h1 b1@h1 a2@h2 b2@h2", &["a1 a2", "b1 b2"]);
    assert_eq!(moves(&snapshot), ["b1>h3", "a2>h1", "b1>h2"]);
    assert_eq!(plan(&snapshot).moved_bytes, Bytes::gib(3));
}

#[test]
fn two_full_hosts_without_a_third_stay_as_they_are() {
    assert!(moves(&cluster(&[2, 2], "a1@h1 b1@h1 a2@h2 b2@h2", &["a1 a2", "b1 b2"])).is_empty());
}

#[test]
fn a_detour_counts_against_the_benefit() {
    let mut snapshot = cluster(&[2, 2, 1], "a1@h1 b1@h1 a2@h2 b2@h2", &["a1 a2", "b1 b2"]);
    snapshot.policy.migration_weight = 0.75;
    let plan = plan(&snapshot);
    assert!(plan.moves.is_empty());
    assert_eq!(
        plan.notes,
        [
            "3 moves would save 2 GiB per epoch, but would have to save 2.2 GiB to pay for the copying."
        ]
    );
}

#[test]
fn a_move_between_racks_costs_double() {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h2", &["a b"]);
    snapshot.policy.migration_weight = 0.6;
    assert_eq!(moves(&snapshot).len(), 1);
    snapshot.hosts[1].rack = Some("far".parse().unwrap());
    assert!(moves(&snapshot).is_empty());
}

#[test]
fn without_caches_nothing_moves_and_the_plan_says_what_they_would_save() {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h1 c@h2", &["a b c"]);
    snapshot.hosts.iter_mut().for_each(|host| host.cache = CacheKind::None);
    let plan = plan(&snapshot);
    assert!(plan.moves.is_empty());
    assert!(
        plan.notes[0]
            .starts_with("A content cache on h1 and h2 would save 2 GiB per epoch, with 1 move.")
    );
}

#[test]
fn data_that_stays_warm_moves_nothing() {
    let mut snapshot = cluster(&[3, 3], "a1@h1 b1@h1 a2@h2 b2@h2", &["a1 a2", "b1 b2"]);
    snapshot.hosts.iter_mut().for_each(|host| host.cache_size = Some(Bytes::gib(2)));
    assert!(moves(&snapshot).is_empty());
    snapshot.hosts.iter_mut().for_each(|host| host.cache_size = Some(Bytes::gib(1)));
    assert_eq!(moves(&snapshot).len(), 2);
}

#[test]
fn the_last_of_a_group_goes_along_if_it_misses_today() {
    let vms = "a1@h1 b1@h1 a2@h2 b2@h2 a3@h3 b3@h3";
    let mut snapshot = cluster(&[4, 4, 4], vms, &["a1 a2 a3", "b1 b2 b3"]);
    snapshot.hosts.iter_mut().for_each(|host| host.cache_size = Some(Bytes::mib(1536)));
    let whole = plan(&snapshot);
    assert_eq!((whole.moves.len(), whole.cold_saved_bytes), (4, Bytes::gib(4)));
    assert!(
        whole.moves[3].reason.contains("saves 1 GiB whenever the caches are cold"),
        "{whole:?}"
    );

    snapshot.hosts[2].cache_size = Some(Bytes::gib(2));
    assert_eq!(moves(&snapshot).len(), 2, "what stays warm on h3 stays there");
}

#[test]
fn data_that_is_new_in_every_epoch_is_never_warm_unless_the_cache_says_so() {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h2", &["a b"]);
    snapshot.hosts.iter_mut().for_each(|host| host.cache_size = Some(Bytes::gib(8)));
    snapshot.vms.iter_mut().for_each(|vm| vm.fresh_percent = 100.0);
    assert_eq!(plan(&snapshot).saved_bytes_per_epoch, Bytes::gib(1));
    snapshot.hosts.iter_mut().for_each(|host| host.fetched = Some(Bytes::mib(1)));
    assert!(moves(&snapshot).is_empty());
}

#[test]
fn the_prediction_starts_from_what_the_caches_were_seen_to_fetch() {
    let mut snapshot = cluster(&[3, 3], "a1@h1 b1@h1 a2@h2 b2@h2", &["a1 a2", "b1 b2"]);
    snapshot.hosts.iter_mut().for_each(|host| {
        (host.cache_size, host.fetched) = (Some(Bytes::gib(1)), Some(Bytes::gib(5)))
    });
    let plan = plan(&snapshot);
    assert_eq!([plan.fetched_bytes_per_epoch, plan.saved_bytes_per_epoch], [Bytes::gib(10); 2]);
    assert_eq!([plan.cold_fetched_bytes, plan.cold_saved_bytes], [Bytes::gib(4), Bytes::gib(2)]);
}

#[test]
fn a_page_cache_saves_only_the_blocks_of_a_common_backing_file() {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h2 c@h2", &["a b c"]);
    snapshot.hosts.iter_mut().for_each(|host| host.cache = CacheKind::Image);
    assert!(moves(&snapshot).is_empty());
    for (vm, image) in snapshot.vms.iter_mut().zip(["gold", "gold", "silver"]) {
        (vm.image, vm.image_size) = (Some(image.to_owned()), Some(Bytes::mib(256)));
    }
    assert_eq!(plan(&snapshot).saved_bytes_per_epoch, Bytes::mib(256));
}

#[test]
fn a_vm_moves_only_if_it_uses_the_cache_and_only_to_its_storage() {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h2", &["a b"]);
    snapshot.vms[0].cached = false;
    assert!(moves(&snapshot).is_empty());
    assert!(
        plan(&snapshot).notes[0]
            .starts_with("Putting the disks of a behind the cache would save 1 GiB per epoch")
    );
    snapshot.vms[0].cached = true;
    (snapshot.vms[1].needs, snapshot.hosts[1].provides) =
        (vec!["the store".to_owned()], vec!["the store".to_owned()]);
    assert_eq!(moves(&snapshot), ["a>h2"]);
}

#[test]
fn others_come_to_a_vm_that_cannot_move() {
    let mut snapshot = cluster(&[4, 4], "a@h1 b@h1 c@h2", &["a b c"]);
    snapshot.vms[2].immovable = Some("has a GPU".to_owned());
    assert_eq!(moves(&snapshot), ["a>h2", "b>h2"]);
}

#[test]
fn tenants_and_rules_come_before_sharing() {
    let pair = cluster(&[4, 4], "a@h1 b@h2 c@h2", &["a b"]);
    let mut tenants = pair.clone();
    tenants.vms[0].tenant = Some("acme".parse().unwrap());
    assert!(moves(&tenants).is_empty());
    assert!(
        moves(&with_rules(pair.clone(), json!([{"kind": "apart", "vms": ["a", "b"]}]))).is_empty()
    );
    let bound = json!([{"kind": "pin", "vms": ["a"], "hosts": ["h1"]}, {"kind": "together", "vms": ["b", "c"]}]);
    assert_eq!(moves(&with_rules(pair, bound)), ["b>h1", "c>h1"]);
}

#[test]
fn a_host_in_maintenance_is_emptied_as_far_as_there_is_room() {
    let mut snapshot = cluster(&[4, 1, 4], "a@h1 b@h1 new", &[]);
    snapshot.hosts[0].state = HostState::Maintenance;
    snapshot.hosts[2].state = HostState::Offline;
    assert_eq!(moves(&snapshot), ["a>h2"]);
    let unmet: Vec<String> = plan(&snapshot)
        .unmet
        .iter()
        .map(|unmet| format!("{} {}", unmet.subject, unmet.reason))
        .collect();
    assert_eq!(
        unmet,
        [
            "b stays on h1, which is in maintenance: 1 host lacks memory and 1 host is offline or in maintenance",
            "new has no host: 1 host lacks memory and 2 hosts are offline or in maintenance",
        ]
    );
}

#[test]
fn an_unmeasured_vm_moves_only_when_it_must() {
    let mut snapshot = cluster(&[2, 2, 1], "a@h1 x@h1 b@h2 y@h2", &["a b"]);
    [1, 3].into_iter().for_each(|vm| snapshot.vms[vm].unmeasured = true);
    assert!(moves(&snapshot).is_empty());
    snapshot.hosts[0].state = HostState::Maintenance;
    snapshot.hosts[2].memory = Bytes::gib(2);
    assert_eq!(moves(&snapshot), ["a>h3", "x>h3"]);
}

#[test]
fn room_that_a_move_frees_is_used_for_a_first_placement() {
    let mut snapshot = cluster(&[2, 2], "a@h1 b@h2 new", &["a b"]);
    snapshot.vms[2].memory = Bytes::gib(2);
    assert_eq!(moves(&snapshot), ["a>h2", "new>h1"]);
}

#[test]
fn the_checker_refuses_each_kind_of_bad_move() {
    let rules = json!([
        {"kind": "apart", "vms": ["a", "e"]}, {"kind": "ignore", "vms": ["b"]},
        {"kind": "pin", "vms": ["c"], "hosts": ["h1"]}, {"kind": "together", "vms": ["c", "d"]},
    ]);
    let snapshot = with_rules(cluster(&[8, 8, 0], "a@h1 b@h1 c@h1 d@h1 e@h2", &[]), rules);
    for (vm, from, to, cause) in [
        ("a", "h1", "h2", "a rule keeps it apart from e"),
        ("a", "h1", "h3", "its VMs would have 1 GiB of memory, and it has room for 0 B"),
        ("a", "h2", "h3", "it is now on h1"),
        ("b", "h1", "h2", "a rule says to ignore it"),
        ("c", "h1", "h2", "a rule pins it elsewhere"),
        ("d", "h1", "h2", "it would leave VMs that a rule keeps it with"),
        ("z", "h1", "h2", "the VM no longer exists"),
    ] {
        let step = Move {
            code: model::Code::OTHER,
            vm: vm.parse().unwrap(),
            from: from.parse().ok(),
            to: to.parse().unwrap(),
            reason: String::new(),
        };
        let violation =
            planner::check(&snapshot, &Plan { moves: vec![step], ..Plan::default() }).unwrap_err();
        assert_eq!(violation.to_string(), format!("{vm} cannot go to {to}: {cause}"));
    }
}
