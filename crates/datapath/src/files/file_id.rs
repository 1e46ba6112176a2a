//! Identifies a file beyond its inode number. ext4 and XFS reuse a number at once, and two file systems can have the
//! same numbers.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use protocol::store::claims::FileId;
use rustix::fs::{AtFlags, NFS_SUPER_MAGIC, StatxFlags, fstatfs, statx};

/// Stands for the file system of the store's folder, wherever that is mounted.
pub(crate) const OWN_MOUNT: u64 = 0;

/// The identity survives a rename, a reboot and a remount.
pub(crate) fn of(file: &File) -> io::Result<FileId> {
    let found = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::INO | StatxFlags::BTIME)?;
    let has_birth = found.stx_mask & StatxFlags::BTIME.bits() != 0;
    let birth = has_birth.then(|| {
        let seconds = found.stx_btime.tv_sec.to_le_bytes();
        [&seconds[..], &found.stx_btime.tv_nsec.to_le_bytes()].concat()
    });
    // Use one source only, so that the identity stays the same when a newer kernel starts to report another.
    let mark = if fstatfs(file)?.f_type == NFS_SUPER_MAGIC {
        nfs_handle(file)
    } else {
        inode_generation(file).or(birth)
    };
    let generation = mark.map(|mark| short_hash(&mark));
    Ok(FileId { inode: found.stx_ino, generation, mount: None })
}

/// For an image of the store in `dir`, which may be a link or a mount that leads to another file system.
///
/// Another file system is identified by its mount point, because device numbers change with a reboot.
pub(crate) fn in_store(dir: &Path, real_path: &Path, file: &File) -> io::Result<FileId> {
    let device = file.metadata()?.dev();
    if device == fs::metadata(dir)?.dev() {
        return Ok(FileId { mount: Some(OWN_MOUNT), ..of(file)? });
    }
    let mut mount_point = real_path;
    while let Some(parent) = mount_point.parent()
        && fs::metadata(parent)?.dev() == device
    {
        mount_point = parent;
    }
    Ok(FileId { mount: Some(short_hash(mount_point.as_os_str().as_encoded_bytes())), ..of(file)? })
}

pub(crate) fn short_hash(bytes: &[u8]) -> u64 {
    let hash = blake3::hash(bytes);
    u64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
}

/// The number that a file system draws anew whenever it reuses an inode.
#[allow(unsafe_code)]
fn inode_generation(file: &File) -> Option<Vec<u8>> {
    let mut generation: libc::c_long = 0;
    // SAFETY: the call writes at most one long, to a variable that outlives it.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETVERSION, &mut generation) };
    (status == 0 && generation != 0).then(|| generation.to_le_bytes().to_vec())
}

/// The NFS file handle, which contains the server's own generation number.
#[allow(unsafe_code)]
fn nfs_handle(file: &File) -> Option<Vec<u8>> {
    const MAX_HANDLE: usize = 128;
    #[repr(C)]
    struct Handle {
        length: u32,
        kind: i32,
        bytes: [u8; MAX_HANDLE],
    }
    let mut handle = Handle { length: MAX_HANDLE as u32, kind: 0, bytes: [0; MAX_HANDLE] };
    let mut mount: libc::c_int = 0;
    // SAFETY: `Handle` has the layout of the kernel's file_handle with room for `length` bytes, and all pointers
    // outlive the call.
    let status = unsafe {
        libc::syscall(
            libc::SYS_name_to_handle_at,
            file.as_raw_fd(),
            c"".as_ptr(),
            &raw mut handle,
            &raw mut mount,
            libc::AT_EMPTY_PATH,
        )
    };
    handle.bytes.get(..handle.length as usize).filter(|_| status == 0).map(<[u8]>::to_vec)
}
