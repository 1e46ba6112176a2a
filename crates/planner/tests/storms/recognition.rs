//! Which reads count as a storm, and what the history remembers of them.

use std::time::Duration;

use model::Bytes;
use model::history::History;

use crate::site::{DAY, EPOCH, Site, image, says};

#[test]
fn a_storm_counts_when_it_comes_back_though_its_vms_read_minutes_apart() {
    let mut site = Site::mixed();
    site.morning();
    let plan = site.plan();
    assert_eq!((&plan.moves[..], &plan.storms[..]), (&[][..], &[][..]));
    assert!(
        says(&plan, "One burst of shared reads was seen 9 min ago: v0, v1, v2 and v3 read 2 GiB"),
        "{plan:?}"
    );
    let reasons = planner::why(&site.snapshot, &plan, 0);
    assert!(reasons.iter().any(|reason| reason.contains("one burst")), "{reasons:?}");

    site.morning();
    let plan = site.plan();
    let storm = plan.main_storm().unwrap();
    assert_eq!((storm.times_seen, storm.every_seconds), (2, 86_400));
    assert_eq!(
        [storm.read_bytes, storm.fetched_bytes, storm.later_bytes, storm.cold_bytes],
        [4000, 1840, 0, 2000].map(Bytes::mib)
    );
    assert!(storm.next_bytes >= Bytes::mib(920), "the caches still lack 46% of each image");
    assert!(plan.moves.iter().all(|step| step.reason.contains("per storm")), "{plan:?}");
    site.make(&plan);
    assert!(plan.moves.len() == 2 && site.are_together(0, 1) && site.are_together(2, 3));
    assert_eq!(site.plan().moves, []);
}

#[test]
fn storms_minutes_apart_count_as_those_a_day_apart_do() {
    let mut site = Site::mixed();
    site.epoch_seconds = 10;
    for _ in 0..2 {
        site.storm(&[(0, 0), (1, 0), (2, 1), (3, 1)]);
    }
    let plan = site.plan();
    assert_eq!((plan.moves.len(), plan.storms[0].every_seconds), (2, 120));
    site.idle(400);
    assert_eq!(site.plan().storms, [], "it has stayed away for an hour");
}

#[test]
fn a_long_burst_in_step_moves_nothing_while_it_lasts_or_afterwards() {
    let mut site = Site::new(2, 3, None, &[0, 1]);
    for part in 0..20 {
        site.epoch(&[(0, image(part)), (1, image(part))]);
        let plan = site.plan();
        assert!(plan.moves.is_empty() && says(&plan, "under way on v0 and v1"), "{plan:?}");
    }
    site.idle(4);
    let plan = site.plan();
    assert!(plan.moves.is_empty() && says(&plan, "One burst"), "{plan:?}");
    site.idle(3 * DAY);
    assert_eq!(site.plan().notes, [""; 0]);
}

#[test]
fn steady_sharing_moves_vms_at_once_and_after_a_long_quiet_once_it_has_lasted() {
    let epochs_until_a_move = |mut site: Site| {
        (1..100).find(|_| {
            site.epoch(&[(0, image(0)), (1, image(0))]);
            !site.plan().moves.is_empty()
        })
    };
    let long_quiet = || Site::new(2, 3, None, &[0, 1]);
    assert_eq!(epochs_until_a_move(Site { history: History::default(), ..long_quiet() }), Some(2));
    assert_eq!(epochs_until_a_move(long_quiet()), Some(40));
}

#[test]
fn other_content_each_day_is_no_pattern_and_a_one_time_addition_does_not_count() {
    let mut site = Site::new(2, 3, None, &[0, 1]);
    for day in 0..5 {
        site.storm(&[(0, day), (1, day)]);
        site.idle(DAY);
    }
    assert_eq!(site.plan().moves, []);

    let mut site = Site::new(2, 3, None, &[0, 1]);
    for with_update in [false, false, true] {
        site.idle(DAY);
        site.epoch(&[(0, image(0)), (1, image(1))]);
        if with_update {
            site.epoch(&[(0, image(2)), (1, image(2))]);
        }
    }
    site.idle(4);
    let plan = site.plan();
    assert_eq!((plan.moves.len(), plan.storms[0].times_seen), (0, 3));
}

#[test]
fn a_vm_that_missed_a_day_stays_in_its_storm() {
    let mut site = Site::mixed();
    site.morning();
    site.morning();
    site.idle(DAY - 20);
    site.storm(&[(0, 0), (2, 1), (3, 1)]);
    let plan = site.plan();
    assert_eq!((plan.storms.len(), plan.storms[0].vms.len()), (1, 4));
}

#[test]
fn a_storm_of_which_reads_were_lost_has_to_come_a_third_time() {
    let manager_restarts: fn(&mut Site) = |site| site.epoch += 1;
    let node_restarts: fn(&mut Site) = |site| {
        site.history.note_lost_reads(Duration::from_secs(EPOCH));
        site.idle(1);
    };
    for lose_reads in [manager_restarts, node_restarts] {
        for is_start_lost in [true, false] {
            let mut site = Site::mixed();
            site.morning();
            site.idle(DAY);
            if is_start_lost {
                lose_reads(&mut site);
            }
            site.epoch(&[(0, image(0)), (1, image(0)), (2, image(1))]);
            if !is_start_lost {
                lose_reads(&mut site);
            }
            site.idle(4);
            let plan = site.plan();
            assert!(plan.storms.is_empty() && says(&plan, "Kindred missed part of it"), "{plan:?}");

            site.morning();
            let plan = site.plan();
            assert_eq!((plan.moves.len(), plan.storms[0].vms.len()), (2, 4));
        }
    }
}

#[test]
fn what_the_cache_sees_replaces_what_the_agents_saw() {
    let mut site = Site::mixed();
    site.snapshot.vms.iter_mut().for_each(|vm| vm.cached = false);
    for _ in 0..2 {
        site.idle(DAY);
        site.epoch(&[(0, 700..1000), (1, 700..1000), (2, 1700..2000), (3, 1700..2000)]);
    }
    site.idle(4);
    site.snapshot.hosts.iter_mut().for_each(|host| host.cache_size = None);
    let plan = site.plan();
    assert!(plan.moves.is_empty() && says(&plan, "Only agents have seen"), "{plan:?}");
    assert!(says(&plan, "behind the cache would save 600 MiB per storm, with 2 moves"), "{plan:?}");

    site.snapshot.vms.iter_mut().for_each(|vm| vm.cached = true);
    site.morning();
    let plan = site.plan();
    assert_eq!((plan.storms[0].times_seen, plan.storms[0].read_bytes), (3, Bytes::mib(4000)));
}

#[test]
fn tenants_share_no_storm() {
    let mut site = Site::new(2, 3, None, &[0, 1]);
    site.snapshot.vms[1].tenant = Some("other".parse().unwrap());
    for _ in 0..2 {
        site.idle(DAY);
        site.storm(&[(0, 0), (1, 0)]);
        let plan = site.plan();
        assert!(plan.moves.is_empty() && plan.notes.is_empty(), "{plan:?}");
    }
}

#[test]
fn a_clock_that_is_set_across_a_restart_costs_no_pattern() {
    for years in [-10, 10] {
        let mut site = Site::mixed();
        site.morning();
        site.morning();
        site.skew = years * 365 * 86_400;
        site.epoch += 1;
        site.idle(1);
        assert_eq!(site.plan().moves.len(), 2);
    }
}

#[test]
fn memory_stays_bounded_and_a_pattern_outlives_any_number_of_single_bursts() {
    let mut site = Site::new(2, 32, None, &[0; 12]);
    let daily: Vec<_> = (0..12).map(|vm| (vm, image(0))).collect();
    for _ in 0..2 {
        site.idle(DAY);
        site.epoch(&daily);
    }
    for burst in 1..=10 {
        site.idle(4);
        let content = burst * 10_000..(burst + 1) * 10_000;
        site.epoch(&(0..12).map(|vm| (vm, content.clone())).collect::<Vec<_>>());
    }
    site.idle(4);
    assert!(site.history.key_count() <= History::max_keys(12) + 2 * 12 * 1000);
    let storms = site.storms();
    assert_eq!((storms[0].times_seen, storms[0].sharing[0].blocks.bytes()), (2, Bytes::mib(1000)));
    site.idle(29 * DAY);
    assert_eq!(site.history.key_count(), 0);
}
