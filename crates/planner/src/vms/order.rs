//! Puts the moves between two placements in an order that fits at every step.

use std::collections::{BTreeMap, BTreeSet};

use super::placement::{Purpose, Step, VmPlacement};

/// So many ways of unblocking a move are compared.
const MAX_DETOUR_OPTIONS: usize = 8;

/// The steps from `start` toward `goal`. VMs that no order can bring there stay where they are.
pub(crate) fn steps(start: &VmPlacement, goal: &VmPlacement) -> Vec<Step> {
    let cluster = start.cluster;
    let moving =
        |vm: usize| goal.host_of(vm).filter(|&to| start.host_of(vm) != Some(to)).map(|to| (vm, to));
    let mut wanted: Vec<(usize, usize)> = (0..cluster.vms.len()).filter_map(moving).collect();
    wanted.sort_by_key(|&(vm, _)| cluster.vms[vm].unit);
    loop {
        let mut attempt = Attempt {
            placement: start.clone(),
            waiting: BTreeMap::new(),
            may_detour: BTreeSet::new(),
            steps: Vec::new(),
        };
        for &(vm, to) in &wanted {
            attempt.waiting.entry(to).or_default().push(vm);
            attempt.may_detour.insert(vm);
        }
        attempt.run();
        let stuck: BTreeSet<usize> =
            attempt.waiting.values().flatten().map(|&vm| cluster.vms[vm].unit).collect();
        if stuck.is_empty() {
            return attempt.steps;
        }
        wanted.retain(|&(vm, _)| !stuck.contains(&cluster.vms[vm].unit));
    }
}

/// Successive stages may move a VM twice. This moves each VM straight to its last host, if that is possible and no dearer.
pub(crate) fn shortened(start: &VmPlacement, end: &VmPlacement, made: Vec<Step>) -> Vec<Step> {
    let mut purposes: BTreeMap<usize, Purpose> = BTreeMap::new();
    let moves = made.iter().filter(|step| step.purpose != Purpose::Detour);
    for step in moves.clone() {
        purposes.entry(step.vm).or_insert(step.purpose);
    }
    if purposes.len() == moves.count() {
        return made;
    }
    let mut direct = steps(start, end);
    for step in direct.iter_mut().filter(|step| step.purpose != Purpose::Detour) {
        step.purpose = purposes.get(&step.vm).copied().unwrap_or(step.purpose);
    }
    let cost = |steps: &[Step]| {
        steps.iter().map(|step| start.cluster.move_cost(step.vm, step.from, step.to)).sum::<f64>()
    };
    let arrivals = direct.iter().filter(|step| step.purpose != Purpose::Detour).count();
    let is_complete =
        arrivals == purposes.keys().filter(|&&vm| start.host_of(vm) != end.host_of(vm)).count();
    if is_complete && direct.len() <= made.len() && cost(&direct) <= cost(&made) {
        direct
    } else {
        made
    }
}

struct Attempt<'a> {
    placement: VmPlacement<'a>,
    /// By their target. Those bound for one host go one after another, so a plan cut short still completes a group.
    waiting: BTreeMap<usize, Vec<usize>>,
    /// Waiting VMs that have not yet been sent to wait elsewhere.
    may_detour: BTreeSet<usize>,
    steps: Vec<Step>,
}

impl Attempt<'_> {
    fn run(&mut self) {
        let mut to_look_at: BTreeSet<usize> = self.waiting.keys().copied().collect();
        let mut last_unblocked = 0;
        loop {
            while let Some(host) = to_look_at.pop_first() {
                for vm in self.waiting.remove(&host).unwrap_or_default() {
                    if self.placement.fits(&[vm], host) {
                        to_look_at.extend(self.placement.host_of(vm));
                        self.may_detour.remove(&vm);
                        self.steps.extend(self.placement.step(&[vm], host, Purpose::Sharing));
                    } else {
                        self.waiting.entry(host).or_default().push(vm);
                    }
                }
            }
            let Some((host, detours)) = self.cheapest_detours(last_unblocked) else { return };
            for Step { vm, to, .. } in detours {
                self.may_detour.remove(&vm);
                self.steps.extend(self.placement.step(&[vm], to, Purpose::Detour));
            }
            to_look_at.insert(host);
            last_unblocked = host;
        }
    }

    /// Unblocks one waiting move, by sending VMs that must leave its target anyway to wait elsewhere.
    fn cheapest_detours(&mut self, first_host: usize) -> Option<(usize, Vec<Step>)> {
        let cluster = self.placement.cluster;
        let placement = &mut self.placement;
        let hosts = self.waiting.range(first_host..).chain(self.waiting.range(..first_host));
        let options = hosts
            .flat_map(|(&host, vms)| vms.iter().map(move |&vm| (host, vm)))
            .filter_map(|(host, blocked)| {
                let mut leavers: Vec<usize> = placement
                    .residents(host)
                    .iter()
                    .copied()
                    .filter(|vm| self.may_detour.contains(vm))
                    .collect();
                leavers.sort_by_key(|&vm| cluster.copied(vm));
                // One VM may be enough; otherwise they leave until there is room.
                leavers.chunks(1).chain([&leavers[..]]).find_map(|candidates| {
                    let mut detours = Vec::new();
                    for vm in candidates.chunks(1) {
                        if placement.is_in_the_way(vm, &[blocked], host)
                            && let Some(elsewhere) = placement.nearest_with_room(vm, host)
                        {
                            detours.extend(placement.step(vm, elsewhere, Purpose::Detour));
                        }
                    }
                    let is_unblocked = placement.fits(&[blocked], host);
                    placement.undo(&detours);
                    is_unblocked.then_some((host, detours))
                })
            });
        let cost = |detours: &[Step]| {
            detours.iter().map(|step| cluster.move_cost(step.vm, step.from, step.to)).sum::<f64>()
        };
        options.take(MAX_DETOUR_OPTIONS).min_by(|a, b| cost(&a.1).total_cmp(&cost(&b.1)))
    }
}
