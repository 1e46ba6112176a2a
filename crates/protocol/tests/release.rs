//! Agent, cache and store of a release stay in service after an upgrade, so its messages keep their bytes.

use std::fmt::Debug;
use std::time::Duration;

use model::images::{Image, Location, Space};
use model::inventory::{CacheExports, CachedDisk};
use model::io::{Flow, IoCounts, Seeks};
use model::sampling::{Level, Method, Sample};
use model::{Bytes, CacheLevels, Direction, Fingerprint, VmId};
use protocol::codec::{self, Message};
use protocol::guest::{Deframer, Report};
use protocol::store::{
    Answer, Call, Digest, DiskUsage, Durability, Extent, Fault, Grant, Holder, Notice, Owner,
    StoreQuota, ToCache, ToStore,
};
use protocol::{cache, store};

/// One message a line, in hexadecimal.
fn released(name: &str) -> Vec<Vec<u8>> {
    let path = format!("{}/../../fixtures/0.1.0/wire/{name}.hex", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).expect("the fixture");
    text.lines().map(|line| hex::decode(line).expect("hexadecimal")).collect()
}

fn assert_kept<M: Message + Debug + PartialEq>(name: &str, messages: &[M]) {
    let fixtures = released(name);
    assert_eq!(fixtures.len(), messages.len());
    for (bytes, message) in fixtures.iter().zip(messages) {
        assert_eq!(codec::decode::<M>(bytes).as_ref(), Ok(message));
        assert_eq!(codec::encode(message).as_ref(), Ok(bytes), "{message:?}");
    }
}

fn assert_round_trip<M: Message + Debug + PartialEq>(messages: &[M]) {
    for message in messages {
        let decoded = codec::encode(message).and_then(|bytes| codec::decode::<M>(&bytes));
        assert_eq!(decoded.as_ref(), Ok(message));
    }
}

fn vm() -> VmId {
    0x0123_4567_89ab_cdef_0011_2233_4455_6677.into()
}

fn flow(requests: u64) -> Flow {
    Flow { requests, bytes: Bytes::kib(4 * requests), nanoseconds: 70_000 * requests }
}

fn counts() -> IoCounts {
    IoCounts { reads: flow(900), writes: flow(30), seeks: Seeks { requests: 930, random: 400 } }
}

fn reports() -> [Report; 2] {
    let sample = |content: &[u8], direction| Sample {
        fingerprint: Fingerprint::of(content),
        direction,
        level: Level::DEFAULT,
    };
    [Method::Content, Method::Uniform].map(|method| Report {
        sampling_version: 1,
        method,
        rate: Level::DEFAULT.denser(),
        dropped: 300,
        samples: vec![sample(b"a", Direction::Read), sample(b"b", Direction::Write)],
        disks: vec![("vda".into(), counts())],
    })
}

const SPACE: Space = Space { capacity: Bytes::gib(100), free: Bytes::gib(7) };
const DISK_USE: DiskUsage = DiskUsage {
    read: Bytes::mib(3),
    wanted: Duration::from_millis(2500),
    held: Duration::from_millis(700),
};

#[test]
fn an_agents_frames_are_read() {
    assert_kept("guest-report", &reports());
    let mut found = Vec::new();
    Deframer::default().feed(&released("guest-frames").concat(), |frame| found.push(frame));
    assert_eq!(found, reports().map(Ok));
}

#[test]
fn a_caches_control_messages_keep_their_bytes() {
    use cache::{
        Counters, ImageMeter, Request, Response, Status, Usage, Version1, VmQuota, VmUsage,
    };
    let tenant = Some("blue".parse().unwrap());
    let exports = CacheExports {
        vm: vm(),
        name: "web1".parse().unwrap(),
        tenant: tenant.clone(),
        disks: vec![CachedDisk {
            image: "web1.img".into(),
            read_only: true,
            is_device: false,
            is_shareable: None,
        }],
    };
    let quota = VmQuota {
        vm: vm(),
        host_cache: Bytes::mib(8),
        store: "76709af58d37b818".into(),
        store_cache: Bytes::mib(2),
        disk_percent: 12.5,
        levels: CacheLevels::default(),
    };
    let requests = [
        Request::Status,
        Request::Collect,
        Request::Exports(vec![exports.clone()]),
        Request::Prepare(exports),
        Request::Compare { image: "web1.img".into(), tenant, original: "/vms/web1.img".into() },
        Request::Empty,
        Request::Meters,
        Request::Space,
        Request::Create { export: "s/new.img".into(), size: Bytes::gib(5) },
        Request::Remove { export: "s/old.img".into() },
        Request::Quotas(vec![quota]),
        Request::Usage,
        Request::Release,
    ];
    assert_round_trip(&requests);
    assert_kept("cache-request", &requests.map(Version1));

    let counters = Counters { run: 77, read_bytes: Bytes::gib(2), fetched_bytes: Bytes::mib(9) };
    let vm_use = VmUsage {
        vm: vm(),
        span: Duration::from_secs(90),
        reads: flow(500),
        miss_ratios: vec![(Bytes::mib(1), 0.75)],
        charged: Bytes::mib(6),
        disks: vec![("s".into(), DISK_USE)],
    };
    let responses = [
        Response::Done,
        Response::Refused("no".into()),
        Response::Status(Status {
            size_bytes: Bytes::gib(1),
            used_bytes: Bytes::mib(40),
            counters,
            stores: vec![Some("s".into()), None],
            images: vec![("golden.raw".into(), "f6dcb1b67e22cc00".into())],
            problems: vec!["a store is away".into()],
        }),
        Response::Collected { reports: vec![(vm(), reports().into())], counters },
        Response::Meters(vec![ImageMeter {
            image: Image { location: Location::Store("s".into()), name: "web1.img".into() },
            counts: counts(),
            allocated: Bytes::mib(70),
        }]),
        Response::Space(vec![("s".into(), SPACE)]),
        Response::Usage(Usage { vms: vec![vm_use], stores: vec![("s".into(), Bytes::mib(256))] }),
        Response::Release("0.1.0".into()),
    ];
    assert_round_trip(&responses);
    assert_kept("cache-response", &responses.map(Version1));
}

#[test]
fn the_messages_between_cache_and_store_keep_their_bytes() {
    let holder = Holder(1 << 40);
    let owner = Owner::of(vm());
    let notices = vec![Notice::Gained(11), Notice::Lost(1 << 33)];
    let digests = vec![Digest([7; 32]), Digest::UNKNOWN];
    let calls = [
        Call::Lease { image: "web1.img".into(), tenant: "blue".parse().ok(), held: Some(4) },
        Call::Read { first: 1000, blocks: 32, ahead: [5, 300], forced: true },
        Call::WriteKnown { lease: 4, first: 9, digests: digests.clone() },
        Call::Write { lease: 4, extents: vec![(8192, 512)] },
        Call::Zero { lease: 4, offset: 4096, length: 1 << 20, deallocate: true },
        Call::Flush,
        Call::Extents { offset: 512, length: 1 << 30 },
        Call::List { after: Some("a.img".into()) },
        Call::Space,
        Call::Create { image: "new.img".into(), size: 1 << 34 },
        Call::Remove { image: "old.img".into() },
        Call::Usage(vec![owner]),
    ];
    let quota =
        StoreQuota { owner, cache: Bytes::mib(2), disk_percent: 25.0, levels: CacheLevels::Demote };
    let mut to_store = vec![
        ToStore::Hello { capacity: 262_144 },
        ToStore::Notices(notices.clone()),
        ToStore::Release { holder, lease: 4 },
        ToStore::Close(holder),
        ToStore::Quotas(vec![quota]),
        ToStore::Demote { holder, owner },
    ];
    for call in calls {
        to_store.push(ToStore::Call { id: 300, holder, owner, notices: notices.clone(), call });
    }
    assert_kept("to-store", &to_store);

    let grant = |durability| {
        let size = 1 << 30;
        let allocated = 1 << 20;
        Ok(Answer::Granted(Grant {
            lease: 4,
            size,
            allocated,
            writable: true,
            file: 12,
            durability,
        }))
    };
    let answers = [
        Ok(Answer::Done),
        grant(Durability::Durable),
        grant(Durability::Pending),
        grant(Durability::Unknown),
        Ok(Answer::Blocks { digests, carried: vec![1] }),
        Ok(Answer::Missing(vec![0, 2])),
        Ok(Answer::Extents(vec![Extent { length: 4096, is_hole: true }])),
        Ok(Answer::Names(vec!["web1.img".into()])),
        Ok(Answer::Space(SPACE)),
        Ok(Answer::Usage { cache_size: Bytes::mib(256), disks: vec![DISK_USE] }),
        Err(Fault::StaleLease),
        Err(Fault::NoSuchImage),
        Err(Fault::ReadOnly),
        Err(Fault::OutOfRange),
        Err(Fault::NoSpace),
        Err(Fault::Io("it broke".into())),
    ];
    let mut to_cache = vec![
        ToCache::Hello { store: 1 << 60, run: 5 },
        ToCache::Heartbeat,
        ToCache::Revoke { holder, lease: 4 },
    ];
    to_cache.extend(answers.map(|answer| ToCache::Answer { id: 300, answer }));
    assert_kept("to-cache", &to_cache);
    assert!(store::LEASE_TERM >= Duration::from_secs(1));
}
