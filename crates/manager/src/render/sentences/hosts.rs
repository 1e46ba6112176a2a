//! Hosts, their nodes, and their VMs' samples.

use std::fmt::{Display, Formatter, Result};

use model::text::span;

use crate::reasons::{HostProblem, NodeAbsence, SampleExclusion};

impl Display for HostProblem {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::NotAnsweredYet => write!(f, "its node has not answered yet"),
            Self::NodeRefuses(refusal) => refusal.fmt(f),
            Self::NodeUnreachable(error) => write!(
                f,
                "its node does not answer ({error}); check that `kindred-node serve` runs there"
            ),
            Self::SlowToAnswer { age } => {
                let age = span(age.as_secs_f64());
                write!(f, "it is slow to answer, and is shown as it was {age} ago")
            }
            Self::MountHangs { path } => write!(f, "the storage at {path} does not answer"),
            Self::CacheProblem(text) => f.write_str(text),
        }
    }
}

impl Display for NodeAbsence {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(match self {
            Self::OutOfStep => "its node was out of step",
            Self::Silent => "its node was silent",
            Self::RequestFailed(error) => return error.fmt(f),
            Self::InvalidAnswer => "its answer made no sense",
            Self::SamplesLost => "samples did not get through between it and other nodes",
        })
    }
}

impl Display for SampleExclusion {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::NoSamples => write!(f, "no samples came"),
            Self::NodeLeftOut => write!(f, "its node was left out of the epoch"),
            Self::ChannelFault(fault) => fault.fmt(f),
            Self::NothingReadable => write!(f, "its channel carried nothing readable"),
            Self::SampledTooThinly { limit } => write!(f, "it sampled more thinly than {limit}"),
        }
    }
}
