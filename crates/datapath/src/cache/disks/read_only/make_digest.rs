//! `kindred-cache digest`: writes the digest file of a read-only image.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::backing::{BackingImage, is_uri};
use super::image_name;
use crate::files::Stamp;
use crate::files::digests::{self, DigestFile, Header, Scan, Source};
use crate::input_error::InputError;

/// Writes the digest of the image at `location`. Returns its path and the image's size.
pub(crate) fn make_digest(
    location: &str,
    output: Option<PathBuf>,
    immutable: bool,
) -> Result<(PathBuf, u64)> {
    let backing = BackingImage::open(location)
        .map_err(|cause| InputError::UnreadableImage { location: location.to_owned(), cause })?;
    ensure!(
        backing.file().is_some() || immutable || backing.is_write_protected(),
        InputError::MayChangeUnnoticed
    );
    let beside = backing.file().map(|_| digests::beside(Path::new(location)));
    let path = output.or(beside.clone()).filter(|path| image_name(path).is_some());
    let path = path.ok_or(InputError::MissingOutput)?;
    let absolute = if is_uri(location) {
        location.to_owned()
    } else {
        std::path::absolute(location)?.to_string_lossy().into_owned()
    };
    let source = (Some(&path) != beside.as_ref()).then_some(Source {
        location: absolute,
        size: backing.size,
        immutable,
    });

    let stamp = || backing.file().map(Stamp::of_file).transpose();
    let mode = backing.file().map(File::metadata).transpose()?.map_or(0o600, |found| found.mode());
    let draft = path.with_file_name(format!(".{:016x}{}", rand::random::<u64>(), digests::SUFFIX));
    let build = || -> Result<()> {
        let file = DigestFile::open_or_create(&draft, mode)?;
        let before = stamp()?.map(Stamp::settled);
        let root = file.build(&Scan {
            name: location,
            size: backing.size,
            file: backing.file(),
            read: &|first, out| backing.read(first, out),
            next: &Some,
        })?;
        ensure!(stamp()? == before, "{location} changed while it was read");
        file.set_header(&Header { stamp: before, source, root: Some(root) })?;
        Ok(fs::rename(&draft, &path)?)
    };
    let outcome = build();
    if outcome.is_err() {
        fs::remove_file(&draft).ok();
    }
    outcome.with_context(|| format!("cannot make {}", path.display()))?;
    Ok((path, backing.size))
}
