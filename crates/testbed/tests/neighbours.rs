//! No client, digest run or flush holds up another disk, and what is told to end does so.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use datapath::nbd::client::Client;
use protocol::cache::{Request, Response, Sockets};
use rustix::process::Signal;
use testbed::data_path::rig::{Rig, flush, read_all, vm_exports, write};
use testbed::support::parallel::in_parallel;
use testbed::support::programs::{Process, output};
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

const MIB: usize = 1 << 20;

fn wait_for_end(process: &mut Process) -> Result<bool> {
    wait_for("a program to end", || process.exit_status()?.context("it runs"))
        .map(|it| it.success())
}

#[test]
fn a_stalled_client_holds_up_nobody_and_neither_it_nor_an_idle_one_is_cut_off() {
    let rig = Rig::new().unwrap();
    fs::write(rig.image("large"), random_bytes(1, 64 * MIB)).unwrap();
    fs::write(rig.image("small"), random_bytes(2, 4 * MIB)).unwrap();
    let _store = rig.start_store().unwrap();
    let cache = rig.start_cache("a", "1M").unwrap();
    let [mut idle, mut neighbour] = [0; 2].map(|_| cache.open("small").unwrap());
    let mut bench = Command::new("qemu-img");
    bench.args("bench -f raw -d 32 -s 1M -c 500".split(' ')).arg(cache.uri("large"));
    let mut stalled = rig.spawn(&mut bench).unwrap();
    wait_for("its first reads", || {
        ensure!(cache.fetched()? > 0);
        Ok(())
    })
    .unwrap();
    stalled.signal(Signal::STOP).unwrap();
    cache.process.signal(Signal::STOP).unwrap();
    std::thread::sleep(Duration::from_millis(200));
    cache.process.signal(Signal::CONT).unwrap();

    // The stalled client is continued only afterwards, so a request that waited for it would never end.
    for round in 0..32 {
        write(&mut neighbour, 0, &random_bytes(round, 4 * MIB)).unwrap();
        std::thread::sleep(Duration::from_secs(1));
    }
    assert!(stalled.exit_status().unwrap().is_none());
    assert!(read_all(&mut idle, MIB).unwrap() == random_bytes(31, 4 * MIB));
    stalled.signal(Signal::CONT).unwrap();
    assert!(wait_for_end(&mut stalled).unwrap());
}

#[test]
fn a_digest_run_skips_holes_and_nobody_waits_for_it() {
    let rig = Rig::new().unwrap();
    let image = File::create(rig.image("huge")).unwrap();
    let digests = rig.image("huge.kdigest");
    image.set_len(4 << 40).unwrap();
    image.write_all_at(&random_bytes(1, MIB), 3 << 40).unwrap();
    let maintain = |command: &str| output(rig.store_command()?.arg(command));
    maintain("digest").unwrap();
    assert!(fs::metadata(&digests).unwrap().blocks() * 512 < MIB as u64);
    assert_eq!(maintain("verify").unwrap(), "huge: all 256 digests agree with the data\n");

    // This is the lock that both commands hold while they run.
    let running = File::open(&digests).unwrap();
    running.lock().unwrap();
    let _store = rig.start_store().unwrap();
    let cache = rig.start_cache("a", "8M").unwrap();
    let mut client = cache.open("huge").unwrap();
    let mut read = vec![0; MIB];
    write(&mut client, 3 << 40, &random_bytes(2, MIB)).unwrap();
    drop(running);
    wait_for("the store to keep digests again", || {
        ensure!(File::open(&digests)?.try_lock_shared().is_err());
        Ok(())
    })
    .unwrap();
    let other = rig.start_cache("c", "8M").unwrap();
    other.open("huge").unwrap().read(3 << 40, &mut read).unwrap();
    assert!(read == random_bytes(2, MIB));
}

fn syncs(metrics: SocketAddr) -> Result<u64> {
    let mut stream = TcpStream::connect(metrics)?;
    let mut page = String::new();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    let count = page.lines().find_map(|line| line.strip_prefix("kindred_store_syncs_total "));
    Ok(count.context(page.clone())?.parse()?)
}

#[test]
fn a_neighbours_writes_cost_no_sync_and_waiting_flushes_share_one() {
    let rig = Rig::new().unwrap();
    ["one", "two"].iter().for_each(|name| fs::write(rig.image(name), vec![0; 4 * MIB]).unwrap());
    let metrics = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let options = ["--listen", &rig.store_address(), "--metrics", &metrics.to_string()];
    let store = rig.spawn(rig.store_command().unwrap().args(options)).unwrap();
    let cache = rig.start_cache("a", "1M").unwrap();
    let mut clients: Vec<Client> = (0..16).map(|_| cache.open("two").unwrap()).collect();
    let mut one = cache.open("one").unwrap();
    // That leaves no room in what all disks together may keep unflushed.
    write(&mut one, 0, &random_bytes(1, 2 * MIB - 4096)).unwrap();
    write(&mut clients[0], 0, &random_bytes(2, 16_384)).unwrap();

    // The cache's own flush of each disk, every five seconds, may fall into either count.
    let before = wait_for("the metrics", || syncs(metrics)).unwrap();
    (0..200).for_each(|block| {
        write(&mut clients[0], block * 4096, &random_bytes(block, 4096)).unwrap()
    });
    let after_writes = syncs(metrics).unwrap();
    assert!(after_writes - before <= 4, "{before} {after_writes}");

    store.signal(Signal::STOP).unwrap();
    std::thread::scope(|threads| {
        let flushing = threads.spawn(|| in_parallel(&mut clients, |client| Ok(flush(client)?)));
        std::thread::sleep(Duration::from_millis(500));
        store.signal(Signal::CONT).unwrap();
        flushing.join().unwrap().unwrap();
    });
    assert!(syncs(metrics).unwrap() - after_writes <= 4);
}

#[test]
fn a_disk_and_a_cache_end_while_their_store_is_away() {
    let rig = Rig::new().unwrap();
    ["one", "two"]
        .iter()
        .for_each(|name| fs::write(rig.image(name), random_bytes(1, MIB)).unwrap());
    let store = rig.start_store().unwrap();
    let mut cache = rig.start_cache("a", "1M").unwrap();
    let uri = cache.prepare(&vm_exports(1, "one").unwrap()).unwrap();
    let mut leaving = Client::connect(&uri).unwrap();
    let mut staying = cache.open("two").unwrap();
    [&mut leaving, &mut staying].into_iter().for_each(|it| write(it, 0, &[1; 4096]).unwrap());
    store.signal(Signal::STOP).unwrap();
    leaving.set_timeout(Duration::from_millis(100)).unwrap();
    assert!(write(&mut leaving, 0, &[2; 4096]).is_err() && flush(&mut leaving).is_err());
    drop(leaving);
    wait_for("the disk to end", || match Sockets(cache.socket.clone()).ask(&Request::Collect)? {
        Response::Collected { reports, .. } if reports.is_empty() => Ok(()),
        _ => anyhow::bail!("it is still connected"),
    })
    .unwrap();
    assert!(cache.status().unwrap()["problems"].to_string().contains("out of reach"));
    cache.process.signal(Signal::TERM).unwrap();
    assert!(wait_for_end(&mut cache.process).unwrap());
}
