//! `kindred backup` and `kindred restore`.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use model::Bytes;
use model::text::{count, list};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::BadInput;
use crate::config::Config;
use crate::files::{folder_of, replace};
use crate::home::Home;
use crate::state::{Belongings, FileDamage, State};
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
    let belongings = Belongings { key: read(home.key())?, config: read(home.config())? };
    let (size, damaged_rows) = save(home, &belongings, &file).map_err(|error| {
        if error.is::<FileDamage>() {
            error.context("no backup was made")
        } else {
            error.context(format!("cannot write {}", file.display()))
        }
    })?;
    if let Err(error) = Config::read(&belongings.config[..]) {
        program::remark(format_args!("The saved kindred.toml has a mistake: {error}"));
    }
    let result = json!({"file": file, "size_bytes": size, "damaged_rows": damaged_rows});
    let shown = output.show(&result, |page| {
        page.line(format!(
            "Wrote {} ({size}). It holds the manager's key, so keep it secret.",
            file.display()
        ));
        page.paragraph((damaged_rows > 0).then(|| {
            let rows = count(damaged_rows, "damaged row");
            format!(
                "The state has {rows}, which the backup has set aside. Check the manager's disk."
            )
        }));
    });
    shown.inspect_err(|_| drop(fs::remove_file(&file)))
}

/// The file gets its name only once it has been checked. Returns its size, and how many rows were damaged.
fn save(home: &Home, belongings: &Belongings, file: &Path) -> Result<(Bytes, usize)> {
    // In a folder of its own, which also takes SQLite's journal away with it.
    let folder =
        tempfile::tempdir_in(folder_of(file)?).map_err(|error| io::Error::from(error.kind()))?;
    let draft = NamedTempFile::new_in(folder.path())?;
    let damaged_rows = State::back_up(&home.database(), draft.path(), belongings)?;
    draft.as_file().sync_all()?;
    let size = Bytes::new(draft.as_file().metadata()?.len());
    draft.persist_noclobber(file)?;
    Ok((size, damaged_rows))
}

pub(super) fn restore(Options { file }: Options, home: &Home, output: Output) -> Result<()> {
    let (dir, bad) = (home.dir().display(), |cause: String| {
        BadInput(format!("cannot restore {}: {cause}", file.display()))
    });
    File::open(&file).map_err(|error| bad(error.to_string()))?;
    let belongings = State::read_backup(&file).map_err(|error| bad(format!("{error:#}")))?;
    ensure!(
        !home.key().exists() && !home.database().exists(),
        BadInput(format!(
            "{dir} holds a cluster already; stop its manager and move the folder aside, or name another with --dir"
        ))
    );
    // A kindred.toml that is there already gives way, and comes back if the restore fails.
    let earlier_config = fs::read(home.config()).ok();
    home.create_with(|| fill(&file, &belongings, home, output)).inspect_err(|_| {
        if let Some(earlier) = earlier_config {
            replace(&home.config(), &earlier).ok();
        }
    })
}

fn fill(
    file: &Path,
    Belongings { key, config }: &Belongings,
    home: &Home,
    output: Output,
) -> Result<()> {
    let dir = home.dir().display();
    let state = State::restore(file, &home.database())?;
    // The key goes last, because it is what marks the folder as a cluster.
    replace(&home.config(), config)
        .and_then(|()| replace(&home.key(), key))
        .with_context(|| format!("cannot write in {dir}"))?;
    home.identity()?;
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
