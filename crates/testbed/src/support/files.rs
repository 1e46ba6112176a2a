//! Real files from this machine, and file systems that hold them.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use model::{BLOCK_SIZE, Bytes, Fingerprint};
use walkdir::WalkDir;

use crate::support::programs::output;

/// The regular files under `roots`, in a fixed order.
pub fn under(roots: &[PathBuf]) -> impl Iterator<Item = (PathBuf, Bytes)> {
    let entries = roots.iter().flat_map(|root| WalkDir::new(root).sort_by_file_name()).flatten();
    entries.filter(|entry| entry.file_type().is_file()).filter_map(|entry| {
        Some((entry.path().to_owned(), Bytes::new(entry.metadata().ok()?.len())))
    })
}

/// Sets of programs and libraries, each of about the size asked for, with next to no block in common.
pub fn distinct_sets(sizes: &[Bytes]) -> Result<Vec<Vec<PathBuf>>> {
    let roots = ["/usr/bin", "/usr/sbin", "/usr/lib"].map(PathBuf::from);
    let mut candidates =
        under(&roots).filter(|(_, size)| (Bytes::kib(128)..Bytes::mib(4)).contains(size));
    let mut seen = HashSet::new();
    let mut fill = |wanted: Bytes| {
        let mut set = Vec::new();
        let mut room = wanted;
        while room >= Bytes::kib(256) {
            let Some((path, size)) = candidates.find(|(_, size)| *size <= room) else { break };
            let content = fs::read(&path)?;
            let new_blocks = content
                .chunks(BLOCK_SIZE)
                .filter(|block| seen.insert(Fingerprint::of(block)))
                .count();
            if new_blocks * BLOCK_SIZE * 100 >= content.len() * 98 {
                set.push(path);
                room -= size;
            }
        }
        ensure!(room < Bytes::kib(256), "/usr has too few files for the guests' data");
        Ok(set)
    };
    sizes.iter().map(|&size| fill(size)).collect()
}

/// Makes an ext4 image of the folder `content`.
pub fn make_file_system(image: &Path, size: Bytes, content: &Path) -> Result<()> {
    let mut mkfs = Command::new("mkfs.ext4");
    mkfs.args(["-q", "-b", "4096", "-N", "1024", "-E", "lazy_itable_init=0", "-d"])
        .arg(content)
        .arg(image);
    output(mkfs.arg(size.blocks().get().to_string())).map(drop)
}
