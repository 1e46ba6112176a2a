//! QEMU's image locks, taken and honoured as QEMU and qemu-img do it.
//!
//! A program holds a shared lock on byte 100 + N of the file for each permission N that it uses, and on byte 200 + N
//! for each that it denies to others. It takes its own locks first, and then looks for another's on the opposite bytes.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

const USES: i64 = 100;
const DENIES: i64 = 200;
const READ: i64 = 0;
const WRITE: i64 = 1;
const RESIZE: i64 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    None,
    /// Nobody else may write either, since digests would then be wrong.
    Read,
    Write,
}

impl Access {
    fn bytes(self) -> &'static [i64] {
        match self {
            Self::None => &[],
            Self::Read => &[USES + READ, DENIES + WRITE, DENIES + RESIZE],
            Self::Write => &[USES + READ, DENIES + WRITE, DENIES + RESIZE, USES + WRITE],
        }
    }
}

fn opposite(byte: i64) -> i64 {
    if byte < DENIES { byte - USES + DENIES } else { byte - DENIES + USES }
}

#[derive(Debug, thiserror::Error)]
#[error("another program has the file open, and its locks keep this one out")]
pub struct Locked;

pub struct ImageLock {
    file: File,
    access: Access,
}

impl ImageLock {
    pub fn new(file: &File) -> io::Result<Self> {
        Ok(Self { file: file.try_clone()?, access: Access::None })
    }

    /// Whether another program's locks rule this access out.
    pub fn is_denied(&self, access: Access) -> bool {
        access.bytes().iter().any(|&byte| {
            let found = byte_lock(&self.file, libc::F_OFD_GETLK, libc::F_WRLCK, opposite(byte));
            found.is_ok_and(|kind| kind != libc::F_UNLCK)
        })
    }

    /// Takes the locks for `access`, unless they are held already. On a file system without locks it succeeds, as QEMU
    /// does.
    pub fn raise_to(&mut self, access: Access) -> Result<(), Locked> {
        let before = self.access;
        if access <= before {
            return Ok(());
        }
        self.access = access;
        let is_taken = access.bytes().iter().any(|&byte| {
            let outcome = byte_lock(&self.file, libc::F_OFD_SETLK, libc::F_RDLCK, byte);
            outcome.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        });
        if is_taken || self.is_denied(access) {
            self.lower_to(before);
            return Err(Locked);
        }
        Ok(())
    }

    pub fn lower_to(&mut self, access: Access) {
        if access >= self.access {
            return;
        }
        for &byte in self.access.bytes().iter().filter(|byte| !access.bytes().contains(byte)) {
            byte_lock(&self.file, libc::F_OFD_SETLK, libc::F_UNLCK, byte).ok();
        }
        self.access = access;
    }
}

/// Runs an `fcntl` lock command on one byte. Returns the lock type that the kernel wrote back, which is the answer to
/// `F_OFD_GETLK`.
#[allow(unsafe_code)]
fn byte_lock(file: &File, command: i32, kind: i32, byte: i64) -> io::Result<i32> {
    let mut lock = libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: byte,
        l_len: 1,
        l_pid: 0,
    };
    // SAFETY: both commands take a pointer to one flock, which outlives the call.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &mut lock) } {
        0 => Ok(lock.l_type.into()),
        _ => Err(io::Error::last_os_error()),
    }
}
