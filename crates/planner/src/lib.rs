//! Turns a [`Snapshot`] into a [`Plan`]. The same snapshot always gives the same plan.

mod check;
mod cluster;
mod duties;
mod explain;
mod layout;
mod order;
mod smio;
mod traffic;

use model::text::{count, list};
use model::{Bytes, CacheKind, HostState, Plan, Snapshot, VmState};

pub use check::{Violation, check, check_move};

use crate::cluster::Cluster;
use crate::layout::{Layout, Step};

/// Plans for a snapshot that has passed [`Snapshot::validate`].
///
/// An error means that the checker refused the planner's own work, which is a fault in Kindred.
pub fn plan(snapshot: &Snapshot) -> Result<Plan, Violation> {
    let mut plan = draft(snapshot);
    plan.notes
        .extend(snapshot.measurement.iter().flat_map(|measurement| measurement.notes.clone()));
    plan.notes.extend(worth_of_missing_caches(snapshot, &plan));
    if !snapshot.disks.is_empty() {
        plan.notes.push(
            "Disks stay where they are: this release does not balance datastores.".to_owned(),
        );
    }
    check(snapshot, &plan)?;
    Ok(plan)
}

/// What the plan's moves would save in each epoch, were they made on this snapshot.
pub fn saving(snapshot: &Snapshot, plan: &Plan) -> Bytes {
    let cluster = Cluster::new(snapshot);
    let mut layout = Layout::current(&cluster);
    let before = traffic::total(&layout);
    let numbers = snapshot.vm_numbers();
    for step in &plan.moves {
        let host = snapshot.hosts.iter().position(|host| host.name == step.to);
        if let Some(&vm) = numbers.get(&step.vm) {
            layout.put(vm as usize, host);
        }
    }
    Bytes::new((before - traffic::total(&layout)) as u64)
}

fn draft(snapshot: &Snapshot) -> Plan {
    let cluster = Cluster::new(snapshot);
    let most_moves = snapshot.policy.max_moves.map_or(usize::MAX, |most| most as usize);
    let mut layout = Layout::current(&cluster);
    let mut steps: Vec<Step> = duties::fulfil(&mut layout, most_moves);
    let sharing = smio::steps(&layout, &steps, most_moves - steps.len());
    let unpaid = sharing.as_ref().err().map(ToString::to_string);
    for step in sharing.unwrap_or_default() {
        layout.put(step.vm, Some(step.to));
        steps.push(step);
    }
    // Those moves may have made room.
    steps.extend(duties::fulfil(&mut layout, most_moves - steps.len()));
    let mut plan = explain::plan(&cluster, &steps);
    plan.notes.extend(unpaid);
    plan
}

/// Says what content caches would save on the hosts that have none, and for the VMs that do not use them.
fn worth_of_missing_caches(snapshot: &Snapshot, plan: &Plan) -> Option<String> {
    let lacks =
        |host: &model::Host| host.cache != CacheKind::Content && host.state == HostState::Online;
    let hosts: Vec<_> =
        snapshot.hosts.iter().filter(|host| lacks(host)).map(|host| &host.name).collect();
    let vms: Vec<_> = snapshot
        .vms
        .iter()
        .filter(|vm| !vm.cached && vm.state == VmState::Running)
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
    let (worth, moves) = (left_as_it_is - traffic_left(&then), count(then.moves.len(), "move"));
    (!worth.is_zero()).then(|| format!("{remedy} would save {worth} per epoch, with {moves}. Until then nothing moves for that."))
}
