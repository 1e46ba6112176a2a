//! Days of epochs through the history and the planner, as the manager takes them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use model::history::{EndedStorm, EpochReads, History, VmReads};
use model::sampling::{ContentSample, Key, Level, uniform_level};
use model::sharing::Classes;
use model::{
    Blocks, Bytes, CacheResidency, Fingerprint, Host, Plan, SharingClass, Snapshot, Storm, Vm,
    VmName, VmState,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const EPOCH: u64 = 90;
const DAY: u64 = 86_400 / EPOCH;

/// Content is numbered in MiB, and sampled at one block in each.
fn sample(content: Range<u32>) -> ContentSample {
    let rate = Level::EVERY_BLOCK.thinner(8);
    let mut sample = ContentSample::new(rate);
    for mib in content {
        let fingerprint = Fingerprint::of(&mib.to_le_bytes());
        sample.insert(Key::new(fingerprint, uniform_level(fingerprint, rate)));
    }
    sample
}

/// The 1,000 MiB of an image.
fn image(number: u32) -> Range<u32> {
    number * 1000..(number + 1) * 1000
}

#[derive(Clone)]
struct Site {
    snapshot: Snapshot,
    history: History,
    epoch: u64,
    epoch_seconds: u64,
    /// Added to the wall clock.
    skew: i64,
}

impl Site {
    /// VMs of 1 GiB, named v0 and on, on the hosts given. They have been idle for some hours.
    fn new(hosts: usize, room: u64, cache: Option<Bytes>, placement: &[usize]) -> Self {
        let host = |n: usize| Host {
            cache_size: cache,
            ..Host::new(format!("h{n}").parse().expect("a name"), Bytes::gib(room), 16)
        };
        let hosts: Vec<Host> = (0..hosts).map(host).collect();
        let vms = placement.iter().enumerate().map(|(n, &host)| {
            let name = format!("v{n}").parse().expect("a name");
            Vm::new(name, Some(hosts[host].name.clone()), Bytes::gib(1), 1)
        });
        let snapshot = Snapshot::new(hosts.clone(), vms.collect());
        let mut site =
            Self { snapshot, history: History::default(), epoch: 0, epoch_seconds: EPOCH, skew: 0 };
        site.idle(200);
        site
    }

    /// v0 and v1 read one image, v2 and v3 another, and each host has one of each. A cache holds one image.
    fn mixed() -> Self {
        Self::new(2, 3, Some(Bytes::mib(1200)), &[0, 1, 0, 1])
    }

    fn epoch(&mut self, reads: &[(usize, Range<u32>)]) -> Option<EndedStorm> {
        let name = |vm: usize| self.snapshot.vms[vm].name.clone();
        let mut vms: BTreeMap<VmName, VmReads> =
            (0..self.snapshot.vms.len()).map(|vm| (name(vm), sample(0..0).into())).collect();
        let mut readers: BTreeMap<u32, Vec<u32>> = BTreeMap::new();
        for (vm, content) in reads {
            vms.insert(name(*vm), sample(content.clone()).into());
            content.clone().for_each(|mib| readers.entry(mib).or_default().push(*vm as u32));
        }
        let classes = Classes::from_counts(readers.into_values().map(|vms| (vms, 256))).classes;
        let sharing = classes.iter().map(|class| SharingClass {
            vms: class.readers.iter().map(|&vm| name(vm as usize)).collect(),
            blocks: Blocks::new(class.count),
        });
        let sharing = sharing.collect();
        let before = std::mem::replace(&mut self.snapshot.sharing, sharing);
        self.snapshot.earlier_sharing.insert(0, before);
        self.snapshot.earlier_sharing.truncate(2);
        self.epoch += 1;
        let reads = EpochReads {
            number: self.epoch,
            ended_at: (1 << 30 | (self.epoch * self.epoch_seconds))
                .saturating_add_signed(self.skew),
            length: Duration::from_secs(self.epoch_seconds),
            vms,
        };
        self.history.record(&self.snapshot, reads)
    }

    /// Returns the last storm that ended meanwhile.
    fn idle(&mut self, epochs: u64) -> Option<EndedStorm> {
        (0..epochs).filter_map(|_| self.epoch(&[])).fold(None, |_, ended| Some(ended))
    }

    /// Each VM reads its image in one epoch, two epochs after the VM before it. No epoch shows any sharing.
    fn storm(&mut self, images: &[(usize, u32)]) -> Option<EndedStorm> {
        for &(vm, number) in images {
            self.epoch(&[(vm, image(number))]);
            self.epoch(&[]);
        }
        self.idle(4)
    }

    fn morning(&mut self) -> Option<EndedStorm> {
        self.idle(DAY - self.epoch % DAY);
        self.storm(&[(0, 0), (1, 0), (2, 1), (3, 1)])
    }

    /// Goes through a file, as a snapshot that an operator saves.
    fn plan(&mut self) -> Plan {
        self.history.add_to(&mut self.snapshot);
        let saved = serde_json::to_vec(&self.snapshot).expect("JSON");
        planner::plan(&Snapshot::read(&saved[..]).expect("a valid snapshot")).expect("a sound plan")
    }

    fn make(&mut self, plan: &Plan) {
        for step in &plan.moves {
            let vm = self.snapshot.vms.iter_mut().find(|vm| vm.name == step.vm).expect("its VM");
            vm.host = Some(step.to.clone());
        }
        self.history.note_plan(plan);
    }

    fn are_together(&self, first: usize, second: usize) -> bool {
        self.snapshot.vms[first].host == self.snapshot.vms[second].host
    }

    fn storms(&mut self) -> Vec<Storm> {
        self.history.add_to(&mut self.snapshot);
        self.snapshot.history.clone().unwrap_or_default().storms
    }

    /// Has every cache fetch so much in each of the next epochs.
    fn set_fetched(&mut self, mib: u64) {
        self.snapshot.hosts.iter_mut().for_each(|host| host.fetched = Some(Bytes::mib(mib)));
    }

    /// All read at once, and each cache fetches so much for it.
    fn measured_morning(&mut self, mib: u64) -> Option<EndedStorm> {
        self.set_fetched(1);
        self.idle(DAY - self.epoch % DAY);
        self.set_fetched(1 + mib);
        self.epoch(&[(0, image(0)), (1, image(0)), (2, image(1)), (3, image(1))]);
        self.set_fetched(1);
        self.idle(4)
    }
}

fn says(plan: &Plan, words: &str) -> bool {
    plan.notes.iter().any(|note| note.contains(words))
}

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
        says(&plan, "the cache on h0 and h1 is barely large enough")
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
    let rested = || Site::new(2, 3, None, &[0, 1]);
    assert_eq!(epochs_until_a_move(Site { history: History::default(), ..rested() }), Some(2));
    assert_eq!(epochs_until_a_move(rested()), Some(40));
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
fn what_a_crowded_cache_loses_is_not_expected_of_one_that_holds_everything() {
    let mut site = Site::mixed();
    site.measured_morning(2000);
    site.measured_morning(1200);
    let storm = site.plan().storms.remove(0);
    assert_eq!((storm.fetched_bytes, storm.later_bytes), (Bytes::mib(2400), Bytes::ZERO));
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

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_vm_moves_twice_for_a_daily_storm_that_varies(
        // Each VM's host and image, and for each day how much of the image it leaves unread.
        vms in prop::collection::vec((0..3usize, 0..3u32, prop::collection::vec(0..300u32, 5)), 4..9),
        cache_mib in prop::option::of(500..3000u64),
        stop_overnight: bool,
    ) {
        let placement: Vec<usize> = vms.iter().map(|(host, ..)| *host).collect();
        let mut site = Site::new(3, 9, cache_mib.map(Bytes::mib), &placement);
        let mut moved = Vec::new();
        for day in 0..5 {
            site.idle(100);
            site.snapshot.vms.iter_mut().for_each(|vm| vm.state = VmState::Running);
            for (vm, (_, number, unread)) in vms.iter().enumerate() {
                site.epoch(&[(vm, image(*number).start + unread[day]..image(*number).end)]);
            }
            site.idle(4);
            let state = if stop_overnight { VmState::Stopped } else { VmState::Running };
            site.snapshot.vms.iter_mut().for_each(|vm| vm.state = state);
            let plan = site.plan();
            prop_assert!(plan.moves.is_empty() || (day > 0 && plan.main_storm().is_some()));
            for step in &plan.moves {
                prop_assert!(!moved.contains(&step.vm), "{} moves again on day {day}", step.vm);
                moved.push(step.vm.clone());
            }
            site.make(&plan);
            prop_assert_eq!(site.plan().moves, []);
        }
    }

    #[test]
    fn a_history_that_is_saved_and_loaded_at_any_epoch_goes_on_the_same(
        epochs in prop::collection::vec((prop::option::weighted(0.3, (0..4usize, 0..2u32)), any::<bool>()), 1..80),
    ) {
        let (mut running, mut restarted) = (Site::mixed(), Site::mixed());
        running.set_fetched(100);
        restarted.set_fetched(100);
        for (reads, restarts) in epochs {
            let reads: Vec<_> = reads.map(|(vm, number)| (vm, image(number))).into_iter().collect();
            prop_assert_eq!(running.epoch(&reads), restarted.epoch(&reads));
            if restarts {
                let saved = serde_json::to_vec(&restarted.history).unwrap();
                restarted.history = serde_json::from_slice(&saved).unwrap();
            }
        }
        prop_assert_eq!(running.plan(), restarted.plan());
    }
}
