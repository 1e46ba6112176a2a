//! What can be asked of the manager, and what it answers. The command line, HTTP and the webhook all stand on this.
//!
//! The fields are the keys of `--json` and of the HTTP API, and their comments go into the OpenAPI description. Add
//! to them, and never rename one. Beside each sentence stands its stable code.

mod cache;
mod calls;
mod doctor;
mod error;
mod local;
mod metrics;
mod notes;
mod plans;
mod sharing;
mod status;
mod storage;
mod users;

pub(crate) use self::cache::{CacheDisk, CacheProspect, DiskOutcome};
pub(crate) use self::calls::*;
pub(crate) use self::doctor::{Check, DoctorReport, Finding, Severity};
pub(crate) use self::error::{Error, ErrorBody, ErrorKind};
pub(crate) use self::local::*;
pub(crate) use self::metrics::{Metrics, PlanMetrics, StorageMetrics};
pub(crate) use self::notes::Notes;
pub(crate) use self::plans::*;
pub(crate) use self::sharing::*;
pub(crate) use self::status::*;
pub(crate) use self::storage::*;
pub(crate) use self::users::User;
