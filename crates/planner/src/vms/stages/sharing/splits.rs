//! Keeps a group together where only a guess says that splitting it saves.
//!
//! A VM that leaves while others of its kind stay frees no room in the cache. All that it saves is what the cache fetches
//! anew for each further reader, and a measured storm seldom tells that apart from the cache's other losses.

use crate::vms::cluster::MIN_COST;
use crate::vms::placement::VmPlacement;
use crate::vms::traffic;

/// The goal without the moves that save only by a lag that has not been proven. `None` if it has no such move.
pub(crate) fn without_doubtful_splits<'a>(
    start: &VmPlacement,
    goal: &VmPlacement<'a>,
) -> Option<VmPlacement<'a>> {
    let cluster = goal.cluster;
    if cluster.storms.recurring.is_empty() || cluster.storms.cache_model.is_lag_proven {
        return None;
    }
    let mut amended: Option<VmPlacement> = None;
    for unit in &cluster.units {
        let placement = amended.as_ref().unwrap_or(goal);
        let Some(home) = start.common_host(unit) else { continue };
        let is_doubtful = placement.common_host(unit) != Some(home)
            && unit.iter().any(|&vm| cluster.vms[vm].storm_weight > 0.0)
            && placement.fits(unit, home)
            && traffic::saved_without_lag_by_moving(placement, unit, home) > -MIN_COST;
        if is_doubtful {
            let placement = amended.get_or_insert_with(|| goal.clone());
            for &vm in unit.iter() {
                placement.put(vm, Some(home));
            }
        }
    }
    amended
}
