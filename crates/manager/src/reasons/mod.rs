//! Why the manager does or does not do something, as types. `render` puts them into words.
//!
//! A variant's name in snake_case is its stable code in JSON, so variants are never renamed.

mod errors;
mod findings;
mod hosts;
mod notes;
mod obstacles;
mod steps;

pub(crate) use self::errors::{
    CalibrationObstacle, CommandError, ConfigMistake, FileDamage, FileDamageKind, InputError,
};
pub(crate) use self::findings::{
    AgentTrouble, CheckSummary, DamagedRow, Problem, Program, RemedyFor,
};
pub(crate) use self::hosts::{HostProblem, NodeAbsence, SampleExclusion};
pub(crate) use self::notes::{NameKind, PlanNote, SharingNote, StatusNote, UnknownName};
pub(crate) use self::obstacles::{
    ClosedDatastore, DiskRemark, HoldObstacle, KeptImageCause, UnmetDrain,
};
pub(crate) use self::steps::{
    MigrationError, MoveStatus, QuotaError, StepDetail, StepName, Supersession, WaitCause,
};
