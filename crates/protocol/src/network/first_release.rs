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

impl Response {
    /// The old node logs the reason, and the old manager shows it as the host's problem.
    pub(super) fn upgrade_advice(is_from_manager: bool) -> Self {
        let own = Greeting::own();
        Self::Refused(if is_from_manager {
            format!("it is {own}, and this node {FIRST_RELEASE}; upgrade kindred-node here")
        } else {
            format!("its node is {own}, and this manager {FIRST_RELEASE}; upgrade the manager")
        })
    }

    /// Whether a later release gave it.
    pub(super) fn is_upgrade_advice(&self) -> bool {
        matches!(self, Self::Refused(reason) if reason.contains(FIRST_RELEASE))
    }
}
