//! Why a node or the manager did not do what it was asked, and why a measurement or a probe failed.

use model::{HostName, Sentence, UnknownVariant};
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

/// Why a request between manager and nodes was not carried out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, IntoStaticStr)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum NodeRefusal {
    // A node sends these.
    /// The node obeys a manager of a later term, or another one of the same term.
    StaleManager,
    /// The order came after a later one for the same VM, or twice.
    LateOrder,
    /// Another peer than the manager gave an order.
    OrderNotFromManager,
    /// A node got a request that is meant for the manager.
    NotAManager,
    /// The node is not in that epoch, or has given its results already.
    NotInEpoch,
    /// The node ran out of time. The order may still take effect.
    Unfinished,
    /// libvirt failed, or the node would not ask that of it. `cause` is made from vmm-bridge's error.
    Libvirt { cause: Sentence },
    /// The host's kindred-cache refused or did not answer.
    Cache { text: String },
    /// Any other failure of the node.
    NodeFailed { text: String },

    // The manager sends these.
    /// The node has not joined, or another has taken its place.
    NotJoined,
    /// The host's name has characters that cannot go into a migration URI.
    InvalidHostName,
    /// A node that is alive has the name, or the joining node is alive under this other one.
    NameInUse { host: HostName },
    /// The join token was used before, or has expired.
    TokenUsedOrExpired,
    /// The manager got a request that is meant for a node.
    NotANode,
    /// Any other failure of the manager.
    ManagerFailed { text: String },

    /// The manager did not send the command, since the node's greeting lacks its feature.
    NodeTooOld { node_release: String, manager_release: String },
    /// The peer, which is of this `release`, could not decode the request.
    UnreadableRequest { release: String, cause: String },
    /// A refusal of a later release.
    #[serde(untagged)]
    Unknown(UnknownVariant),
}

/// Why a VM's samples must not be used.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, IntoStaticStr)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum ChannelFault {
    /// It sent more samples in one epoch than the node takes.
    TooManySamples { limit: u64 },
    /// Its agent's frames or its sampling function have a version that the node does not know.
    IncompatibleAgent,
    /// A fault of a later release.
    #[serde(untagged)]
    Unknown(UnknownVariant),
}

/// Why a node could not reach another host's libvirt.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, IntoStaticStr)]
#[serde(tag = "code", rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum ProbeFailure {
    /// No connection could be opened. `text` is libvirt's own.
    ConnectionFailed { text: String },
    /// A call failed, on this host or over the connection.
    Libvirt { cause: Sentence },
    /// No answer came in time.
    Timeout { seconds: u64 },
    /// A failure of a later release.
    #[serde(untagged)]
    Unknown(UnknownVariant),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;
    use crate::peer::Response;

    #[test]
    fn a_refusal_arrives_with_its_type_and_a_later_releases_is_still_a_refusal() {
        let sent = Response::Refused(NodeRefusal::Libvirt { cause: Sentence::other("no") });
        assert_eq!(codec::decode(&codec::encode(&sent).unwrap()), Ok(sent));
        let later = codec::decode(b"\x02J{\"Refused\": {\"code\": \"too_hot\"}}");
        assert!(matches!(later, Ok(Response::Refused(NodeRefusal::Unknown(_)))), "{later:?}");
    }

    #[test]
    fn a_peers_text_cannot_steer_a_terminal() {
        let refusal = NodeRefusal::NodeFailed { text: "\x1b[2J".to_owned() };
        assert!(!refusal.to_string().contains('\x1b'));
    }
}
