//! `kindred-store digest` and `verify`, for images that no running store has open.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use model::Bytes;
use protocol::store::Digest;
use serde_json::{Value, json};

use super::{folder, render};
use crate::daemon;
use crate::files::digests::{self, DigestFile, Header, Scan};
use crate::files::{self, Stamp};
use crate::input_error::InputError;

#[derive(Debug, thiserror::Error)]
enum MaintenanceError {
    #[error("a running store has it open, and keeps its digests itself")]
    InUse,
    #[error("the digest of block {block} is wrong; delete {image}{suffix}", suffix = digests::SUFFIX)]
    WrongDigest { image: String, block: u64 },
}

/// Runs `work` on each image, and goes on past those that fail.
fn for_each(
    dir: &Path,
    names: Vec<String>,
    json: bool,
    work: impl Fn(&str, &Path) -> Result<(Value, String)>,
) -> Result<()> {
    let known = folder::image_names(dir)?;
    if let Some(unknown) = names.iter().find(|name| !known.contains(name)) {
        let suggestion = model::text::suggest(unknown, known.iter().map(String::as_str));
        bail!(InputError::UnknownImage { dir: dir.to_owned(), name: unknown.clone(), suggestion });
    }
    let mut results = Vec::new();
    let mut lines = Vec::new();
    let mut failures = 0;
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
        digests.0.try_lock().ok().context(MaintenanceError::InUse)?;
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
        Ok((json!({"size_bytes": stamp.size}), render::digested(Bytes::new(stamp.size))))
    })
}

pub(super) fn verify(dir: &Path, names: Vec<String>, json: bool) -> Result<()> {
    for_each(dir, names, json, |name, path| {
        let image = File::open(path)?;
        let stamp = Stamp::of_path(path)?;
        let mut checked = 0;
        if fs::exists(digests::beside(path))? {
            let digests = DigestFile(File::open(digests::beside(path))?);
            digests.0.try_lock_shared().ok().context(MaintenanceError::InUse)?;
            if digests.header().is_ok_and(|header| header.stamp == Some(stamp)) {
                checked = count_agreeing(name, &image, stamp, &digests)?;
            }
        }
        Ok((json!({"checked_blocks": checked}), render::verified(checked)))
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
                let error = MaintenanceError::WrongDigest { image: name.to_owned(), block };
                return Err(std::io::Error::other(error));
            }
            checked += 1;
        }
        Ok(())
    });
    ensure!(Stamp::of_file(image)? == stamp, "it changed while it was read");
    outcome?;
    Ok(checked)
}
