//! Judges a migration or a block copy, also an interrupted one, by what libvirt shows, and says which repair it needs.
//!
//! Nothing here calls libvirt, so the manager can use it on what its nodes report.

mod block_copy;
mod convergence;
mod migration;

pub use block_copy::{CopyFailure, CopyOutcome, CopyPhase, judge_copy};
pub use convergence::{Convergence, Pace};
pub use migration::{
    MigrationEnd, MigrationFailure, MigrationOutcome, MigrationStart, Remedy, judge,
};
