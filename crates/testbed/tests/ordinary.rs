//! The demo on its ordinary cluster: Debian guests, real boot storms, and reads counted at the storage.

use testbed::demo::storms::StormDemo;
use testbed::machines::sandbox::Sandbox;
use testbed::support::percent::percent_reduction;

#[test]
#[ignore = "boots six Debian guests five times"]
fn the_cache_and_then_a_plan_cut_the_reads_of_a_boot_storm_as_predicted_needs_root() {
    let mut demo = StormDemo::start(Sandbox::temporary().unwrap(), 1).unwrap();
    let savings = demo.show().unwrap();

    for read in [savings.first_after_plan, savings.after_plan] {
        assert!(percent_reduction(savings.without_cache, read) >= 60.0, "{savings}");
        assert!(percent_reduction(savings.cache_alone, read) >= 30.0, "{savings}");
    }
    let added_by_plan = percent_reduction(savings.cache_alone, savings.after_plan);
    assert!((added_by_plan - savings.predicted_reduction()).abs() <= 10.0, "{savings}");
    assert!((added_by_plan - savings.reduction_in_plan()).abs() <= 10.0, "{savings}");
    let added_at_once = percent_reduction(savings.cache_alone, savings.first_after_plan);
    assert!((added_at_once - savings.first_predicted_reduction()).abs() <= 10.0, "{savings}");
}
