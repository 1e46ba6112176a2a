//! The planner on the papers' simulated set-ups.

use testbed::bench::datastores::{hotspots, queueing};

#[test]
fn every_hotspot_is_relieved_with_at_most_a_tenth_more_data_than_the_least() {
    let [least, kindred, reassigned, ..] = hotspots::compare(60, 100).unwrap();
    assert_eq!(kindred.solved, 100);
    assert!(
        (least.gigabytes..=1.1 * least.gigabytes).contains(&kindred.gigabytes),
        "{kindred:?}, {least:?}"
    );
    assert!(kindred.gigabytes < reassigned.gigabytes);
}

#[test]
fn balancing_gains_most_of_what_the_best_placement_would() {
    let runs = queueing::balance(60).unwrap();
    let [gained, possible] =
        [0, 1].map(|which| runs.iter().map(|run| [run.gain, run.best_gain][which][0]).sum::<f64>());
    assert!(gained > 0.8 * possible, "{gained} of {possible}");
}
