//! The placement of Mantri's SMIO thesis: cluster by similarity, assign greedily, and move only if it pays.

mod assignment;
mod clustering;

use std::fmt;

use model::Bytes;
use model::text::count;

use crate::layout::{Layout, Purpose, Step};
use crate::{order, traffic};

/// A placement that would save something, but less than its moves cost.
pub(crate) struct Unpaid {
    moves: usize,
    saved: f64,
    cost: f64,
}

impl fmt::Display for Unpaid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [saved, cost] = [self.saved, self.cost].map(|bytes| Bytes::new(bytes as u64));
        let moves = count(self.moves, "move");
        write!(
            f,
            "{moves} would save {saved} per epoch, but would have to save {cost} to pay for the copying."
        )
    }
}

/// At most `most_moves` steps that lead on from `start`, and leave alone the VMs of the steps `made`.
pub(crate) fn steps(start: &Layout, made: &[Step], most_moves: usize) -> Result<Vec<Step>, Unpaid> {
    let cluster = start.cluster;
    let mut fixed: Vec<bool> = cluster
        .vms
        .iter()
        .zip(&cluster.snapshot.vms)
        .map(|(facts, vm)| facts.held.is_some() || vm.unmeasured)
        .collect();
    made.iter().for_each(|step| fixed[step.vm] = true);
    let units: Vec<Group> = cluster
        .units
        .iter()
        .filter_map(|vms| {
            let host = start.common_host(vms).filter(|&host| cluster.hosts[host].online)?;
            Some(Group {
                vms: vms.clone(),
                anchor: vms.iter().any(|&vm| fixed[vm]).then_some(host),
            })
        })
        .collect();
    let vacated = assignment::vacate(start, &units);
    let groups = clustering::cluster(start, &vacated, units, |_, _| {});
    let goal = assignment::assign(start, vacated, groups);
    gate(start, order::steps(start, &goal), most_moves)
}

/// What the thesis calls a cluster of VMs.
#[derive(Debug, Clone)]
struct Group {
    vms: Vec<usize>,
    /// The host of a member that cannot move.
    anchor: Option<usize>,
}

/// Keeps the steps only if their net benefit, SMIO's Φ, is positive. Too many steps are cut where Φ is highest.
fn gate(start: &Layout, mut steps: Vec<Step>, most_moves: usize) -> Result<Vec<Step>, Unpaid> {
    let cluster = start.cluster;
    let mut layout = start.clone();
    let (mut saved, mut cost) = (0.0, 0.0);
    let (mut kept, mut highest_benefit) = (0, 0.0);
    let mut unfinished: Vec<usize> = Vec::new();
    for (index, step) in steps.iter().enumerate().take(most_moves) {
        saved += traffic::saved_by_moving(&layout, &[step.vm], step.to);
        cost += cluster.move_cost(step.vm, step.from, step.to);
        layout.put(step.vm, Some(step.to));
        let unit = &cluster.units[cluster.vms[step.vm].unit];
        unfinished.retain(|vm| !unit.contains(vm));
        if step.purpose == Purpose::Waiting || layout.common_host(unit).is_none() {
            unfinished.push(step.vm);
        }
        let may_end =
            if steps.len() > most_moves { unfinished.is_empty() } else { index + 1 == steps.len() };
        // The margin of one byte keeps rounding from passing as a gain.
        if may_end && saved - cost > highest_benefit + 1.0 {
            (kept, highest_benefit) = (index + 1, saved - cost);
        }
    }
    if kept == 0 && saved >= 1.0 && steps.len() <= most_moves {
        return Err(Unpaid { moves: steps.len(), saved, cost });
    }
    steps.truncate(kept);
    Ok(steps)
}
