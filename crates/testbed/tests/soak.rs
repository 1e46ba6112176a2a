//! A short selection of `kindred-testbed soak`. The daemons of a test's build end themselves on a deadlock.

use std::time::Duration;

use testbed::stress::soak::{Fault, schedule, soak};
use testbed::support::parallel::in_parallel;

#[test]
fn disks_come_through_seeded_faults_and_outages_past_the_links_time_out_needs_root() {
    let store = 2;
    in_parallel([(1, Fault::Stop(store)), (2, Fault::Cut(store))], |(seed, long_outage)| {
        let mut rounds = schedule(seed, 24, Duration::from_millis(500));
        rounds.insert(1, vec![(long_outage, Duration::from_secs(12))]);
        let outcome = soak(seed, &rounds)?;
        assert!(outcome.requests > 16 * rounds.len() as u64);
        Ok(())
    })
    .unwrap();
}
