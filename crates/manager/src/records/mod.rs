//! What the manager knows and keeps: plans with their steps, jobs, holds, measurements and the hosts' inventories.
//!
//! The types that derive `Deserialize` are stored as JSON, so their keys never change. Callers see the types of `api`.

mod epoch;
#[cfg(test)]
pub(crate) mod examples;
mod hold;
mod inventory;
mod job;
mod plan;
mod step;
mod storage;
mod user;

pub(crate) use self::epoch::{EpochRecord, SampleSummaries, SampleSummary};
pub(crate) use self::hold::{Hold, HoldCause, Holds};
pub(crate) use self::inventory::{DuplicateVm, HostInventory, HostRecord};
pub(crate) use self::job::{CacheJob, DiskMoveJob, MigrationJob, QuotaGrant, QuotaJob, StepJob};
pub(crate) use self::plan::{
    DatastoreOutcome, EpochSaving, PlanRecord, PlanState, QuotaOutcome, StepEffect, Transition,
};
pub(crate) use self::step::{Action, StepId, StepRecord, StepState, Subject};
pub(crate) use self::storage::{
    DatastoreKey, DiskKey, IoInterval, IoSample, MAX_LATENCY_POINTS, OrphanKind, OrphanRecord,
    OrphanedImage, TrafficSample,
};
pub(crate) use self::user::{Actor, Role, UserRecord};
