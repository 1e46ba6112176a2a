//! What a plan predicts that storms will fetch, and how that is measured afterwards.

use model::{Bytes, CacheResidency, Plan, Snapshot, Vm, VmName};

use crate::site::{DAY, Site, image, says};

/// The snapshot of [`Site::mixed`] after its second storm, in which each cache holds so many MiB for each VM.
fn after_two_storms(held: [u64; 4]) -> Snapshot {
    let mut site = Site::mixed();
    site.morning();
    site.morning();
    site.history.add_to(&mut site.snapshot);
    let Snapshot { vms, history, .. } = &mut site.snapshot;
    let holdings = vms.iter().zip(held);
    let holdings =
        holdings.map(|(vm, mib)| CacheResidency { vm: vm.name.clone(), size: Bytes::mib(mib) });
    history.as_mut().expect("a history").set_held(holdings);
    let saved = serde_json::to_vec(&site.snapshot).expect("JSON");
    Snapshot::read(&saved[..]).expect("a valid snapshot")
}

#[test]
fn the_first_storm_after_a_plan_fetches_what_the_caches_lack_of_those_that_stay() {
    let held = [1000, 300, 200, 900];
    let snapshot = after_two_storms(held);
    let plan = planner::plan(&snapshot).unwrap();
    let stays = |vm: &usize| plan.moves.iter().all(|step| step.vm != snapshot.vms[*vm].name);
    let lacking: u64 = (0..4).filter(stays).map(|vm| 1000 - held[vm]).sum();
    assert_eq!(plan.moves.len(), 2);
    assert_eq!(plan.storms[0].next_bytes, Bytes::mib(lacking));
    assert_eq!(plan.storms[0].later_bytes, Bytes::ZERO);

    let from_empty = planner::plan(&after_two_storms([0; 4])).unwrap();
    assert_eq!(from_empty.storms[0].next_bytes, from_empty.storms[0].cold_bytes);
}

#[test]
fn caches_that_have_yet_to_refill_fetch_what_they_lack_though_nothing_moves() {
    let next_storm = |held: u64| {
        let mut snapshot = after_two_storms([held; 4]);
        for (vm, host) in [0, 0, 1, 1].into_iter().enumerate() {
            snapshot.vms[vm].host = Some(snapshot.hosts[host].name.clone());
        }
        let plan = planner::plan(&snapshot).unwrap();
        assert_eq!((plan.moves.len(), plan.storms[0].later_bytes), (0, Bytes::ZERO));
        plan.storms[0].fetched_bytes
    };
    assert_eq!([0, 400, 950].map(next_storm), [2000, 1200, 0].map(Bytes::mib));
}

#[test]
fn a_plan_warns_of_caches_that_stay_tight() {
    let warns = |cache_mib: u64| {
        let mut snapshot = after_two_storms([0; 4]);
        snapshot.hosts.iter_mut().for_each(|host| host.cache_size = Some(Bytes::mib(cache_mib)));
        let plan = planner::plan(&snapshot).unwrap();
        assert_eq!(plan.moves.len(), 2);
        says(&plan, "data of the VMs on h0 and h1 barely fits")
    };
    assert_eq!([900, 1050, 1200].map(warns), [true, true, false]);
}

#[test]
fn the_move_of_a_vm_that_reads_nothing_leaves_a_storm_as_it_was() {
    let mut snapshot = after_two_storms([1000, 300, 200, 900]);
    let [from, to] = [0, 1].map(|host| snapshot.hosts[host].name.clone());
    let idle: VmName = "idle".parse().unwrap();
    snapshot.vms.push(Vm::new(idle.clone(), Some(from.clone()), Bytes::gib(1), 1));
    let step = model::Move {
        vm: idle,
        from: Some(from),
        to,
        reason: String::new(),
        code: model::Code::OTHER,
    };
    let plan = Plan { moves: vec![step], ..Plan::default() };
    let forecast = planner::storm_savings(&snapshot, &plan).remove(0);
    assert_eq!(forecast.next_bytes, forecast.fetched_bytes);
}

#[test]
fn the_savings_of_moves_that_need_each_other_add_up_to_the_plans() {
    let plan = planner::plan(&after_two_storms([600; 4])).unwrap();
    assert_eq!(plan.storms[0].saved_bytes, Bytes::mib(1840));
    assert!(
        plan.moves.iter().all(|step| step.reason.contains("saves 920 MiB per storm")),
        "{plan:?}"
    );
}

#[test]
fn the_next_storm_measures_the_plan_unless_part_of_it_went_unseen() {
    let mut site = Site::mixed();
    site.measured_morning(2000);
    site.measured_morning(800);
    let plan = site.plan();
    site.make(&plan);
    let measured = site.measured_morning(300).unwrap().measure(&plan).unwrap();
    assert_eq!(
        (measured.before_bytes, measured.fetched_bytes, measured.read_bytes),
        (Some(Bytes::mib(1600)), Bytes::mib(600), Bytes::mib(4000))
    );
    site.idle(DAY);
    let smaller = site.storm(&[(0, 0), (1, 0), (2, 1)]).unwrap().measure(&plan).unwrap();
    assert_eq!((smaller.before_bytes, smaller.read_bytes), (None, Bytes::mib(3000)));
    assert_eq!(site.storm(&[(0, 7), (1, 7), (2, 8), (3, 8)]).unwrap().measure(&plan), None);

    site.epoch(&[(0, image(0)), (1, image(0)), (2, image(1)), (3, image(1))]);
    site.epoch += 1;
    assert_eq!(site.idle(4).unwrap().measure(&plan), None);
}

#[test]
fn what_a_crowded_cache_loses_is_not_expected_of_one_that_holds_everything() {
    let mut site = Site::mixed();
    site.measured_morning(2000);
    site.measured_morning(1200);
    let storm = site.plan().storms.remove(0);
    assert_eq!((storm.fetched_bytes, storm.later_bytes), (Bytes::mib(2400), Bytes::ZERO));
}

#[test]
fn classes_that_read_one_image_hours_apart_take_its_room_once() {
    let mut site = Site::new(2, 4, Some(Bytes::mib(1200)), &[0, 1, 0, 1]);
    for _ in 0..3 {
        for class in [[(0, 0), (1, 0)], [(2, 0), (3, 0)]] {
            site.idle(DAY / 2);
            site.storm(&class);
        }
    }
    let plan = site.plan();
    assert_eq!(plan.moves, []);
    assert_eq!(
        plan.storms.iter().map(|storm| storm.fetched_bytes).collect::<Vec<_>>(),
        [Bytes::ZERO; 2]
    );
}
