//! The real executor, epoch clock and fence against a model of libvirt, under seeded schedules of faults.
//!
//! Time is tokio's paused clock. `KINDRED_SCHEDULES` sets how many schedules run.

mod libvirt;
mod network;
mod outages;
mod races;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use model::HostName;
use parking_lot::Mutex;
use protocol::identity::{Identity, PeerId};
use protocol::peer::Hello;
use rand::RngExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use self::libvirt::{HOSTS, World};
use self::network::Lossy;
use super::decisions::apply_event;
use super::{Loops, Service};
use crate::config::Config;
use crate::db::Database;
use crate::doctor::DashboardState;
use crate::lifecycle::PlanEvent;
use crate::records::{Actor, PlanState, StepState};

const USUAL_SCHEDULES: u64 = 400;
const STORMY_FOR: Duration = Duration::from_secs(30);
/// h0 and the datastore `a` are to be emptied.
const CONFIG: &str = r#"
    automatic = true
    epoch_seconds = 4
    moves = { per_host = 2, per_cluster = 3, timeout_seconds = 60 }
    hosts.h0.state = "maintenance"
    datastores.a = { location = "nbd://a", state = "maintenance" }
    datastores.b = { location = "nbd://b" }
"#;

static NODES: LazyLock<[PeerId; HOSTS]> =
    LazyLock::new(|| [(); HOSTS].map(|()| Identity::generate().id()));

type Shared = Arc<Mutex<World>>;

fn host_name(host: usize) -> HostName {
    format!("h{host}").parse().unwrap()
}

fn milliseconds(world: &Shared, range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(world.lock().dice.random_range(range))
}

fn wire(config: &str, world: &Shared, database: &Database) -> Option<(Service, Loops)> {
    let config = Config::with(config);
    super::start(config, database, Box::new(Lossy(world.clone())), DashboardState::Off).ok()
}

fn cancel_open_plan(database: &Database) {
    let plans = database.plans();
    if let Some(open) = plans.open().unwrap() {
        apply_event(&plans, open.id, &PlanEvent::Cancelled(Actor::Unknown)).unwrap();
    }
}

/// Dropping the result is a crash.
fn start_manager(world: &Shared, database: &Database) -> Option<JoinSet<()>> {
    start_manager_with(CONFIG, world, database)
}

fn start_manager_with(config: &str, world: &Shared, database: &Database) -> Option<JoinSet<()>> {
    let (_, Loops { fleet, epochs, executor, .. }) = wire(config, world, database)?;
    let mut tasks = JoinSet::new();
    tasks.spawn(epochs.run());
    tasks.spawn(executor.run());
    let world = world.clone();
    tasks.spawn(async move {
        loop {
            for host in (0..HOSTS).filter(|&host| world.lock().hosts[host].is_reachable) {
                let hello = Hello::new(Some(world.lock().hosts[host].revision));
                fleet.take_hello(NODES[host], hello).unwrap();
            }
            sleep(Duration::from_secs(2)).await;
        }
    });
    Some(tasks)
}

fn start_cluster(seed: u64) -> (Shared, Database) {
    let database = Database::in_memory();
    for (host, node) in NODES.iter().enumerate() {
        database.members().add_token(*node, Duration::from_secs(60)).unwrap();
        assert!(database.members().join(*node, &host_name(host), *node).unwrap());
    }
    (Arc::new(Mutex::new(World::new(seed, database.clone()))), database)
}

/// Returns how many steps were done, and how many failed.
async fn run(seed: u64) -> Result<[usize; 2], String> {
    let (world, database) = start_cluster(seed);
    let start = Instant::now();
    let mut manager = start_manager(&world, &database);
    while start.elapsed() < STORMY_FOR {
        sleep(milliseconds(&world, 0..5000)).await;
        let (fault, host) = {
            let dice = &mut world.lock().dice;
            (dice.random_range(0..8), dice.random_range(0..HOSTS))
        };
        match fault {
            0 | 1 => manager = None,
            2 => world.lock().crash_node(host),
            3 => world.lock().hosts[host].is_reachable = false,
            4 => database.refuse_writes(true),
            5 => world.lock().crash_libvirtd(host),
            6 => cancel_open_plan(&database),
            _ => {}
        }
        sleep(milliseconds(&world, 0..2500)).await;
        database.refuse_writes(false);
        world.lock().hosts[host].is_reachable = true;
        manager = manager.or_else(|| start_manager(&world, &database));
    }
    world.lock().is_stormy = false;
    let is_busy = || {
        world.lock().under_way > 0
            || database.plans().open().unwrap().is_some_and(|plan| plan.state == PlanState::Running)
            || !database.journal().unsettled_steps().unwrap().is_empty()
    };
    while is_busy() {
        if start.elapsed() > Duration::from_secs(500) {
            return Err("it does not come to rest".to_owned());
        }
        sleep(Duration::from_secs(2)).await;
    }
    let mut plans = database.plans().latest(1000).unwrap();
    plans.reverse();
    world.lock().judge(&plans)?;
    if let Some(plan) = plans.iter().find(|plan| {
        (plan.state == PlanState::Failed)
            != plan.steps.iter().any(|step| step.state == StepState::Failed)
    }) {
        return Err(format!("plan {} is {}, against its steps", plan.id, plan.state));
    }
    let steps = || plans.iter().flat_map(|plan| &plan.steps);
    Ok([StepState::Done, StepState::Failed]
        .map(|state| steps().filter(|step| step.state == state).count()))
}

#[test]
fn no_schedule_of_faults_loses_doubles_or_misreports_a_vm_or_a_disk() {
    let schedules =
        std::env::var("KINDRED_SCHEDULES").map_or(USUAL_SCHEDULES, |count| count.parse().unwrap());
    let share = |first: u64| {
        let outcomes = (first..schedules).step_by(2).map(|seed| {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_time()
                .start_paused(true)
                .build()
                .unwrap();
            runtime.block_on(run(seed)).unwrap_or_else(|fault| panic!("schedule {seed}: {fault}"))
        });
        outcomes.collect::<Vec<_>>()
    };
    let outcomes = std::thread::scope(|scope| {
        [0, 1].map(|first| scope.spawn(move || share(first))).map(|thread| thread.join().unwrap())
    })
    .concat();
    let [done, failed] = [0, 1].map(|kind| outcomes.iter().map(|steps| steps[kind]).sum::<usize>());
    println!("{schedules} schedules: {done} steps done, {failed} failed");
    assert!(
        done > outcomes.len() && 10 * failed > outcomes.len(),
        "the schedules are too rough or too mild to show much"
    );
}
