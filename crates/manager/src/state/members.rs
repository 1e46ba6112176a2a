//! Hosts, and the tokens with which they join.

use std::time::Duration;

use anyhow::{Result, ensure};
use model::HostName;
use protocol::identity::PeerId;
use protocol::peer::Term;

use super::{State, Table, parsed};

const MAX_TOKEN_LIFETIME: Duration = Duration::from_hours(30 * 24);

impl State {
    pub(crate) fn add_token(&self, identity: PeerId, lifetime: Duration) -> Result<()> {
        self.write(|database| {
            let clock = database.clock;
            // Until then, a token may look expired only because the machine has started with a wrong clock.
            if clock.has_run_for(MAX_TOKEN_LIFETIME) {
                database.execute("DELETE FROM tokens WHERE expires_at <= ?", [clock.now])?;
            }
            database.execute(
                "INSERT INTO tokens (identity, made_at, expires_at) VALUES (?, ?, ?)",
                (identity.to_string(), clock.now, clock.after(lifetime)),
            )?;
            Ok(())
        })
    }

    pub(crate) fn remove_token(&self, identity: PeerId) -> Result<()> {
        self.write(|database| {
            database.execute("DELETE FROM tokens WHERE identity = ?", [identity.to_string()])?;
            Ok(())
        })
    }

    /// Whether the peer is a host's node or holds a token that can still be used.
    pub(crate) fn admits(&self, peer: &PeerId) -> Result<bool> {
        self.read(&[], |database| {
            let query = "SELECT 1 FROM hosts WHERE node = ?1 UNION SELECT 1 FROM tokens WHERE identity = ?1 AND made_at <= ?2 AND expires_at > ?2";
            Ok(database.prepare_cached(query)?.exists((peer.to_string(), database.clock.now))?)
        })
    }

    /// Uses up the token. The node replaces any earlier one of that host.
    pub(crate) fn join(&self, token: PeerId, host: &HostName, node: PeerId) -> Result<()> {
        self.write(|database| {
            let used = database.execute(
                "DELETE FROM tokens WHERE identity = ?1 AND made_at <= ?2 AND expires_at > ?2",
                (token.to_string(), database.clock.now),
            )?;
            ensure!(
                used == 1,
                "the token was used before, or has expired; make a new one with `kindred token`"
            );
            database.execute(
                "INSERT OR REPLACE INTO hosts VALUES (?1, ?2, (SELECT count(*) FROM hosts WHERE name = ?1 AND drained))",
                (host.as_str(), node.to_string()),
            )?;
            Ok(())
        })
    }

    pub(crate) fn revoke(&self, host: &HostName) -> Result<()> {
        self.write(|database| {
            Ok(database.execute("DELETE FROM hosts WHERE name = ?", [host.as_str()]).map(drop)?)
        })
    }

    /// One that no start of this state has had.
    pub(crate) fn begin_term(&self) -> Result<Term> {
        self.write(|database| {
            // Unix time exceeds any term that was reached before the row was lost.
            database.execute(
                "INSERT INTO manager SELECT ? WHERE NOT EXISTS (SELECT 1 FROM manager)",
                [database.clock.now / 1000],
            )?;
            let count: i64 = database.query_row(
                "UPDATE manager SET term = term + 1 RETURNING term",
                [],
                |row| row.get(0),
            )?;
            Ok(Term { count: count as u64, run: rand::random() })
        })
    }

    pub(crate) fn set_drained(&self, host: &HostName, drained: bool) -> Result<()> {
        self.write(|database| {
            database
                .execute("UPDATE hosts SET drained = ? WHERE name = ?", (drained, host.as_str()))?;
            Ok(())
        })
    }

    /// Each with its node, and whether it is drained.
    pub(crate) fn hosts(&self) -> Result<Vec<(HostName, PeerId, bool)>> {
        self.read(&[Table::Hosts], |database| {
            let mut query = database.prepare_cached("SELECT * FROM hosts ORDER BY name")?;
            query
                .query_and_then([], |row| {
                    Ok((parsed(row, "name")?, parsed(row, "node")?, row.get("drained")?))
                })?
                .collect()
        })
    }
}
