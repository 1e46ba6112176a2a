//! An operator's command comes while an epoch is being planned.

use protocol::peer::Hello;

use super::{NODES, start_cluster, wire};
use crate::api::{Drain, Proposal};
use crate::records::Actor;

#[tokio::test(flavor = "multi_thread")]
async fn an_epoch_that_saw_the_cluster_before_a_drain_leaves_its_plan_alone() {
    let (world, database) = start_cluster(1);
    world.lock().is_stormy = false;
    let (service, loops) = wire("", &world, &database).unwrap();
    for node in *NODES {
        loops.fleet.take_hello(node, Hello::new(None)).unwrap();
    }
    let planning = &service.planning;
    let generation = planning.generation();
    let before = loops.executor.cluster.view(&loops.fleet.fetch_inventories().await).unwrap();
    let drain = Drain { name: "h0".to_owned(), is_datastore: false, drained: true };
    let Proposal::Open(plan) = planning.drain(&drain, &Actor::Unknown).await.unwrap() else {
        panic!("the drain has no plan");
    };
    planning.plan_epoch(1, generation, before, Default::default()).unwrap();
    assert_eq!(database.plans().open().unwrap().map(|open| open.id), Some(plan.id));
}
