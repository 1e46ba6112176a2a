//! Images as files: their space, and making an empty one of the same kind as another.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use model::Bytes;
use model::images::Space;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use wait_timeout::ChildExt;

use crate::mounts;
use crate::storage::Source;

/// A server that takes one client at a time would keep qemu-img waiting for ever.
const PATIENCE: Duration = Duration::from_secs(8);

pub(super) fn space(folder: &Path) -> Option<Space> {
    let found = mounts::ask(folder, |folder| rustix::fs::statvfs(folder))?.ok()?;
    Some(Space::of_file_system(found.f_frsize, [found.f_blocks, found.f_bfree, found.f_bavail]))
}

pub(super) fn allocated(path: &Path) -> Option<Bytes> {
    mounts::metadata(path).map(|found| Bytes::new(found.blocks().saturating_mul(512)))
}

/// Where the kernel describes the source, if that is a block device.
pub(super) fn device_folder(source: &Source) -> Option<std::path::PathBuf> {
    use std::os::unix::fs::FileTypeExt;
    let is_path = matches!(source, Source::File(_) | Source::Block(_) | Source::CacheDevice { .. });
    let found = is_path.then(|| mounts::metadata(source.to_string().as_ref()))??;
    let (major, minor) = (rustix::fs::major(found.rdev()), rustix::fs::minor(found.rdev()));
    found.file_type().is_block_device().then(|| format!("/sys/dev/block/{major}:{minor}").into())
}

pub(super) fn device_size(source: &Source) -> Option<Bytes> {
    let sectors: u64 =
        fs::read_to_string(device_folder(source)?.join("size")).ok()?.trim().parse().ok()?;
    Some(Bytes::new(sectors.saturating_mul(512)))
}

fn qemu_img(arguments: &[&str]) -> io::Result<Value> {
    let mut command = Command::new("qemu-img");
    let spawned = command
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child =
        spawned.map_err(|error| io::Error::other(format!("cannot run qemu-img: {error}")))?;
    let Some(status) = child.wait_timeout(PATIENCE)? else {
        child.kill().and_then(|()| child.wait())?;
        return Err(io::Error::other(format!("`qemu-img {}` did not finish", arguments[0])));
    };
    let (mut printed, mut complaint) = (String::new(), String::new());
    child.stdout.take().map(|mut pipe| pipe.read_to_string(&mut printed)).transpose()?;
    child.stderr.take().map(|mut pipe| pipe.read_to_string(&mut complaint)).transpose()?;
    if !status.success() {
        return Err(io::Error::other(complaint.trim().to_owned()));
    }
    Ok(serde_json::from_str(&printed).unwrap_or_default())
}

/// As qemu-img and an image's header name it.
pub(crate) fn uri(source: &Source) -> String {
    let encoded = |name: &str| utf8_percent_encode(name, NON_ALPHANUMERIC).to_string();
    match source.clone() {
        Source::Network { protocol, host, port, name } => {
            Source::Network { protocol, host, port, name: encoded(&name) }.to_string()
        }
        Source::Socket { path, name } => Source::Socket { path, name: encoded(&name) }.to_string(),
        other => other.to_string(),
    }
}

fn inspect(source: &Source, format: &str) -> io::Result<Value> {
    qemu_img(&["info", "--force-share", "--output=json", "-f", format, &uri(source)])
}

/// How a new image is to be laid out.
pub(super) enum Layout {
    Raw,
    Qcow2 {
        options: String,
        /// Its name and format.
        backing: Option<[String; 2]>,
    },
}

impl Layout {
    pub(super) fn of_qcow2(source: &Source) -> io::Result<Self> {
        let facts = inspect(source, "qcow2")?;
        let specific = &facts["format-specific"]["data"];
        if !(facts["snapshots"].is_null()
            && specific["data-file"].is_null()
            && specific["bitmaps"].is_null())
        {
            return Err(io::Error::other(
                "its image has internal snapshots, bitmaps or a data file, which a copy would lose",
            ));
        }
        // The first version of the format cannot mark a cluster as zero, and would grow to its full size.
        let mut options = format!("compat=1.1,cluster_size={}", facts["cluster-size"]);
        for (key, option) in [("lazy-refcounts", "lazy_refcounts"), ("extended-l2", "extended_l2")]
        {
            options.extend((specific[key] == true).then(|| format!(",{option}=on")));
        }
        let text = |key: &str| facts[key].as_str().map(str::to_owned);
        let backing = text("full-backing-filename").or(text("backing-filename"));
        let backing = backing.map(|name| Some([name, text("backing-filename-format")?]));
        let unknown = || io::Error::other("its image does not record its backing file's format");
        Ok(Self::Qcow2 {
            options,
            backing: backing.map(|known| known.ok_or_else(unknown)).transpose()?,
        })
    }
}

/// Never touches a file that exists. `model` lends its owner and mode. `export` is how QEMU will reach it, if not as a file.
pub(super) fn create(
    path: &Path,
    capacity: Bytes,
    layout: &Layout,
    model: Option<&Path>,
    export: Option<&Source>,
) -> io::Result<()> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let folder = path.parent().unwrap_or(path);
    let fill = || {
        let found = fs::metadata(model.unwrap_or(folder))?;
        // With root squashed this is refused, and the file is the right user's already.
        fchown(&file, Some(found.uid()), Some(found.gid())).ok();
        file.set_permissions(Permissions::from_mode(
            found.mode() & if model.is_some() { 0o666 } else { 0o660 },
        ))?;
        export.map(|export| prove_export(&file, export)).transpose()?;
        match layout {
            Layout::Raw => file.set_len(capacity.get())?,
            Layout::Qcow2 { options, backing } => {
                let (name, size) = (path.to_string_lossy(), capacity.get().to_string());
                let backing =
                    backing.iter().flat_map(|[name, format]| ["-u", "-b", name, "-F", format]);
                qemu_img(
                    &["create", "-q", "-f", "qcow2", "-o", options]
                        .into_iter()
                        .chain(backing)
                        .chain([&*name, &size])
                        .collect::<Vec<_>>(),
                )?;
                if export.is_some() {
                    // An export cannot grow, so it gets room for the image at its fullest.
                    let measured = qemu_img(&[
                        "measure",
                        "--output=json",
                        "-O",
                        "qcow2",
                        "-o",
                        options,
                        "--size",
                        &size,
                    ])?;
                    let fullest = measured["fully-allocated"]
                        .as_u64()
                        .ok_or(io::Error::other("qemu-img gave no size"))?;
                    file.set_len((fullest + (8 << 20)).next_multiple_of(1 << 20))?;
                }
            }
        }
        file.sync_all().and_then(|()| File::open(folder)?.sync_all())
    };
    fill().inspect_err(|_| drop(fs::remove_file(path)))
}

/// Some servers give one and the same disk whatever name is asked for. A copy would overwrite that disk.
fn prove_export(file: &File, export: &Source) -> io::Result<()> {
    // No real disk has such a size.
    let odd_size = 512 * (2 * u64::from(rand::random::<u16>()) + 1);
    file.set_len(odd_size).and_then(|()| file.sync_all())?;
    if inspect(export, "raw")?["virtual-size"] != odd_size {
        return Err(io::Error::other(format!(
            "{export} is not the file that was made for it; check the datastore's folder"
        )));
    }
    file.set_len(0)
}
