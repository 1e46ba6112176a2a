//! This machine's mounts, and looking at files on them without hanging when their server does.

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use model::Need;
use parking_lot::Mutex;

use crate::lanes::Lanes;

const TIMEOUT: Duration = Duration::from_secs(3);
/// An inventory looks up thousands of paths in the table.
const TABLE_LIFETIME: Duration = Duration::from_millis(200);

/// Each with its name in the mount table, and its magic number in `statfs`.
const SHARED_FILE_SYSTEMS: [(&str, u32); 11] = [
    ("nfs", 0x6969),
    ("nfs4", 0x6969),
    ("smbfs", 0x517b),
    ("cifs", 0xff53_4d42),
    ("smb3", 0xfe53_4d42),
    ("gfs2", 0x0116_1970),
    ("ocfs2", 0x7461_636f),
    ("ceph", 0x00c3_6400),
    ("gpfs", 0x4750_4653),
    ("lustre", 0x0bd0_0bd0),
    ("beegfs", 0x1983_0326),
];

static LANES: Lanes<PathBuf> = Lanes::new();

pub(crate) struct Mount {
    pub(crate) mount_point: PathBuf,
    /// What is mounted, spelt alike on every host. `None` unless it is a shared file system.
    pub(crate) shared_source: Option<String>,
}

impl Mount {
    /// What another host must provide to reach the same files. `None` unless it is a shared file system.
    pub(crate) fn need(&self) -> Option<Need> {
        let mount_point = self.mount_point.to_string_lossy().into_owned();
        Some(Need::Mount { source: self.shared_source.clone()?, mount_point })
    }
}

/// What is mounted, without what may be spelt otherwise on another host.
fn mount_source(from: &str, kind: &str) -> String {
    // A cluster file system's device has another name on each host.
    if from.starts_with("/dev/") {
        return kind.to_owned();
    }
    let Some((servers, path)) = from.split_once(":/") else {
        return from.trim_end_matches('/').to_owned();
    };
    // Ceph lists its monitors, in any order.
    let mut servers: Vec<String> = servers.split(',').map(str::to_lowercase).collect();
    servers.sort();
    let folders: Vec<&str> = path.split('/').filter(|folder| !folder.is_empty()).collect();
    format!("{}:/{}", servers.join(","), folders.join("/"))
}

fn parse(line: &str) -> Option<Mount> {
    let fields: Vec<String> = line.split(' ').map(|field| field.replace("\\040", " ")).collect();
    let [from, at, kind, ..] = &fields[..] else { return None };
    let is_shared = SHARED_FILE_SYSTEMS.iter().any(|(name, _)| name == kind);
    let shared_source = is_shared.then(|| mount_source(from, kind));
    (kind != "autofs").then(|| Mount { mount_point: at.into(), shared_source })
}

/// The mount table. Reading it touches no mount, so it cannot hang.
pub(crate) fn table() -> Arc<[Mount]> {
    static LAST: Mutex<Option<(Instant, Arc<[Mount]>)>> = Mutex::new(None);
    let mut last = LAST.lock();
    if let Some((read_at, table)) = &*last
        && read_at.elapsed() < TABLE_LIFETIME
    {
        return table.clone();
    }
    let text = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    let table: Arc<[Mount]> = text.lines().filter_map(parse).collect();
    *last = Some((Instant::now(), table.clone()));
    table
}

/// The path's mount. Under the root a link may lead to any mount, so there each folder has its own lane.
fn lane(path: &Path) -> PathBuf {
    let table = table();
    let above =
        table.iter().map(|mount| mount.mount_point.as_path()).filter(|at| path.starts_with(at));
    let mount = above.max_by_key(|at| at.as_os_str().len()).filter(|at| at.parent().is_some());
    let folder = path.parent().filter(|folder| folder.parent().is_some());
    mount.or(folder).unwrap_or(path).to_owned()
}

/// `None` if the path's file system does not answer.
pub(crate) fn call<T: Send + 'static>(
    path: &Path,
    operation: impl FnOnce(&Path) -> T + Send + 'static,
) -> Option<T> {
    call_within(path, TIMEOUT, operation)
}

pub(crate) fn call_within<T: Send + 'static>(
    path: &Path,
    timeout: Duration,
    operation: impl FnOnce(&Path) -> T + Send + 'static,
) -> Option<T> {
    let owned = path.to_owned();
    LANES.run(lane(path), timeout, move || operation(&owned))
}

/// Whether the path's file system answers. It uses `statfs`, since a file's attributes may come from the client's cache.
pub(crate) fn is_responsive(path: &Path) -> bool {
    call(path, |path| rustix::fs::statfs(path).is_ok()).is_some()
}

pub(crate) fn metadata(path: &Path) -> Option<Metadata> {
    call(path, |path| fs::metadata(path))?.ok()
}

/// The path with its symbolic links resolved, or as it is if that fails.
pub(crate) fn real_path(path: &Path) -> PathBuf {
    let real = call(path, |path| path.canonicalize());
    real.and_then(Result::ok).unwrap_or_else(|| path.to_owned())
}

pub(crate) fn is_shared(path: &Path) -> bool {
    let kind = call(path, |path| rustix::fs::statfs(path).map(|found| found.f_type as u32));
    SHARED_FILE_SYSTEMS.iter().any(|&(_, number)| kind == Some(Ok(number)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_export_is_one_need_however_it_is_spelt() {
        for (first, second) in [
            ("NAS:/vms/", "nas://vms"),
            ("b:6789,a:6789:/", "a:6789,b:6789:/"),
            ("/dev/sdb", "/dev/dm-3"),
        ] {
            assert_eq!(mount_source(first, "any"), mount_source(second, "any"));
        }
        assert_ne!(mount_source("nas:/vms", "nfs"), mount_source("nas:/VMs", "nfs"));
    }

    #[test]
    fn the_table_alone_says_what_is_shared() {
        let need = |line: &str| parse(line).unwrap().need();
        let nfs = need(r"nas:/vms /srv/our\040vms nfs4 rw,hard 0 0");
        assert_eq!(nfs.unwrap().to_string(), "nas:/vms mounted at /srv/our vms");
        assert_eq!(need("/dev/sda1 / ext4 rw 0 0"), None);
    }
}
