//! Hosts, and the tokens with which they join.

use std::time::Duration;

use anyhow::{Result, ensure};
use model::HostName;
use protocol::identity::PeerId;
use protocol::peer::Term;

use super::{State, after, now, parsed};

impl State {
    pub(crate) fn add_token(&self, identity: PeerId, lifetime: Duration) -> Result<()> {
        let connection = self.connection();
        connection.execute("DELETE FROM tokens WHERE expires_at <= ?", [now()])?;
        connection
            .execute("INSERT INTO tokens VALUES (?, ?)", (identity.to_string(), after(lifetime)))?;
        Ok(())
    }

    /// Whether the peer is a host's node or holds a token that can still be used.
    pub(crate) fn admits(&self, peer: &PeerId) -> Result<bool> {
        let query = "SELECT 1 FROM hosts WHERE node = ?1 UNION SELECT 1 FROM tokens WHERE identity = ?1 AND expires_at > ?2";
        Ok(self.connection().prepare_cached(query)?.exists((peer.to_string(), now()))?)
    }

    /// Uses up the token. The node replaces any earlier one of that host.
    pub(crate) fn join(&self, token: PeerId, host: &HostName, node: PeerId) -> Result<()> {
        let mut connection = self.connection();
        let transaction = connection.transaction()?;
        let used = transaction.execute(
            "DELETE FROM tokens WHERE identity = ? AND expires_at > ?",
            (token.to_string(), now()),
        )?;
        ensure!(
            used == 1,
            "the token was used before, or has expired; make a new one with `kindred token`"
        );
        transaction.execute(
            "INSERT OR REPLACE INTO hosts VALUES (?1, ?2, (SELECT count(*) FROM hosts WHERE name = ?1 AND drained))",
            (host.as_str(), node.to_string()),
        )?;
        Ok(transaction.commit()?)
    }

    pub(crate) fn revoke(&self, host: &HostName) -> Result<()> {
        Ok(self
            .connection()
            .execute("DELETE FROM hosts WHERE name = ?", [host.as_str()])
            .map(drop)?)
    }

    /// One that no start of this state has had.
    pub(crate) fn begin_term(&self) -> Result<Term> {
        let count: i64 = self.connection().query_row(
            "UPDATE manager SET term = term + 1 RETURNING term",
            [],
            |row| row.get(0),
        )?;
        Ok(Term { count: count as u64, run: rand::random() })
    }

    pub(crate) fn set_drained(&self, host: &HostName, drained: bool) -> Result<()> {
        self.connection()
            .execute("UPDATE hosts SET drained = ? WHERE name = ?", (drained, host.as_str()))?;
        Ok(())
    }

    /// Each with its node, and whether it is drained.
    pub(crate) fn hosts(&self) -> Result<Vec<(HostName, PeerId, bool)>> {
        let connection = self.connection();
        let mut query = connection.prepare_cached("SELECT * FROM hosts ORDER BY name")?;
        query
            .query_and_then([], |row| {
                Ok((parsed(row, "name")?, parsed(row, "node")?, row.get("drained")?))
            })?
            .collect()
    }
}
