//! What holds for any sequence of epochs.

use model::{Bytes, VmState};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::site::{Site, image};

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
