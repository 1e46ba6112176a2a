//! The real cache and store: what they serve, and what crosses the link between them.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use anyhow::Result;
use datapath::nbd::client::Client;
use datapath::nbd::{command, flag};
use model::inventory::{CacheExports, CachedDisk};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use protocol::cache::{Request, Response, Sockets};
use rand::SeedableRng;
use rand::seq::SliceRandom;
use serde_json::{Value, json};
use testbed::data_path::rig::{Cache, Rig, read_all, uri};
use testbed::data_path::tcp_proxy::TcpProxy;
use testbed::support::parallel::in_parallel;
use testbed::support::programs::{Process, output};
use testbed::support::random_data::{blocks, random_bytes};
use testbed::support::wait::wait_for;

const MIB: usize = 1 << 20;

#[derive(Debug, Clone, Copy)]
enum Action {
    Read,
    /// Bytes from a small stock, so that blocks recur.
    Write {
        seed: u64,
        flags: u16,
    },
    Zero {
        flags: u16,
    },
    Trim,
    Flush,
}

/// Acts on the disk and on the plain array `truth`, which stands for the disk from `base` on.
fn act(
    client: &mut Client,
    truth: &mut [u8],
    base: usize,
    (action, offset, length): (Action, usize, usize),
) -> Result<()> {
    let offset = offset % truth.len();
    let end = truth.len().min(offset + length);
    let at = (base + offset) as u64;
    let part = &mut truth[offset..end];
    let length = part.len() as u32;
    match action {
        Action::Read => {
            let mut read = vec![0; part.len()];
            client.read(at, &mut read)?;
            anyhow::ensure!(read == part, "wrong bytes at {at}");
        }
        Action::Write { seed, flags } => {
            part.copy_from_slice(&random_bytes(seed, part.len()));
            client.request(command::WRITE, flags, at, length, part)?;
        }
        Action::Zero { flags } => {
            client.request(command::WRITE_ZEROES, flags, at, length, &[])?;
            part.fill(0);
        }
        Action::Trim => {
            client.request(command::TRIM, 0, at, length, &[])?;
            part.fill(0);
        }
        Action::Flush => client.request(command::FLUSH, 0, 0, 0, &[])?,
    }
    Ok(())
}

fn actions(longest: usize) -> impl Strategy<Value = (Action, usize, usize)> {
    let action = prop_oneof![
        10 => Just(Action::Read),
        6 => (0..6u64, prop::bool::weighted(0.05)).prop_map(|(seed, fua)| Action::Write { seed, flags: if fua { flag::FUA } else { 0 } }),
        1 => prop::sample::select(vec![0, flag::NO_HOLE]).prop_map(|flags| Action::Zero { flags }),
        1 => Just(Action::Trim),
        1 => Just(Action::Flush),
    ];
    let aligned =
        |most: usize| prop_oneof![0..most, (0..most / 4096).prop_map(|blocks| blocks * 4096)];
    (
        action,
        prop_oneof![3 => aligned(200_000), 1 => aligned(6 * MIB)],
        prop_oneof![20 => aligned(40_000), 1 => aligned(longest)],
    )
}

fn runner(cases: u32) -> TestRunner {
    TestRunner::new(ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Default::default()
    })
}

#[test]
fn any_mix_of_requests_from_several_hosts_matches_a_byte_array() {
    let rig = Rig::new().unwrap();
    let truth = std::cell::RefCell::new(random_bytes(9, 5 * MIB + 1234));
    fs::write(rig.image("disk"), &*truth.borrow()).unwrap();
    // One cache is far smaller than a large request.
    let _store = rig.start_store().unwrap();
    let caches = [("small", "256K"), ("large", "32M")]
        .map(|(name, size)| rig.start_cache(name, size).unwrap());
    let in_turn = runner(12).run(
        &prop::collection::vec((0..4usize, 1..12usize, actions(5 * MIB)), 300),
        |script| {
            let mut clients = [0, 0, 1, 1].map(|host| caches[host].open("disk").unwrap());
            let mut truth = truth.borrow_mut();
            for stint in script.chunks(script[0].1) {
                stint.iter().for_each(|&(_, _, action)| {
                    act(&mut clients[stint[0].0], &mut truth, 0, action).unwrap()
                });
            }
            prop_assert!(fs::read(rig.image("disk")).unwrap() == *truth);
            Ok(())
        },
    );
    in_turn.unwrap();

    // At once, each in a region of its own that shares blocks with its neighbours'.
    let at_once = runner(4).run(
        &prop::collection::vec(prop::collection::vec(actions(50_000), 300), 6),
        |scripts| {
            let mut truth = truth.borrow_mut();
            let regions = truth.chunks_mut(30_001).zip(scripts).enumerate();
            in_parallel(regions, |(number, (region, script))| {
                let mut client = caches[usize::from(number > 0)].open("disk")?;
                script
                    .into_iter()
                    .try_for_each(|action| act(&mut client, region, number * 30_001, action))
            })
            .unwrap();
            prop_assert!(caches.iter().all(|cache| cache.read("disk").unwrap() == *truth));
            Ok(())
        },
    );
    at_once.unwrap();
}

#[test]
fn bad_requests_get_the_errors_of_the_specification_and_the_connection_goes_on() {
    let rig = Rig::new().unwrap();
    fs::write(rig.image("disk"), random_bytes(1, 8192)).unwrap();
    fs::write(rig.path("outside"), "secret").unwrap();
    let _store = rig.start_store().unwrap();
    let cache = rig.start_cache("cache", "1M").unwrap();
    let mut client = cache.open("disk").unwrap();
    for (command, flags, offset, payload, errno) in [
        (command::READ, 0, 8190, &[][..], 22),
        (command::READ, 0, u64::MAX, &[], 22),
        (command::READ, 1 << 9, 0, &[], 22),
        (command::WRITE, 0, 8190, &[7; 4], 28),
        (command::WRITE_ZEROES, 0, 8190, &[], 28),
        (command::BLOCK_STATUS, 0, 0, &[], 22),
        (99, 0, 0, &[], 22),
    ] {
        assert_eq!(
            client.request(command, flags, offset, 4, payload).unwrap_err().raw_os_error(),
            Some(errno)
        );
    }
    assert!(read_all(&mut client, 1000).unwrap() == random_bytes(1, 8192));
    for name in ["absent", "..%2Foutside", "disk.kdigest", ".kindred-store", ""] {
        assert!(
            cache.open(name).err().unwrap().to_string().contains("there is no such image"),
            "{name}"
        );
    }
}

/// A store on TCP, and a cache that reaches it through a relay.
fn over_tcp(rig: &Rig, size: &str) -> Result<(Process, TcpProxy, Cache)> {
    let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    fs::write(rig.path("key"), output(rig.store_command()?.args(["key", "h1"]))?)?;
    let store = rig.spawn(rig.store_command()?.args([
        "--listen",
        &address.to_string(),
        "--cache-size",
        "4M",
    ]))?;
    let proxy = TcpProxy::to(address)?;
    let key = rig.path("key").display().to_string();
    let cache = rig.start_cache_with(
        "cache",
        &["--size", size, "--store", &proxy.address.to_string(), "--key", &key],
    )?;
    Ok((store, proxy, cache))
}

fn shuffled(content: &[u8], seed: u64) -> Vec<u8> {
    let mut blocks = blocks(content).to_vec();
    blocks.shuffle(&mut rand::rngs::Xoshiro256PlusPlus::seed_from_u64(seed));
    blocks.concat()
}

#[test]
fn the_usual_tools_work_against_it() {
    let rig = Rig::new().unwrap();
    fs::File::create(rig.image("a b")).unwrap().set_len(32 << 20).unwrap();
    fs::write(
        rig.path("source"),
        [random_bytes(1, 5 * MIB), vec![0; 20 * MIB], random_bytes(2, 7 * MIB)].concat(),
    )
    .unwrap();
    let (_store, _relay, cache) = over_tcp(&rig, "8M").unwrap();
    let run = |line: &str| {
        let words: Vec<String> =
            line.split(' ').map(|word| word.replace("URI", &cache.uri("a%20b"))).collect();
        output(Command::new(&words[0]).args(&words[1..]).current_dir(rig.path(""))).unwrap()
    };
    run("qemu-img convert -n -f raw -O raw source URI");
    run("qemu-img compare -f raw -F raw source URI");
    run("nbdcopy --request-size=33554432 URI copy");
    assert!(
        [rig.path("copy"), rig.image("a b")]
            .iter()
            .all(|path| fs::read(path).unwrap() == fs::read(rig.path("source")).unwrap())
    );
    let map: Value = serde_json::from_str(&run("nbdinfo --map --json URI")).unwrap();
    let extents: Vec<Value> = map
        .as_array()
        .unwrap()
        .iter()
        .map(|extent| json!([extent["length"], extent["description"]]))
        .collect();
    assert_eq!(
        extents,
        [json!([5 * MIB, "data"]), json!([20 * MIB, "hole,zero"]), json!([7 * MIB, "data"])]
    );
    let listed: Value = serde_json::from_str(&run("nbdinfo --list --json URI")).unwrap();
    let export = &listed["exports"][0];
    assert!(
        export["export-name"] == "a b"
            && ["can_flush", "can_fua", "can_trim", "can_zero", "can_multi_conn"]
                .iter()
                .all(|can| export[can] == true)
    );
    run(
        "fio --name=verify --ioengine=nbd --uri=URI --rw=randwrite --bsrange=512-128k --iodepth=16 --size=32M --verify=crc32c --verify_fatal=1",
    );
}

#[test]
fn known_content_crosses_the_link_only_as_hashes_and_nothing_in_the_clear() {
    let rig = Rig::new().unwrap();
    let content = random_bytes(1, 16 * MIB);
    for (name, seed) in [("first", 0), ("second", 1), ("third", 2)] {
        fs::write(rig.image(name), shuffled(&content, seed)).unwrap();
    }
    fs::write(rig.image("blank"), vec![0; content.len()]).unwrap();
    let (_store, proxy, cache) = over_tcp(&rig, "64M").unwrap();
    cache.read("first").unwrap();
    let carried = proxy.take();
    assert!(
        carried.len() > content.len()
            && !carried.windows(16).any(|window| window == &content[..16])
    );

    for (name, seed, piece) in [("second", 1, MIB), ("third", 2, 4096)] {
        assert!(
            read_all(&mut cache.open(name).unwrap(), piece).unwrap() == shuffled(&content, seed)
        );
        let carried = proxy.take().len();
        println!("reading {name} moved {:.2}%", 100.0 * carried as f64 / content.len() as f64);
        assert!(carried < content.len() / 50, "{carried}");
    }
    let copy = shuffled(&content, 3);
    cache
        .open("blank")
        .unwrap()
        .request(command::WRITE, flag::FUA, 0, copy.len() as u32, &copy)
        .unwrap();
    assert!(
        proxy.take().len() < content.len() / 50 && fs::read(rig.image("blank")).unwrap() == copy
    );
}

#[test]
fn a_cache_without_a_key_of_the_store_gets_nothing() {
    let rig = Rig::new().unwrap();
    let other = Rig::new().unwrap();
    let (_store, proxy, _cache) = over_tcp(&rig, "1M").unwrap();
    fs::write(
        other.path("key"),
        output(other.store_command().unwrap().args(["key", "h1"])).unwrap(),
    )
    .unwrap();
    let arguments = [
        "--size",
        "1M",
        "--store",
        &proxy.address.to_string(),
        "--key",
        &other.path("key").display().to_string(),
    ];
    let stranger = other.start_cache_with("cache", &arguments).unwrap();
    let refused = || {
        stranger.status().and_then(|status| {
            anyhow::ensure!(status["problems"].to_string().contains("does not know this key"));
            Ok(())
        })
    };
    wait_for("the refusal", refused).unwrap();
    assert!(stranger.status().unwrap()["store"].is_null());
}

#[test]
fn many_readers_at_once_fetch_each_block_once() {
    let rig = Rig::new().unwrap();
    let content = random_bytes(1, 8 * MIB);
    (0..8).for_each(|n| fs::write(rig.image(&format!("{n}")), shuffled(&content, n / 4)).unwrap());
    let _store = rig.start_store().unwrap();
    let cache = rig.start_cache("cache", "32M").unwrap();
    let clients = (0..8).map(|n| (n, cache.open(&format!("{n}")).unwrap())).collect::<Vec<_>>();
    in_parallel(clients, |(n, mut client)| {
        assert!(read_all(&mut client, 64 << 10)? == shuffled(&content, n / 4));
        Ok(())
    })
    .unwrap();
    assert_eq!(cache.fetched().unwrap(), content.len());
}

#[test]
fn a_vm_gets_only_its_own_disks_and_nothing_of_another_tenant() {
    let rig = Rig::new().unwrap();
    let content = random_bytes(1, 2 * MIB);
    ["a", "b", "c"].iter().for_each(|name| fs::write(rig.image(name), &content).unwrap());
    fs::write(rig.image("d"), vec![0; content.len()]).unwrap();
    let (_store, proxy, cache) = over_tcp(&rig, "32M").unwrap();
    let sockets = Sockets(cache.socket.clone());
    let offers = [(1, "a", "ours"), (2, "b", "ours"), (3, "c", "theirs"), (4, "d", "others")].map(
        |(vm, image, tenant)| CacheExports {
            vm: vm.into(),
            name: image.parse().unwrap(),
            tenant: tenant.parse().ok(),
            disks: vec![CachedDisk {
                is_device: false,
                is_shareable: Some(false),
                image: image.to_owned(),
                read_only: vm == 1,
            }],
        },
    );
    sockets.ask(&Request::Exports(offers.into())).unwrap();
    let open = |vm: u128, image: &str| Client::connect(&uri(&sockets.of_vm(vm.into()), image));
    assert!(open(1, "b").err().unwrap().to_string().contains("\"b\" is not a disk of a"));
    assert_eq!(
        open(1, "a").unwrap().request(command::TRIM, 0, 0, 1, &[]).unwrap_err().raw_os_error(),
        Some(1)
    );

    let fetched_after = |(vm, image)| {
        read_all(&mut open(vm, image).unwrap(), MIB).and_then(|_| cache.fetched()).unwrap()
            / content.len()
    };
    assert_eq!([(1, "a"), (2, "b"), (3, "c")].map(fetched_after), [1, 1, 2]);
    proxy.take();
    open(4, "d").unwrap().request(command::WRITE, 0, 0, content.len() as u32, &content).unwrap();
    assert!(
        proxy.take().len() > content.len(),
        "the store did not admit to having another tenant's content"
    );
}

#[test]
fn a_vm_that_its_node_no_longer_names_gives_its_room_to_the_next() {
    let rig = Rig::new().unwrap();
    let images = ["stays", "leaves", "comes"];
    for (seed, name) in (1..).zip(images) {
        fs::write(rig.image(name), random_bytes(seed, 6 * MIB)).unwrap();
    }
    let (_store, _relay, cache) = over_tcp(&rig, "16M").unwrap();
    let sockets = Sockets(cache.socket.clone());
    let id = |vm: usize| model::VmId::from(vm as u128 + 1);
    let vm_exports = |vm: usize| {
        let image = images[vm].to_owned();
        let disks = vec![CachedDisk {
            is_device: false,
            is_shareable: Some(false),
            image,
            read_only: true,
        }];
        CacheExports { vm: id(vm), name: images[vm].parse().unwrap(), tenant: None, disks }
    };
    let mib_fetched_by = |vm: usize| {
        let before = cache.fetched().unwrap();
        let mut client = Client::connect(&uri(&sockets.of_vm(id(vm)), images[vm])).unwrap();
        read_all(&mut client, MIB).unwrap();
        (cache.fetched().unwrap() - before).div_ceil(MIB)
    };
    let holdings =
        |mib: [u64; 3]| (0..3).map(|vm| (id(vm), model::Bytes::mib(mib[vm]))).collect::<Vec<_>>();

    sockets.ask(&Request::Exports(vec![vm_exports(0), vm_exports(1)])).unwrap();
    assert_eq!([0, 1, 0, 1].map(mib_fetched_by), [6, 6, 0, 0]);
    // Announcing one VM says nothing of the others.
    sockets.ask(&Request::Prepare(vm_exports(2))).unwrap();
    assert_eq!(sockets.holdings().unwrap(), holdings([6, 6, 0]));
    testbed::support::wait::wait_for("the departure", || {
        sockets.ask(&Request::Exports(vec![vm_exports(0), vm_exports(2)]))?;
        anyhow::ensure!(sockets.holdings()? == holdings([6, 0, 0]));
        Ok(())
    })
    .unwrap();
    assert_eq!([2, 0, 2, 0].map(mib_fetched_by), [6, 0, 0, 0]);
}

#[test]
fn the_last_reads_of_a_vm_that_has_stopped_are_reported_once() {
    let rig = Rig::new().unwrap();
    fs::write(rig.image("disk"), random_bytes(1, 6 * MIB)).unwrap();
    let (_store, _relay, cache) = over_tcp(&rig, "16M").unwrap();
    let sockets = Sockets(cache.socket.clone());
    let vm = model::VmId::from(1);
    let disks = vec![CachedDisk {
        is_device: false,
        is_shareable: Some(false),
        image: "disk".to_owned(),
        read_only: true,
    }];
    let vm_exports = CacheExports { vm, name: "a".parse().unwrap(), tenant: None, disks };
    sockets.ask(&Request::Exports(vec![vm_exports])).unwrap();
    let connect = || Client::connect(&uri(&sockets.of_vm(vm), "disk")).unwrap();
    let collect = || match sockets.ask(&Request::Collect).unwrap() {
        Response::Collected { mut reports, .. } => {
            let (_, reports) = reports.pop()?;
            Some(reports.iter().map(|report| report.samples.len()).sum::<usize>())
        }
        _ => panic!("another answer"),
    };
    let mut running = connect();
    read_all(&mut running, MIB).unwrap();
    let while_running = collect();
    assert!(while_running > Some(0));

    read_all(&mut running, MIB).unwrap();
    drop(running);
    // The use of a VM that is still connected is listed even when it has read nothing.
    wait_for("the end of the connection", || match sockets.ask(&Request::Usage)? {
        Response::Usage(usage) if usage.vms.is_empty() => Ok(()),
        _ => anyhow::bail!("still connected"),
    })
    .unwrap();
    assert_eq!([collect(), collect()], [while_running, None]);
}

#[test]
fn a_cache_that_is_cut_off_serves_nothing_stale_and_its_late_write_is_refused() {
    let rig = Rig::new().unwrap();
    let old = random_bytes(1, 4096);
    let late = random_bytes(2, 4096);
    let new = random_bytes(3, 4096);
    fs::write(rig.image("disk"), &old).unwrap();
    let (_store, proxy, cut_off) = over_tcp(&rig, "1M").unwrap();
    let direct = proxy.server.to_string();
    let healthy = rig
        .start_cache_with(
            "healthy",
            &["--size", "1M", "--store", &direct, "--key", rig.path("key").to_str().unwrap()],
        )
        .unwrap();
    let mut reader = cut_off.open("disk").unwrap();
    assert_eq!(read_all(&mut reader, 4096).unwrap(), old);

    proxy.cut(true);
    std::thread::scope(|threads| {
        // This write ends while the link is still cut, or the test would never end.
        healthy.open("disk").unwrap().request(command::WRITE, flag::FUA, 0, 4096, &new).unwrap();
        let reading = threads.spawn(|| read_all(&mut reader, 4096).unwrap());
        std::thread::sleep(std::time::Duration::from_millis(500));
        assert!(!reading.is_finished());
        proxy.cut(false);
        assert_eq!(reading.join().unwrap(), new);
    });

    // A VM writes on the host that is cut off, is killed there, and is started on the other.
    let mut vm = Command::new("qemu-io");
    let mut vm = vm
        .args(["-f", "raw", &cut_off.uri("disk")])
        .stdin(std::process::Stdio::piped())
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let mut order = |line: &str| {
        std::io::Write::write_all(vm.stdin.as_mut().unwrap(), line.as_bytes()).unwrap()
    };
    order("write -P 1 0 100\n");
    wait_for("its first write", || {
        anyhow::ensure!(fs::read(rig.image("disk"))?[..100] == [1; 100]);
        Ok(())
    })
    .unwrap();
    proxy.cut(true);
    (0..80).for_each(|_| order("aio_write -P 2 0 100\n"));
    std::thread::sleep(std::time::Duration::from_millis(300));
    vm.kill().and_then(|()| vm.wait()).unwrap();
    healthy.open("disk").unwrap().request(command::WRITE, flag::FUA, 0, 4096, &late).unwrap();
    proxy.cut(false);
    for _ in 0..10 {
        assert_eq!(cut_off.read("disk").unwrap(), late);
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
}

#[test]
fn deleting_a_key_cuts_off_the_cache_that_is_connected_with_it() {
    let rig = Rig::new().unwrap();
    fs::write(rig.image("disk"), random_bytes(0, MIB)).unwrap();
    let (_store, _relay, cache) = over_tcp(&rig, "1M").unwrap();
    cache.read("disk").unwrap();
    fs::remove_file(rig.image(".kindred-store/keys/h1")).unwrap();
    let is_cut_off = || {
        anyhow::ensure!(cache.status()?["problems"].to_string().contains("does not know this key"));
        Ok(())
    };
    wait_for("the store to hang up", is_cut_off).unwrap();
}
