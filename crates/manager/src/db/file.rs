//! Checks the database's file as a whole. Only a backup repairs what is found here.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::schema::MIGRATIONS;
use crate::reasons::{FileDamage, FileDamageKind};

/// How long to wait for another process's lock on the file.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
const MAGIC: &[u8] = b"SQLite format 3\0";
const HEADER_SIZE: usize = 100;

fn damage(path: &Path, kind: FileDamageKind) -> FileDamage {
    FileDamage { path: path.to_owned(), kind }
}

/// `None` for an error that says nothing against the file, such as a full disk.
pub(super) fn damage_behind(error: &anyhow::Error, path: &Path) -> Option<FileDamage> {
    if let Some(damage) = error.downcast_ref::<FileDamage>() {
        return Some(damage.clone());
    }
    let failure = error.downcast_ref::<rusqlite::Error>()?;
    let code = failure.sqlite_error_code()?;
    let is_damage = matches!(code, ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase);
    is_damage.then(|| damage(path, FileDamageKind::Corrupt(failure.to_string())))
}

/// What SQLite's check finds within whole pages.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Flaw {
    /// This index no longer matches its table.
    StaleIndex(String),
    /// The keys of this table are out of order.
    Disorder(String),
}

/// Reads the header. Closing a file drops the locks that the process has on it, so no connection may be open.
pub(super) fn check_header(path: &Path) -> Result<()> {
    let length = length_of(path)?;
    let mut header = [0; HEADER_SIZE];
    if length < HEADER_SIZE as u64 {
        bail!(damage(path, FileDamageKind::Truncated { length }));
    }
    File::open(path)?.read_exact(&mut header)?;
    if !header.starts_with(MAGIC) {
        bail!(damage(path, FileDamageKind::NotKindred));
    }
    let page_size = u16::from_be_bytes([header[16], header[17]]);
    let pages = u32::from_be_bytes([header[28], header[29], header[30], header[31]]);
    // During a checkpoint, the last pages are still in the log. So the length is read after that is found empty.
    let has_log = fs::metadata(sidecar(path, "-wal")).is_ok_and(|log| log.len() > 0);
    let length = length_of(path)?;
    if !has_log && length < u64::from(pages) * u64::from(page_size) {
        bail!(damage(path, FileDamageKind::Truncated { length }));
    }
    Ok(())
}

/// SQLite takes an empty file for a new database, and deletes its log.
fn length_of(path: &Path) -> Result<u64> {
    match fs::metadata(path).map(|file| file.len()) {
        Ok(0) => bail!(damage(path, FileDamageKind::Empty)),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!(damage(path, FileDamageKind::Missing))
        }
        length => Ok(length?),
    }
}

/// The files that SQLite may keep beside a database.
pub(crate) fn sidecar_files(path: &Path) -> [PathBuf; 3] {
    ["-wal", "-shm", "-journal"].map(|ending| sidecar(path, ending))
}

fn sidecar(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

/// A connection that may write would change a damaged file as it closes.
pub(super) fn open_read_only(path: &Path) -> Result<Connection> {
    length_of(path)?;
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    let version: i64 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let tables: i64 =
        connection.query_row("SELECT count(*) FROM sqlite_schema", [], |row| row.get(0))?;
    if version <= 0 || tables == 0 && version <= MIGRATIONS.len() as i64 {
        bail!(damage(path, FileDamageKind::NotKindred));
    }
    Ok(connection)
}

/// Reads every page.
// Foreign text: SQLite gives the results of its check only as sentences.
pub(super) fn check_pages(path: &Path) -> Result<Vec<Flaw>> {
    let connection = open_read_only(path)?;
    let mut query = connection.prepare("PRAGMA integrity_check")?;
    let mut flaws = Vec::new();
    for complaint in query.query_map([], |row| row.get::<_, String>(0))? {
        let complaint = complaint?;
        let subject = complaint.rsplit(' ').next().unwrap_or_default().to_owned();
        let is_of_pages = complaint.starts_with("***");
        // The rows' own check finds these, and knows what to do about each.
        let is_of_value = complaint.contains(" value in ") || complaint.starts_with("CHECK ");
        if !is_of_pages && complaint.contains(" index ") {
            flaws.push(Flaw::StaleIndex(subject));
        } else if !is_of_pages && complaint.contains("PRIMARY KEY order") {
            flaws.push(Flaw::Disorder(subject));
        } else if is_of_pages || !is_of_value && complaint != "ok" {
            let first = complaint.lines().find(|line| !line.starts_with("***")).unwrap_or_default();
            bail!(damage(path, FileDamageKind::Corrupt(first.to_owned())));
        }
    }
    flaws.sort_unstable();
    flaws.dedup();
    Ok(flaws)
}
