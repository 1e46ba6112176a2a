//! The manager's folder.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use protocol::identity::Identity;
use rustix::fs::Mode;

use crate::state::sibling;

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

    pub(crate) fn key(&self) -> PathBuf {
        self.0.join("manager.key")
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.0.join("state.db")
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.0.join("control.sock")
    }

    /// From the moment that they exist, whatever the folder allows.
    pub(crate) fn keep_new_files_private() {
        rustix::process::umask(Mode::RWXG | Mode::RWXO);
    }

    /// Makes the folder, and has `fill` put a cluster into it. If that fails, all is as it was before.
    pub(crate) fn create_with(&self, fill: impl FnOnce() -> Result<()>) -> Result<()> {
        let is_absent = |path: &Path| {
            path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
        };
        let new_folders: Vec<&Path> =
            self.0.ancestors().take_while(|path| is_absent(path)).collect();
        let mut new_files = vec![self.key(), self.key().with_extension("new"), self.config()];
        // SQLite's log belongs to its database, also where it is made only now.
        if is_absent(&self.database()) {
            new_files.extend(
                ["", "-wal", "-shm", "-journal"].map(|ending| sibling(&self.database(), ending)),
            );
        }
        new_files.retain(|path| is_absent(path));
        self.create().and_then(|()| fill()).inspect_err(|_| {
            for file in new_files {
                std::fs::remove_file(file).ok();
            }
            for folder in new_folders {
                std::fs::remove_dir(folder).ok();
            }
        })
    }

    fn create(&self) -> Result<()> {
        Self::keep_new_files_private();
        std::fs::create_dir_all(&self.0).with_context(|| {
            format!("cannot create {}; --dir names another folder", self.0.display())
        })
    }

    /// What root has made in the folder of a service's user becomes that user's.
    pub(crate) fn hand_over(&self) -> Result<()> {
        let folder = std::fs::metadata(&self.0)?;
        if rustix::process::geteuid().is_root() {
            for file in [self.config(), self.database(), self.key()] {
                std::os::unix::fs::lchown(file, Some(folder.uid()), Some(folder.gid()))?;
            }
        }
        Ok(())
    }

    pub(crate) fn require_cluster(&self) -> Result<()> {
        let dir = self.0.display();
        if !self.key().try_exists().with_context(|| {
            format!("cannot look into {dir}; run this as root or as the manager's user")
        })? {
            bail!(
                "{dir} holds no cluster; create one with `kindred init`, or name another folder with --dir"
            );
        }
        Ok(())
    }

    pub(crate) fn identity(&self) -> Result<Identity> {
        self.require_cluster()?;
        Identity::load(&self.key())
            .with_context(|| format!("cannot read the key {}", self.key().display()))
    }
}
