//! What manager and nodes tell each other, in words.

use std::fmt;

use model::text::printable;

use crate::peer::{ChannelFault, NodeRefusal, ProbeFailure};

/// A peer wrote the fields, so they are made safe to print.
impl fmt::Display for NodeRefusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sentence = match self {
            Self::StaleManager => {
                "this node obeys a manager that started later, or from another copy of the state; stop one of the two. After a restore by hand, use `kindred restore`"
            }
            Self::LateOrder => "the order came late, or twice",
            Self::OrderNotFromManager => "only the manager gives orders",
            Self::NotAManager => "this is a node, not the manager",
            Self::NotInEpoch => "this node is not in that epoch",
            Self::Unfinished => {
                "its node has not finished; what it was asked may still take effect"
            }
            Self::Libvirt { cause } => &cause.text,
            Self::Cache { text } | Self::NodeFailed { text } | Self::ManagerFailed { text } => text,
            Self::NotJoined => "this node has not joined, or another has taken its place",
            Self::InvalidHostName => {
                "a host's name goes into migration URIs, so it may have only letters, digits, dots, dashes and underscores; choose one with --name"
            }
            Self::NameInUse { host } => &format!(
                "a node is already running as {host}; stop it first, or choose another --name and --dir"
            ),
            Self::TokenUsedOrExpired => {
                "the token was used before, or has expired; make a new one with `kindred token`"
            }
            Self::NotANode => "this is the manager, not a node",
            Self::NodeTooOld { node_release, manager_release } => &format!(
                "its node is release {node_release:.40}, and the manager {manager_release}; upgrade kindred-node there. It needs no new token"
            ),
            Self::UnreadableRequest { release, cause } => {
                &format!("release {release:.40} cannot read the request: {cause}")
            }
            Self::Unknown(unknown) => {
                &format!("it is of a later release, and refuses with {unknown}")
            }
        };
        f.write_str(&printable(sentence))
    }
}

impl std::error::Error for NodeRefusal {}

impl fmt::Display for ChannelFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManySamples { limit } => {
                write!(f, "it sent more than the limit of {limit} samples")
            }
            Self::IncompatibleAgent => {
                f.write_str("its agent is from a release that this node does not understand")
            }
            Self::Unknown(unknown) => write!(f, "its node, of a later release, reports {unknown}"),
        }
    }
}

impl fmt::Display for ProbeFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ConnectionFailed { text } => f.write_str(text),
            Self::Libvirt { cause } => cause.fmt(f),
            Self::Timeout { seconds } => write!(f, "no answer came in {seconds} s"),
            Self::Unknown(unknown) => write!(f, "its node, of a later release, reports {unknown}"),
        }
    }
}
