//! The stages that move disks, in the order of their priority: `required`, `displace` with `swap`, and `basil`.

pub(super) mod basil;
mod displace;
pub(super) mod required;
mod swap;

use super::placement::DiskPlacement;
use crate::MAX_ROUNDS;
use crate::resources::DatastoreResource;

/// Runs the stages until a whole round finds no move.
pub(super) fn run(mut placement: DiskPlacement) -> DiskPlacement {
    for _ in 0..MAX_ROUNDS {
        let steps_before = placement.steps().len();
        required::fulfil(&mut placement);
        displace::relieve(&mut placement, DatastoreResource::Space);
        displace::relieve(&mut placement, DatastoreResource::Bandwidth);
        basil::try_new_datastores(&mut placement);
        basil::balance(&mut placement);
        if placement.steps().len() == steps_before {
            break;
        }
    }
    placement
}
