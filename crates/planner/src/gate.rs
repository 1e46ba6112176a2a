//! Orders the moves toward a better placement, and keeps them only if, detours and all, they pay.

use std::collections::BTreeSet;
use std::fmt;

use model::Bytes;
use model::text::count;

use crate::cluster::MIN_COST;
use crate::layout::{Layout, Purpose, Step};
use crate::ledger::Ledger;
use crate::{order, spare, storms};

/// Moves that would save something, but less than they cost.
pub(crate) struct Unpaid {
    moves: usize,
    saved: f64,
    cost: f64,
    /// Where storms count, what a byte that is saved or copied once counts in those two.
    storm_scale: Option<f64>,
}

impl fmt::Display for Unpaid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scale = self.storm_scale.unwrap_or(1.0);
        let [saved, cost] = [self.saved, self.cost].map(|bytes| Bytes::new((bytes / scale) as u64));
        let period =
            if self.storm_scale.is_some() { "over the storms that count" } else { "per epoch" };
        let moves = count(self.moves, "move");
        write!(
            f,
            "{moves} would save {saved} {period}, but would have to save {cost} to pay for the copying."
        )
    }
}

#[derive(Default)]
pub(crate) struct Verdict {
    pub(crate) steps: Vec<Step>,
    /// SMIO's Φ.
    pub(crate) benefit: f64,
    pub(crate) unpaid: Option<Unpaid>,
}

/// Too many steps are cut where the benefit is highest.
pub(crate) fn pass(start: &Layout, goal: &Layout, most_moves: usize) -> Verdict {
    let cluster = start.cluster;
    let amended = storms::without_doubtful_splits(start, goal);
    let mut steps = order::steps(start, amended.as_ref().unwrap_or(goal));
    if steps.is_empty() {
        return Verdict::default();
    }
    let (mut ledger, mut cost, mut unfinished) = (Ledger::new(start), 0.0, BTreeSet::new());
    let (shortfall, mut kept, mut benefit) = (spare::shortfall(&mut ledger.layout), 0, 0.0);
    for (index, step) in steps.iter().enumerate().take(most_moves) {
        ledger.relocate(&[step.vm], step.to);
        cost += cluster.move_cost(step.vm, step.from, step.to);
        let is_split = ledger.layout.common_host(cluster.unit_of(step.vm)).is_none();
        let unit = cluster.vms[step.vm].unit;
        _ = if is_split || step.purpose == Purpose::Waiting {
            unfinished.insert(unit)
        } else {
            unfinished.remove(&unit)
        };
        let may_end =
            if steps.len() > most_moves { unfinished.is_empty() } else { index + 1 == steps.len() };
        if may_end
            && ledger.saved() - cost > benefit + MIN_COST
            && spare::shortfall(&mut ledger.layout) <= shortfall
        {
            (kept, benefit) = (index + 1, ledger.saved() - cost);
        }
    }
    let is_unpaid = (MIN_COST..=cost).contains(&ledger.saved()) && steps.len() <= most_moves;
    let has_storms = steps.iter().any(|step| cluster.vms[step.vm].storm_weight > 0.0);
    let storm_scale = has_storms.then(|| storms::per_epoch(&cluster.snapshot.policy));
    let unpaid = is_unpaid.then_some(Unpaid {
        moves: steps.len(),
        saved: ledger.saved(),
        cost,
        storm_scale,
    });
    steps.truncate(kept);
    Verdict { steps, benefit, unpaid }
}
