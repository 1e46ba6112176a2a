//! The images that moves of disks have left. They outlast their plans, until `kindred clean`.

use anyhow::Result;

use super::row_checks::Table;
use super::rows::{json, time};
use super::{OldImages, Session};
use crate::records::{OrphanRecord, OrphanedImage};

pub(super) fn insert(session: &Session, plan: i64, orphan: &OrphanedImage) -> Result<()> {
    let insert = "INSERT INTO leftovers (plan, kept_at, leftover) VALUES (?, ?, ?)";
    session.execute(insert, (plan, session.clock.now, serde_json::to_string(orphan)?))?;
    Ok(())
}

impl OldImages {
    pub(crate) fn all(&self) -> Result<Vec<OrphanRecord>> {
        self.database.read(&[Table::OldImages], |session| {
            let mut query = session.prepare_cached("SELECT * FROM leftovers ORDER BY id")?;
            let images = query.query_and_then([], |row| {
                Ok(OrphanRecord {
                    id: row.get("id")?,
                    plan: row.get("plan")?,
                    kept_at: time(row, "kept_at")?,
                    orphan: json(row, "leftover")?,
                })
            });
            images?.collect()
        })
    }

    pub(crate) fn forget(&self, id: i64) -> Result<()> {
        self.database.execute("DELETE FROM leftovers WHERE id = ?", [id])?;
        Ok(())
    }
}
