//! What is wrong with a host, its node, or the samples of its VMs.

use std::time::Duration;

use model::sampling::Level;
use protocol::peer::{ChannelFault, NodeRefusal, RequestError};
use strum::IntoStaticStr;

/// A host's `problem` in `kindred status`.
#[derive(Debug, Clone, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum HostProblem {
    /// Its node has not answered since the manager started.
    NotAnsweredYet,
    /// Its node answers, but cannot give an inventory.
    NodeRefuses(NodeRefusal),
    /// Its node does not answer.
    NodeUnreachable(RequestError),
    /// It is shown as it last was, since it takes long to answer.
    SlowToAnswer { age: Duration },
    /// A shared mount does not answer there.
    MountHangs { path: String },
    /// Its cache reports a problem, in its own words.
    CacheProblem(String),
}

/// Why a node was left out of an epoch.
#[derive(Debug, Clone)]
pub(crate) enum NodeAbsence {
    OutOfStep,
    Silent,
    RequestFailed(RequestError),
    InvalidAnswer,
    SamplesLost,
}

/// Why a VM's samples were not used: its `left_out` in `kindred status`.
#[derive(Debug, Clone, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum SampleExclusion {
    /// Its node was in the epoch, and got no samples from it.
    NoSamples,
    /// Its node was left out of the epoch.
    NodeLeftOut,
    /// Its node has refused what came over its channel.
    ChannelFault(ChannelFault),
    /// Its channel carried only damaged frames.
    NothingReadable,
    /// It sampled far more thinly than most VMs.
    SampledTooThinly { limit: Level },
}
