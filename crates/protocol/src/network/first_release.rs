//! All that is left of the messages of release 0.1.0: enough to tell that a peer runs it, and to say so to that peer.

use serde::{Deserialize, Serialize};

use crate::codec::Message;
use crate::greeting::{FIRST_RELEASE, Greeting};

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    /// Only holds its place: variants are numbered by position.
    Join,
    Hello,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Response {
    Done,
    Refused(String),
}

impl Message for Request {
    const VERSION: u8 = 2;
    const MAX_SIZE: usize = 8;
}

impl Message for Response {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = 4096;
}

/// Each must contain [`FIRST_RELEASE`], which [`Response::is_upgrade_advice`] looks for.
#[derive(Debug, thiserror::Error)]
enum UpgradeAdvice {
    #[error("it is {0}, and this node {FIRST_RELEASE}; upgrade kindred-node here")]
    ToNode(Greeting),
    #[error("its node is {0}, and this manager {FIRST_RELEASE}; upgrade the manager")]
    ToManager(Greeting),
}

impl Response {
    /// The old node logs the reason, and the old manager shows it as the host's problem.
    pub(super) fn upgrade_advice(is_from_manager: bool) -> Self {
        let own = Greeting::own();
        let advice = if is_from_manager {
            UpgradeAdvice::ToNode(own)
        } else {
            UpgradeAdvice::ToManager(own)
        };
        Self::Refused(advice.to_string())
    }

    /// Whether a later release gave it.
    pub(super) fn is_upgrade_advice(&self) -> bool {
        // Foreign text: release 0.1.0's format has room only for a string, and that release never names its own number.
        matches!(self, Self::Refused(reason) if reason.contains(FIRST_RELEASE))
    }
}
