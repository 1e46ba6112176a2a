//! Why a request to a peer has brought no result.

use super::refusal::NodeRefusal;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum RequestError {
    #[error("no connection could be made")]
    Unreachable,
    #[error("another peer answers at that address")]
    WrongPeer,
    #[error("the connection was closed")]
    Closed,
    #[error("no answer came in time")]
    Timeout,
    #[error("it speaks another version of the protocol")]
    Incompatible,
    #[error("it is release 0.1.0, which this one does not work with")]
    Outdated,
    /// The peer has read the request, and says why it does not carry it out.
    #[error("{0}")]
    Refused(NodeRefusal),
    #[error("its answer does not fit the question")]
    Unexpected,
}

impl RequestError {
    /// Whether the peer has answered that it does not carry the request out. Otherwise it may yet take effect.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Refused(refusal) if *refusal != NodeRefusal::Unfinished)
    }
}
