//! When a move for a storm pays, and when it has to wait.

use model::{Bytes, VmState};

use crate::site::{DAY, Site, image, says};

#[test]
fn nothing_moves_in_a_storm_or_for_data_that_stays_warm() {
    let mut site = Site::mixed();
    site.morning();
    site.morning();
    site.idle(DAY);
    site.epoch(&[(0, image(0))]);
    assert_eq!(site.plan().moves, []);
    site.idle(4);
    assert_eq!(site.plan().moves.len(), 2);
    site.snapshot.hosts.iter_mut().for_each(|host| host.cache_size = Some(Bytes::gib(3)));
    assert_eq!(site.plan().moves, []);
}

#[test]
fn caches_that_are_seen_to_lose_everything_overnight_make_the_moves_pay() {
    let plan_after = |fetched_mib: u64| {
        let mut site = Site::new(2, 3, Some(Bytes::gib(3)), &[0, 1, 0, 1]);
        site.measured_morning(2000);
        site.measured_morning(fetched_mib);
        site.plan()
    };
    assert_eq!(plan_after(0).moves, []);
    let plan = plan_after(2000);
    let storm = plan.main_storm().unwrap();
    assert_eq!(
        (storm.last_fetched_bytes, storm.fetched_bytes, storm.later_bytes),
        (Some(Bytes::mib(4000)), Bytes::mib(4000), Bytes::mib(2000))
    );
}

#[test]
fn a_move_must_pay_within_the_horizon_unless_the_vm_is_stopped() {
    let mut site = Site::mixed();
    site.snapshot.hosts.iter_mut().for_each(|host| host.memory = Bytes::gib(48));
    site.snapshot.vms.iter_mut().for_each(|vm| vm.memory = Bytes::gib(16));
    site.morning();
    site.morning();
    assert_eq!(site.plan().moves, []);

    site.snapshot.vms.iter_mut().for_each(|vm| vm.state = VmState::Stopped);
    site.idle(DAY / 2);
    let plan = site.plan();
    assert_eq!((plan.moves.len(), plan.moved_bytes), (2, Bytes::ZERO));
    site.snapshot.policy.storm_horizon_days = 0.0;
    assert_eq!(site.plan().moves, []);
}

#[test]
fn a_live_move_must_pay_even_if_it_saves_a_third_less_than_forecast() {
    // Two moves save 1,840 MiB a day, which is 12,880 MiB in a week.
    let moves_with_memory = |mib: u64| {
        let mut site = Site::mixed();
        site.snapshot.hosts.iter_mut().for_each(|host| host.memory = Bytes::mib(3 * mib));
        site.snapshot.vms.iter_mut().for_each(|vm| vm.memory = Bytes::mib(mib));
        site.morning();
        site.morning();
        site.plan().moves.len()
    };
    assert_eq!([4200, 4400].map(moves_with_memory), [2, 0]);
}

#[test]
fn a_stopped_class_is_gathered_only_as_far_as_it_fits_when_it_starts() {
    let largest_group = |vcpus: u32, cores: f64| {
        let mut site = Site::new(3, 16, None, &[0, 0, 1, 1, 2, 2]);
        for vm in &mut site.snapshot.vms {
            vm.vcpus = vcpus;
            vm.cpu_used = cores;
        }
        for _ in 0..2 {
            site.idle(DAY);
            site.storm(&(0..6).map(|vm| (vm, 0)).collect::<Vec<_>>());
        }
        for vm in &mut site.snapshot.vms {
            vm.state = VmState::Stopped;
            vm.cpu_used = 0.0;
        }
        let plan = site.plan();
        site.make(&plan);
        (0..6).map(|vm| (0..6).filter(|&other| site.are_together(vm, other)).count()).max()
    };
    assert_eq!(largest_group(1, 0.1), Some(6));
    assert!(matches!(largest_group(16, 0.1), Some(3 | 4)), "a host takes 64 vCPUs");
    assert_eq!(largest_group(4, 4.0), Some(3), "a host has 12.8 cores to give");
}

#[test]
fn a_class_that_is_stopped_every_night_is_placed_in_one_plan_once_all_of_it_has_stopped() {
    let mut site = Site::mixed();
    for _ in 0..2 {
        site.snapshot.vms.iter_mut().for_each(|vm| vm.state = VmState::Stopped);
        site.idle(DAY - site.epoch % DAY - 1);
        site.snapshot.vms.iter_mut().for_each(|vm| vm.state = VmState::Running);
        site.morning();
    }
    let mut kept_running = site.clone();
    for vm in 0..4 {
        let plan = site.plan();
        assert!(plan.moves.is_empty() && says(&plan, "once those are stopped"), "{plan:?}");
        site.snapshot.vms[vm].state = VmState::Stopped;
        site.idle(2);
    }
    let plan = site.plan();
    assert_eq!((plan.moves.len(), plan.moved_bytes), (2, Bytes::ZERO));

    kept_running.morning();
    assert_eq!(kept_running.plan().moved_bytes, Bytes::gib(2));
}

#[test]
fn one_storm_that_found_the_caches_emptied_moves_nothing() {
    let mut site = Site::new(2, 3, Some(Bytes::gib(3)), &[0, 1, 0, 1]);
    for (fetched_mib, moves) in [(2000, 0), (0, 0), (2000, 0), (2000, 0), (2000, 2)] {
        site.measured_morning(fetched_mib);
        assert_eq!(site.plan().moves.len(), moves);
    }
}

#[test]
fn of_two_storms_the_more_frequent_one_wins() {
    // v1 can stay with v2 or join v0, and neither of those can move.
    let joins_v0 = |with_v0: u64, with_v2: u64| {
        let mut site = Site::new(2, 3, None, &[0, 1, 1]);
        for vm in [0, 2] {
            site.snapshot.vms[vm].immovable = Some("it has a GPU".to_owned());
        }
        for day in 0..7 {
            for (partner, every) in [(0, with_v0), (2, with_v2)] {
                if day % every == 0 {
                    site.storm(&[(partner, partner as u32), (1, partner as u32)]);
                }
                site.idle(DAY / 2);
            }
        }
        !site.plan().moves.is_empty()
    };
    assert!(joins_v0(1, 3) && !joins_v0(3, 1));
}

#[test]
fn a_placed_vm_stays_until_something_else_moves_it() {
    let mut site = Site::new(3, 3, None, &[0, 1]);
    for _ in 0..2 {
        site.idle(DAY);
        site.storm(&[(0, 0), (1, 0)]);
    }
    let plan = site.plan();
    site.make(&plan);
    let moved = usize::from(plan.moves[0].vm.as_str() == "v1");
    let partner = &mut site.snapshot.vms[1 - moved];
    partner.host = Some("h2".parse().unwrap());
    partner.resting = true;
    let stay = site.plan();
    assert_eq!(stay.moves, []);
    assert!(planner::why(&site.snapshot, &stay, moved)[0].contains("placed for its storms"));
    let mut released = site.clone();
    released.history.forget_placements(|vm| *vm != plan.moves[0].vm);
    assert_eq!(released.plan().moves, []);
    released.history.forget_placements(|vm| *vm == plan.moves[0].vm);
    assert_eq!(released.plan().moves.len(), 1);
    site.snapshot.vms[moved].host = plan.moves[0].from.clone();
    assert_eq!(site.plan().moves.len(), 1);
}

#[test]
fn a_group_is_split_only_if_its_cache_was_seen_to_fetch_blocks_twice() {
    // Four VMs can leave for the empty host, while v1 goes on reading the same image.
    let moves_after_fetching = |mib: u64| {
        let mut site = Site::new(2, 3, Some(Bytes::mib(1200)), &[0; 6]);
        site.snapshot.vms.iter_mut().for_each(|vm| vm.memory = Bytes::mib(64));
        for vm in [0, 1] {
            site.snapshot.vms[vm].immovable = Some("it has a GPU".to_owned());
        }
        for _ in 0..3 {
            site.set_fetched(0);
            site.idle(DAY);
            site.set_fetched(mib);
            site.epoch(&(0..6).map(|vm| (vm, image(u32::from(vm > 0)))).collect::<Vec<_>>());
            site.set_fetched(0);
            site.idle(4);
        }
        site.plan().moves.len()
    };
    assert_eq!([1300, 2500].map(moves_after_fetching), [0, 4]);
}
