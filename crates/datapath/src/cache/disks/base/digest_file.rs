//! The digest file of a base: which one describes it, and how one outlasts a fold.
//!
//! Its digests go by the addresses of the disk, and not of any file. Holes get none.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use backing::{Base, Format, access, names};
use model::inventory::Progress;
use protocol::codec::Message;
use serde::{Deserialize, Serialize};

use crate::blocks::BLOCK;
use crate::cache::shared::addresses::AddressMap;
use crate::chain::OpenChain;
use crate::files::Stamp;
use crate::files::digests::{DigestFile, SUFFIX};
use crate::files::file_id::short_hash;

/// A builder notices within this time that its base has changed.
const BUILDER_EXIT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Header {
    /// For each file from the top, its stamp and whether it is raw. The digests hold only while all are so.
    layers: Vec<(Stamp, bool)>,
    progress: Progress,
    is_complete: bool,
}

impl Message for Header {
    const VERSION: u8 = 2;
    const MAX_SIZE: usize = 4080;
}

fn layers(base: &Base, stamps: &[Stamp]) -> Vec<(Stamp, bool)> {
    let are_raw = base.layers.iter().map(|layer| layer.image.format == Format::Raw);
    stamps.iter().copied().zip(are_raw).collect()
}

impl Header {
    fn new(base: &Base, stamps: &[Stamp]) -> Self {
        Self { layers: layers(base, stamps), progress: Progress::default(), is_complete: false }
    }

    /// Whether it is of this base, if changes of owner and label are left aside.
    fn is_of(&self, base: &Base) -> bool {
        let described = self.layers.iter().map(|(stamp, is_raw)| (stamp.version(), *is_raw));
        described.eq(base.layers.iter().map(|it| (it.version, it.image.format == Format::Raw)))
    }
}

#[derive(Debug, thiserror::Error)]
enum DigestError {
    #[error("another host is making {}", .0.display())]
    BeingMade(PathBuf),
    #[error("it has no digests that a fold could keep")]
    NothingToCarry,
}

pub(super) struct BaseDigests {
    pub(super) file: DigestFile,
    pub(super) map: AddressMap,
    path: PathBuf,
    top: PathBuf,
}

/// Beside the image, all hosts share the digests. `own_folder` takes them where that is not possible.
fn places(top: &Path, own_folder: &Path) -> [PathBuf; 2] {
    let hash = short_hash(top.as_os_str().as_encoded_bytes());
    [names::digests_of(top), own_folder.join(format!("{hash:016x}{SUFFIX}"))]
}

fn open_for_writing(path: &Path, top: &Path) -> io::Result<DigestFile> {
    access::permitted(top, || File::options().read(true).write(true).open(path)).map(DigestFile)
}

impl BaseDigests {
    /// Opens the digests that describe the chain as it is now, or else starts new ones.
    pub(super) fn open(chain: &OpenChain, stamps: &[Stamp], own_folder: &Path) -> io::Result<Self> {
        let top = chain.base.top().ok_or(ErrorKind::NotFound)?.path.clone();
        let header = Header::new(&chain.base, stamps);
        let [beside, own] = places(&top, own_folder);
        let with = |file: DigestFile, path: &Path| {
            // Reading ahead in it would fetch the digests of data that nobody reads.
            rustix::fs::fadvise(&file.0, 0, None, rustix::fs::Advice::Random).ok();
            Self { file, map: AddressMap::new(), path: path.to_owned(), top: top.clone() }
        };
        for path in [&beside, &own] {
            if let Some(file) = open_if_valid(path, &top, &header) {
                return Ok(with(file, path));
            }
        }
        // Once a new image has taken the name, the digests beside it are that one's.
        let at_path = access::permitted(&top, || Stamp::of_path(&top));
        if at_path.is_ok_and(|stamp| Some(&stamp) == stamps.first()) {
            match create(&beside, &top, &header) {
                Ok(file) => return Ok(with(file, &beside)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(error),
                Err(error) => tracing::info!("cannot make {}: {error}", beside.display()),
            }
        }
        fs::create_dir_all(own_folder)?;
        Ok(with(create(&own, &top, &header)?, &own))
    }

    /// How far they are built, or `None` once they are complete.
    pub(super) fn progress(&self) -> io::Result<Option<Progress>> {
        let header: Header = self.file.read_header()?;
        Ok((!header.is_complete).then_some(header.progress))
    }

    /// `None` marks them complete.
    pub(super) fn set_progress(&self, progress: Option<Progress>) -> io::Result<()> {
        let mut header: Header = self.file.read_header()?;
        header.is_complete = progress.is_none();
        header.progress = progress.unwrap_or(header.progress);
        self.file.0.sync_data()?;
        self.file.write_header(&header)
    }

    /// Keeps them valid through a change of owner or label. The caller has watched the files since it opened the digests.
    pub(super) fn restamp(&self, base: &Base, stamps: &[Stamp]) -> io::Result<()> {
        let header: Header = self.file.read_header()?;
        let layers = layers(base, stamps);
        if header.layers == layers || !header.is_of(base) {
            return Ok(());
        }
        self.file.write_header(&Header { layers, ..header })
    }

    /// Whether the file still has its name. Two hosts may each have started one at the same moment.
    pub(super) fn is_in_place(&self) -> bool {
        let inode = |stamp: io::Result<Stamp>| stamp.ok().map(|stamp| stamp.inode);
        let named = access::permitted(&self.top, || Stamp::of_path(&self.path));
        inode(named) == inode(Stamp::of_file(&self.file.0))
    }

    /// For digests that have proved wrong.
    pub(super) fn discard(&self) -> io::Result<()> {
        if self.is_in_place() { access::remove(&self.path) } else { Ok(()) }
    }
}

/// Digests that this host cannot write are of use only if they are complete.
fn open_if_valid(path: &Path, top: &Path, expected: &Header) -> Option<DigestFile> {
    let writable = open_for_writing(path, top);
    let is_writable = writable.is_ok();
    let file = writable.or_else(|_| access::open(path).map(DigestFile)).ok()?;
    let header: Header = file.read_header().ok()?;
    (header.layers == expected.layers && (is_writable || header.is_complete)).then_some(file)
}

/// An old file is removed and not emptied, since a cache may still read it for the image that it describes.
fn create(path: &Path, top: &Path, header: &Header) -> io::Result<DigestFile> {
    let being_made = || io::Error::new(ErrorKind::WouldBlock, DigestError::BeingMade(path.into()));
    if let Ok(old) = open_for_writing(path, top)
        && old.read_header::<Header>().is_err()
        && is_locked(&old.0)
    {
        return Err(being_made());
    }
    access::remove(path)?;
    let file = match access::create_like(path, top) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Err(being_made()),
        created => DigestFile(created?),
    };
    file.0.try_lock().ok();
    file.write_header(header)?;
    file.0.unlock().ok();
    Ok(file)
}

/// Takes the lock that a builder holds, unless another has it. A file system without locks keeps nobody out.
pub(super) fn is_locked(file: &File) -> bool {
    matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock))
}

/// Makes the digests of `before` those of the chain, which differs from it only in the `changed` bytes.
pub(super) fn carry(
    before: &Base,
    chain: &OpenChain,
    changed: &[Range<u64>],
    own_folder: &Path,
) -> io::Result<()> {
    let top = &before.top().ok_or(ErrorKind::NotFound)?.path;
    let files = places(top, own_folder).map(|path| open_for_writing(&path, top));
    let describes_before =
        |file: &DigestFile| file.read_header::<Header>().is_ok_and(|header| header.is_of(before));
    let file = files.into_iter().flatten().find(describes_before);
    let file = file.ok_or_else(|| io::Error::other(DigestError::NothingToCarry))?;
    let deadline = Instant::now() + BUILDER_EXIT_TIMEOUT;
    while is_locked(&file.0) {
        if Instant::now() > deadline {
            return Err(io::Error::other(DigestError::NothingToCarry));
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    // The last block of a disk that has grown was digested with padding.
    let old_end = before.size..before.size + 1;
    for bytes in changed.iter().chain([&old_end]).filter(|bytes| !bytes.is_empty()) {
        file.forget(bytes.start / BLOCK..bytes.end.div_ceil(BLOCK))?;
    }
    file.0.sync_data()?;
    let stamps = chain.stamps().map_err(io::Error::other)?;
    file.write_header(&Header::new(&chain.base, &stamps))
}
