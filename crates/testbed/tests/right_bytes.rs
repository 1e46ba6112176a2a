//! An open disk stays with its file and its data, whatever happens to names, inode numbers and digest files.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use protocol::cache::{Request, Sockets};
use rustix::process::Signal;
use testbed::data_path::qemu::Qemu;
use testbed::data_path::rig::{Cache, Rig, flush, read_all, vm_exports, write};
use testbed::support::programs::{built, output};
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

const MIB: usize = 1 << 20;

fn digest(image: &Path) -> Result<()> {
    output(Command::new(built("kindred-cache")?).arg("digest").arg(image))?;
    Ok(())
}

fn cache_with_images(rig: &Rig, folder: &str) -> Result<Cache> {
    let images = rig.path(folder).display().to_string();
    let store = rig.store_address();
    rig.start_cache_with("a", &["--size", "8M", "--images", &images, "--store", &store])
}

/// Returns false if the file system gave the number to something else, or does not reuse numbers.
fn replace_with_same_inode(rig: &Rig, name: &str, content: &[u8]) -> Result<bool> {
    let image = rig.image(name);
    let inode = fs::metadata(&image)?.ino();
    fs::remove_file(&image)?;
    let mut is_reused = false;
    for number in 0..2000 {
        let draft = rig.image(&format!(".draft{number}"));
        is_reused = File::create(&draft)?.metadata()?.ino() == inode;
        if is_reused {
            fs::rename(draft, &image)?;
            break;
        }
    }
    fs::write(image, content)?;
    Ok(is_reused)
}

#[test]
fn an_open_disk_fails_and_does_not_go_on_in_another_file_with_its_name_and_inode_number() {
    let attempt = || {
        let rig = Rig::new().unwrap();
        fs::write(rig.image("disk"), random_bytes(1, MIB)).unwrap();
        let store = rig.start_store().unwrap();
        let cache = rig.start_cache("a", "1M").unwrap();
        let mut client = cache.open("disk").unwrap();
        write(&mut client, 0, &[7; 4096]).unwrap();
        drop(store);
        let is_reused = replace_with_same_inode(&rig, "disk", &random_bytes(2, MIB)).unwrap();
        let _store = rig.start_store().unwrap();
        assert!(read_all(&mut client, MIB).is_err() && write(&mut client, 4096, &[8]).is_err());
        assert!(flush(&mut client).is_err());
        assert!(cache.read("disk").unwrap() == random_bytes(2, MIB));
        assert!(fs::read(rig.image("disk")).unwrap() == random_bytes(2, MIB));
        is_reused
    };
    if !(0..3).any(|_| attempt()) {
        eprintln!("this file system reused no inode number, so only the name was the same");
    }
}

#[test]
fn an_open_disk_outlives_a_rename_and_a_deletion() {
    let rig = Rig::new().unwrap();
    fs::write(rig.image("disk"), random_bytes(1, MIB)).unwrap();
    let store = rig.start_store().unwrap();
    let cache = rig.start_cache("a", "1M").unwrap();
    let mut client = cache.open("disk").unwrap();
    let mut works_after_reconnection = |value: u8| {
        Sockets(cache.socket.clone()).ask(&Request::Empty).unwrap();
        write(&mut client, 0, &[value]).and_then(|()| flush(&mut client)).unwrap();
        assert!(
            read_all(&mut client, MIB).unwrap() == [&[value], &random_bytes(1, MIB)[1..]].concat()
        );
    };
    fs::rename(rig.image("disk"), rig.image("renamed")).unwrap();
    fs::write(rig.image("disk"), random_bytes(2, MIB)).unwrap();
    works_after_reconnection(1);
    drop(store);
    let _store = rig.start_store().unwrap();
    works_after_reconnection(2);
    fs::remove_file(rig.image("renamed")).unwrap();
    // Long enough for the store to close an image that nobody uses.
    cache.process.signal(Signal::STOP).unwrap();
    std::thread::sleep(std::time::Duration::from_secs(13));
    cache.process.signal(Signal::CONT).unwrap();
    works_after_reconnection(3);
    assert!(cache.read("disk").unwrap() == random_bytes(2, MIB));
}

#[test]
fn a_qemu_that_reconnects_to_a_restarted_cache_never_gets_another_file() {
    let rig = Rig::new().unwrap();
    fs::create_dir(rig.path("golden")).unwrap();
    let files = [rig.image("disk"), rig.path("golden/base")];
    files.iter().for_each(|file| fs::write(file, vec![1; MIB]).unwrap());
    digest(&files[1]).unwrap();
    let _store = rig.start_store().unwrap();
    let cache = cache_with_images(&rig, "golden").unwrap();
    let [mut writer, mut clone] =
        [(1, "disk", ""), (2, "base", ",readonly=on")].map(|(vm, image, options)| {
            let uri = cache.prepare(&vm_exports(vm, image).unwrap()).unwrap();
            Qemu::start(&rig, &(uri + options), &[]).unwrap()
        });
    drop(cache);
    for file in &files {
        fs::rename(file, file.with_extension("old")).unwrap();
        fs::write(file, vec![2; MIB]).unwrap();
    }
    digest(&files[1]).unwrap();
    let _cache = cache_with_images(&rig, "golden").unwrap();
    wait_for("QEMU to reconnect", || writer.io("write -P 3 0 4k")).unwrap();
    assert!(fs::read(&files[0]).unwrap() == vec![2; MIB]);
    assert!(fs::read(rig.image("disk.old")).unwrap()[..4096] == [3; 4096]);
    for _ in 0..10 {
        assert!(clone.io("read 0 4k").is_err());
    }
    fs::rename(rig.path("golden/base.old"), &files[1]).unwrap();
    wait_for("the golden image to be back", || clone.io("read -P 1 0 4k")).unwrap();
}

#[test]
fn an_older_digest_file_that_is_copied_back_gives_no_old_data() {
    // The copy is from before the first write, or from between two.
    for writes_before in [false, true] {
        let rig = Rig::new().unwrap();
        fs::write(rig.image("disk"), random_bytes(1, MIB)).unwrap();
        let mut store = rig.start_store().unwrap();
        let cache = rig.start_cache("a", "8M").unwrap();
        let mut client = cache.open("disk").unwrap();
        read_all(&mut client, MIB).unwrap();
        if writes_before {
            write(&mut client, 0, &[1; 4096]).unwrap();
        }
        let older = fs::read(rig.image("disk.kdigest")).unwrap();
        write(&mut client, 0, &[2; 4096]).and_then(|()| flush(&mut client)).unwrap();
        fs::write(rig.image("disk.kdigest"), &older).unwrap();
        if writes_before {
            let other = rig.start_cache("b", "8M").unwrap();
            assert!(other.read("disk").unwrap()[..4096] == [2; 4096]);
        }
        store.signal(Signal::TERM).unwrap();
        wait_for("the store to end", || store.exit_status()?.ok_or(anyhow::anyhow!("it runs")))
            .unwrap();
        let _store = rig.start_store().unwrap();
        assert!(cache.read("disk").unwrap()[..4096] == [2; 4096]);
    }

    let rig = Rig::new().unwrap();
    let image = rig.image("golden");
    let digests = rig.image("golden.kdigest");
    fs::write(&image, random_bytes(1, MIB)).unwrap();
    digest(&image).unwrap();
    let cache = cache_with_images(&rig, "images").unwrap();
    let older = fs::read(&digests).unwrap();
    cache.read("golden").unwrap();
    fs::remove_file(&image).unwrap();
    fs::write(&image, random_bytes(2, MIB)).unwrap();
    digest(&image).unwrap();
    let mut client = cache.open("golden").unwrap();
    fs::write(&digests, older).unwrap();
    assert!(read_all(&mut client, MIB).unwrap() == random_bytes(2, MIB));
}

#[test]
fn growth_by_a_program_that_takes_no_lock_is_noticed_under_writes() {
    let rig = Rig::new().unwrap();
    fs::write(rig.image("disk"), random_bytes(1, 4 * MIB)).unwrap();
    let _store = rig.start_store().unwrap();
    let cache = rig.start_cache("a", "8M").unwrap();
    let mut fio = Command::new("fio");
    fio.args("--name=j --ioengine=nbd --thread --rw=randwrite --bs=64k --iodepth=8".split(' '));
    fio.args(["--time_based", "--runtime=600", &format!("--uri={}", cache.uri("disk"))]);
    let _writer = rig.spawn(fio.arg("--refill_buffers")).unwrap();
    wait_for("its writes", || {
        ensure!(fs::read(rig.image("disk"))? != random_bytes(1, 4 * MIB));
        Ok(())
    })
    .unwrap();
    for size in (5..15).map(|mib| mib << 20) {
        File::options().write(true).open(rig.image("disk")).unwrap().set_len(size).unwrap();
        wait_for("the new size", || {
            ensure!(cache.open("disk")?.size == size);
            Ok(())
        })
        .unwrap();
    }
}

#[test]
fn a_flush_fails_only_if_writes_are_lost() {
    for (is_flushed, writes_again) in [(true, false), (true, true), (false, false)] {
        let rig = Rig::new().unwrap();
        fs::write(rig.image("disk"), random_bytes(1, MIB)).unwrap();
        let store = rig.start_store().unwrap();
        let [a, b] = ["a", "b"].map(|name| rig.start_cache(name, "1M").unwrap());
        let mut first = a.open("disk").unwrap();
        write(&mut first, 0, &[1; 4096]).unwrap();
        if is_flushed {
            flush(&mut first).unwrap();
        }
        drop(store);
        let _store = rig.start_store().unwrap();
        if !is_flushed {
            // Its cache makes the write again before this read.
            read_all(&mut first, MIB).unwrap();
        }
        if writes_again {
            write(&mut first, 0, &[3; 4096]).unwrap();
        }
        let mut second = b.open("disk").unwrap();
        write(&mut second, 4096, &[2; 4096]).and_then(|()| flush(&mut second)).unwrap();
        flush(&mut first).unwrap();
        flush(&mut a.open("disk").unwrap()).unwrap();
    }
}

fn compare(cache: &Cache, image: &str, original: &Path) -> Result<()> {
    let sockets = Sockets(cache.socket.clone());
    let original = original.display().to_string();
    while sockets.compare(image.to_owned(), None, original.clone())?.is_some() {}
    Ok(())
}

#[test]
fn a_copy_is_compared_in_every_byte_and_the_same_file_is_not_read() {
    const SIZE: u64 = 1 << 40;
    let rig = Rig::new().unwrap();
    let copy = rig.path("copy");
    for path in [&rig.image("disk"), &copy] {
        let file = File::create(path).unwrap();
        file.set_len(SIZE + 100).unwrap();
        file.write_all_at(&random_bytes(1, 8 * MIB), 0).unwrap();
    }
    let _store = rig.start_store().unwrap();
    let cache = rig.start_cache("a", "1M").unwrap();
    compare(&cache, "disk", &rig.image("disk")).unwrap();
    assert_eq!(cache.fetched().unwrap(), 0);
    compare(&cache, "disk", &copy).unwrap();
    for (path, offset) in [(&copy, SIZE + 99), (&rig.image("disk"), SIZE / 3), (&copy, 5 << 20)] {
        let file = File::options().write(true).open(path).unwrap();
        file.write_all_at(b"x", offset).unwrap();
        let said = compare(&cache, "disk", &copy).unwrap_err().to_string();
        assert!(said.contains(&format!("differ at byte {offset}")), "{said}");
    }
}

#[test]
fn qemu_writes_the_last_sector_of_an_odd_size_as_it_does_on_a_plain_file() {
    let rig = Rig::new().unwrap();
    let _store = rig.start_store().unwrap();
    let cache = rig.start_cache("a", "1M").unwrap();
    let plain = rig.path("plain");
    let image = rig.image("disk");
    for file in [&plain, &image] {
        fs::write(file, random_bytes(1, 9001)).unwrap();
    }
    let uri = cache.prepare(&vm_exports(1, "disk").unwrap()).unwrap();
    for source in [plain.to_str().unwrap(), &uri] {
        let mut vm = Qemu::start(&rig, source, &[]).unwrap();
        for line in ["read -P 0 9001 215", "write -P 7 8704 512", "read -P 7 8704 512"] {
            vm.io(line).unwrap();
        }
    }
    assert!(fs::read(image).unwrap() == fs::read(&plain).unwrap());
    assert!(cache.read("disk").unwrap() == fs::read(plain).unwrap());
}

#[test]
fn a_vm_that_cannot_open_its_image_again_is_a_problem_until_it_can() {
    let rig = Rig::new().unwrap();
    fs::write(rig.image("disk"), random_bytes(1, 8192)).unwrap();
    let store = rig.start_store().unwrap();
    let cache = rig.start_cache("a", "1M").unwrap();
    let uri = cache.prepare(&vm_exports(1, "disk").unwrap()).unwrap();
    let mut vm = Qemu::start(&rig, &uri, &[]).unwrap();
    drop((cache, store));
    fs::rename(rig.image("disk"), rig.path("away")).unwrap();
    let _store = rig.start_store().unwrap();
    let cache = rig.start_cache("a", "1M").unwrap();
    // QEMU connects again only for a request.
    assert!((0..2).all(|_| vm.io("read 0 4k").is_err()));
    cache.wait_for_problem("vm1 cannot open its image disk again").unwrap();
    fs::rename(rig.path("away"), rig.image("disk")).unwrap();
    wait_for("QEMU to connect again", || vm.io("write -P 7 0 4k")).unwrap();
    assert_eq!(cache.status().unwrap()["problems"].to_string(), "[]");
}
