//! A read-only image on storage that the user already has, described by a digest file.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::{BLOCK_SIZE, Block, TenantName};
use parking_lot::RwLock;
use protocol::claims::FileId;
use protocol::store::{Digest, Extent, Fault, Owner};

use super::addresses::{AddressMap, PAGE};
use super::disk::{Change, Deadline, Disk, Shared, Wanted};
use super::origin::{Origin, is_uri};
use super::streams::{PIECE, Streams};
use crate::blocks::BLOCK;
use crate::content::{LoadError, Scope};
use crate::digests::{self, DigestFile, Header, Scan, Source};
use crate::file_id;
use crate::files::{Stamp, is_image_name};
use crate::image_lock::{Access, ImageLock};
use crate::workers::{self, Budget};
use program::BadInput;

/// A file that is being read is looked at again this often.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const UNWATCHED: &str = "a change to a block device or an NBD export would go unnoticed. Make the device read-only \
                         (blockdev --setro), or pass --immutable if it is a snapshot or else cannot change";

/// Writes the digest of the image at `location`. Returns its path and the image's size.
pub(super) fn make_digest(
    location: &str,
    output: Option<PathBuf>,
    immutable: bool,
) -> Result<(PathBuf, u64)> {
    let origin = Origin::open(location)
        .map_err(|error| BadInput(format!("cannot read {location}: {error}")))?;
    ensure!(
        origin.file().is_some() || immutable || origin.is_write_protected(),
        BadInput(UNWATCHED.to_owned())
    );
    let beside = origin.file().map(|_| digests::beside(Path::new(location)));
    let path = output.or(beside.clone()).filter(|path| image_name(path).is_some());
    let path = path.ok_or_else(|| {
        BadInput(format!("name the digest with --output DIR/NAME{}", digests::SUFFIX))
    })?;
    let absolute = if is_uri(location) {
        location.to_owned()
    } else {
        std::path::absolute(location)?.to_string_lossy().into_owned()
    };
    let source = (Some(&path) != beside.as_ref()).then_some(Source {
        location: absolute,
        size: origin.size,
        immutable,
    });

    let stamp = || origin.file().map(Stamp::of_file).transpose();
    let mode = origin.file().map(File::metadata).transpose()?.map_or(0o600, |found| found.mode());
    let draft = path.with_file_name(format!(".{:016x}{}", rand::random::<u64>(), digests::SUFFIX));
    let build = || -> Result<()> {
        let (file, before) =
            (DigestFile::open_or_create(&draft, mode)?, stamp()?.map(Stamp::settled));
        let root = file.build(&Scan {
            name: location,
            size: origin.size,
            file: origin.file(),
            read: &|first, out| origin.read(first, out),
            next: &Some,
        })?;
        ensure!(stamp()? == before, "{location} changed while it was read");
        file.set_header(&Header { stamp: before, source, root: Some(root) })?;
        Ok(fs::rename(&draft, &path)?)
    };
    build()
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .with_context(|| format!("cannot make {}", path.display()))?;
    Ok((path, origin.size))
}

/// The name under which a digest file's image is offered.
pub(super) fn image_name(digest: &Path) -> Option<&str> {
    digest.file_name()?.to_str()?.strip_suffix(digests::SUFFIX).filter(|name| is_image_name(name))
}

/// What tells this content from any other, on every host.
pub(super) fn identity(digest: &Path) -> io::Result<String> {
    let Header { root, stamp, .. } = DigestFile(File::open(digest)?).header()?;
    Ok(hex::encode(
        &root.map_or_else(|| blake3::hash(format!("{stamp:?}").as_bytes()).into(), |root| root.0)
            [..8],
    ))
}

/// The image and its digests, as they were at one look.
struct Version {
    origin: Origin,
    location: PathBuf,
    /// Of the image, if it is a file, and of the digest file.
    stamps: [Option<Stamp>; 2],
    digests: DigestFile,
    header: Header,
    /// What tells this image from another that later takes its name.
    file: FileId,
    _lock: Option<ImageLock>,
    /// The image is not what the digests say. A file is then read directly, and any other source not at all.
    is_stale: AtomicBool,
    map: AddressMap,
    streams: Streams,
}

impl Version {
    fn open(path: &Path) -> io::Result<Self> {
        let digests = DigestFile(File::open(path)?);
        let header = digests.header()?;
        let location = header
            .source
            .as_ref()
            .map_or(path.with_extension(""), |source| source.location.clone().into());
        let origin = Origin::open(&location.to_string_lossy())
            .map_err(|error| io::Error::other(format!("{}: {error}", location.display())))?;
        let stamps =
            [origin.file().map(Stamp::of_file).transpose()?, Some(Stamp::of_file(&digests.0)?)];
        let is_stale = match (stamps[0], &header.source) {
            (Some(stamp), _) => Some(stamp) != header.stamp,
            (None, Some(source)) if source.immutable || origin.is_write_protected() => {
                source.size != origin.size
            }
            (None, _) => return Err(io::Error::other(UNWATCHED)),
        };
        let mut lock = origin.file().map(ImageLock::new).transpose()?;
        if let Some(lock) = &mut lock {
            lock.raise_to(Access::Read).map_err(|refusal| io::Error::other(refusal.to_string()))?;
        }
        let by_location =
            FileId::from_inode(file_id::short_hash(location.as_os_str().as_encoded_bytes()));
        Ok(Self {
            file: origin.file().map_or(Ok(by_location), file_id::of)?,
            header,
            _lock: lock,
            origin,
            location,
            stamps,
            digests,
            is_stale: is_stale.into(),
            map: AddressMap::new(),
            streams: Streams::default(),
        })
    }

    fn load(&self, shared: &Shared, first: u64, out: &mut [Block]) -> Result<(), Fault> {
        self.origin.read(first, out)?;
        shared.fetched_bytes.fetch_add(size_of_val(out) as u64, Ordering::Relaxed);
        Ok(())
    }

    /// `None` unless all are known. Their neighbours are remembered with them.
    fn digests_of(&self, shared: &Shared, blocks: Range<u64>) -> io::Result<Option<Vec<Digest>>> {
        let pages = blocks.start / PAGE * PAGE..blocks.end.next_multiple_of(PAGE);
        let known = self.digests.get(pages.clone())?;
        let digests =
            &known[(blocks.start - pages.start) as usize..(blocks.end - pages.start) as usize];
        // A copy that is written over the file begins with the header.
        let is_same_file = self.digests.header().is_ok_and(|header| header == self.header);
        if !is_same_file || digests.contains(&Digest::UNKNOWN) {
            return Ok(None);
        }
        self.map.begin(&shared.addresses, pages.clone(), false).remember(pages.start, &known);
        Ok(Some(digests.to_vec()))
    }

    fn has_changed(&self) -> bool {
        self.origin.file().and_then(|file| Stamp::of_file(file).ok()) != self.stamps[0]
    }
}

pub(super) struct ImageDisk {
    shared: Arc<Shared>,
    memory: Arc<Budget>,
    scope: Scope,
    path: PathBuf,
    version: RwLock<Arc<Version>>,
    next_look: Deadline,
}

impl ImageDisk {
    pub(super) fn open(
        shared: Arc<Shared>,
        memory: Arc<Budget>,
        path: PathBuf,
        tenant: Option<&TenantName>,
    ) -> io::Result<Self> {
        let version = Arc::new(Version::open(&path)?).into();
        Ok(Self {
            shared,
            memory,
            scope: Scope::of(tenant),
            path,
            version,
            next_look: Deadline::default(),
        })
    }

    pub(super) fn file(&self) -> FileId {
        self.version.read().file
    }

    /// Looks at the files now, and returns the image's size.
    pub(super) fn look(&self) -> u64 {
        let (version, next_look) = (self.version.read().clone(), Deadline::now() + LOOK_INTERVAL);
        version.is_stale.fetch_or(version.has_changed(), Ordering::AcqRel);
        // A client stays with the file that it opened, as it would without the cache.
        if Stamp::of_path(&self.path).ok() != version.stamps[1]
            && let Some(fresh) =
                Version::open(&self.path).ok().filter(|fresh| fresh.file == version.file)
        {
            *self.version.write() = fresh.into();
        }
        self.next_look.set(next_look);
        self.version.read().origin.size
    }

    pub(super) fn problem(&self) -> Option<String> {
        let version = self.version.read();
        let effect = if version.origin.file().is_some() {
            "is read without the cache"
        } else {
            "cannot be read"
        };
        let problem = || {
            format!(
                "{} has changed, and {effect} until `kindred-cache digest` is run again",
                version.location.display()
            )
        };
        version.is_stale.load(Ordering::Acquire).then(problem)
    }

    /// A failure is left for the read that needs these blocks to find.
    fn read_ahead(&self, scope: Scope, version: &Arc<Version>, read: Range<u64>, is_miss: bool) {
        if !version.origin.needs_reading_ahead() {
            return;
        }
        let ahead = version.streams.ahead_of(read, is_miss);
        let end = ahead.end.min(version.origin.size.div_ceil(BLOCK));
        for first in (ahead.start..end).step_by(PIECE as usize) {
            let Some(share) = self.memory.try_take(PIECE as usize * BLOCK_SIZE) else { return };
            let (shared, version) = (self.shared.clone(), version.clone());
            workers::spawn(move || {
                let load = |place: usize, out: &mut [Block]| {
                    version.load(&shared, first + place as u64, out)
                };
                if let Ok(Some(digests)) =
                    version.digests_of(&shared, first..end.min(first + PIECE))
                {
                    shared.content.load_ahead(&scope, &digests, load).ok();
                }
                drop(share);
            });
        }
    }

    /// Returns false if the digests cannot serve this read.
    fn read_by_digest(
        &self,
        scope: Scope,
        version: &Arc<Version>,
        first: u64,
        out: &mut [Block],
    ) -> Result<bool, Fault> {
        let blocks = first..first + out.len() as u64;
        let Some(digests) = version.digests_of(&self.shared, blocks.clone())? else {
            return Ok(false);
        };
        self.read_ahead(scope, version, blocks, true);
        let load =
            |place: usize, out: &mut [Block]| version.load(&self.shared, first + place as u64, out);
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
                version.is_stale.store(true, Ordering::Release);
                Ok(false)
            }
        }
    }
}

impl Disk for ImageDisk {
    fn memory(&self) -> &Arc<Budget> {
        &self.memory
    }

    fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool {
        let (version, scope) = (self.version.read(), self.scope.on_behalf_of(owner));
        let is_trusted =
            !self.next_look.time_left().is_zero() && !version.is_stale.load(Ordering::Acquire);
        let is_hit = is_trusted && version.map.read(&self.shared, &scope, first, out);
        if is_hit {
            self.read_ahead(scope, &version, first..first + out.len() as u64, false);
        }
        is_hit
    }

    fn read(&self, owner: Owner, first: u64, out: &mut [Block], _: Wanted) -> Result<(), Fault> {
        if self.next_look.time_left().is_zero() {
            self.look();
        }
        let version = self.version.read().clone();
        if !version.is_stale.load(Ordering::Acquire)
            && self.read_by_digest(self.scope.on_behalf_of(owner), &version, first, out)?
        {
            return Ok(());
        }
        match self.problem().filter(|_| version.origin.file().is_none()) {
            Some(problem) => Err(Fault::Io(problem)),
            None => version.load(&self.shared, first, out),
        }
    }

    fn change(&self, _: Owner, _: Change, _: Wanted) -> Result<(), Fault> {
        Err(Fault::ReadOnly)
    }

    fn flush(&self, _: Wanted) -> Result<(), Fault> {
        Ok(())
    }

    fn extents(&self, offset: u64, length: u32, _: Wanted) -> Result<Vec<Extent>, Fault> {
        let version = self.version.read().clone();
        Ok(version.origin.extents(offset, length))
    }

    fn stamp(&self, _: Wanted) -> Result<Option<Digest>, Fault> {
        let version = self.version.read().clone();
        Ok(Some(version.origin.stamp()?))
    }
}
