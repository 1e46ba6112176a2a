//! Single schedules that are too long or too particular to come up by chance.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{start_cluster, start_manager_with};
use crate::records::{PlanState, StepState};

/// The three VMs of h0 go to h2, one at a time.
const CONFIG: &str = r#"
    automatic = true
    epoch_seconds = 100
    moves = { per_host = 1 }
    hosts.h0.state = "maintenance"
    hosts.h1.reserved_memory = "7G"
"#;

async fn until(holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(2000), "it never came about");
        sleep(Duration::from_millis(50)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_step_ends_as_libvirt_shows_it_however_long_its_host_is_away() {
    let (world, database) = start_cluster(1);
    world.lock().is_stormy = false;
    let manager = start_manager_with(CONFIG, &world, &database);
    until(|| world.lock().hosts[2].revision > 0).await;
    world.lock().hosts[0].is_reachable = false;
    let plan = || database.plans().get(1).unwrap().unwrap();
    let history = || serde_json::to_string(&*database.sharing_history().lock()).unwrap();
    let before = history();
    sleep(Duration::from_secs(300)).await;
    assert_ne!(history(), before, "storms are watched for while a step runs");
    until(|| plan().state != PlanState::Running).await;
    assert_eq!((plan().state, plan().steps[0].state), (PlanState::Incomplete, StepState::Running));

    drop(manager);
    let _manager = start_manager_with(CONFIG, &world, &database);
    sleep(Duration::from_secs(3600)).await;
    assert_eq!(plan().steps[0].state, StepState::Running);
    world.lock().hosts[0].is_reachable = true;
    until(|| plan().steps[0].state == StepState::Done).await;
    until(|| database.plans().get(2).unwrap().is_some_and(|next| next.state == PlanState::Done))
        .await;
    let plans = [plan(), database.plans().get(2).unwrap().unwrap()];
    assert_eq!(world.lock().judge(&plans), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_host_that_takes_no_part_is_asked_again_only_after_an_event() {
    let (world, database) = start_cluster(1);
    world.lock().is_stormy = false;
    let _manager = start_manager_with(CONFIG, &world, &database);
    let is_begun = |step: usize| {
        database
            .plans()
            .get(1)
            .unwrap()
            .is_some_and(|plan| plan.steps[step].state != StepState::Waiting)
    };
    let asked = || world.lock().hosts[1].inventories;
    until(|| is_begun(0)).await;
    let at_first = asked();
    until(|| is_begun(1)).await;
    assert_eq!(asked(), at_first);
    world.lock().hosts[1].revision += 1;
    until(|| is_begun(2)).await;
    assert_eq!(asked(), at_first + 1);
}
