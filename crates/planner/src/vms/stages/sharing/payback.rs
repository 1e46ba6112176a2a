//! Orders the moves toward a better placement, and keeps them only if they save more than they cost, detours included.

use std::collections::BTreeSet;

use super::splits;
use crate::reasons::Note;
use crate::vms::cluster::MIN_COST;
use crate::vms::order;
use crate::vms::placement::{Purpose, Step, VmPlacement};
use crate::vms::scoring::ScoredPlacement;
use crate::vms::stages::failover;

#[derive(Default)]
pub(crate) struct SharingMoves {
    pub(crate) steps: Vec<Step>,
    /// What they save less what they cost: SMIO's Φ.
    pub(crate) benefit: f64,
    /// Tells of moves that would save something, but less than they cost.
    pub(crate) unprofitable: Option<Note>,
}

/// If there are more than `max_moves` steps, they are cut off where the benefit is highest.
pub(super) fn moves_toward(
    start: &VmPlacement,
    goal: &VmPlacement,
    max_moves: usize,
) -> SharingMoves {
    let cluster = start.cluster;
    let amended = splits::without_doubtful_splits(start, goal);
    let mut steps = order::steps(start, amended.as_ref().unwrap_or(goal));
    if steps.is_empty() {
        return SharingMoves::default();
    }
    let must_cut = steps.len() > max_moves;
    let mut scored = ScoredPlacement::new(start);
    let shortfall = failover::shortfall(&mut scored.placement);
    // A plan must not end while one of these units is split or on a detour.
    let mut unfinished = BTreeSet::new();
    let mut cost = 0.0;
    let (mut kept, mut benefit) = (0, 0.0);
    for (index, step) in steps.iter().enumerate().take(max_moves) {
        scored.relocate(&[step.vm], step.to);
        cost += cluster.move_cost(step.vm, step.from, step.to);
        let is_split = scored.placement.common_host(cluster.unit_of(step.vm)).is_none();
        let unit = cluster.vms[step.vm].unit;
        if is_split || step.purpose == Purpose::Detour {
            unfinished.insert(unit);
        } else {
            unfinished.remove(&unit);
        }
        let may_end = if must_cut { unfinished.is_empty() } else { index + 1 == steps.len() };
        if may_end
            && scored.saved() - cost > benefit + MIN_COST
            && failover::shortfall(&mut scored.placement) <= shortfall
        {
            kept = index + 1;
            benefit = scored.saved() - cost;
        }
    }
    let is_unprofitable = (MIN_COST..=cost).contains(&scored.saved()) && !must_cut;
    let unprofitable = is_unprofitable.then(|| Note::UnprofitableMoves {
        moves: steps.len(),
        payback: cluster.payback(steps.iter().map(|step| step.vm), scored.saved(), cost),
    });
    steps.truncate(kept);
    SharingMoves { steps, benefit, unprofitable }
}
