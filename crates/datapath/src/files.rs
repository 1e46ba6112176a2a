//! Raw images as files: their names, their holes, and how a change to one shows.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use model::Block;
use protocol::store::{Digest, Extent};
use rustix::fs::{AtFlags, CWD, FallocateFlags, SeekFrom, StatxFlags, fallocate, seek, statx};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::digests;

const MAX_EXTENTS: usize = 1024;
/// Longer than the tick of the kernel's clock for file times.
const CLOCK_TICK: Duration = Duration::from_millis(20);

/// A name in the folder itself, and not one of Kindred's own files.
pub(crate) fn is_image_name(name: &str) -> bool {
    (1..=240).contains(&name.len())
        && !name.starts_with('.')
        && !name.contains(['/', '\0'])
        && !name.ends_with(digests::SUFFIX)
}

/// What changes whenever a file does. Nobody can set the time of the last status change back.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) inode: u64,
    pub(crate) size: u64,
    pub(crate) modified: (i64, u32),
    changed: (i64, u32),
}

impl Stamp {
    pub(crate) fn of_path(path: &Path) -> io::Result<Self> {
        Self::read(CWD, path, AtFlags::empty())
    }

    pub(crate) fn of_file(file: &File) -> io::Result<Self> {
        Self::read(file, Path::new(""), AtFlags::EMPTY_PATH)
    }

    fn read(folder: impl AsFd, path: &Path, flags: AtFlags) -> io::Result<Self> {
        // On NFS this asks the server, not the client's memory.
        let found =
            statx(folder, path, flags | AtFlags::STATX_FORCE_SYNC, StatxFlags::BASIC_STATS)?;
        let [modified, changed] =
            [found.stx_mtime, found.stx_ctime].map(|time| (time.tv_sec, time.tv_nsec));
        Ok(Self { inode: found.stx_ino, size: found.stx_size, modified, changed })
    }

    /// Two hosts that get the same one for two paths have the same file before them, also over NFS.
    pub(crate) fn digest(self) -> Digest {
        let Self { inode, size, modified, changed } = self;
        let text =
            format!("{inode} {size} {} {} {} {}", modified.0, modified.1, changed.0, changed.1);
        Digest(blake3::hash(text.as_bytes()).into())
    }

    /// Waits out the clock tick of the last change, within which another would not show.
    pub(crate) fn settled(self) -> Self {
        let changed = UNIX_EPOCH + Duration::new(self.changed.0.max(0) as u64, self.changed.1);
        std::thread::sleep(
            CLOCK_TICK
                .saturating_sub(SystemTime::now().duration_since(changed).unwrap_or_default()),
        );
        self
    }
}

/// What lies past the end of the file reads as zeroes.
pub(crate) fn read_padded(file: &File, offset: u64, out: &mut [u8]) -> io::Result<()> {
    let mut filled = 0;
    while filled < out.len() {
        match file.read_at(&mut out[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(length) => filled += length,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    out[filled..].fill(0);
    Ok(())
}

pub(crate) fn read_blocks(file: &File, first: u64, out: &mut [Block]) -> io::Result<()> {
    read_padded(file, first * model::BLOCK_SIZE as u64, out.as_flattened_mut())
}

pub(crate) fn zero(file: &File, offset: u64, length: u64, deallocate: bool) -> io::Result<()> {
    let mode = if deallocate { FallocateFlags::PUNCH_HOLE } else { FallocateFlags::ZERO_RANGE };
    match fallocate(file, mode | FallocateFlags::KEEP_SIZE, offset, length) {
        Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::NOSYS) => {}
        outcome => return Ok(outcome?),
    }
    let zeroes = vec![0; length.min(256 << 10) as usize];
    let mut starts = (0..length).step_by(zeroes.len().max(1));
    starts.try_for_each(|start| {
        file.write_all_at(&zeroes[..zeroes.len().min((length - start) as usize)], offset + start)
    })
}

/// Where the next data may lie, from `offset` on. `None` if only a hole follows.
pub(crate) fn next_data(file: &File, offset: u64) -> Option<u64> {
    match seek(file, SeekFrom::Data(offset)) {
        Ok(data) => Some(data.max(offset)),
        Err(Errno::NXIO) => None,
        Err(_) => Some(offset),
    }
}

/// Covers the start of the range at least. Where the file system cannot tell, all is data.
pub(crate) fn extents(file: &File, offset: u64, length: u32) -> Vec<Extent> {
    let (mut extents, mut position, end) = (Vec::new(), offset, offset + u64::from(length));
    while position < end && extents.len() < MAX_EXTENTS {
        let (next, is_hole) = match seek(file, SeekFrom::Data(position)) {
            Ok(data) if data > position => (data, true),
            Err(Errno::NXIO) => (end, true),
            _ => (
                seek(file, SeekFrom::Hole(position))
                    .ok()
                    .filter(|&hole| hole > position)
                    .unwrap_or(end),
                false,
            ),
        };
        extents.push(Extent { length: (next.min(end) - position) as u32, is_hole });
        position = next;
    }
    extents
}
