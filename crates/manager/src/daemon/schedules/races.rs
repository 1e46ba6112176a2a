//! An operator's command comes while an epoch is being planned.

use protocol::peer::{Hello, Request};

use super::network::Lossy;
use super::{NODES, start_cluster};
use crate::config::Config;
use crate::daemon::survey::Survey;
use crate::daemon::{Manager, amendment, proposals};
use crate::views::Proposal;

#[tokio::test(flavor = "multi_thread")]
async fn an_epoch_that_saw_the_cluster_before_a_drain_leaves_its_plan_alone() {
    let (world, state) = start_cluster(1);
    world.lock().is_stormy = false;
    let manager = Manager::new(Config::default(), state.clone(), Box::new(Lossy(world))).unwrap();
    for node in *NODES {
        manager.hosts.hear(node, Request::Hello(Hello::new(None))).unwrap();
    }
    let before = Survey::take(&manager).await.unwrap();
    let Proposal::Offered(plan) = amendment::drain(&manager, "h0", false, true).await.unwrap()
    else {
        panic!("the drain has no plan");
    };
    proposals::conclude(&manager, 1, before, Default::default()).unwrap();
    assert_eq!(state.open_plan().unwrap().map(|open| open.id), Some(plan.id));
}
