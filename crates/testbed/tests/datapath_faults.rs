//! The real cache and store through crashes, power loss, full disks and files that change.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use datapath::nbd::client::Client;
use datapath::nbd::command;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use testbed::data_path::rig::{Cache, Rig, read_all, vm_exports, write};
use testbed::machines::sandbox::{Daemon, Sandbox};
use testbed::support::parallel::in_parallel;
use testbed::support::programs::{built, output};
use testbed::support::random_data::{blocks, random_bytes};
use testbed::support::wait::wait_for;

const BLOCKS: usize = 256;
const MIB: usize = 1 << 20;

/// What may be in each block after a crash: the write that was last flushed, or any later one.
struct WriteHistory {
    random: Xoshiro256PlusPlus,
    /// Seeds of the content, oldest first.
    writes: Vec<Vec<u64>>,
    acknowledged: Vec<u64>,
}

impl WriteHistory {
    fn new(seed: u64, image: &Path) -> Result<Self> {
        fs::write(image, random_bytes(0, 4096).repeat(BLOCKS))?;
        File::open(image)?.sync_all()?;
        Ok(Self {
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            writes: vec![vec![0]; BLOCKS],
            acknowledged: vec![0; BLOCKS],
        })
    }

    fn write(&mut self, client: &mut Client) -> Result<()> {
        let first = self.random.random_range(0..BLOCKS - 8);
        let seeds: Vec<u64> = (0..self.random.random_range(1..8))
            .map(|_| self.random.random_range(1..2000))
            .collect();
        seeds.iter().zip(&mut self.writes[first..]).for_each(|(&seed, writes)| writes.push(seed));
        let data: Vec<u8> = seeds.iter().flat_map(|&seed| random_bytes(seed, 4096)).collect();
        client.request(command::WRITE, 0, first as u64 * 4096, data.len() as u32, &data)?;
        self.acknowledged[first..][..seeds.len()].copy_from_slice(&seeds);
        Ok(())
    }

    fn flush(&mut self, client: &mut Client) -> Result<()> {
        client.request(command::FLUSH, 0, 0, 0, &[])?;
        self.writes.iter_mut().for_each(|writes| drop(writes.drain(..writes.len() - 1)));
        Ok(())
    }

    /// Writes and flushes until `stop`, or until a request fails.
    fn work(&mut self, client: &mut Client, done: &AtomicUsize, stop: &AtomicBool) -> Result<()> {
        while !stop.load(Ordering::SeqCst) {
            if self.random.random_ratio(1, 10) {
                self.flush(client)?
            } else {
                self.write(client)?
            }
            done.fetch_add(1, Ordering::SeqCst);
        }
        Ok(())
    }

    fn is_all_there(&self, image: &[u8]) -> bool {
        blocks(image)
            .iter()
            .zip(&self.acknowledged)
            .all(|(block, &seed)| random_bytes(seed, 4096) == block)
    }

    /// The image must be one that the history allows, and is then taken for the truth.
    fn accept(&mut self, image: &[u8]) -> Result<()> {
        for (number, block) in blocks(image).iter().enumerate() {
            let found =
                self.writes[number].iter().copied().find(|&seed| random_bytes(seed, 4096) == block);
            ensure!(found.is_some(), "block {number} has lost a flushed write");
            self.writes[number] = found.into_iter().collect();
            self.acknowledged[number] = self.writes[number][0];
        }
        Ok(())
    }
}

fn crash_25_times(seed: u64) -> Result<()> {
    let rig = Rig::new()?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut history = WriteHistory::new(seed, &rig.image("disk"))?;
    let mut store = Some(rig.start_store()?);
    let mut cache = Some(rig.start_cache("cache", "512K")?);
    let open = |cache: &Option<Cache>| {
        cache.as_ref().map_or_else(|| anyhow::bail!("no cache"), |cache| cache.open("disk"))
    };
    for _ in 0..25 {
        let mut client = open(&cache)?;
        let done = AtomicUsize::new(0);
        let stop = AtomicBool::new(false);
        let kills_store = random.random();
        let worked = std::thread::scope(|threads| {
            let worker = threads.spawn(|| history.work(&mut client, &done, &stop));
            wait_for("the first writes", || {
                ensure!(done.load(Ordering::SeqCst) > 2);
                Ok(())
            })?;
            std::thread::sleep(Duration::from_micros(random.random_range(0..30_000)));
            if kills_store {
                drop(store.take());
                output(rig.store_command()?.arg("verify"))?;
                store = Some(rig.start_store()?);
            } else {
                drop(cache.take());
                cache = Some(rig.start_cache("cache", "512K")?);
            }
            stop.store(true, Ordering::SeqCst);
            worker.join().map_err(|_| anyhow::anyhow!("the writer panicked"))
        })?;
        // A write of the dead cache may still be on its way. A new writer's first waits for it.
        let mut client = open(&cache)?;
        history.write(&mut client)?;
        let served = read_all(&mut client, MIB)?;
        ensure!(served == fs::read(rig.image("disk"))?, "a digest disagrees with its data");
        ensure!(
            !kills_store || (worked.is_ok() && history.is_all_there(&served)),
            "a crash of the store must not show: {worked:?}"
        );
        history.accept(&served)?;
    }
    drop(cache);
    let verified = || {
        output(rig.store_command()?.arg("verify")).and_then(|said| {
            ensure!(said.contains("all 256 digests agree"), "{said}");
            Ok(())
        })
    };
    wait_for("the store to seal the digests", verified)
}

#[test]
fn two_hundred_crashes_lose_no_flushed_write_and_leave_no_wrong_digest() {
    in_parallel(0..8, crash_25_times).unwrap();
}

/// A store on a real ext4 file system of its own, which only the sandbox sees.
struct StoreOnExt4 {
    store: Option<Daemon>,
    rig: Rig,
    sandbox: Sandbox,
}

impl StoreOnExt4 {
    fn new(size: &str) -> Result<Self> {
        let disk = Self { store: None, rig: Rig::new()?, sandbox: Sandbox::temporary()? };
        disk.shell(&format!(r#"mkfs.ext4 -q -m 0 -b 4096 "$1" {size}; mount -o loop "$1" "$2""#))?;
        Ok(disk)
    }

    fn shell(&self, script: &str) -> Result<String> {
        self.sandbox.hub().script(
            script,
            &[self.sandbox.folder().join("ext4").as_ref(), self.rig.path("images").as_ref()],
        )
    }

    fn file(&self, name: &str) -> std::path::PathBuf {
        self.sandbox.hub().path(&self.rig.image(name))
    }

    fn start_store(&mut self) -> Result<()> {
        let hub = self.sandbox.hub();
        let images = self.rig.path("images");
        self.store = Some(
            hub.spawn(
                "store",
                hub.command(built("kindred-store")?)
                    .arg("--dir")
                    .arg(images)
                    .args(["--listen", &self.rig.store_address()]),
            )?,
        );
        Ok(())
    }

    /// Stops the file system without writing anything that it had not made durable.
    fn lose_power(&mut self) -> Result<()> {
        if let Some(store) = self.store.take() {
            store.end(Signal::KILL)?;
        }
        self.shell(r#"xfs_io -x -c shutdown "$2"; umount "$2"; mount -o loop "$1" "$2""#).map(drop)
    }
}

#[test]
fn power_loss_at_the_store_loses_nothing_while_the_cache_lives_and_nothing_flushed_if_it_dies_too_needs_root()
 {
    let mut disk = StoreOnExt4::new("32M").unwrap();
    let mut history = WriteHistory::new(1, &disk.file("disk")).unwrap();
    disk.shell(r#"sync -f "$2""#).unwrap();
    disk.start_store().unwrap();
    let mut cache = disk.rig.start_cache("cache", "8M").unwrap();
    let mut times_dropped = 0;
    for round in 0..8 {
        let mut client = cache.open("disk").unwrap();
        (0..20).for_each(|_| history.write(&mut client).unwrap());
        history.flush(&mut client).unwrap();
        (0..20).for_each(|_| history.write(&mut client).unwrap());
        disk.lose_power().unwrap();
        let survived = fs::read(disk.file("disk")).unwrap();
        times_dropped += usize::from(!history.is_all_there(&survived));
        if round % 2 == 0 {
            disk.start_store().unwrap();
            history.flush(&mut client).unwrap();
            assert!(history.is_all_there(&fs::read(disk.file("disk")).unwrap()));
        } else {
            drop(cache);
            history.accept(&survived).unwrap();
            disk.start_store().unwrap();
            cache = disk.rig.start_cache("cache", "8M").unwrap();
        }
        assert!(history.is_all_there(&cache.read("disk").unwrap()));
    }
    assert!(times_dropped >= 4, "the power loss must really drop writes");
}

#[test]
fn unflushed_writes_are_never_made_again_over_later_ones() {
    let rig = Rig::new().unwrap();
    fs::write(rig.image("disk"), [0; 4096]).unwrap();
    let store = rig.start_store().unwrap();
    let [first, second] = ["first", "second"].map(|name| rig.start_cache(name, "1M").unwrap());
    let mut slow = first.open("disk").unwrap();
    slow.request(command::WRITE, 0, 0, 4096, &[1; 4096]).unwrap();
    let signal = |signal| first.process.signal(signal).unwrap();
    signal(Signal::STOP);
    drop(store);
    let store = rig.start_store().unwrap();
    second
        .open("disk")
        .unwrap()
        .request(command::WRITE, datapath::nbd::flag::FUA, 0, 4096, &[2; 4096])
        .unwrap();
    drop(store);
    fs::remove_file(rig.image("disk.kdigest")).unwrap();
    let _store = rig.start_store().unwrap();
    signal(Signal::CONT);
    assert!(
        slow.request(command::FLUSH, 0, 0, 0, &[]).is_err(),
        "the crash may have lost its write"
    );
    assert_eq!(read_all(&mut slow, 4096).unwrap(), [2; 4096]);
}

#[test]
fn a_full_disk_is_an_error_and_not_a_loss_needs_root() {
    let mut disk = StoreOnExt4::new("12M").unwrap();
    fs::write(disk.file("ballast"), random_bytes(0, 2 * MIB)).unwrap();
    File::create(disk.file("disk")).unwrap().set_len(32 << 20).unwrap();
    disk.start_store().unwrap();
    let cache = disk.rig.start_cache("cache", "1M").unwrap();
    let mut client = cache.open("disk").unwrap();
    let content = random_bytes(1, 32 * MIB);
    let mut write = |piece: usize| {
        client.request(
            command::WRITE,
            0,
            piece as u64 * 65_536,
            65_536,
            &content[piece * 65_536..][..65_536],
        )
    };
    let (refused, error) = (0..512).find_map(|piece| Some((piece, write(piece).err()?))).unwrap();
    assert_eq!(error.raw_os_error(), Some(28));
    let served = cache.read("disk").unwrap();
    assert!(
        served == fs::read(disk.file("disk")).unwrap()
            && served[..refused * 65_536] == content[..refused * 65_536]
    );

    fs::remove_file(disk.file("ballast")).unwrap();
    wait_for("the freed space", || Ok(write(refused)?)).unwrap();
    client.request(command::FLUSH, 0, 0, 0, &[]).unwrap();
    disk.lose_power().unwrap();
    assert!(
        fs::read(disk.file("disk")).unwrap()[..(refused + 1) * 65_536]
            == content[..(refused + 1) * 65_536]
    );
}

#[test]
fn a_first_write_on_a_full_disk_survives_a_power_loss_needs_root() {
    let mut disk = StoreOnExt4::new("12M").unwrap();
    let mut history = WriteHistory::new(1, &disk.file("disk")).unwrap();
    disk.start_store().unwrap();
    let cache = disk.rig.start_cache("cache", "1M").unwrap();
    let mut client = cache.open("disk").unwrap();
    disk.shell(r#"dd if=/dev/zero of="$2/ballast" bs=4k 2>/dev/null || true; sync -f "$2""#)
        .unwrap();
    history.write(&mut client).unwrap();
    disk.lose_power().unwrap();
    disk.start_store().unwrap();
    history.flush(&mut client).unwrap();
    assert!(history.is_all_there(&fs::read(disk.file("disk")).unwrap()));
}

/// Changes one block, and sets the time of the change back as `cp -p` or rsync would.
fn tamper(path: &Path, seed: u64) -> Result<Vec<u8>> {
    let file = File::options().write(true).open(path)?;
    let modified = file.metadata()?.modified()?;
    file.write_all_at(&random_bytes(seed, 4096), 8192)?;
    file.set_modified(modified)?;
    Ok(fs::read(path)?)
}

fn comes_to_read(client: &mut Client, content: &[u8]) -> Result<()> {
    wait_for("the change to show", || {
        ensure!(read_all(client, MIB)? == content);
        Ok(())
    })
}

#[test]
fn an_image_that_is_changed_behind_the_store_is_noticed_and_digests_can_be_thrown_away() {
    let rig = Rig::new().unwrap();
    let path = rig.image("disk");
    let digests = rig.image("disk.kdigest");
    fs::write(&path, random_bytes(1, MIB)).unwrap();
    assert_eq!(
        output(rig.store_command().unwrap().arg("digest")).unwrap(),
        "disk: digested 1 MiB\n"
    );
    let store = rig.start_store().unwrap();
    let cache = rig.start_cache("cache", "8M").unwrap();
    let mut client = cache.open("disk").unwrap();
    comes_to_read(&mut client, &random_bytes(1, MIB)).unwrap();
    comes_to_read(&mut client, &tamper(&path, 2).unwrap()).unwrap();
    assert!(tamper(&path, 3).unwrap() == cache.read("disk").unwrap());

    let before = fs::read(&path).unwrap();
    fs::write(rig.path("next"), random_bytes(4, MIB))
        .and_then(|()| fs::rename(rig.path("next"), &path))
        .unwrap();
    assert!(cache.read("disk").unwrap() == random_bytes(4, MIB));
    assert!(
        read_all(&mut client, MIB).unwrap() == before,
        "a client stays with the file that it opened"
    );
    drop(client);

    store.signal(Signal::TERM).unwrap();
    wait_for("the store to stop", || output(rig.store_command()?.arg("verify"))).unwrap();
    drop(store);
    let content = tamper(&path, 5).unwrap();
    let damages: [&dyn Fn(); 4] = [
        &|| {},
        &|| {
            File::options()
                .write(true)
                .open(&digests)
                .unwrap()
                .write_all_at(&random_bytes(6, 999), 4096)
                .unwrap()
        },
        &|| fs::write(&digests, "junk").unwrap(),
        &|| fs::remove_file(&digests).unwrap(),
    ];
    for damage in damages {
        damage();
        let _store = rig.start_store().unwrap();
        assert!(cache.read("disk").unwrap() == content);
    }
}

fn digest(arguments: &[&str]) -> Result<String> {
    output(Command::new(built("kindred-cache")?).arg("digest").args(arguments))
}

#[test]
fn a_read_only_file_needs_no_store_and_a_change_to_it_is_noticed() {
    let rig = Rig::new().unwrap();
    let content = random_bytes(1, MIB + 100);
    let [first, second] = ["first", "second"].map(|name| rig.image(name).display().to_string());
    for path in [&first, &second] {
        fs::write(path, &content).unwrap();
        digest(&[path]).unwrap();
    }
    let cache = rig
        .start_cache_with(
            "cache",
            &["--size", "8M", "--images", rig.path("images").to_str().unwrap()],
        )
        .unwrap();
    let mut client = cache.open("first").unwrap();
    assert!(
        read_all(&mut client, 5000).unwrap() == content && cache.read("second").unwrap() == content
    );
    assert_eq!(cache.fetched().unwrap(), MIB + 4096);
    assert_eq!(client.request(command::WRITE, 0, 0, 1, &[1]).unwrap_err().raw_os_error(), Some(1));

    let changed = tamper(first.as_ref(), 2).unwrap();
    comes_to_read(&mut client, &changed).unwrap();
    assert!(
        cache.status().unwrap()["problems"][0]
            .as_str()
            .unwrap()
            .contains("has changed, and is read without the cache")
    );
    digest(&[&first]).unwrap();
    assert!(
        cache.read("first").unwrap() == changed && cache.status().unwrap()["problems"][0].is_null()
    );

    fs::rename(&second, &first).unwrap();
    digest(&[&first]).unwrap();
    assert!(
        cache.read("first").unwrap() == content && read_all(&mut client, MIB).unwrap() == changed
    );
}

#[test]
fn an_export_is_read_ahead_but_no_block_is_fetched_twice() {
    let rig = Rig::new().unwrap();
    let content = random_bytes(1, 8 * MIB + 512);
    fs::write(rig.path("data"), &content).unwrap();
    let _server = rig.start_nbdkit("nbd", "-r file data").unwrap();
    let output = rig.image("export.kdigest").display().to_string();
    digest(&[&testbed::data_path::rig::uri(&rig.path("nbd"), ""), "-o", &output, "--immutable"])
        .unwrap();
    let images = rig.path("images").display().to_string();
    let cache = rig.start_cache_with("a", &["--size", "32M", "--images", &images]).unwrap();
    let mut client = cache.open("export").unwrap();
    let mut piece = vec![0; MIB / 4];
    (0..2).for_each(|number| client.read(number * MIB as u64 / 4, &mut piece).unwrap());
    wait_for("as much again", || {
        (cache.fetched()? == MIB).then_some(()).ok_or(anyhow::anyhow!("not yet"))
    })
    .unwrap();
    assert!(read_all(&mut client, MIB / 4).unwrap() == content);
    assert_eq!(cache.fetched().unwrap(), 8 * MIB + 4096);
}

#[test]
fn a_device_or_an_export_is_taken_only_if_it_cannot_change_needs_root() {
    let rig = Rig::new().unwrap();
    let sandbox = Sandbox::temporary().unwrap();
    let content = random_bytes(1, MIB);
    fs::write(rig.path("data"), &content).unwrap();
    let _server = rig.start_nbdkit("nbd", "-r file data").unwrap();
    let [export, device] = ["export", "device"]
        .map(|name| rig.image(&format!("{name}.kdigest")).display().to_string());
    let uri = testbed::data_path::rig::uri(&rig.path("nbd"), "");
    assert!(digest(&[&uri, "-o", &export]).unwrap_err().to_string().contains("pass --immutable"));
    digest(&[&uri, "-o", &export, "--immutable"]).unwrap();

    // Each loop device goes when the sandbox does, whose shell holds it open.
    let loop_device = |options: &str| {
        let script = format!(
            r#"d=$(losetup --find --show {options} "$1"); sleep 999 <"$d" >/dev/null 2>&1 & sleep 0.2; losetup --detach "$d"; printf %s "$d""#
        );
        sandbox.hub().script(&script, &[rig.path("data").as_ref()]).unwrap()
    };
    assert!(
        digest(&[&loop_device(""), "-o", &device])
            .unwrap_err()
            .to_string()
            .contains("blockdev --setro")
    );
    digest(&[&loop_device("--read-only"), "-o", &device]).unwrap();

    let cache = |name: &str| {
        rig.start_cache_with(
            name,
            &["--size", "8M", "--images", rig.path("images").to_str().unwrap()],
        )
        .unwrap()
    };
    assert!(
        cache("a").read("export").unwrap() == content
            && cache("b").read("device").unwrap() == content
    );
    tamper(&rig.path("data"), 2).unwrap();
    assert!(cache("c").read("export").is_err(), "a broken promise is an error, never a wrong byte");
}

#[test]
fn a_disk_whose_writes_fail_or_stall_is_a_problem_until_they_go_on_needs_root() {
    let mut disk = StoreOnExt4::new("12M").unwrap();
    File::create(disk.file("disk")).unwrap().set_len(8 << 20).unwrap();
    disk.start_store().unwrap();
    let cache = disk.rig.start_cache("cache", "1M").unwrap();
    let mut client =
        Client::connect(&cache.prepare(&vm_exports(1, "disk").unwrap()).unwrap()).unwrap();
    let problems = || cache.status().unwrap()["problems"].to_string();
    disk.shell(r#"dd if=/dev/zero of="$2/ballast" bs=4k 2>/dev/null || true; sync -f "$2""#)
        .unwrap();
    assert!(write(&mut client, 0, &random_bytes(1, 4 * MIB)).is_err());
    client.read(0, &mut [0; 4096]).unwrap();
    assert!(problems().contains("requests of vm1 for disk fail: the storage is full"));
    disk.shell(r#"rm "$2/ballast"; sync -f "$2""#).unwrap();
    wait_for("room", || Ok(write(&mut client, 0, &[1])?)).unwrap();
    assert_eq!(problems(), "[]");

    disk.shell(r#"fsfreeze -f "$2""#).unwrap();
    let writing = std::thread::spawn(move || write(&mut client, 0, &[2]).map(|()| client));
    let reported = cache.wait_for_problem("of vm1 for disk have had no answer from the store for");
    disk.shell(r#"fsfreeze -u "$2""#).unwrap();
    let _client = writing.join().unwrap().unwrap();
    reported.unwrap();
    assert_eq!(problems(), "[]");
}
