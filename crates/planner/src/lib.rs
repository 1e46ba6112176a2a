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
use model::{Bytes, CacheKind, HostState, Plan, Snapshot};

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

/// Says what content caches would save on the hosts that have none.
fn worth_of_missing_caches(snapshot: &Snapshot, plan: &Plan) -> Option<String> {
    let lacks =
        |host: &model::Host| host.cache != CacheKind::Content && host.state == HostState::Online;
    let lacking: Vec<_> =
        snapshot.hosts.iter().filter(|host| lacks(host)).map(|host| &host.name).collect();
    if lacking.is_empty() {
        return None;
    }
    let mut equipped = snapshot.clone();
    for host in equipped.hosts.iter_mut().filter(|host| lacks(host)) {
        (host.cache, host.cache_size) = (CacheKind::Content, None);
    }
    let traffic_now =
        |snapshot: &Snapshot| traffic::total(&Layout::current(&Cluster::new(snapshot)));
    let then = draft(&equipped);
    let in_place = Bytes::new((traffic_now(snapshot) - traffic_now(&equipped)) as u64);
    let worth = in_place + then.saved_bytes_per_epoch - plan.saved_bytes_per_epoch;
    (!worth.is_zero()).then(|| {
        format!(
            "A content cache on {} would save {worth} per epoch, with {}. Without one, nothing moves there for that.",
            list(lacking, 5),
            count(then.moves.len(), "move"),
        )
    })
}
