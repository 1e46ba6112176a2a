//! Makes, commits and removes Kindred's overlays. These calls wait for as long as the storage does.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

use backing::lock::{Access, ImageLock};
use backing::{Backing, Image, access, names};
use serde_json::Value;

use crate::error::{ImageError, LibvirtError, Refusal};
use crate::qemu_img::run_to_its_end;

/// With subclusters of 4 KiB, a guest's first write to a block copies nothing from the base.
const OPTIONS: &str = "compat=1.1,extended_l2=on,cluster_size=128k";
/// The header and three tables take a cluster each, for a disk of up to 16 TiB. The first write adds another.
pub(super) const EMPTY_LENGTH: model::Bytes = model::Bytes::kib(4 * 128);
/// More ranges than this are merged with their neighbours, which bounds the message that carries them.
const MAX_RANGES: usize = 100_000;

fn failed<E: Into<ImageError>>(path: &Path) -> impl FnOnce(E) -> LibvirtError {
    |cause| Refusal::ChangeFailed { path: path.to_owned(), cause: cause.into() }.into()
}

/// Runs qemu-img with these words, and then the image's path.
fn on_image(image: &Path, words: &[&OsStr]) -> Result<Value, LibvirtError> {
    run_to_its_end(image, &[words, &[image.as_os_str()]].concat()).map_err(failed(image))
}

fn words(line: &str) -> Vec<&OsStr> {
    line.split(' ').map(OsStr::new).collect()
}

/// Whether a QEMU or one of its tools has the file open.
pub(super) fn is_in_use(path: &Path) -> io::Result<bool> {
    match access::open(path) {
        Ok(file) => Ok(ImageLock::new(&file)?.is_denied(Access::Write)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
    }
}

pub(super) fn is_any_in_use(paths: &[&Path]) -> Result<bool, LibvirtError> {
    for path in paths {
        if is_in_use(path).map_err(failed(path))? {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) fn exists(path: &Path) -> Result<bool, LibvirtError> {
    access::exists(path).map_err(failed(path))
}

/// An overlay that Kindred has made over this image: the one that froze it, or else a temporary one.
pub(super) fn over(image: &Path) -> Option<PathBuf> {
    let backing = |overlay: &PathBuf| Image::qcow2(overlay.clone()).backing();
    let overlay = names::overlay_of(image);
    if matches!(backing(&overlay), Ok(Backing::File(under)) if under.path == image) {
        return Some(overlay);
    }
    names::temporary_overlays(image).into_iter().rfind(|overlay| backing(overlay).is_ok())
}

/// It refuses a file that is in use.
pub(super) fn remove(path: &Path) -> Result<(), LibvirtError> {
    if is_any_in_use(&[path])? {
        return Err(failed(path)(io::Error::from(ErrorKind::ResourceBusy)));
    }
    access::remove(path).map_err(failed(path))
}

/// Makes an empty overlay in the folder of `under`, in place of any that is there.
pub(super) fn create(overlay: &Image, under: &Image, size: u64) -> Result<(), LibvirtError> {
    let path = &overlay.path;
    remove(path)?;
    let file = access::create_like(path, &under.path).map_err(failed(path))?;
    // A relative name keeps the two together when their folder is copied or mounted elsewhere.
    let file_name = under.path.file_name().unwrap_or_default();
    // QEMU would take a colon for the end of a protocol's name.
    let mut name =
        OsString::from(if file_name.as_encoded_bytes().contains(&b':') { "./" } else { "" });
    name.push(file_name);
    let line = format!("create -q -u -f qcow2 -o {OPTIONS},size={size} -F {} -b", under.format);
    on_image(path, &[&words(&line)[..], &[&name]].concat())?;
    file.sync_all().map_err(failed(path))?;
    let folder = path.parent().unwrap_or(path);
    access::permitted(path, || File::open(folder)?.sync_all()).map_err(failed(folder))
}

/// Writes the overlay's data into `under`, and leaves the overlay as it is. So it can be done again after a crash.
pub(super) fn commit(overlay: &Image, under: &[Image]) -> Result<(), LibvirtError> {
    let Some(target) = under.first() else { return Err(Refusal::ChangedByOthers.into()) };
    // The chain is spelt out, since a header under it may name a relay that does not run.
    let mut options = Image::chain_options(&[std::slice::from_ref(overlay), under].concat());
    let mut layer = &mut options;
    while let Some(file) = layer.get_mut("file") {
        file["locking"] = "auto".into();
        let Some(next) = layer.get_mut("backing") else { break };
        layer = next;
    }
    let chain = format!("json:{options}");
    let arguments = [&words("commit -q -d")[..], &[chain.as_ref()]].concat();
    run_to_its_end(&target.path, &arguments).map(drop).map_err(failed(&target.path))
}

/// qemu-img's commit leaves the bitmaps of checkpoints behind. Those that `under` has too have seen its writes.
pub(super) fn copy_bitmaps(overlay: &Image, under: &Image) -> Result<(), LibvirtError> {
    let info = on_image(&overlay.path, &words("info --output=json -f qcow2"))?;
    let bitmaps = info["format-specific"]["data"]["bitmaps"].as_array().into_iter().flatten();
    let is_sound = |bitmap: &&Value| {
        bitmap["flags"].as_array().is_some_and(|flags| !flags.contains(&"in-use".into()))
    };
    for name in bitmaps.filter(is_sound).filter_map(|bitmap| bitmap["name"].as_str()) {
        let run = |words: &[&OsStr]| {
            let names = ["--".as_ref(), under.path.as_os_str(), name.as_ref()];
            run_to_its_end(&under.path, &[words, &names].concat())
        };
        // An earlier attempt may have added it, and the commit has marked it since.
        run(&words("bitmap -f qcow2 --remove")).ok();
        let alone = format!("json:{}", overlay.options(Value::Null));
        let source = ["--merge".as_ref(), name.as_ref(), "-b".as_ref(), alone.as_ref()];
        run(&[&words("bitmap -f qcow2 --add")[..], &source].concat())
            .map_err(failed(&under.path))?;
    }
    Ok(())
}

/// Makes the header name the base itself, and changes no data.
pub(super) fn name_base(overlay: &Image, base: &Image) -> Result<(), LibvirtError> {
    let line = format!("rebase -q -u -f qcow2 -F {} -b", base.format);
    on_image(&overlay.path, &[&words(&line)[..], &[base.path.as_os_str()]].concat()).map(drop)
}

/// The bytes of the disk that the overlay has data or zeroes for. Nothing may be writing it.
pub(super) fn written_ranges(overlay: &Image) -> Result<Vec<Range<u64>>, LibvirtError> {
    let alone = format!("json:{}", overlay.options(Value::Null));
    let arguments = [&words("map --output=json")[..], &[alone.as_ref()]].concat();
    let map = run_to_its_end(&overlay.path, &arguments).map_err(failed(&overlay.path))?;
    let range = |extent: &Value| {
        let start = extent["start"].as_u64()?;
        Some(start..start + extent["length"].as_u64()?)
    };
    let extents = map.as_array().map(|all| all.iter().filter(|extent| extent["present"] != false));
    let ranges: Option<Vec<_>> = extents.and_then(|extents| extents.map(range).collect());
    Ok(merged(ranges.ok_or(ImageError::NoSize).map_err(failed(&overlay.path))?, MAX_RANGES))
}

/// Bridges ever longer gaps until at most `limit` ranges are left.
fn merged(mut ranges: Vec<Range<u64>>, limit: usize) -> Vec<Range<u64>> {
    let mut gap = 0;
    loop {
        ranges.dedup_by(|next, last| {
            let is_near = next.start - last.end <= gap;
            if is_near {
                last.end = next.end;
            }
            is_near
        });
        if ranges.len() <= limit {
            return ranges;
        }
        gap = (2 * gap).max(4096);
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use backing::Format;

    use super::*;

    #[test]
    fn an_overlay_tells_what_it_holds_and_goes_into_its_image_with_its_bitmaps() {
        let folder = tempfile::tempdir().unwrap();
        let image = Image { path: folder.path().join("-a,b:c d"), format: Format::Qcow2 };
        let overlay = Image::qcow2(backing::names::overlay_of(&image.path));
        let run = |program: &str, arguments: &[&str], image: &Image, last: &[&str]| {
            let done = Command::new(program).args(arguments).arg(&image.path).args(last).output();
            assert!(done.as_ref().unwrap().status.success(), "{done:?}");
        };
        run("qemu-img", &["create", "-f", "qcow2"], &image, &["8M"]);
        run("qemu-io", &["-c", "write -P 1 0 8M"], &image, &[]);
        create(&overlay, &image, 8 << 20).unwrap();
        assert_eq!(overlay.backing().unwrap(), Backing::File(image.clone()));
        assert!(written_ranges(&overlay).unwrap().is_empty());
        assert!(overlay.path.metadata().unwrap().len() <= EMPTY_LENGTH.get());
        assert_eq!(over(&image.path), Some(overlay.path.clone()));

        run("qemu-img", &["bitmap", "--add"], &overlay, &["monday"]);
        run("qemu-io", &["-c", "write -P 2 4k 8k", "-c", "write -z 1M 1M"], &overlay, &[]);
        assert_eq!(written_ranges(&overlay).unwrap(), [4096..12288, 1 << 20..2 << 20]);
        for _ in 0..2 {
            commit(&overlay, std::slice::from_ref(&image)).unwrap();
            copy_bitmaps(&overlay, &image).unwrap();
        }
        remove(&overlay.path).unwrap();
        let reads = ["-c", "read -P 1 0 4k", "-c", "read -P 2 4k 8k", "-c", "read -P 0 1M 1M"];
        run("qemu-io", &reads, &image, &[]);
        assert!(image.header().unwrap().has_bitmaps);
    }

    #[test]
    fn merging_keeps_every_byte_and_bridges_the_shortest_gaps() {
        let ranges = vec![0..10, 10..20, 5000..6000, 1 << 20..2 << 20];
        assert_eq!(merged(ranges.clone(), 3), [0..20, 5000..6000, 1 << 20..2 << 20]);
        assert_eq!(merged(ranges, 2), [0..6000, 1 << 20..2 << 20]);
    }
}
