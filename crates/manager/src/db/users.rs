//! Those who may use the dashboard and the HTTP API.

use anyhow::Result;
use rusqlite::Params;

use super::Users;
use super::row_checks::Table;
use super::rows::{parsed, time};
use crate::records::{Role, UserRecord};

/// A token has 256 random bits. So a fast hash is enough, and the time that a lookup takes gives nothing away.
fn hash(token: &str) -> [u8; 32] {
    blake3::hash(token.as_bytes()).into()
}

impl Users {
    /// Returns false if the name is taken.
    pub(crate) fn add(&self, name: &str, role: Role, token: &str) -> Result<bool> {
        self.database.write(|session| {
            let insert = "INSERT OR IGNORE INTO users VALUES (?, ?, ?, ?)";
            let values = (name, role.as_str(), hash(token), session.clock.now);
            Ok(session.execute(insert, values)? == 1)
        })
    }

    /// Returns false if there is no such user.
    pub(crate) fn remove(&self, name: &str) -> Result<bool> {
        Ok(self.database.execute("DELETE FROM users WHERE name = ?", [name])? == 1)
    }

    pub(crate) fn all(&self) -> Result<Vec<UserRecord>> {
        self.select("ORDER BY name", [])
    }

    pub(crate) fn with_token(&self, token: &str) -> Result<Option<UserRecord>> {
        Ok(self.select("WHERE token = ?", [hash(token)])?.pop())
    }

    fn select(&self, clause: &str, values: impl Params + Copy) -> Result<Vec<UserRecord>> {
        self.database.read(&[Table::Users], |session| {
            let mut query = session.prepare_cached(&format!("SELECT * FROM users {clause}"))?;
            let users = query.query_and_then(values, |row| {
                Ok(UserRecord {
                    name: row.get("name")?,
                    role: parsed(row, "role")?,
                    added_at: time(row, "added_at")?,
                })
            });
            users?.collect()
        })
    }
}
