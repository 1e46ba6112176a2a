//! The states of a plan, and the events that lead from one to the next.
//!
//! ```text
//! pending → running → done, incomplete, failed or cancelled
//!    └→ rejected, superseded or expired
//! ```
//!
//! Expiry needs no event: the database shows a pending plan as expired once its time has passed.

use model::Sentence;

use crate::reasons::Supersession;
use crate::records::{Actor, PlanRecord, PlanState, StepEffect, StepState, Transition};

#[derive(Debug)]
pub(crate) enum PlanEvent {
    Approved(Actor),
    Rejected(Actor),
    /// The plan goes on running until its steps have stopped.
    Cancelled(Actor),
    /// A fresh plan takes the place of one that waits for approval.
    Superseded(Supersession),
    /// A drain's plan takes the place of an approved one of which no step runs.
    Preempted,
}

/// `None` if the plan's state does not allow the event.
pub(crate) fn transition(record: &PlanRecord, event: &PlanEvent) -> Option<Transition> {
    use PlanState::{Pending, Rejected, Running, Superseded};
    let to = |state| Transition::new(record.state, state);
    Some(match (record.state, event) {
        (Pending, PlanEvent::Approved(by)) => {
            Transition { decided_by: Some(by.to_string()), ..to(Running) }
        }
        (Pending, PlanEvent::Rejected(by)) => {
            Transition { decided_by: Some(by.to_string()), steps: StepEffect::Hold, ..to(Rejected) }
        }
        (Pending, PlanEvent::Superseded(cause)) => {
            Transition { steps: StepEffect::Explain(Sentence::of(cause)), ..to(Superseded) }
        }
        (Running, PlanEvent::Cancelled(by)) => Transition {
            cancelled_by: Some(by.to_string()),
            steps: StepEffect::Hold,
            ..to(Running)
        },
        (Running, PlanEvent::Preempted)
            if record.cancelled_by.is_none() && !record.has_step(StepState::Running) =>
        {
            let detail = Sentence::of(&Supersession::ReplacedByDrain);
            Transition { steps: StepEffect::Skip(detail), ..to(preempted_state(record)) }
        }
        _ => return None,
    })
}

/// A plan that has made steps keeps its place among the plans that ran.
fn preempted_state(record: &PlanRecord) -> PlanState {
    if record.has_step(StepState::Failed) {
        PlanState::Failed
    } else if record.has_step(StepState::Done) {
        PlanState::Incomplete
    } else {
        PlanState::Superseded
    }
}

/// The state of a plan that starts no more steps.
pub(crate) fn final_state(steps: impl Iterator<Item = StepState>, is_cancelled: bool) -> PlanState {
    let not_made: Vec<StepState> = steps.filter(|&state| state != StepState::Done).collect();
    if not_made.is_empty() {
        PlanState::Done
    } else if not_made.contains(&StepState::Failed) {
        PlanState::Failed
    } else if is_cancelled {
        PlanState::Cancelled
    } else {
        PlanState::Incomplete
    }
}

#[cfg(test)]
mod tests {
    use model::Plan;

    use super::*;
    use crate::records::examples::migration;

    fn record(state: PlanState, steps: [StepState; 2]) -> PlanRecord {
        let moves = vec![migration("a", "h1", "h2"), migration("b", "h1", "h2")];
        PlanRecord::pending(Plan { moves, ..Plan::default() }).with_states(state, &steps)
    }

    fn ann() -> Actor {
        Actor::Local { user: "ann".to_owned(), login: None }
    }

    #[test]
    fn only_a_pending_plan_is_decided_and_only_a_running_one_is_stopped() {
        use PlanState::*;
        let events = [
            PlanEvent::Approved(ann()),
            PlanEvent::Rejected(ann()),
            PlanEvent::Superseded(Supersession::NoMoveWanted),
            PlanEvent::Cancelled(ann()),
            PlanEvent::Preempted,
        ];
        let next = |state| {
            let record = record(state, [StepState::Waiting; 2]);
            events.each_ref().map(|event| transition(&record, event).map(|change| change.to))
        };
        assert_eq!(next(Pending), [Some(Running), Some(Rejected), Some(Superseded), None, None]);
        assert_eq!(next(Running), [None, None, None, Some(Running), Some(Superseded)]);
        for ended in [Done, Incomplete, Failed, Cancelled, Rejected, Expired, Superseded] {
            assert_eq!(next(ended), [None; 5], "{ended}");
        }
    }

    #[test]
    fn what_an_operator_turns_down_is_held_and_bears_their_name() {
        let pending = record(PlanState::Pending, [StepState::Waiting; 2]);
        let rejected = transition(&pending, &PlanEvent::Rejected(ann())).unwrap();
        assert_eq!(
            (rejected.steps, rejected.decided_by.as_deref()),
            (StepEffect::Hold, Some("ann"))
        );
        let running = record(PlanState::Running, [StepState::Waiting; 2]);
        let cancelled = transition(&running, &PlanEvent::Cancelled(ann())).unwrap();
        assert_eq!(cancelled.steps, StepEffect::Hold);
        assert_eq!((cancelled.decided_by, cancelled.cancelled_by.as_deref()), (None, Some("ann")));
    }

    #[test]
    fn a_drain_preempts_no_plan_with_a_running_step_and_keeps_what_one_has_done() {
        use StepState::{Done, Failed, Running, Waiting};
        let preempted =
            |record: PlanRecord| transition(&record, &PlanEvent::Preempted).map(|it| it.to);
        let after = |first| preempted(record(PlanState::Running, [first, Waiting]));
        assert_eq!(
            [Running, Done, Failed].map(after),
            [None, Some(PlanState::Incomplete), Some(PlanState::Failed)]
        );
        let mut cancelled = record(PlanState::Running, [Waiting; 2]);
        cancelled.cancelled_by = Some("ann".to_owned());
        assert_eq!(preempted(cancelled), None);
    }

    #[test]
    fn a_failed_step_outweighs_a_cancellation_and_a_cancellation_that_came_too_late_is_none() {
        use StepState::{Done, Failed, Running, Skipped};
        for (steps, is_cancelled, expected) in [
            ([Done, Done], true, PlanState::Done),
            ([Skipped, Failed], true, PlanState::Failed),
            ([Done, Skipped], true, PlanState::Cancelled),
            ([Done, Skipped], false, PlanState::Incomplete),
            ([Done, Running], false, PlanState::Incomplete),
        ] {
            assert_eq!(final_state(steps.into_iter(), is_cancelled), expected, "{steps:?}");
        }
    }
}
