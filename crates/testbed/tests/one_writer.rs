//! What QEMU and qemu-img refuse with a plain file, they refuse behind the real cache and store.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use datapath::nbd::client::Client;
use protocol::cache::Sockets;
use rustix::process::Signal;
use testbed::data_path::qemu::Qemu;
use testbed::data_path::rig::{Cache, Rig, flush, vm_exports, write};
use testbed::support::parallel::in_parallel;
use testbed::support::programs::{Process, built, output};
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

const SIZE: usize = 1 << 20;

fn two_hosts(rig: &Rig) -> Result<(Process, [Cache; 2])> {
    fs::write(rig.image("disk"), random_bytes(1, SIZE))?;
    Ok((rig.start_store()?, [rig.start_cache("a", "1M")?, rig.start_cache("b", "1M")?]))
}

fn end(mut process: Process, signal: Signal) -> Result<()> {
    process.signal(signal)?;
    wait_for("its end", || process.exit_status()?.map(drop).context("it still runs"))
}

fn refusal<T>(outcome: Result<T, impl ToString>) -> String {
    outcome.err().expect("it must be refused").to_string()
}

/// Whether each of several uses of the file is refused for its lock.
fn refused_uses(rig: &Rig, file: &Path) -> Vec<bool> {
    let file = file.to_string_lossy();
    let tool = |line: &str| {
        let words: Vec<String> = line.split(' ').map(|word| word.replace("FILE", &file)).collect();
        output(Command::new(&words[0]).args(&words[1..]).current_dir(rig.path(""))).map(drop)
    };
    let outcomes = [
        tool("qemu-img convert -U -f raw FILE copy"),
        tool("qemu-img convert -f raw FILE copy"),
        Qemu::start(rig, &file, &[]).map(drop),
        Qemu::start(rig, &format!("{file},readonly=on"), &[]).map(drop),
        tool("qemu-img resize -f raw FILE +1M"),
        tool("qemu-img create -f raw FILE 2M"),
    ];
    outcomes
        .iter()
        .map(|it| it.as_ref().is_err_and(|why| why.to_string().contains("lock")))
        .collect()
}

#[test]
fn the_file_of_a_disk_in_use_is_locked_as_qemu_locks_it() {
    let rig = Rig::new().unwrap();
    let (store, [cache, _]) = two_hosts(&rig).unwrap();
    let plain = rig.path("plain");
    let file = rig.image("disk");
    fs::write(&plain, random_bytes(1, SIZE)).unwrap();
    let on_plain = Qemu::start(&rig, plain.to_str().unwrap(), &[]).unwrap();
    let expected = refused_uses(&rig, &plain);
    assert_eq!(expected, [false, true, true, true, true, true]);
    drop(on_plain);

    let uri = cache.prepare(&vm_exports(1, "disk").unwrap()).unwrap();
    let vm = Qemu::start(&rig, &uri, &[]).unwrap();
    assert_eq!(refused_uses(&rig, &file), expected);
    // The VM makes no request meanwhile.
    drop(store);
    let _store = rig.start_store().unwrap();
    let start_on_file = || Qemu::start(&rig, file.to_str().unwrap(), &[]);
    let is_locked = || {
        let mut convert = Command::new("qemu-img");
        ensure!(
            output(convert.args(["convert", "-f", "raw"]).arg(&file).arg(rig.path("copy")))
                .is_err()
        );
        Ok(())
    };
    wait_for("the lock to be taken again", is_locked).unwrap();
    assert!(fs::read(&file).unwrap() == random_bytes(1, SIZE));

    drop(vm);
    let on_file = wait_for("the lock to go", start_on_file).unwrap();
    assert!(refusal(Qemu::start(&rig, &uri, &[])).contains("holds the lock on its file"));
    assert!(refusal(cache.open("disk")).contains("holds the lock on its file"));
    drop(on_file);
    Qemu::start(&rig, &uri, &[]).unwrap();
}

#[test]
fn a_read_only_image_that_the_cache_serves_is_locked_against_writers() {
    let rig = Rig::new().unwrap();
    let golden = rig.image("golden");
    fs::write(&golden, random_bytes(1, SIZE)).unwrap();
    output(Command::new(built("kindred-cache").unwrap()).arg("digest").arg(&golden)).unwrap();
    let images = rig.path("images").display().to_string();
    let cache = rig.start_cache_with("a", &["--size", "1M", "--images", &images]).unwrap();
    let _client = cache.open("golden").unwrap();
    assert_eq!(refused_uses(&rig, &golden), [false, false, true, false, true, true]);
}

#[test]
fn a_second_vm_is_refused_by_the_holders_name_and_a_tool_may_only_read() {
    let rig = Rig::new().unwrap();
    let (_store, [a, b]) = two_hosts(&rig).unwrap();
    let own = vm_exports(1, "disk").unwrap();
    let other = vm_exports(2, "disk").unwrap();
    let mut reader = other.clone();
    reader.disks[0].read_only = true;
    let mut early_tool = b.open("disk").unwrap();
    let mut first = Qemu::start(&rig, &a.prepare(&own).unwrap(), &[]).unwrap();
    for (cache, vm_exports, options) in
        [(&b, &own, ""), (&a, &own, ""), (&a, &other, ""), (&b, &reader, ",readonly=on")]
    {
        let said = refusal(Qemu::start(&rig, &(cache.prepare(vm_exports).unwrap() + options), &[]));
        assert!(said.contains("it is in use by vm1 on "), "{said}");
    }
    assert!(Qemu::start(&rig, &b.uri("disk"), &[]).is_err());
    assert_eq!(write(&mut early_tool, 0, &[9]).unwrap_err().raw_os_error(), Some(1));
    first.io("write -P 7 0 4k").unwrap();
    assert!(b.open("disk").unwrap().is_read_only && b.read("disk").unwrap()[..4096] == [7; 4096]);

    drop(first);
    Qemu::start(&rig, &b.prepare(&other).unwrap(), &[]).unwrap().io("read -P 7 0 4k").unwrap();
}

#[test]
fn a_shareable_disk_is_shared_only_among_those_that_say_so() {
    let rig = Rig::new().unwrap();
    let (_store, [a, b]) = two_hosts(&rig).unwrap();
    let open = |cache: &Cache, vm: u128, is_shareable: bool| {
        let mut vm_exports = vm_exports(vm, "disk").unwrap();
        vm_exports.disks[0].is_shareable = Some(is_shareable);
        Qemu::start(&rig, &cache.prepare(&vm_exports).unwrap(), &[])
    };
    let [mut first, mut second] =
        [(&a, 1), (&b, 2)].map(|(cache, vm)| open(cache, vm, true).unwrap());
    for pattern in 1..4 {
        first.io(&format!("write -P {pattern} 0 4k")).unwrap();
        second.io(&format!("read -P {pattern} 0 4k")).unwrap();
        std::mem::swap(&mut first, &mut second);
    }
    assert!(refusal(open(&a, 3, false)).contains("it is in use by vm"));
}

#[test]
fn a_silent_holder_is_fenced_for_good_also_across_restarts_of_its_cache_and_the_store() {
    let rig = Rig::new().unwrap();
    let (store, [a, b]) = two_hosts(&rig).unwrap();
    let uris = [(&a, 1), (&b, 2)]
        .map(|(cache, vm)| cache.prepare(&vm_exports(vm, "disk").unwrap()).unwrap());
    let mut first = Qemu::start(&rig, &uris[0], &[]).unwrap();
    first.io("write -P 1 0 4k").unwrap();
    a.process.signal(Signal::STOP).unwrap();
    drop(store);
    let store = rig.start_store().unwrap();
    let said = refusal(Qemu::start(&rig, &uris[1], &[]));
    assert!(said.contains("in use by vm1 on ") && said.contains("it is free in "), "{said}");

    let mut second = wait_for("the image", || Qemu::start(&rig, &uris[1], &[])).unwrap();
    second.io("write -P 2 0 4k").unwrap();
    drop(second);
    a.process.signal(Signal::CONT).unwrap();
    let mut is_fenced = |cache: &Cache| {
        let sockets = Sockets(cache.socket.clone());
        wait_for("the cache to say so", || {
            assert!(first.io("write -P 3 0 4k").is_err() && first.io("read 0 4k").is_err());
            ensure!(sockets.fenced()? == [1.into()]);
            Ok(())
        })
        .unwrap();
        assert!(cache.status().unwrap()["problems"].to_string().contains("it has passed to vm2"));
    };
    is_fenced(&a);
    drop((a, store));
    let _store = rig.start_store().unwrap();
    let a = rig.start_cache("a", "1M").unwrap();
    is_fenced(&a);
    assert!(fs::read(rig.image("disk")).unwrap()[..4096] == [2; 4096]);
}

#[test]
fn a_change_of_permissions_counts_for_those_who_open_the_image_afterwards() {
    let rig = Rig::new().unwrap();
    let (_store, [cache, _]) = two_hosts(&rig).unwrap();
    let chmod =
        |mode| fs::set_permissions(rig.image("disk"), Permissions::from_mode(mode)).unwrap();
    chmod(0o444);
    let reader = cache.open("disk").unwrap();
    chmod(0o644);
    let mut writer = cache.open("disk").unwrap();
    write(&mut writer, 0, &[1]).unwrap();
    chmod(0o444);
    let mut late = cache.open("disk").unwrap();
    assert!(reader.is_read_only && late.is_read_only && write(&mut late, 0, &[2]).is_err());
    write(&mut writer, 1, &[3]).unwrap();
    assert_eq!(fs::read(rig.image("disk")).unwrap()[..2], [1, 3]);
}

#[test]
fn a_qcow2_file_is_not_offered_for_writing_but_a_guest_may_write_its_header() {
    let rig = Rig::new().unwrap();
    let (store, [cache, _]) = two_hosts(&rig).unwrap();
    let mut create = Command::new("qemu-img");
    output(create.args(["create", "-f", "qcow2"]).arg(rig.image("top")).arg("1G")).unwrap();
    let uri = cache.prepare(&vm_exports(1, "top").unwrap()).unwrap();
    assert!(refusal(Client::connect(&uri)).contains("it is a qcow2 file, which cannot grow"));
    assert!(cache.open("top").unwrap().is_read_only);
    File::options().write(true).open(rig.image("top")).unwrap().set_len(2 << 30).unwrap();
    assert!(!Client::connect(&uri).unwrap().is_read_only, "one that was enlarged has its room");

    let uri = cache.prepare(&vm_exports(2, "disk").unwrap()).unwrap();
    let mut guest = Client::connect(&uri).unwrap();
    let mut header = [0; 512];
    cache.open("top").unwrap().read(0, &mut header).unwrap();
    write(&mut guest, 0, &header).and_then(|()| flush(&mut guest)).unwrap();
    drop((guest, store));
    let _store = rig.start_store().unwrap();
    assert!(!Client::connect(&uri).unwrap().is_read_only);
}

/// Only a store that runs as root can open the read-only file for writing again.
#[test]
fn a_running_vm_keeps_its_right_to_write_through_restarts_of_store_and_cache_needs_root() {
    let rig = Rig::new().unwrap();
    let (store, [cache, _]) = two_hosts(&rig).unwrap();
    let uri = cache.prepare(&vm_exports(1, "disk").unwrap()).unwrap();
    let mut vm = Qemu::start(&rig, &uri, &[]).unwrap();
    vm.io("write -P 1 0 4k").unwrap();
    fs::set_permissions(rig.image("disk"), Permissions::from_mode(0o444)).unwrap();
    drop(store);
    let _store = rig.start_store().unwrap();
    vm.io("write -P 2 0 4k").unwrap();
    drop(cache);
    let _cache = rig.start_cache("a", "1M").unwrap();
    wait_for("QEMU to connect again", || vm.io("write -P 3 0 4k")).unwrap();
    assert!(fs::read(rig.image("disk")).unwrap()[..4096] == [3; 4096]);
    drop(vm);
    assert!(Qemu::start(&rig, &uri, &[]).is_err());
}

#[test]
fn a_vm_is_fenced_if_another_program_writes_its_file_while_the_store_is_down() {
    #[derive(Debug, Clone, Copy, PartialEq)]
    enum Outage {
        Stop,
        CrashAndLateWrite,
        CrashAndLastingWriter,
    }
    let outages = [Outage::Stop, Outage::CrashAndLateWrite, Outage::CrashAndLastingWriter];
    in_parallel(outages, |outage| {
        let rig = Rig::new()?;
        let (store, [cache, _]) = two_hosts(&rig)?;
        let mut vm = Qemu::start(&rig, &cache.prepare(&vm_exports(1, "disk")?)?, &[])?;
        vm.io("write -P 1 0 4k")?;
        // The store notes how far its own writes can go within half a second of the first.
        std::thread::sleep(Duration::from_secs(2));
        end(store, if outage == Outage::Stop { Signal::TERM } else { Signal::KILL })?;
        let file = rig.image("disk");
        let mut other = Qemu::start(&rig, &file.to_string_lossy(), &[])?;
        other.io("write -P 2 0 4k")?;
        if outage == Outage::CrashAndLateWrite {
            File::open(&file)?.set_modified(SystemTime::now() + Duration::from_secs(21))?;
        }
        let other = (outage == Outage::CrashAndLastingWriter).then_some(other);
        let _store = rig.start_store()?;
        if let Some(mut other) = other {
            cache.wait_for_problem("holds the lock")?;
            other.io("write -P 2 0 4k")?;
        }
        ensure!(vm.io("write -P 3 0 4k").is_err(), "it went on after {outage:?}");
        cache.wait_for_problem("it has passed to a program that wrote to its file")?;
        ensure!(fs::read(&file)?[..4096] == [2; 4096]);
        Ok(())
    })
    .unwrap();
}

#[test]
fn what_was_written_before_a_vm_started_or_in_its_sight_does_not_fence_it_later() {
    let rig = Rig::new().unwrap();
    let (store, [cache, _]) = two_hosts(&rig).unwrap();
    let uri = cache.prepare(&vm_exports(1, "disk").unwrap()).unwrap();
    Qemu::start(&rig, &uri, &[]).unwrap().io("write -P 1 0 4k").unwrap();
    end(store, Signal::TERM).unwrap();
    fs::write(rig.image("disk"), vec![2; SIZE]).unwrap();
    let store = rig.start_store().unwrap();
    let mut vm = Qemu::start(&rig, &uri, &[]).unwrap();
    drop(store);
    let store = rig.start_store().unwrap();
    // The first block is still cached, so only the last shows that the new store has opened the file.
    vm.io("read -P 2 0 4k").unwrap();
    vm.io(&format!("read -P 2 {} 4k", SIZE - 4096)).unwrap();

    File::open(rig.image("disk")).unwrap().set_modified(SystemTime::now()).unwrap();
    std::thread::sleep(Duration::from_secs(3));
    drop(store);
    let _store = rig.start_store().unwrap();
    vm.io("write -P 3 0 4k").unwrap();
}

#[test]
fn one_qemu_cannot_write_a_file_under_two_names() {
    let rig = Rig::new().unwrap();
    let (_store, [cache, _]) = two_hosts(&rig).unwrap();
    fs::hard_link(rig.image("disk"), rig.image("alias")).unwrap();
    let mut both = vm_exports(1, "disk").unwrap();
    both.disks.extend(vm_exports(1, "alias").unwrap().disks);
    let uri = cache.prepare(&both).unwrap();
    let second = format!("file={},format=raw,if=virtio", uri.replace("///disk", "///alias"));
    let said = refusal(Qemu::start(&rig, &uri, &["-drive", &second]));
    assert!(said.contains("it is in use by vm1 on "), "{said}");
}
