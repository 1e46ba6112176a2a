//! Those who may use the dashboard and the HTTP API.

use anyhow::{Context, Result};
use rusqlite::Params;

use super::{State, Table, parsed, time};
use crate::views::{Role, User};

/// A token is 256 random bits, so a fast hash is enough, and the time of a lookup tells nothing of use.
fn hash(token: &str) -> [u8; 32] {
    blake3::hash(token.as_bytes()).into()
}

impl State {
    /// Returns whether the name was free.
    pub(crate) fn add_user(&self, name: &str, role: Role, token: &str) -> Result<bool> {
        self.write(|database| {
            let insert = "INSERT OR IGNORE INTO users VALUES (?, ?, ?, ?)";
            Ok(database.execute(insert, (name, role.as_str(), hash(token), database.clock.now))?
                == 1)
        })
    }

    /// Returns whether there was one.
    pub(crate) fn remove_user(&self, name: &str) -> Result<bool> {
        self.write(
            |database| Ok(database.execute("DELETE FROM users WHERE name = ?", [name])? == 1),
        )
    }

    pub(crate) fn users(&self) -> Result<Vec<User>> {
        self.select_users("ORDER BY name", [])
    }

    pub(crate) fn user_with(&self, token: &str) -> Result<Option<User>> {
        Ok(self.select_users("WHERE token = ?", [hash(token)])?.pop())
    }

    fn select_users(&self, clause: &str, parameters: impl Params + Copy) -> Result<Vec<User>> {
        self.read(&[Table::Users], |database| {
            let mut query = database.prepare_cached(&format!("SELECT * FROM users {clause}"))?;
            let users = query.query_and_then(parameters, |row| {
                let added_at = time(row, "added_at")?.context("a stored user has no time")?;
                Ok(User { name: row.get("name")?, role: parsed(row, "role")?, added_at })
            });
            users?.collect()
        })
    }
}
