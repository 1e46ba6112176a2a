//! Who may use the dashboard and the HTTP API, and who has made a decision.

use jiff::Timestamp;

model::keywords! {
    pub(crate) enum Role as "role" {
        Viewer = "viewer",
        Approver = "approver",
    }
}

pub(crate) struct UserRecord {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) added_at: Timestamp,
}

/// Who makes a call, or decides about a plan.
#[derive(Debug, Clone)]
pub(crate) enum Actor {
    /// A user of the manager's machine. Behind sudo, `login` is the user who logged in.
    Local {
        user: String,
        login: Option<String>,
    },
    Http {
        user: String,
    },
    AutomaticMode,
    Restore,
    /// The record of who it was is damaged.
    Unknown,
}
