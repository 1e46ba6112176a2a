//! Turns a [`Snapshot`] into a [`Plan`]. The same snapshot always gives the same plan.

mod balance;
mod check;
mod cluster;
mod duties;
mod explain;
mod followers;
mod gate;
mod layout;
mod ledger;
mod likeness;
mod order;
mod persistence;
mod questions;
mod quotas;
mod search;
mod smio;
mod spare;
mod storage;
mod storms;
mod traffic;
mod unmet;

use std::collections::HashSet;

use model::text::{count, list};
use model::{Algorithm, Bytes, CacheKind, HostState, Plan, Snapshot, StormForecast, VmState};

pub use check::{Violation, check, check_disk_move, check_move};
pub use questions::{place, why};
pub use quotas::{is_harm, latency_cost};
#[doc(hidden)]
pub use storage::interference;
pub use storage::{place_disk, settles_disks, why_disk};

use crate::cluster::Cluster;
use crate::layout::{Layout, Step};

/// Each round lowers what is wrong, so they end by themselves. This only bounds the time.
const MAX_ROUNDS: usize = 64;

/// Plans for a snapshot that has passed [`Snapshot::validate`].
///
/// An error means that the checker refused the planner's own work, which is a fault in Kindred.
pub fn plan(snapshot: &Snapshot) -> Result<Plan, Violation> {
    let reaching = storage::with_reach(snapshot);
    let mut plan = draft(&reaching);
    plan.notes
        .extend(snapshot.measurement.iter().flat_map(|measurement| measurement.notes.clone()));
    plan.notes.extend(worth_of_missing_caches(&reaching, &plan));
    storage::extend(snapshot, &mut plan);
    quotas::extend(snapshot, &mut plan);
    check(snapshot, &plan)?;
    Ok(plan)
}

/// What the plan's moves would save in each epoch, were they made on this snapshot.
pub fn saving(snapshot: &Snapshot, plan: &Plan) -> Bytes {
    let cluster = Cluster::new(snapshot);
    let start = Layout::current(&cluster);
    Bytes::new((traffic::total(&start) - traffic::total(&start.after_plan(plan))) as u64)
}

/// What the plan's moves would save in each storm that comes back, were they made on this snapshot.
pub fn storm_savings(snapshot: &Snapshot, plan: &Plan) -> Vec<StormForecast> {
    let cluster = Cluster::new(snapshot);
    let start = Layout::current(&cluster);
    storms::forecasts(&start, &start.after_plan(plan), &[])
}

/// For each host, how much less it would fetch in an epoch.
pub fn worth_of_twice_the_cache(snapshot: &Snapshot) -> Vec<Bytes> {
    let cluster = Cluster::new(snapshot);
    let layout = Layout::current(&cluster);
    (0..snapshot.hosts.len())
        .map(|host| Bytes::new(traffic::saved_by_twice_the_cache(&layout, host) as u64))
        .collect()
}

/// Runs the stages, in the order of their priority, until a whole round finds nothing. That last round is just what
/// planning the result again would do, so that gives no move.
fn draft(snapshot: &Snapshot) -> Plan {
    let cluster = Cluster::new(snapshot);
    let most_moves = snapshot.policy.max_moves.map_or(usize::MAX, |most| most as usize);
    let start = Layout::current(&cluster);
    let (mut layout, mut steps, mut unpaid) = (start.clone(), Vec::<Step>::new(), None);
    for round in 0..MAX_ROUNDS {
        let made = steps.len();
        steps.extend(duties::fulfil(&mut layout, most_moves - steps.len()));
        steps.extend(spare::restore(&mut layout, most_moves - steps.len()));
        let budget = most_moves - steps.len();
        let sharing = match snapshot.policy.algorithm {
            Algorithm::Search => search::steps(&layout, budget),
            Algorithm::Smio if round == 0 => gate::pass(
                &layout,
                &smio::goal(&layout, snapshot.policy.similarity_threshold),
                budget,
            ),
            Algorithm::Smio => gate::Verdict::default(),
        };
        unpaid = unpaid.or(sharing.unpaid.filter(|_| round == 0));
        sharing.steps.iter().for_each(|step| layout.put(step.vm, Some(step.to)));
        steps.extend(sharing.steps);
        steps.extend(balance::even_out(&mut layout, most_moves - steps.len()));
        if steps.len() == made {
            break;
        }
    }
    let mut plan = explain::plan(&start, &order::shortened(&start, &layout, steps));
    plan.notes.extend(unpaid.map(|unpaid| unpaid.to_string()));
    plan.notes.extend(storms::tight_caches(&layout, &plan));
    plan.notes.extend(storms::notes(&cluster));
    plan
}

/// Says what content caches would save on the hosts that have none, and for the VMs that do not use them.
fn worth_of_missing_caches(snapshot: &Snapshot, plan: &Plan) -> Option<String> {
    let lacks =
        |host: &model::Host| host.cache != CacheKind::Content && host.state == HostState::Online;
    let hosts: Vec<_> =
        snapshot.hosts.iter().filter(|host| lacks(host)).map(|host| &host.name).collect();
    let in_storms: HashSet<_> = plan.storms.iter().flat_map(|storm| &storm.vms).collect();
    let vms: Vec<_> = snapshot
        .vms
        .iter()
        .filter(|vm| !vm.cached && (vm.state == VmState::Running || in_storms.contains(&vm.name)))
        .map(|vm| &vm.name)
        .collect();
    let remedy = match (hosts.is_empty(), vms.is_empty()) {
        (true, true) => return None,
        (true, false) => format!("Putting the disks of {} behind the cache", list(vms, 5)),
        (false, _) => format!("A content cache on {}", list(hosts, 5)),
    };
    let traffic_left = |plan: &Plan| plan.fetched_bytes_per_epoch - plan.saved_bytes_per_epoch;
    // What the caches were seen to fetch says nothing about reads that went past them.
    let mut equipped = snapshot.clone();
    let were_measured =
        equipped.hosts.iter_mut().filter_map(|host| host.fetched.take()).count() > 0;
    let left_as_it_is =
        if were_measured { traffic_left(&draft(&equipped)) } else { traffic_left(plan) };
    for host in equipped.hosts.iter_mut().filter(|host| lacks(host)) {
        (host.cache, host.cache_size) = (CacheKind::Content, None);
    }
    equipped.vms.iter_mut().for_each(|vm| vm.cached = true);
    let then = draft(&equipped);
    let left_in_storms =
        |plan: &Plan| plan.storms.iter().map(|storm| storm.later_bytes).sum::<Bytes>();
    let in_storms = left_in_storms(plan) - left_in_storms(&then);
    let each_time = if plan.storms.len() > 1 { "over one of each storm" } else { "per storm" };
    let savings = [(left_as_it_is - traffic_left(&then), "per epoch"), (in_storms, each_time)];
    let savings = savings.iter().filter(|(bytes, _)| !bytes.is_zero());
    let worth = list(savings.map(|(bytes, period)| format!("{bytes} {period}")), 2);
    let moves = count(then.moves.len(), "move");
    (!worth.is_empty()).then(|| {
        format!("{remedy} would save {worth}, with {moves}. Until then nothing moves for that.")
    })
}
