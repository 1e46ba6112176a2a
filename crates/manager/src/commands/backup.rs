//! `kindred backup` and `kindred restore`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use model::Bytes;
use model::text::{count, list};
use serde_json::json;

use crate::BadInput;
use crate::home::Home;
use crate::state::{Belongings, State};
use crate::terminal::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// It holds the manager's key, its configuration and its state
    file: PathBuf,
}

pub(super) fn back_up(Options { file }: Options, home: &Home, output: Output) -> Result<()> {
    home.identity()?;
    ensure!(
        !file.exists(),
        BadInput(format!("{} exists already; name a new file", file.display()))
    );
    let read =
        |path: PathBuf| fs::read(&path).with_context(|| format!("cannot read {}", path.display()));
    let (belongings, state) = (
        Belongings { key: read(home.key())?, config: read(home.config())? },
        State::open(&home.database())?,
    );
    let write = || -> Result<u64> {
        let draft = tempfile::NamedTempFile::new_in(
            std::path::absolute(&file)?.parent().unwrap_or(Path::new("/")),
        )
        .map_err(|error| std::io::Error::from(error.kind()))?;
        state.back_up(draft.path(), &belongings)?;
        draft.as_file().sync_all()?;
        Ok(draft.persist_noclobber(&file)?.metadata()?.len())
    };
    let size = Bytes::new(write().with_context(|| format!("cannot write {}", file.display()))?);
    output.show(&json!({"file": file, "size_bytes": size}), |page| {
        page.line(format!(
            "Wrote {} ({size}). It holds the manager's key, so keep it secret.",
            file.display()
        ))
    })
}

pub(super) fn restore(Options { file }: Options, home: &Home, output: Output) -> Result<()> {
    let (dir, bad) = (home.dir().display(), |cause: String| {
        BadInput(format!("cannot restore {}: {cause}", file.display()))
    });
    File::open(&file).map_err(|error| bad(error.to_string()))?;
    let Belongings { key, config } =
        State::read_backup(&file).map_err(|error| bad(format!("{error:#}")))?;
    ensure!(
        !home.key().exists() && !home.database().exists(),
        BadInput(format!(
            "{dir} holds a cluster already; stop its manager and move the folder aside, or name another with --dir"
        ))
    );
    home.create()?;
    let write = |path: PathBuf, content: &[u8]| {
        fs::write(&path, content).and_then(|()| File::open(&path)?.sync_all())
    };
    let state = State::restore(&file, &home.database())
        .inspect_err(|_| drop(fs::remove_file(home.database())))?;
    // The key goes last, because it is what marks the folder as a cluster.
    write(home.config(), &config)
        .and_then(|()| write(home.key(), &key))
        .with_context(|| format!("cannot write in {dir}"))?;
    let hosts: Vec<_> = state.hosts()?.into_iter().map(|(name, ..)| name).collect();
    let users: Vec<_> = state.users()?.into_iter().map(|user| user.name).collect();
    drop(state);
    home.hand_over()?;
    output.show(&json!({"hosts": hosts}), |page| {
        page.line(format!("Restored a cluster of {} into {dir}. Start it with `kindred serve`, at the address that it had.", count(hosts.len(), "host")));
        page.paragraph((!hosts.is_empty()).then(|| format!("It admits {}. Revoke again any that was revoked since the backup.", list(&hosts, 20))));
        page.paragraph((!users.is_empty()).then(|| format!("Its users are {}. Remove again any that was removed since.", list(&users, 20))));
    })
}
