//! The stages that move VMs, in the order of their priority: `required`, `failover`, `sharing` and `balance`.

mod balance;
pub(super) mod failover;
pub(super) mod required;
mod sharing;

use super::placement::{Step, VmPlacement};
use crate::reasons::Note;
use crate::{MAX_ROUNDS, max_steps};

pub(super) struct Outcome<'a> {
    pub(super) end: VmPlacement<'a>,
    pub(super) steps: Vec<Step>,
    /// Tells of moves for sharing that would cost more than they save.
    pub(super) unprofitable: Option<Note>,
}

/// Runs the stages until a whole round finds no move.
///
/// That last round does what planning the result again would do, so a finished plan is never followed by another.
pub(super) fn run<'a>(start: &VmPlacement<'a>) -> Outcome<'a> {
    let max_moves = max_steps(start.cluster.snapshot);
    let mut placement = start.clone();
    let mut steps: Vec<Step> = Vec::new();
    let mut unprofitable = None;
    for round in 0..MAX_ROUNDS {
        let steps_before = steps.len();
        steps.extend(required::fulfil(&mut placement, max_moves - steps.len()));
        steps.extend(failover::restore(&mut placement, max_moves - steps.len()));

        let sharing = sharing::moves(&placement, round, max_moves - steps.len());
        if round == 0 {
            unprofitable = sharing.unprofitable;
        }
        for step in &sharing.steps {
            placement.put(step.vm, Some(step.to));
        }
        steps.extend(sharing.steps);

        steps.extend(balance::even_out(&mut placement, max_moves - steps.len()));
        if steps.len() == steps_before {
            break;
        }
    }
    Outcome { end: placement, steps, unprofitable }
}
