//! Judges plans. It shares no code with the planner, so that one mistake cannot blind both.

mod disks;
mod quotas;
mod vms;

use model::{Plan, Snapshot};

pub use self::disks::check_disk_move;
pub use self::vms::check_move;

/// A move that must not be made.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(String);

/// Runs the plan's steps one by one on paper.
pub fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    vms::check(snapshot, plan)?;
    disks::check(snapshot, plan)?;
    quotas::check(snapshot, plan)
}
