//! Raw images as files: their names, their holes, and how to notice that one has changed.

pub(crate) mod digests;
pub(crate) mod file_id;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use backing::FileVersion;
use model::Block;
use protocol::store::{Digest, Extent};
use rustix::fs::{AtFlags, CWD, FallocateFlags, SeekFrom, StatxFlags, fallocate, seek, statx};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

const MAX_EXTENTS: usize = 1024;
/// Longer than the tick of the kernel's clock for file times.
const CLOCK_TICK: Duration = Duration::from_millis(20);

/// Whether this is a plain file name, and not that of a hidden file or a digest file.
pub(crate) fn is_image_name(name: &str) -> bool {
    (1..=240).contains(&name.len())
        && !name.starts_with('.')
        && !name.contains(['/', '\0'])
        && !name.ends_with(digests::SUFFIX)
}

/// A file's inode number, size, mtime and ctime. Any change to the file shows here, since ctime cannot be set back.
///
/// Hosts compare a hash of its `Debug` form as an image's identity, so the type and its fields must keep their names.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) inode: u64,
    pub(crate) size: u64,
    pub(crate) modified: Mtime,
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
        // On NFS, FORCE_SYNC bypasses the client's attribute cache.
        let found =
            statx(folder, path, flags | AtFlags::STATX_FORCE_SYNC, StatxFlags::BASIC_STATS)?;
        let [modified, changed] =
            [found.stx_mtime, found.stx_ctime].map(|time| (time.tv_sec, time.tv_nsec));
        Ok(Self { inode: found.stx_ino, size: found.stx_size, modified, changed })
    }

    /// The stamp without the ctime.
    pub(crate) fn version(self) -> FileVersion {
        FileVersion { inode: self.inode, size: self.size, modified: self.modified }
    }

    /// Two paths with the same digest lead to the same file, even from different hosts over NFS.
    pub(crate) fn digest(self) -> Digest {
        let Self { inode, size, modified, changed } = self;
        let text =
            format!("{inode} {size} {} {} {} {}", modified.0, modified.1, changed.0, changed.1);
        Digest(blake3::hash(text.as_bytes()).into())
    }

    /// Sleeps until the clock tick of the last change is over. A second change within that tick would leave the stamp
    /// the same.
    pub(crate) fn settled(self) -> Self {
        let changed = UNIX_EPOCH + Duration::new(self.changed.0.max(0) as u64, self.changed.1);
        std::thread::sleep(
            CLOCK_TICK
                .saturating_sub(SystemTime::now().duration_since(changed).unwrap_or_default()),
        );
        self
    }
}

/// A file's mtime, in seconds and nanoseconds.
pub(crate) type Mtime = (i64, u32);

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

/// Punches a hole or zeroes the range, and writes zeroes where the file system can do neither.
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

/// The data and holes of a range, or of its start if there are many. If the file system cannot tell, all is data.
pub(crate) fn extents(file: &File, offset: u64, length: u32) -> Vec<Extent> {
    let mut extents = Vec::new();
    let mut position = offset;
    let end = offset + u64::from(length);
    while position < end && extents.len() < MAX_EXTENTS {
        let (next, is_hole) = match seek(file, SeekFrom::Data(position)) {
            Ok(data) if data > position => (data, true),
            Err(Errno::NXIO) => (end, true),
            _ => {
                let hole = seek(file, SeekFrom::Hole(position)).ok();
                (hole.filter(|&hole| hole > position).unwrap_or(end), false)
            }
        };
        extents.push(Extent { length: (next.min(end) - position) as u32, is_hole });
        position = next;
    }
    extents
}
