//! Turns a [`Snapshot`] into a [`Plan`]. The same snapshot always gives the same plan.
//!
//! | Module | Its job |
//! |---|---|
//! | `vms` | Chooses the VMs' hosts, which comes first, and whose disks go behind the cache |
//! | `storage` | Chooses the disks' datastores |
//! | `quotas` | Shares out cache and disk time, once nothing is left to move |
//! | `check` | Judges any plan, independently of those three |
//! | `reasons` | The types for why something moves, stays or is left undone |
//! | `render` | Puts those types into sentences |

mod check;
mod quotas;
mod reasons;
mod render;
mod resources;
mod rules;
mod storage;
mod vms;

use model::{DiskMove, Move, Plan, Sentence, Snapshot};

pub use check::{
    CacheViolation, DiskMoveViolation, MoveViolation, QuotaViolation, Violation, check,
    check_disk_move, check_move,
};
pub use quotas::{is_harm, latency_cost};
#[doc(hidden)]
pub use storage::interference;
pub use storage::{explain_disk, find_datastore, settles_disks};
pub use vms::{explain_vm, find_host, saving, storm_savings, worth_of_twice_the_cache};

/// Every round of the stages improves the placement, so the rounds end by themselves. This only bounds the time.
const MAX_ROUNDS: usize = 64;

/// A first placement, as [`find_host`] and [`find_datastore`] give it.
#[derive(Debug, Clone, PartialEq)]
pub struct Placed<Step> {
    pub step: Step,
    /// What speaks for the target. It fits after "it ", as in "it fits there".
    pub merit: Sentence,
}

/// Plans for a snapshot that has passed [`Snapshot::validate`].
///
/// An error means that the checker refused the planner's own work, which is a fault in Kindred.
pub fn plan(snapshot: &Snapshot) -> Result<Plan, Violation> {
    let mut plan = vms::plan(snapshot);
    storage::extend(snapshot, &mut plan);
    vms::cache_changes::extend(snapshot, &mut plan);
    quotas::extend(snapshot, &mut plan);
    check(snapshot, &plan)?;
    Ok(plan)
}

/// [`find_host`] without the merit and the refusal's code.
pub fn place(snapshot: &Snapshot, vm: usize) -> Result<Move, String> {
    find_host(snapshot, vm).map(|placed| placed.step).map_err(|refusal| refusal.text)
}

/// [`find_datastore`] without the merit and the refusal's code.
pub fn place_disk(snapshot: &Snapshot, disk: usize) -> Result<DiskMove, String> {
    find_datastore(snapshot, disk).map(|placed| placed.step).map_err(|refusal| refusal.text)
}

/// [`explain_vm`] without the codes.
pub fn why(snapshot: &Snapshot, plan: &Plan, vm: usize) -> Vec<String> {
    explain_vm(snapshot, plan, vm).into_iter().map(|sentence| sentence.text).collect()
}

/// [`explain_disk`] without the code.
pub fn why_disk(snapshot: &Snapshot, plan: &Plan, disk: usize) -> String {
    explain_disk(snapshot, plan, disk).text
}

/// The most steps that the policy allows in one plan.
fn max_steps(snapshot: &Snapshot) -> usize {
    snapshot.policy.max_moves.map_or(usize::MAX, |max| max as usize)
}
