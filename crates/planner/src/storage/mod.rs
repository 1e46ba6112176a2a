//! Plans the moves of disks, once the VMs have their hosts.

mod advice;
mod basil;
mod displace;
mod duties;
mod explain;
mod facts;
pub mod interference;
mod order;
mod placement;
mod swap;
mod unmet;

use std::borrow::Cow;
use std::collections::HashMap;

use model::{DiskMove, Plan, Snapshot};

use self::facts::{Facts, Resource};
use self::placement::{Placement, Purpose};
use crate::MAX_ROUNDS;

/// The snapshot, with each datastore that not all hosts reach as something that VMs need and hosts provide.
pub(crate) fn with_reach(snapshot: &Snapshot) -> Cow<'_, Snapshot> {
    let limited =
        snapshot.datastores.iter().filter_map(|store| Some((&store.name, store.hosts.as_ref()?)));
    let limited: HashMap<_, _> =
        limited.filter(|(_, hosts)| hosts.len() < snapshot.hosts.len()).collect();
    if limited.is_empty() {
        return Cow::Borrowed(snapshot);
    }
    let (mut reaching, vms) = (snapshot.clone(), snapshot.vm_numbers());
    let hosts = snapshot.host_numbers();
    let words = |datastore| format!("the datastore {datastore}");
    for (&datastore, reached_by) in &limited {
        for host in reached_by.iter().filter_map(|host| hosts.get(host)) {
            reaching.hosts[*host].provides.push(words(datastore));
        }
    }
    for disk in &snapshot.disks {
        let datastore = disk.datastore.as_ref().filter(|name| limited.contains_key(name));
        if let Some((&vm, datastore)) = disk.vm.as_ref().and_then(|vm| vms.get(vm)).zip(datastore) {
            reaching.vms[vm as usize].needs.push(words(datastore));
        }
    }
    Cow::Owned(reaching)
}

/// Adds the moves of disks to a plan that has those of the VMs.
pub(crate) fn extend(snapshot: &Snapshot, plan: &mut Plan) {
    let moves = plan.moves.clone();
    let facts = Facts::new(snapshot, &moves);
    let most_moves = snapshot.policy.max_moves.map_or(usize::MAX, |most| most as usize);
    let start = Placement::current(&facts, most_moves.saturating_sub(plan.moves.len()));
    let end = order::shortened(&start, settled(start.clone()));
    explain::extend(plan, &start, &end);
    plan.advice = advice::after(plan, &end);
}

/// Whether the plan's moves of disks, made on this snapshot, would leave none to make.
pub fn settles_disks(snapshot: &Snapshot, plan: &Plan) -> bool {
    let facts = Facts::new(snapshot, &plan.moves);
    settled(Placement::current(&facts, usize::MAX).after_plan(plan)).steps().is_empty()
}

/// Runs the stages, in the order of their priority, until a whole round finds nothing.
fn settled(mut end: Placement) -> Placement {
    for _ in 0..MAX_ROUNDS {
        let made = end.steps().len();
        duties::fulfil(&mut end);
        displace::relieve(&mut end, Resource::Space);
        displace::relieve(&mut end, Resource::Bandwidth);
        basil::try_new_datastores(&mut end);
        basil::balance(&mut end);
        if end.steps().len() == made {
            break;
        }
    }
    end
}

/// The best datastore for the snapshot's disk number `disk`, which has none, with nothing else moved. Or why there is none.
pub fn place_disk(snapshot: &Snapshot, disk: usize) -> Result<DiskMove, String> {
    let facts = Facts::new(snapshot, &[]);
    let start = Placement::current(&facts, usize::MAX);
    let mut end = start.clone();
    let companion = facts.unit_of(disk).iter().find_map(|&other| start.place_of(other));
    let mut targets =
        (0..facts.stores.len()).filter(|&store| companion.is_none_or(|only| only == store));
    let target = duties::best_target(&start, &[disk], &mut targets, duties::Aim::Latency)
        .ok_or_else(|| unmet::obstacle(&start, &[disk]))?;
    end.shift(&[disk], target, Purpose::FirstPlacement);
    end.steps()
        .first()
        .map(|step| explain::describe(&start, &end, step))
        .ok_or("it has one already".to_owned())
}

/// Why the snapshot's disk number `disk` stays where it is under this plan, as a sentence.
pub fn why_disk(snapshot: &Snapshot, plan: &Plan, disk: usize) -> String {
    let facts = Facts::new(snapshot, &plan.moves);
    let end = Placement::current(&facts, usize::MAX).after_plan(plan);
    let name = &snapshot.disks[disk].name;
    if let Some(advice) = plan.advice.iter().rfind(|advice| advice.disk == *name) {
        return format!("{name} should move to {}: {}.", advice.to, advice.reason);
    }
    match plan.unmet.iter().find(|unmet| unmet.subject == name.as_str()) {
        Some(unmet) => format!("{name} {}.", unmet.reason),
        None => format!("{name} stays: {}.", unmet::why_it_stays(&end, disk)),
    }
}
