//! `kindred-store digest` and `verify`, for images that no running store has open.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use protocol::store::Digest;
use serde_json::{Value, json};

use super::library;
use crate::daemon;
use crate::digests::{self, DigestFile, Header, Scan};
use crate::files::{self, Stamp};
use program::BadInput;

const IN_USE: &str = "a running store has it open, and keeps its digests itself";

/// Runs `work` on each image, and goes on past those that fail.
fn for_each(
    dir: &Path,
    names: Vec<String>,
    json: bool,
    work: impl Fn(&str, &Path) -> Result<(Value, String)>,
) -> Result<()> {
    let known = library::image_names(dir)?;
    if let Some(unknown) = names.iter().find(|name| !known.contains(name)) {
        let advice = model::text::suggest(unknown, known.iter().map(String::as_str));
        return Err(
            BadInput(format!("{} has no image \"{unknown}\"; {advice}", dir.display())).into()
        );
    }
    let (mut results, mut lines, mut failures) = (Vec::new(), Vec::new(), 0);
    for name in if names.is_empty() { known } else { names } {
        let (mut result, line) = work(&name, &dir.join(&name)).unwrap_or_else(|error| {
            failures += 1;
            (json!({"error": format!("{error:#}")}), format!("{error:#}"))
        });
        lines.push(format!("{name}: {line}"));
        result["name"] = name.into();
        results.push(result);
    }
    daemon::show(json.then(|| json!({"images": results})), lines);
    ensure!(failures == 0, "that failed for {}", model::text::count(failures, "image"));
    Ok(())
}

pub(super) fn digest(dir: &Path, names: Vec<String>, json: bool) -> Result<()> {
    for_each(dir, names, json, |name, path| {
        let image = File::open(path)?;
        let digests = DigestFile::open_or_create(&digests::beside(path), image.metadata()?.mode())?;
        digests.0.try_lock().ok().context(IN_USE)?;
        digests.set_header(&Header::default())?;
        digests.forget_all()?;
        image.sync_data()?;
        let stamp = Stamp::of_file(&image)?.settled();
        // The digests of holes are left unknown, and are made when they are read.
        let root = digests.build(&Scan {
            name,
            size: stamp.size,
            file: Some(&image),
            read: &|first, out| files::read_blocks(&image, first, out),
            next: &|block| digests::next_data_block(&image, block),
        })?;
        ensure!(Stamp::of_path(path)? == stamp, "it changed while it was read");
        digests.set_header(&Header { stamp: Some(stamp), root: Some(root), source: None })?;
        Ok((json!({"size_bytes": stamp.size}), format!("digested {}", Bytes::new(stamp.size))))
    })
}

pub(super) fn verify(dir: &Path, names: Vec<String>, json: bool) -> Result<()> {
    for_each(dir, names, json, |name, path| {
        let (image, stamp) = (File::open(path)?, Stamp::of_path(path)?);
        let mut checked = 0;
        if fs::exists(digests::beside(path))? {
            let digests = DigestFile(File::open(digests::beside(path))?);
            digests.0.try_lock_shared().ok().context(IN_USE)?;
            if digests.header().is_ok_and(|header| header.stamp == Some(stamp)) {
                checked = count_agreeing(name, &image, stamp, &digests)?;
            }
        }
        let line = if checked == 0 {
            "no digests are in force".to_owned()
        } else {
            format!("all {checked} digests agree with the data")
        };
        Ok((json!({"checked_blocks": checked}), line))
    })
}

/// A digest that does not agree with the data is an error.
fn count_agreeing(name: &str, image: &File, stamp: Stamp, digests: &DigestFile) -> Result<u64> {
    let scan = Scan {
        name,
        size: stamp.size,
        file: Some(image),
        read: &|first, out| files::read_blocks(image, first, out),
        next: &|block| digests.next_known(block),
    };
    let mut checked = 0;
    let outcome = scan.run(|first, truth| {
        let stored = digests.get(first..first + truth.len() as u64)?;
        for ((stored, truth), block) in stored.iter().zip(truth).zip(first..) {
            if *stored == Digest::UNKNOWN {
                continue;
            }
            if stored != truth {
                let suffix = digests::SUFFIX;
                let advice = format!("the digest of block {block} is wrong; delete {name}{suffix}");
                return Err(std::io::Error::other(advice));
            }
            checked += 1;
        }
        Ok(())
    });
    ensure!(Stamp::of_file(image)? == stamp, "it changed while it was read");
    outcome?;
    Ok(checked)
}
