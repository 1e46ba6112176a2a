//! Hosts, and the tokens with which they join.

use std::time::Duration;

use anyhow::Result;
use model::HostName;
use protocol::identity::PeerId;
use protocol::peer::Term;

use super::Members;
use super::row_checks::Table;
use super::rows::parsed;
use crate::records::HostRecord;

const MAX_TOKEN_LIFETIME: Duration = Duration::from_hours(30 * 24);

impl Members {
    pub(crate) fn add_token(&self, identity: PeerId, lifetime: Duration) -> Result<()> {
        self.database.write(|session| {
            let clock = session.clock;
            // If the machine has started with a wrong clock, a token may only look expired. So none is pruned early.
            if clock.has_run_for(MAX_TOKEN_LIFETIME) {
                session.execute("DELETE FROM tokens WHERE expires_at <= ?", [clock.now])?;
            }
            session.execute(
                "INSERT INTO tokens (identity, made_at, expires_at) VALUES (?, ?, ?)",
                (identity.to_string(), clock.now, clock.after(lifetime)),
            )?;
            Ok(())
        })
    }

    pub(crate) fn remove_token(&self, identity: PeerId) -> Result<()> {
        self.database.execute("DELETE FROM tokens WHERE identity = ?", [identity.to_string()])?;
        Ok(())
    }

    /// Whether the peer is a host's node, or holds a token that can still be used.
    pub(crate) fn admits(&self, peer: &PeerId) -> Result<bool> {
        self.database.read(&[], |session| {
            let mut query = session.prepare_cached(
                "SELECT 1 FROM hosts WHERE node = ?1
                 UNION SELECT 1 FROM tokens WHERE identity = ?1 AND made_at <= ?2 AND expires_at > ?2",
            )?;
            Ok(query.exists((peer.to_string(), session.clock.now))?)
        })
    }

    /// Uses up the token, and returns false if it was not valid. The node replaces any earlier one of that host.
    pub(crate) fn join(&self, token: PeerId, host: &HostName, node: PeerId) -> Result<bool> {
        self.database.write(|session| {
            let used = session.execute(
                "DELETE FROM tokens WHERE identity = ?1 AND made_at <= ?2 AND expires_at > ?2",
                (token.to_string(), session.clock.now),
            )?;
            if used == 0 {
                return Ok(false);
            }
            session.execute(
                "INSERT OR REPLACE INTO hosts VALUES (?1, ?2, (SELECT count(*) FROM hosts WHERE name = ?1 AND drained))",
                (host.as_str(), node.to_string()),
            )?;
            Ok(true)
        })
    }

    pub(crate) fn revoke(&self, host: &HostName) -> Result<()> {
        self.database.execute("DELETE FROM hosts WHERE name = ?", [host.as_str()])?;
        Ok(())
    }

    /// Returns a term that is higher than that of any earlier start with this database.
    pub(crate) fn begin_term(&self) -> Result<Term> {
        self.database.write(|session| {
            // If the row was lost, Unix time exceeds any term that it had reached.
            session.execute(
                "INSERT INTO manager SELECT ? WHERE NOT EXISTS (SELECT 1 FROM manager)",
                [session.clock.now / 1000],
            )?;
            let update = "UPDATE manager SET term = term + 1 RETURNING term";
            let count: i64 = session.query_row(update, [], |row| row.get(0))?;
            Ok(Term { count: count as u64, run: rand::random() })
        })
    }

    pub(crate) fn hosts(&self) -> Result<Vec<HostRecord>> {
        self.database.read(&[Table::Hosts], |session| {
            let mut query = session.prepare_cached("SELECT * FROM hosts ORDER BY name")?;
            let hosts = query.query_and_then([], |row| {
                Ok(HostRecord {
                    name: parsed(row, "name")?,
                    node: parsed(row, "node")?,
                    drained: row.get("drained")?,
                })
            });
            hosts?.collect()
        })
    }
}
