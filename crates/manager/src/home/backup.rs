//! Saves the folder in one file, and makes a folder from such a file.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use model::document::DocumentError;
use model::{Bytes, HostName};
use tempfile::NamedTempFile;

use super::Home;
use super::files::{folder_of, replace_file};
use crate::config::Config;
use crate::db::{Database, HomeFiles};
use crate::reasons::{FileDamage, InputError};

pub(crate) struct Backup {
    pub(crate) size: Bytes,
    /// The backup goes without these.
    pub(crate) damaged_rows: usize,
    /// kindred.toml is saved as it is, even with a mistake.
    pub(crate) config_mistake: Option<DocumentError>,
}

pub(crate) struct Restored {
    pub(crate) hosts: Vec<HostName>,
    pub(crate) users: Vec<String>,
}

impl Home {
    /// If the backup or its `report` fails, no file is left.
    pub(crate) fn back_up(
        &self,
        file: &Path,
        report: impl FnOnce(Backup) -> Result<()>,
    ) -> Result<()> {
        self.identity()?;
        ensure!(!file.exists(), InputError::BackupExists(file.to_owned()));
        let read = |path: PathBuf| {
            fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        let files = HomeFiles { key: read(self.key())?, config: read(self.config())? };
        let backup = self.write_backup(&files, file).map_err(|error| {
            if error.is::<FileDamage>() {
                error.context("no backup was made")
            } else {
                error.context(format!("cannot write {}", file.display()))
            }
        })?;
        report(backup).inspect_err(|_| _ = fs::remove_file(file))
    }

    /// The file gets its name only once it has been checked.
    fn write_backup(&self, files: &HomeFiles, file: &Path) -> Result<Backup> {
        // The draft has a folder of its own, so that SQLite's journal is removed with it.
        let folder = tempfile::tempdir_in(folder_of(file)?);
        let folder = folder.map_err(|error| io::Error::from(error.kind()))?;
        let draft = NamedTempFile::new_in(folder.path())?;
        let damaged_rows = Database::back_up(&self.database(), draft.path(), files)?;
        draft.as_file().sync_all()?;
        let size = Bytes::new(draft.as_file().metadata()?.len());
        draft.persist_noclobber(file)?;
        Ok(Backup { size, damaged_rows, config_mistake: Config::read(&files.config[..]).err() })
    }

    /// If the restore or its `report` fails, the folder is as it was before.
    pub(crate) fn restore(
        &self,
        file: &Path,
        report: impl FnOnce(Restored) -> Result<()>,
    ) -> Result<()> {
        let unusable = |error| InputError::BackupUnusable { path: file.to_owned(), error };
        File::open(file).map_err(|error| unusable(error.into()))?;
        let files = Database::read_backup(file).map_err(unusable)?;
        let is_empty = !self.key().exists() && !self.database().exists();
        ensure!(is_empty, InputError::RestoreOverCluster(self.dir().to_owned()));
        let earlier_config = fs::read(self.config()).ok();
        self.create_with(|| report(self.fill_from(file, &files)?)).inspect_err(|_| {
            if let Some(earlier) = earlier_config {
                replace_file(&self.config(), &earlier).ok();
            }
        })
    }

    fn fill_from(&self, file: &Path, files: &HomeFiles) -> Result<Restored> {
        let database = Database::restore(file, &self.database())?;
        replace_file(&self.config(), &files.config)
            .and_then(|()| replace_file(&self.key(), &files.key))
            .with_context(|| format!("cannot write in {}", self.dir().display()))?;
        self.identity()?;
        let hosts = database.members().hosts()?.into_iter().map(|host| host.name).collect();
        let users = database.users().all()?.into_iter().map(|user| user.name).collect();
        // Closing the database removes its log, which would otherwise stay root's.
        drop(database);
        self.give_files_to_owner()?;
        Ok(Restored { hosts, users })
    }
}
