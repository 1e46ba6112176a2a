//! Users of the dashboard and the HTTP API.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::records::{Role, UserRecord};

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct User {
    pub(crate) name: String,
    pub(crate) role: Role,
    pub(crate) added_at: Timestamp,
}

impl From<UserRecord> for User {
    fn from(UserRecord { name, role, added_at }: UserRecord) -> Self {
        Self { name, role, added_at }
    }
}
