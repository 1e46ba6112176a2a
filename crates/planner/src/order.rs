//! Puts the moves between two layouts in an order that fits at every step.

use crate::layout::{Layout, Purpose, Step};

/// The steps from `start` toward `goal`. VMs that no order can bring there stay where they are.
pub(crate) fn steps(start: &Layout, goal: &Layout) -> Vec<Step> {
    let moving =
        |vm: usize| goal.host_of(vm).filter(|&to| start.host_of(vm) != Some(to)).map(|to| (vm, to));
    let mut wanted: Vec<(usize, usize)> = (0..start.cluster.vms.len()).filter_map(moving).collect();
    // Those bound for one host go one after another, so that a plan cut short still completes a group.
    wanted.sort_by_key(|&(vm, to)| (to, start.cluster.vms[vm].unit));
    loop {
        let (steps, stuck) = attempt(start.clone(), wanted.clone());
        if stuck.is_empty() {
            return steps;
        }
        let unit = |vm: usize| start.cluster.vms[vm].unit;
        wanted.retain(|&(vm, _)| stuck.iter().all(|&(other, _)| unit(other) != unit(vm)));
    }
}

/// Returns the steps that could be made, and the moves that could not.
fn attempt(
    mut layout: Layout,
    mut pending: Vec<(usize, usize)>,
) -> (Vec<Step>, Vec<(usize, usize)>) {
    let mut steps: Vec<Step> = Vec::new();
    loop {
        let made = steps.len();
        pending.retain(|&(vm, to)| {
            let fits = layout.refusal(&[vm], to).is_none();
            steps.extend(fits.then(|| layout.step(vm, to, Purpose::Sharing)));
            !fits
        });
        if steps.len() == made {
            let detours = make_way(&mut layout, &pending, &steps);
            if detours.is_empty() {
                return (steps, pending);
            }
            steps.extend(detours);
        }
    }
}

/// Unblocks one pending move, at the least cost, by sending VMs that must leave its target to wait elsewhere.
fn make_way(layout: &mut Layout, pending: &[(usize, usize)], made: &[Step]) -> Vec<Step> {
    let cluster = layout.cluster;
    let mut cheapest: Option<(f64, Vec<Step>)> = None;
    for &(blocked, target) in pending {
        let leaves = |vm: &usize| {
            layout.host_of(*vm) == Some(target) && made.iter().all(|step| step.vm != *vm)
        };
        let mut leavers: Vec<usize> = pending.iter().map(|&(vm, _)| vm).filter(leaves).collect();
        leavers.sort_by_key(|&vm| cluster.memory(vm));
        // One VM may be enough; otherwise they leave until there is room.
        for candidates in leavers.chunks(1).chain([&leavers[..]]) {
            let mut detours = Vec::new();
            for &vm in candidates {
                let alone = [vm];
                let elsewhere = layout.hosts_with_room(&alone).filter(|&host| host != target);
                let nearest = elsewhere.min_by_key(|&host| cluster.distance(target, host) as u8);
                if let Some(host) = nearest.filter(|_| layout.refusal(&[blocked], target).is_some())
                {
                    detours.push(layout.step(vm, host, Purpose::Waiting));
                }
            }
            let unblocked = layout.refusal(&[blocked], target).is_none();
            detours.iter().for_each(|step| layout.put(step.vm, step.from));
            let cost = detours
                .iter()
                .map(|step| cluster.copied(step.vm) as f64 * cluster.distance(target, step.to))
                .sum();
            if unblocked && cheapest.as_ref().is_none_or(|(least, _)| cost < *least) {
                cheapest = Some((cost, detours));
            }
        }
    }
    let detours = cheapest.map(|(_, detours)| detours).unwrap_or_default();
    detours.iter().for_each(|step| layout.put(step.vm, Some(step.to)));
    detours
}
