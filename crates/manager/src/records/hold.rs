//! Holds keep out of new plans what an operator has turned down, what has failed, and what has not been settled.

use std::collections::HashSet;
use std::time::Duration;

use model::{DiskMove, Move};

use super::step::{Action, StepId, Subject};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum HoldCause {
    Rejected,
    Cancelled,
    Failed,
    /// The plan has ended without the step, and libvirt has yet to show how it went.
    Unsettled,
}

#[derive(Debug, Clone)]
pub(crate) struct Hold {
    pub(crate) step: StepId,
    pub(crate) subject: Subject,
    /// Loaded only where the hold [needs it](Self::needs_action), because that means parsing the whole plan.
    pub(crate) action: Option<Action>,
    pub(crate) cause: HoldCause,
    pub(crate) time_left: Duration,
}

impl Hold {
    pub(crate) fn is_by_operator(&self) -> bool {
        matches!(self.cause, HoldCause::Rejected | HoldCause::Cancelled)
    }

    pub(crate) fn needs_action(&self) -> bool {
        self.is_by_operator() || !self.subject.is_known()
    }
}

/// The holds in force, oldest first.
#[derive(Default)]
pub(crate) struct Holds(pub(crate) Vec<Hold>);

impl Holds {
    /// The holds that remain once those of these steps are lifted. Only libvirt ends the hold of an unsettled step.
    pub(crate) fn without(mut self, lifted: &HashSet<StepId>) -> Self {
        self.0.retain(|hold| hold.cause == HoldCause::Unsettled || !lifted.contains(&hold.step));
        self
    }

    pub(crate) fn subjects(&self) -> HashSet<&Subject> {
        self.0.iter().map(|hold| &hold.subject).collect()
    }

    pub(crate) fn by_operator(&self) -> impl Iterator<Item = &Hold> {
        self.0.iter().filter(|hold| hold.is_by_operator())
    }

    /// The migrations that an operator has turned down.
    pub(crate) fn refused_migrations(&self) -> impl Iterator<Item = &Move> {
        self.by_operator().filter_map(|hold| match &hold.action {
            Some(Action::Migrate(planned)) => Some(planned),
            _ => None,
        })
    }

    /// The moves of disks that an operator has turned down.
    pub(crate) fn refused_disk_moves(&self) -> impl Iterator<Item = &DiskMove> {
        self.by_operator().filter_map(|hold| match &hold.action {
            Some(Action::MoveDisk(planned)) => Some(planned),
            _ => None,
        })
    }
}
