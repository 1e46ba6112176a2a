//! The real program refuses a database that is damaged as a whole, and a command that fails leaves nothing behind.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rusqlite::Connection;
use tempfile::TempDir;

const PAGE: usize = 4096;

/// The manager's folder is `a/manager` in it, and commands run in it.
struct Folder(TempDir);

impl Folder {
    fn empty() -> Result<Self> {
        Ok(Self(tempfile::tempdir()?))
    }

    fn with_cluster() -> Result<Self> {
        let folder = Self::empty()?;
        folder.succeed("kindred init --listen 127.0.0.1:0 && kindred user add ann")?;
        Ok(folder)
    }

    fn database(&self) -> PathBuf {
        self.0.path().join("a/manager/state.db")
    }

    /// Runs a line of bash. Returns its exit status, and all that it printed.
    fn run(&self, line: &str) -> Result<(Option<i32>, String)> {
        let line = format!("kindred() {{ timeout 60 \"$0\" \"$@\"; }}; trap '' XFSZ; {line}");
        let mut shell = Command::new("bash");
        shell.args(["-c", &line, env!("CARGO_BIN_EXE_kindred")]);
        let result = shell.env("KINDRED_DIR", "a/manager").current_dir(&self.0).output()?;
        Ok((result.status.code(), String::from_utf8([result.stdout, result.stderr].concat())?))
    }

    fn succeed(&self, line: &str) -> Result<String> {
        let (status, said) = self.run(line)?;
        assert_eq!(status, Some(0), "{line}: {said}");
        Ok(said)
    }

    fn fail(&self, line: &str) -> Result<String> {
        let (status, said) = self.run(line)?;
        assert_eq!(status, Some(1), "{line}: {said}");
        Ok(said)
    }

    /// Without the index and the empty log that any reader of a database makes.
    fn files(&self) -> Result<BTreeMap<PathBuf, Vec<u8>>> {
        let mut files = BTreeMap::new();
        add_files(self.0.path(), &mut files)?;
        files.retain(|path, content| {
            !(path.ends_with("state.db-shm")
                || path.ends_with("state.db-wal") && content.is_empty())
        });
        Ok(files)
    }

    fn number(&self, query: &str) -> Result<usize> {
        let number: u32 =
            Connection::open(self.database())?.query_row(query, [], |row| row.get(0))?;
        Ok(number as usize)
    }

    /// So many bytes into that user's row.
    fn flip_bit_of_ann(&self, offset: usize) -> Result<()> {
        let users = self.page_of("users")?;
        let mut bytes = fs::read(self.database())?;
        let row = bytes[users.clone()].windows(9).position(|text| text == b"annviewer");
        bytes[users.start + row.context("no such row")? + offset] ^= 0x80;
        Ok(fs::write(self.database(), bytes)?)
    }

    fn page_of(&self, table: &str) -> Result<std::ops::Range<usize>> {
        let page =
            self.number(&format!("SELECT rootpage FROM sqlite_schema WHERE name = '{table}'"))?;
        Ok((page - 1) * PAGE..page * PAGE)
    }
}

fn add_files(folder: &Path, files: &mut BTreeMap<PathBuf, Vec<u8>>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        files.insert(path.clone(), fs::read(&path).unwrap_or_default());
        if path.is_dir() {
            add_files(&path, files)?;
        }
    }
    Ok(())
}

#[test]
fn an_emptied_cut_deleted_or_zeroed_database_is_refused_untouched() -> Result<()> {
    let folder = Folder::with_cluster()?;
    let whole = fs::read(folder.database())?;
    let mut zeroed = whole.clone();
    zeroed[folder.page_of("epochs")?].fill(0);
    let all = ["serve", "doctor", "backup saved", "token", "user list"];
    for (content, cause, commands) in [
        (Some(&zeroed[..]), "is damaged", &all[..3]),
        (Some(&whole[..whole.len() / 2]), "is cut short", &all),
        (Some(&whole[..whole.len() - 1]), "is cut short", &all),
        (Some(&[0; PAGE]), "holds no state", &all),
        (Some(&[]), "is empty", &all),
        (None, "is missing", &all),
    ] {
        fs::remove_file(folder.database())?;
        content.map(|content| fs::write(folder.database(), content)).transpose()?;
        let before = folder.files()?;
        for command in commands {
            let said = folder.fail(&format!("kindred {command}"))?;
            let names_all = said.contains(&format!("a/manager/state.db {cause}"))
                && said.contains("`kindred restore FILE`");
            assert!(names_all, "{command}: {said}");
            assert!(folder.files()? == before, "{command} has changed a file that {cause}");
        }
    }
    Ok(())
}

#[test]
fn a_flipped_bit_in_an_indexed_row_costs_that_row_and_stays_out_of_the_backup() -> Result<()> {
    let folder = Folder::with_cluster()?;
    folder.succeed("kindred user add bob")?;
    folder.flip_bit_of_ann(0)?;

    assert!(folder.succeed("kindred backup saved")?.contains("damaged row"));
    let restored = folder.succeed("kindred --dir other restore saved")?;
    assert!(restored.contains("Its users are bob."), "{restored}");
    Ok(())
}

#[test]
fn a_row_that_its_index_has_lost_needs_no_backup() -> Result<()> {
    let folder = Folder::with_cluster()?;
    // The hash of the token follows the role.
    folder.flip_bit_of_ann("annviewer".len())?;
    assert!(folder.fail("kindred user remove ann")?.contains("is made anew; try again"));
    folder.succeed("kindred user remove ann").map(drop)
}

#[test]
fn a_command_that_runs_out_of_room_or_cannot_print_leaves_nothing() -> Result<()> {
    let cluster = Folder::with_cluster()?;
    cluster.succeed("kindred backup saved")?;
    let fresh = Folder::empty()?;
    fs::copy(cluster.0.path().join("saved"), fresh.0.path().join("saved"))?;
    let assert_harmless = |folder: &Folder, command: &str| -> Result<()> {
        let before = folder.files()?;
        for line in
            [format!("ulimit -f 48; kindred {command}"), format!("kindred {command} >/dev/full")]
        {
            folder.fail(&line)?;
            assert!(folder.files()? == before, "{line}: {:?}", folder.files()?.keys());
        }
        Ok(())
    };
    assert_harmless(&cluster, "backup second")?;
    assert_harmless(&fresh, "init")?;
    assert_harmless(&fresh, "restore saved")?;
    fresh.succeed("mkdir -p a/manager && echo 'automatic = true' > a/manager/kindred.toml")?;
    assert_harmless(&fresh, "init")?;
    assert_harmless(&fresh, "restore saved")?;

    cluster.fail("kindred token >/dev/full")?;
    cluster.fail("kindred user add bob >/dev/full")?;
    assert_eq!(cluster.number("SELECT count(*) FROM tokens")?, 0);
    assert_eq!(cluster.number("SELECT count(*) FROM users")?, 1);

    let save = "kindred snapshot --connect test:///default --output snapshot.json";
    cluster.succeed(save)?;
    let before = cluster.files()?;
    cluster.fail(&format!("ulimit -f 0; {save}"))?;
    assert!(cluster.files()? == before);
    Ok(())
}

#[test]
fn no_command_migrates_the_state_under_a_manager_of_an_earlier_release() -> Result<()> {
    let folder = Folder::empty()?;
    let released = concat!(env!("CARGO_MANIFEST_DIR"), "/../../fixtures/0.1.0/manager");
    folder.succeed(&format!("mkdir a && cp -r '{released}' a"))?;
    let earlier_manager = fs::File::open(folder.0.path().join("a/manager/manager.key"))?;
    earlier_manager.lock()?;
    for command in ["kindred token", "kindred user add bob", "kindred user list"] {
        assert!(folder.fail(command)?.contains("runs another release"), "{command}");
    }
    folder.succeed("kindred backup saved.db && kindred restore saved.db --dir restored")?;
    assert_eq!(folder.number("PRAGMA user_version")?, 2);
    let backup = Connection::open(folder.0.path().join("saved.db"))?;
    assert_eq!(backup.query_row("PRAGMA user_version", [], |row| row.get::<_, u32>(0))?, 2);

    earlier_manager.unlock()?;
    folder.succeed("kindred user add bob")?;
    assert!(folder.number("PRAGMA user_version")? > 2);
    Ok(())
}
