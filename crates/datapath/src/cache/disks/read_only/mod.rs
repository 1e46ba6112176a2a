//! A read-only image on storage that the user already has, described by a digest file.

pub(crate) mod backing;
pub(crate) mod make_digest;
mod read_ahead;

use std::fs::File;
use std::io;
use std::ops::Range;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ::backing::lock::{Access, ImageLock};
use model::{BLOCK_SIZE, Block, TenantName};
use parking_lot::RwLock;
use protocol::store::claims::{FileId, ImageRefusal};
use protocol::store::{Digest, Extent, Fault, Owner};

use self::backing::BackingImage;
use self::read_ahead::{PIECE, ReadAhead};
use super::Disk;
use super::deadline::Deadline;
use crate::blocks::BLOCK;
use crate::budget::Budget;
use crate::cache::problem::Problem;
use crate::cache::shared::SharedCache;
use crate::cache::shared::addresses::{AddressMap, PAGE};
use crate::content::{LoadError, Scope};
use crate::files::digests::{self, DigestFile, Header};
use crate::files::{Stamp, file_id, is_image_name};
use crate::input_error::InputError;
use crate::nbd::export::{Change, StillWanted};
use crate::workers;

/// How often a file that is being read is checked for changes.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The name under which a digest file's image is offered.
pub(crate) fn image_name(digest: &Path) -> Option<&str> {
    digest.file_name()?.to_str()?.strip_suffix(digests::SUFFIX).filter(|name| is_image_name(name))
}

/// A short hash of the image's content, which is the same on every host.
pub(crate) fn identity(digest: &Path) -> io::Result<String> {
    let Header { root, stamp, .. } = DigestFile(File::open(digest)?).header()?;
    let hash: [u8; 32] = match root {
        Some(root) => root.0,
        None => blake3::hash(format!("{stamp:?}").as_bytes()).into(),
    };
    Ok(hex::encode(&hash[..8]))
}

/// The image and its digest file, as they were when they were opened.
struct OpenedImage {
    backing: BackingImage,
    location: PathBuf,
    /// `None` unless the image is a file.
    image_stamp: Option<Stamp>,
    digests_stamp: Stamp,
    digests: DigestFile,
    header: Header,
    /// What tells this image from another that later takes its name.
    file: FileId,
    _lock: Option<ImageLock>,
    /// The image is not what the digests say. A file is then read directly, and any other source not at all.
    is_stale: AtomicBool,
    map: AddressMap,
    streams: ReadAhead,
}

impl OpenedImage {
    fn open(path: &Path) -> io::Result<Self> {
        let digests = DigestFile(File::open(path)?);
        let header = digests.header()?;
        let location = header
            .source
            .as_ref()
            .map_or(path.with_extension(""), |source| source.location.clone().into());
        let backing = BackingImage::open(&location.to_string_lossy())
            .map_err(|error| io::Error::other(format!("{}: {error}", location.display())))?;
        let image_stamp = backing.file().map(Stamp::of_file).transpose()?;
        let digests_stamp = Stamp::of_file(&digests.0)?;
        let is_stale = match (image_stamp, &header.source) {
            (Some(stamp), _) => Some(stamp) != header.stamp,
            (None, Some(source)) if source.immutable || backing.is_write_protected() => {
                source.size != backing.size
            }
            (None, _) => return Err(io::Error::other(InputError::MayChangeUnnoticed)),
        };
        let mut lock = backing.file().map(ImageLock::new).transpose()?;
        if let Some(lock) = &mut lock {
            lock.raise_to(Access::Read).map_err(|_| io::Error::other(ImageRefusal::Locked))?;
        }
        let by_location =
            FileId::from_inode(file_id::short_hash(location.as_os_str().as_encoded_bytes()));
        Ok(Self {
            file: backing.file().map_or(Ok(by_location), file_id::of)?,
            header,
            _lock: lock,
            backing,
            location,
            image_stamp,
            digests_stamp,
            digests,
            is_stale: is_stale.into(),
            map: AddressMap::new(),
            streams: ReadAhead::default(),
        })
    }

    fn load(&self, shared: &SharedCache, first: u64, out: &mut [Block]) -> Result<(), Fault> {
        self.backing.read(first, out)?;
        shared.fetched_bytes.fetch_add(size_of_val(out) as u64, Ordering::Relaxed);
        Ok(())
    }

    /// The digests of these blocks, or `None` unless all are known. It also puts their whole pages into the address
    /// map.
    fn digests_of(
        &self,
        shared: &SharedCache,
        blocks: Range<u64>,
    ) -> io::Result<Option<Vec<Digest>>> {
        let pages = blocks.start / PAGE * PAGE..blocks.end.next_multiple_of(PAGE);
        let known = self.digests.get(pages.clone())?;
        let digests =
            &known[(blocks.start - pages.start) as usize..(blocks.end - pages.start) as usize];
        // A copy over the digest file writes the header first, so an unchanged header vouches for what was just read.
        let is_same_file = self.digests.header().is_ok_and(|header| header == self.header);
        if !is_same_file || digests.contains(&Digest::UNKNOWN) {
            return Ok(None);
        }
        self.map.begin(&shared.addresses, pages.clone(), false).remember(pages.start, &known);
        Ok(Some(digests.to_vec()))
    }

    fn has_changed(&self) -> bool {
        self.backing.file().and_then(|file| Stamp::of_file(file).ok()) != self.image_stamp
    }
}

pub(crate) struct ReadOnlyDisk {
    shared: Arc<SharedCache>,
    memory: Arc<Budget>,
    scope: Scope,
    path: PathBuf,
    opened: RwLock<Arc<OpenedImage>>,
    next_check: Deadline,
}

impl ReadOnlyDisk {
    pub(crate) fn open(
        shared: Arc<SharedCache>,
        memory: Arc<Budget>,
        path: PathBuf,
        tenant: Option<&TenantName>,
    ) -> io::Result<Self> {
        let opened = Arc::new(OpenedImage::open(&path)?).into();
        Ok(Self {
            shared,
            memory,
            scope: Scope::of(tenant),
            path,
            opened,
            next_check: Deadline::default(),
        })
    }

    pub(crate) fn file(&self) -> FileId {
        self.opened.read().file
    }

    /// Checks image and digest file for changes now, and returns the image's size.
    pub(crate) fn check_for_changes(&self) -> u64 {
        let opened = self.opened.read().clone();
        let next_check = Deadline::now() + CHECK_INTERVAL;
        opened.is_stale.fetch_or(opened.has_changed(), Ordering::AcqRel);
        // A client stays with the file that it opened, as it would without the cache.
        if Stamp::of_path(&self.path).ok() != Some(opened.digests_stamp)
            && let Some(fresh) =
                OpenedImage::open(&self.path).ok().filter(|fresh| fresh.file == opened.file)
        {
            *self.opened.write() = fresh.into();
        }
        self.next_check.set(next_check);
        self.opened.read().backing.size
    }

    pub(crate) fn problem(&self) -> Option<Problem> {
        let opened = self.opened.read();
        opened.is_stale.load(Ordering::Acquire).then(|| Problem::ImageChanged {
            location: opened.location.clone(),
            is_file: opened.backing.file().is_some(),
        })
    }

    /// Errors are ignored. The read that needs these blocks will run into them itself.
    fn read_ahead(&self, scope: Scope, opened: &Arc<OpenedImage>, read: Range<u64>, is_miss: bool) {
        if !opened.backing.needs_reading_ahead() {
            return;
        }
        let ahead = opened.streams.ahead_of(read, is_miss);
        let end = ahead.end.min(opened.backing.size.div_ceil(BLOCK));
        for first in (ahead.start..end).step_by(PIECE as usize) {
            let Some(permit) = self.memory.try_take(PIECE as usize * BLOCK_SIZE) else { return };
            let shared = self.shared.clone();
            let opened = opened.clone();
            workers::spawn(move || {
                let load = |index: usize, out: &mut [Block]| {
                    opened.load(&shared, first + index as u64, out)
                };
                if let Ok(Some(digests)) = opened.digests_of(&shared, first..end.min(first + PIECE))
                {
                    shared.content.load_ahead(&scope, &digests, load).ok();
                }
                drop(permit);
            });
        }
    }

    /// Returns false if the digests cannot serve this read.
    fn read_by_digest(
        &self,
        scope: Scope,
        opened: &Arc<OpenedImage>,
        first: u64,
        out: &mut [Block],
    ) -> Result<bool, Fault> {
        let blocks = first..first + out.len() as u64;
        let Some(digests) = opened.digests_of(&self.shared, blocks.clone())? else {
            return Ok(false);
        };
        self.read_ahead(scope, opened, blocks, true);
        let load =
            |index: usize, out: &mut [Block]| opened.load(&self.shared, first + index as u64, out);
        match self.shared.content.read_through(
            &scope,
            &digests,
            (0..out.len()).collect(),
            out,
            load,
        ) {
            Ok(()) => Ok(true),
            Err(LoadError::Source(fault)) => Err(fault),
            Err(LoadError::Mismatch) => {
                opened.is_stale.store(true, Ordering::Release);
                Ok(false)
            }
        }
    }
}

impl Disk for ReadOnlyDisk {
    fn memory(&self) -> &Arc<Budget> {
        &self.memory
    }

    fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool {
        let opened = self.opened.read();
        let scope = self.scope.on_behalf_of(owner);
        let is_trusted =
            !self.next_check.time_left().is_zero() && !opened.is_stale.load(Ordering::Acquire);
        let is_hit = is_trusted && opened.map.read(&self.shared, &scope, first, out);
        if is_hit {
            self.read_ahead(scope, &opened, first..first + out.len() as u64, false);
        }
        is_hit
    }

    fn read(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        _: StillWanted,
    ) -> Result<(), Fault> {
        if self.next_check.time_left().is_zero() {
            self.check_for_changes();
        }
        let opened = self.opened.read().clone();
        if !opened.is_stale.load(Ordering::Acquire)
            && self.read_by_digest(self.scope.on_behalf_of(owner), &opened, first, out)?
        {
            return Ok(());
        }
        match self.problem().filter(|_| opened.backing.file().is_none()) {
            Some(problem) => Err(problem.into()),
            None => opened.load(&self.shared, first, out),
        }
    }

    fn change(&self, _: Owner, _: Change, _: StillWanted) -> Result<(), Fault> {
        Err(Fault::ReadOnly)
    }

    fn flush(&self, _: StillWanted) -> Result<(), Fault> {
        Ok(())
    }

    fn extents(&self, offset: u64, length: u32, _: StillWanted) -> Result<Vec<Extent>, Fault> {
        let opened = self.opened.read().clone();
        Ok(opened.backing.extents(offset, length))
    }

    fn stamp(&self, _: StillWanted) -> Result<Option<Digest>, Fault> {
        let opened = self.opened.read().clone();
        Ok(Some(opened.backing.stamp()?))
    }
}
