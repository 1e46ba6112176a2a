//! Plans the moves of disks, once the VMs have their hosts.
//!
//! It is built like `vms`: `facts` prepares the snapshot, `placement` assigns disks to datastores, the `stages` change
//! a placement, and `explain` turns their steps into a plan.

mod explain;
mod facts;
pub mod interference;
mod order;
mod placement;
mod stages;

use model::{Plan, Snapshot};

pub use self::explain::questions::{explain_disk, find_datastore};
use self::facts::StorageFacts;
use self::placement::DiskPlacement;
use crate::max_steps;

/// Adds the moves of disks to a plan that has those of the VMs.
pub(crate) fn extend(snapshot: &Snapshot, plan: &mut Plan) {
    let moves = plan.moves.clone();
    let facts = StorageFacts::new(snapshot, &moves);
    let start = DiskPlacement::current(&facts, max_steps(snapshot).saturating_sub(moves.len()));
    let end = order::shortened(&start, stages::run(start.clone()));
    explain::extend(plan, &start, &end);
}

/// Whether the plan's moves of disks, made on this snapshot, would leave none to make.
pub fn settles_disks(snapshot: &Snapshot, plan: &Plan) -> bool {
    let facts = StorageFacts::new(snapshot, &plan.moves);
    let after_plan = DiskPlacement::current(&facts, usize::MAX).after_plan(plan);
    stages::run(after_plan).steps().is_empty()
}
