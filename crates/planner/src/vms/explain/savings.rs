//! Splits what a plan saves among its moves.

use model::Bytes;

use crate::reasons::MoveSaving;
use crate::vms::placement::{Purpose, Step, VmPlacement};
use crate::vms::scoring::ScoredPlacement;
use crate::vms::traffic;

/// In bytes per epoch. Storms count by their weights.
#[derive(Clone, Copy, Default)]
pub(super) struct WarmSaving {
    pub(super) steady: f64,
    pub(super) in_storms: f64,
}

/// A move is credited with what would be lost if its VM alone went back.
///
/// Moves that need each other would each claim all that they save together, so the claims are scaled down to `total`.
pub(super) fn by_step(
    start: &VmPlacement,
    end: &VmPlacement,
    steps: &[Step],
    total: WarmSaving,
) -> Vec<MoveSaving> {
    let mut scored = ScoredPlacement::new(end);
    let claim = |step: &Step| match (start.host_of(step.vm), step.purpose) {
        (Some(origin), Purpose::Sharing) => lost_by_going_back(&mut scored, end, step.vm, origin),
        _ => WarmSaving::default(),
    };
    let claims: Vec<WarmSaving> = steps.iter().map(claim).collect();
    let scale = |part: fn(&WarmSaving) -> f64| {
        let claimed: f64 = claims.iter().map(part).sum();
        // Where other moves cost more than these save, the plan's total is no measure of them.
        if part(&total) > 0.0 { (part(&total) / claimed).min(1.0) } else { 1.0 }
    };
    let steady_scale = scale(|saving| saving.steady);
    let storm_scale = scale(|saving| saving.in_storms);

    let bytes = |bytes: f64| Bytes::new(bytes.round() as u64);
    let saving = |(step, claim): (&Step, &WarmSaving)| match (start.host_of(step.vm), step.purpose)
    {
        (Some(origin), Purpose::Following) => {
            MoveSaving::Cold(bytes(-traffic::saved_when_cold_by_moving(end, &[step.vm], origin)))
        }
        _ => {
            let weight = end.cluster.vms[step.vm].storm_weight.max(f64::MIN_POSITIVE);
            MoveSaving::Warm {
                per_epoch: bytes(steady_scale * claim.steady),
                per_storm: bytes(storm_scale * claim.in_storms / weight),
            }
        }
    };
    steps.iter().zip(&claims).map(saving).collect()
}

fn lost_by_going_back(
    scored: &mut ScoredPlacement,
    end: &VmPlacement,
    vm: usize,
    origin: usize,
) -> WarmSaving {
    let cluster = end.cluster;
    let whole = -scored.gain(&[vm], origin) - cluster.move_cost(vm, end.host_of(vm), origin);
    let in_storms = if cluster.vms[vm].storm_weight > 0.0 {
        -traffic::saved_in_storms_by_moving(end, &[vm], origin)
    } else {
        0.0
    };
    WarmSaving { steady: (whole - in_storms).max(0.0), in_storms: in_storms.max(0.0) }
}
