//! The manager's folder, and what the commands do in it without the running manager.

mod access;
mod backup;
mod files;

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use protocol::identity::{Identity, PeerId};
use rustix::fs::Mode;

pub(crate) use self::files::replace_file;
use crate::config::Config;
use crate::db::{Database, sidecar_files};
use crate::reasons::{CommandError, FileDamage};

pub(crate) struct Home(PathBuf);

impl Home {
    pub(crate) fn new(dir: PathBuf) -> Self {
        Self(dir)
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.0
    }

    pub(crate) fn config(&self) -> PathBuf {
        self.0.join("kindred.toml")
    }

    /// A folder holds a cluster if it has this file, so it is always written last.
    fn key(&self) -> PathBuf {
        self.0.join("manager.key")
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.0.join("state.db")
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.0.join("control.sock")
    }

    /// New files are then private from the moment that they exist, whatever the folder allows.
    pub(crate) fn keep_new_files_private() {
        rustix::process::umask(Mode::RWXG | Mode::RWXO);
    }

    pub(crate) fn require_cluster(&self) -> Result<()> {
        let has_key = self.key().try_exists().with_context(|| {
            format!(
                "cannot look into {}; run this as root or as the manager's user",
                self.0.display()
            )
        })?;
        ensure!(has_key, CommandError::NoCluster(self.0.clone()));
        Ok(())
    }

    pub(crate) fn identity(&self) -> Result<Identity> {
        self.require_cluster()?;
        Identity::load(&self.key())
            .with_context(|| format!("cannot read the key {}", self.key().display()))
    }

    /// No other manager starts on this folder while the returned file is open.
    pub(crate) fn lock(&self) -> Result<File> {
        let file = File::open(self.key())?;
        ensure!(file.try_lock().is_ok(), CommandError::ManagerAlreadyRuns(self.0.clone()));
        Ok(file)
    }

    /// Reads the whole database, and changes nothing.
    pub(crate) fn database_damage(&self) -> Option<FileDamage> {
        Database::check(&self.database()).err()?.downcast().ok()
    }

    /// Creates a cluster, and calls `report` with the manager's id. If either fails, all is as it was before.
    pub(crate) fn init(
        &self,
        listen: SocketAddr,
        report: impl FnOnce(PeerId) -> Result<()>,
    ) -> Result<()> {
        ensure!(!self.key().exists(), CommandError::ClusterExists(self.0.clone()));
        self.create_with(|| {
            if !self.config().exists() {
                fs::write(self.config(), Config::template(listen))
                    .with_context(|| format!("cannot write in {}", self.0.display()))?;
            }
            Database::create(&self.database())?;
            let id = Identity::load_or_create(&self.key())?.id();
            self.give_files_to_owner()?;
            report(id)
        })
    }

    /// Makes the folder, and has `fill` put a cluster into it. If that fails, what is new is removed again.
    fn create_with(&self, fill: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_absent = |path: &Path| {
            path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
        };
        let new_folders: Vec<&Path> =
            self.0.ancestors().take_while(|path| is_absent(path)).collect();
        let mut new_files = vec![self.key(), self.key().with_extension("new"), self.config()];
        // SQLite's log belongs to its database. So it stays with one that was there before, even if it is new.
        if is_absent(&self.database()) {
            new_files.push(self.database());
            new_files.extend(sidecar_files(&self.database()));
        }
        new_files.retain(|path| is_absent(path));
        self.create_folder().and_then(|()| fill()).inspect_err(|_| {
            for file in new_files {
                fs::remove_file(file).ok();
            }
            for folder in new_folders {
                fs::remove_dir(folder).ok();
            }
        })
    }

    fn create_folder(&self) -> Result<()> {
        Self::keep_new_files_private();
        fs::create_dir_all(&self.0).with_context(|| {
            format!("cannot create {}; --dir names another folder", self.0.display())
        })
    }

    /// What root has made in the folder of a service's user becomes that user's.
    fn give_files_to_owner(&self) -> Result<()> {
        let folder = fs::metadata(&self.0)?;
        if rustix::process::geteuid().is_root() {
            for file in [self.config(), self.database(), self.key()] {
                lchown(file, Some(folder.uid()), Some(folder.gid()))?;
            }
        }
        Ok(())
    }
}
