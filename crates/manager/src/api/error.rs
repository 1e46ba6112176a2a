//! Why a call fails. `render/sentences/errors.rs` has the sentences.

use std::ops::RangeInclusive;

use model::{Code, HostName, Need, Sentence, Snapshot, VmName};
use protocol::peer::RequestError;
use schemars::JsonSchema;
use serde::Serialize;
use strum::IntoStaticStr;

use crate::reasons::{FileDamage, NameKind, UnknownName};
use crate::records::PlanState;

/// The `code` of an error of the HTTP API.
#[derive(Debug, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Error {
    /// The path has something else than a number for a plan.
    InvalidPlanNumber(String),
    /// The route does not take that parameter.
    UnknownParameter { given: String, known: &'static str },
    /// A parameter is no whole number, or is out of its range.
    ParameterOutOfRange { name: &'static str, range: RangeInclusive<u32> },
    /// A call on the control socket is past its limit.
    CallTooLong,
    /// The command and the running manager are of different releases.
    OtherRelease,

    /// The token is missing or unknown.
    NoToken,
    /// A page of another site has made the request.
    CrossSite,
    /// The user is a viewer, and may not decide.
    NotAnApprover(String),
    /// Another user than root or the manager's own has called on the control socket.
    OtherLocalUser,

    /// There is no such route.
    NoSuchRoute,
    /// The route takes another method.
    WrongMethod,
    /// There is no plan with that number.
    NoSuchPlan(i64),
    /// There is no old image with that number.
    NoSuchImage(i64),
    /// No host, datastore, VM, disk or user has that name.
    UnknownName(NameKind, UnknownName),

    /// No epoch has ended yet.
    NoEpochYet { epoch_seconds: u64 },
    /// The plan no longer waits for approval.
    PlanNotWaiting { id: i64, state: PlanState, supersession: Option<Sentence> },
    /// The plan does not run.
    PlanNotRunning { id: i64, state: PlanState },
    /// No host has joined.
    NoHostJoined,
    /// No node is running.
    NoNodeRunning,
    /// The VM has no disk behind the cache.
    VmNotCached(VmName),
    /// The host does not provide all that the VM needs.
    HostLacksNeeds { host: HostName, needs: Vec<Need> },

    /// The VM's host has refused, or has not answered.
    HostFailed { vm: VmName, host: HostName, error: RequestError },
    /// The manager's database needs to be restored.
    StateDamaged(FileDamage),
    /// The plan's stored snapshot was damaged.
    SnapshotDamaged(i64),
    /// Any other failure, such as a full disk.
    Internal(anyhow::Error),
}

/// The HTTP status and the exit status follow from this.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ErrorKind {
    BadRequest,
    Unauthenticated,
    Forbidden,
    NotFound,
    WrongMethod,
    /// The call is sound, but the state of things does not allow it.
    Conflict,
    HostFailed,
    /// It will fail until an operator has restored the state.
    Unavailable,
    Internal,
}

impl Error {
    pub(crate) fn unknown<'a>(
        kind: NameKind,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        Self::UnknownName(kind, UnknownName::new(name, known))
    }

    pub(crate) fn unknown_vm(name: &VmName, snapshot: &Snapshot) -> Self {
        Self::unknown(NameKind::Vm, name.as_str(), snapshot.vms.iter().map(|vm| vm.name.as_str()))
    }

    pub(crate) fn kind(&self) -> ErrorKind {
        match self {
            Self::InvalidPlanNumber(_)
            | Self::UnknownParameter { .. }
            | Self::ParameterOutOfRange { .. } => ErrorKind::BadRequest,
            Self::NoToken => ErrorKind::Unauthenticated,
            Self::CrossSite | Self::NotAnApprover(_) | Self::OtherLocalUser => ErrorKind::Forbidden,
            Self::NoSuchRoute
            | Self::NoSuchPlan(_)
            | Self::NoSuchImage(_)
            | Self::UnknownName(..) => ErrorKind::NotFound,
            Self::WrongMethod => ErrorKind::WrongMethod,
            Self::OtherRelease
            | Self::NoEpochYet { .. }
            | Self::PlanNotWaiting { .. }
            | Self::PlanNotRunning { .. }
            | Self::NoHostJoined
            | Self::NoNodeRunning
            | Self::VmNotCached(_)
            | Self::HostLacksNeeds { .. } => ErrorKind::Conflict,
            Self::HostFailed { .. } => ErrorKind::HostFailed,
            Self::StateDamaged(_) => ErrorKind::Unavailable,
            Self::CallTooLong | Self::SnapshotDamaged(_) | Self::Internal(_) => ErrorKind::Internal,
        }
    }

    /// Whether the caller has made a mistake, which gives a command the exit status 2.
    pub(crate) fn is_bad_input(&self) -> bool {
        matches!(self.kind(), ErrorKind::BadRequest | ErrorKind::NotFound)
    }
}

impl std::error::Error for Error {}

impl From<anyhow::Error> for Error {
    fn from(error: anyhow::Error) -> Self {
        match error.downcast::<FileDamage>() {
            Ok(damage) => Self::StateDamaged(damage),
            Err(error) => error.downcast().unwrap_or_else(Self::Internal),
        }
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub(crate) struct ErrorBody {
    /// What went wrong, for people.
    error: String,
    code: Code,
}

impl From<&Error> for ErrorBody {
    fn from(error: &Error) -> Self {
        let Sentence { code, text } = Sentence::of(error);
        Self { error: text, code }
    }
}
