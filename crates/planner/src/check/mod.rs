//! Judges plans. It shares no code with the planner, so that one mistake cannot blind both.

mod cache;
mod disks;
mod quotas;
mod violation;
mod vms;

use model::{Plan, Snapshot};

pub use self::disks::check_disk_move;
pub use self::violation::{
    CacheViolation, DiskMoveViolation, MoveViolation, QuotaViolation, Violation,
};
pub use self::vms::check_move;

/// Simulates the plan's steps one by one, and stops at the first that must not be made.
pub fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    vms::check(snapshot, plan)?;
    disks::check(snapshot, plan)?;
    cache::check(snapshot, plan)?;
    quotas::check(snapshot, plan).map_err(Violation::Quota)
}
