//! Opens files as the user who may. An NFS server with `root_squash` treats root as nobody, and QEMU's user as itself.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::thread::{Gid, Uid, set_thread_groups, set_thread_res_gid, set_thread_res_uid};

/// As Debian and Red Hat call the user that QEMU runs as, and its group.
pub const QEMU_ACCOUNTS: [&str; 2] = ["libvirt-qemu", "qemu"];

#[derive(Debug, Clone, PartialEq)]
struct User {
    uid: u32,
    /// The primary group is first.
    groups: Vec<u32>,
}

impl User {
    fn owner_of(path: &Path) -> Option<Self> {
        let found = fs::metadata(path).ok()?;
        Some(Self { uid: found.uid(), groups: vec![found.gid()] })
    }

    fn of_qemu() -> Option<Self> {
        let user = QEMU_ACCOUNTS.into_iter().find_map(uzers::get_user_by_name)?;
        let mut groups = vec![user.primary_group_id()];
        groups.extend(user.groups().into_iter().flatten().map(|group| group.gid()));
        Some(Self { uid: user.uid(), groups })
    }

    /// Linux keeps credentials for each thread, and a program that the thread starts inherits them.
    fn run<T: Send>(&self, operation: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        let groups: Vec<Gid> = self.groups.iter().copied().map(Gid::from_raw).collect();
        let uid = Uid::from_raw(self.uid);
        let as_user = || {
            set_thread_groups(&groups)?;
            set_thread_res_gid(groups[0], groups[0], groups[0])?;
            set_thread_res_uid(uid, uid, uid)?;
            operation()
        };
        std::thread::scope(|threads| {
            let outcome = threads.spawn(as_user).join();
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

fn is_refused<T>(outcome: &io::Result<T>) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}

/// Runs `operation`. If root is refused, it runs it again as the owner of `image`, and then as QEMU's user.
pub fn permitted<T: Send>(
    image: &Path,
    operation: impl Fn() -> io::Result<T> + Sync,
) -> io::Result<T> {
    let as_root = operation();
    if !is_refused(&as_root) || !rustix::process::geteuid().is_root() {
        return as_root;
    }
    let users = User::owner_of(image).into_iter().chain(User::of_qemu());
    let mut outcomes = users.filter(|user| user.uid != 0).map(|user| user.run(&operation));
    outcomes.find(|outcome| !is_refused(outcome)).unwrap_or(as_root)
}

/// Opens a file for reading. A pipe does not make it wait for a writer.
pub fn open(path: &Path) -> io::Result<File> {
    permitted(path, || File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path))
}

/// Creates a file that whoever may use `template` may use too. It never touches one that exists.
pub fn create_like(path: &Path, template: &Path) -> io::Result<File> {
    permitted(template, || {
        let wanted = fs::metadata(template)?;
        let file =
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        let is_open_to_all = wanted.mode() & 0o006 == 0o006;
        if let Err(error) = fchown(&file, Some(wanted.uid()), Some(wanted.gid()))
            && !is_open_to_all
            && rustix::process::geteuid().is_root()
            && file.metadata()?.uid() != wanted.uid()
        {
            // The file belongs to nobody, so QEMU could not open it.
            fs::remove_file(path)?;
            return Err(error);
        }
        file.set_permissions(Permissions::from_mode(wanted.mode() & 0o666 | 0o600))?;
        Ok(file)
    })
}

/// A file that is gone already counts as removed.
pub fn remove(path: &Path) -> io::Result<()> {
    match permitted(path, || fs::remove_file(path)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

pub fn exists(path: &Path) -> io::Result<bool> {
    permitted(path, || path.try_exists())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::chown;

    use super::*;

    #[test]
    fn what_root_is_refused_is_done_as_the_owner_needs_root() {
        let folder = tempfile::tempdir().unwrap();
        let image = folder.path().join("image");
        fs::write(&image, "").unwrap();
        chown(&image, Some(4321), Some(4322)).unwrap();
        let squashed = || match rustix::process::geteuid().as_raw() {
            0 => Err(ErrorKind::PermissionDenied.into()),
            uid => Ok((uid, rustix::process::getegid().as_raw())),
        };
        assert_eq!(permitted(&image, squashed).unwrap(), (4321, 4322));
        assert!(rustix::process::geteuid().is_root());

        let overlay = create_like(&folder.path().join("overlay"), &image).unwrap();
        assert_eq!(overlay.metadata().unwrap().uid(), 4321);
        assert!(create_like(&image, &image).is_err());
    }
}
