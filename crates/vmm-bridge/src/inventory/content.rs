//! Samples what an image holds, by the function with which agents and caches sample reads.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use backing::{Base, Image};
use model::sampling::{self, Key, Level};
use model::{BLOCK_SIZE, Bytes, Fingerprint};
use rustix::fs::{MemfdFlags, memfd_create};
use serde_json::{Value, json};

use crate::error::{ImageError, LibvirtError, Refusal};
use crate::host::mounts;
use crate::qemu_img;

/// So much of an image is in memory at a time.
const WINDOW: u64 = 128 << 20;

pub struct ContentSample {
    pub keys: BTreeSet<Key>,
    /// The data that was read for the keys, holes aside.
    pub sampled: Bytes,
    /// All the image's data.
    pub total: Bytes,
}

/// The base of a linked clone, or else the image itself: what `kindred cache attach` would put behind the cache.
pub fn cacheable_part(top: &Image) -> Result<Base, LibvirtError> {
    let read = top.clone();
    let whole = mounts::call(&top.path, move |_| {
        let whole = Base::read(&read)?;
        whole.layers.get(1).map_or(Ok(whole.clone()), |under| Base::read(&under.image))
    });
    Ok(whole.ok_or_else(|| Refusal::StorageUnresponsive(top.path.clone()))??)
}

/// Reads the first `limit` of its data. It takes no lock, so the image may be in use.
pub fn sample_content(base: &Base, rate: Level, limit: Bytes) -> Result<ContentSample, ImageError> {
    let options = Image::chain_options(&base.images());
    let windows = data_by_window(&options, base.size)?;
    let total = windows.iter().copied().sum();
    let mut sample = ContentSample { keys: BTreeSet::new(), sampled: Bytes::ZERO, total };
    for (data, number) in windows.into_iter().zip(0..).filter(|(data, _)| !data.is_zero()) {
        if sample.sampled >= limit {
            break;
        }
        let offset = number * WINDOW;
        let size = WINDOW.min(base.size - offset);
        let window = json!({"driver": "raw", "offset": offset, "size": size, "file": options});
        add_keys(&copy_into_memory(&window)?, rate, &mut sample.keys)?;
        sample.sampled += data;
    }
    Ok(sample)
}

fn data_by_window(options: &Value, size: u64) -> Result<Vec<Bytes>, ImageError> {
    let map = qemu_img::read_to_its_end(&["map", "--output=json", &format!("json:{options}")])?;
    let mut windows = vec![Bytes::ZERO; size.div_ceil(WINDOW).min(1 << 24) as usize];
    for extent in map.as_array().into_iter().flatten().filter(|extent| extent["data"] == true) {
        let mut start = extent["start"].as_u64().ok_or(ImageError::NoSize)?;
        let end = start + extent["length"].as_u64().ok_or(ImageError::NoSize)?;
        while let Some(window) = windows.get_mut((start / WINDOW) as usize).filter(|_| start < end)
        {
            let next = end.min((start / WINDOW + 1) * WINDOW);
            *window += Bytes::new(next - start);
            start = next;
        }
    }
    Ok(windows)
}

/// The guest's data goes to no file on this machine.
fn copy_into_memory(options: &Value) -> Result<File, ImageError> {
    let memory =
        File::from(memfd_create("window", MemfdFlags::CLOEXEC).map_err(std::io::Error::from)?);
    let path = format!("/proc/{}/fd/{}", std::process::id(), memory.as_raw_fd());
    qemu_img::read_to_its_end(&["convert", "-O", "raw", &format!("json:{options}"), &path])?;
    Ok(memory)
}

fn add_keys(window: &File, rate: Level, keys: &mut BTreeSet<Key>) -> std::io::Result<()> {
    let mut block = [0; BLOCK_SIZE];
    for number in 0..window.metadata()?.len() / BLOCK_SIZE as u64 {
        window.read_exact_at(&mut block, number * BLOCK_SIZE as u64)?;
        if let Some(level) = sampling::level_of(&block).filter(|level| *level >= rate) {
            keys.insert(Key::new(Fingerprint::of(&block), level));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use backing::Format;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_same_data_gives_the_same_keys_in_any_format_and_at_any_place() {
        let folder = tempfile::tempdir().unwrap();
        let mut data = vec![0; 2 << 20];
        rand::rngs::SmallRng::seed_from_u64(1).fill_bytes(&mut data);
        let raw = |name: &str, offset: u64| {
            let image = Image { path: folder.path().join(name), format: Format::Raw };
            File::create(&image.path).unwrap().write_all_at(&data, offset).unwrap();
            image
        };
        let (near, far) = (raw("near", 0), raw("far", WINDOW - (1 << 20)));
        let compressed = Image::qcow2(folder.path().join("compressed"));
        let mut convert = Command::new("qemu-img");
        convert
            .args(["convert", "-c", "-f", "raw", "-O", "qcow2"])
            .args([&far.path, &compressed.path]);
        assert!(convert.status().unwrap().success());

        let rate = Level::from_one_in(4).unwrap();
        let sample =
            |image, limit| sample_content(&cacheable_part(image).unwrap(), rate, limit).unwrap();
        let expected = sample(&near, Bytes::gib(1));
        assert!((90..170).contains(&expected.keys.len()), "{}", expected.keys.len());
        assert_eq!(sample(&compressed, Bytes::gib(1)).keys, expected.keys);
        let half = sample(&far, Bytes::mib(1));
        assert_eq!((half.sampled, half.total), (Bytes::mib(1), Bytes::mib(2)));
        assert!(half.keys.is_subset(&expected.keys) && half.keys != expected.keys);
    }
}
