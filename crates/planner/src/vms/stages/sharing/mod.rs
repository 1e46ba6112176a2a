//! Brings VMs that read the same data onto one host, where that pays for the migrations.
//!
//! `search` or `smio` finds a better placement, and `payback` decides whether it is worth going there.

mod followers;
mod payback;
mod search;
mod smio;
mod splits;

use model::Algorithm;

use self::payback::SharingMoves;
use crate::vms::placement::VmPlacement;

/// `round` counts the rounds of the stages from 0. The thesis makes a single pass, so SMIO runs only in the first.
pub(super) fn moves(start: &VmPlacement, round: usize, max_moves: usize) -> SharingMoves {
    let policy = &start.cluster.snapshot.policy;
    match policy.algorithm {
        Algorithm::Search => search::moves(start, max_moves),
        Algorithm::Smio if round == 0 => {
            payback::moves_toward(start, &smio::goal(start, policy.similarity_threshold), max_moves)
        }
        Algorithm::Smio => SharingMoves::default(),
    }
}
