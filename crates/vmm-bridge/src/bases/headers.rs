//! Follows the images' headers, under a deadline, and compares what they name with a definition.

use std::path::Path;
use std::time::Duration;

use backing::qcow2::Header;
use backing::{Backing, Base, ChainError, Image};

use crate::error::{LibvirtError, Refusal};
use crate::host::mounts;
use crate::host::pool_files::volume_path;
use crate::xml::chain::{DiskChain, Link};
use crate::xml::source::Source;

/// Storage that serves a boot storm may be slow, and a start should not fail over that.
const TIMEOUT: Duration = Duration::from_secs(20);
/// As many as libvirt takes.
const MAX_LAYERS: usize = 200;

/// Runs `operation` on the file system of `path`.
pub(super) fn on_storage<T: Send + 'static>(
    path: &Path,
    operation: impl FnOnce() -> T + Send + 'static,
) -> Result<T, LibvirtError> {
    let outcome = mounts::call_within(path, TIMEOUT, |_| operation());
    Ok(outcome.ok_or_else(|| Refusal::StorageUnresponsive(path.to_owned()))?)
}

fn ask<T: Send + 'static>(
    image: &Image,
    question: fn(&Image) -> Result<T, ChainError>,
) -> Result<T, LibvirtError> {
    let asked = image.clone();
    Ok(on_storage(&image.path, move || question(&asked))??)
}

pub(super) fn header(image: &Image) -> Result<Header, LibvirtError> {
    ask(image, Image::header)
}

pub(super) fn backing(image: &Image) -> Result<Backing, LibvirtError> {
    ask(image, Image::backing)
}

pub(super) fn base(top: &Image) -> Result<Base, LibvirtError> {
    ask(top, Base::read)
}

/// `None` unless it is a raw or a qcow2 file.
pub(super) fn image_of(link: &Link) -> Option<Image> {
    let path = match &link.source {
        Source::File(path) => path.clone(),
        Source::Volume { pool, volume } => volume_path(pool, volume)?,
        _ => return None,
    };
    Some(Image { path, format: link.format.parse().ok()? })
        .filter(|it| !it.path.starts_with("/dev"))
}

pub(super) fn are_same(first: &Image, second: &Image) -> bool {
    let is_same_file = || mounts::real_path(&first.path) == mounts::real_path(&second.path);
    first.format == second.format && (first.path == second.path || is_same_file())
}

/// The image under this one. A header that names a relay stands for the `recorded` base.
pub(super) fn under(
    image: &Image,
    recorded: Option<&Image>,
) -> Result<Option<Image>, LibvirtError> {
    match (backing(image)?, recorded) {
        (Backing::None, _) => Ok(None),
        (Backing::File(under), _) => Ok(Some(under)),
        (Backing::Relay, Some(base)) => Ok(Some(base.clone())),
        (Backing::Relay, None) => Err(ChainError::UnsupportedBacking(image.path.clone()).into()),
    }
}

/// The image and all its backing files.
pub(super) fn chain(top: &Image, recorded: Option<&Image>) -> Result<Vec<Image>, LibvirtError> {
    let mut images = vec![top.clone()];
    while let Some(next) = under(&images[images.len() - 1], recorded)? {
        if images.len() >= MAX_LAYERS {
            return Err(ChainError::TooDeep(top.path.clone()).into());
        }
        images.push(next);
    }
    Ok(images)
}

/// The file of the definition's chain whose header names a relay.
pub(super) fn naming_relay(disk: &DiskChain) -> Result<Option<Image>, LibvirtError> {
    for image in disk.links.iter().filter_map(image_of) {
        if backing(&image)? == Backing::Relay {
            return Ok(Some(image));
        }
    }
    Ok(None)
}

/// What a relay must serve for a disk whose definition names it.
#[derive(Debug, PartialEq)]
pub(super) enum Expected {
    Base(Image),
    /// The last of the definition's files has no backing file.
    Nothing,
    /// This one of the definition's files no longer names the next.
    BrokenAt(Image),
    /// The definition has something other than files above the relay, so only the record tells.
    Unknown,
}

pub(super) fn expected(disk: &DiskChain) -> Result<Expected, LibvirtError> {
    let recorded = disk.record.as_ref().map(|record| &record.base);
    let files: Option<Vec<Image>> = disk.links.iter().map(image_of).collect();
    let Some((last, files)) = files.as_ref().and_then(|files| Some((files.last()?, files))) else {
        return Ok(Expected::Unknown);
    };
    for pair in files.windows(2) {
        if under(&pair[0], recorded)?.is_none_or(|named| !are_same(&named, &pair[1])) {
            return Ok(Expected::BrokenAt(pair[0].clone()));
        }
    }
    Ok(under(last, recorded)?.map_or(Expected::Nothing, Expected::Base))
}
