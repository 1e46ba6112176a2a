//! What becomes of plans: how one is made, when it gives way, how decisions change it, and what it has brought.
//!
//! All of this is pure. `service` and `executor` feed it records and events, and store what it returns.

mod planning;
mod quota_trial;
mod savings;
mod staleness;
mod succession;
mod transition;

pub(crate) use self::planning::{
    add_vms_left_behind, make_plan, needs_operator, standing_plan, subjects,
};
pub(crate) use self::quota_trial::{are_quotas_in_cooldown, is_trial_over, judge_trial};
pub(crate) use self::savings::{
    awaits_epoch_saving, epoch_saving, has_burst, is_negligible, is_saving_due, storm_saving,
};
pub(crate) use self::succession::{FreshPlan, Succession, succession};
pub(crate) use self::transition::{PlanEvent, final_state, transition};
