//! A boot storm on one host, replayed from the recordings of real boots, with the page cache and with Kindred's cache.

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use datapath::nbd::client::Client;
use model::sampling::{Key, Level};
use model::{BLOCK_SIZE, Block, Bytes, Direction, Fingerprint};

use super::{attach_all, define, start};
use crate::bench::table::Table;
use crate::cluster::estate::{Estate, virsh};
use crate::cluster::ordinary::SharedFolder;
use crate::data_path::rig::write;
use crate::machines::host::Libvirt;
use crate::machines::sandbox::Sandbox;
use crate::simulator::traces;
use crate::simulator::workloads::synthetic_block;
use crate::support::parallel::in_parallel;
use crate::support::percent::percent_reduction;
use crate::support::programs::output;

const VMS: usize = 20;
const IMAGE_SIZE: Bytes = Bytes::gib(2);
const CACHE_SIZE: Bytes = Bytes::mib(512);
const MAX_REQUEST: usize = 1 << 20;
/// The recorded guests were emulated, and a real one boots several times faster.
const SPEED_UP: u32 = 4;
const START_INTERVAL: Duration = Duration::from_millis(250);
const ONE_SYSTEM: &[&str] = &["boot-web"];
const THREE_SYSTEMS: &[&str] = &["boot-web", "boot-classroom", "boot-build"];

struct Request {
    time: Duration,
    direction: Direction,
    offset: u64,
    contents: Vec<Fingerprint>,
}

impl Request {
    fn data(&self) -> Vec<u8> {
        let zeroes = Fingerprint::of(&[0; BLOCK_SIZE]);
        let block = |content: &Fingerprint| -> Block {
            if *content == zeroes {
                return [0; BLOCK_SIZE];
            }
            synthetic_block(Key::new(*content, Level::EVERY_BLOCK).content())
        };
        self.contents.iter().map(block).collect::<Vec<_>>().into_flattened()
    }

    fn length(&self) -> usize {
        self.contents.len() * BLOCK_SIZE
    }
}

/// The blocks that completed together, one after the other, were one request.
fn recording(name: &str) -> Result<Vec<Request>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("recordings/{name}.trace.gz"));
    let mut events = traces::parse(&traces::read_text(&path)?)?;
    events.retain(|event| event.length as usize == BLOCK_SIZE);
    let mut requests: Vec<Request> = Vec::new();
    for event in events {
        let (time, direction, offset) = (event.time, event.direction, event.sector * 512);
        match requests.last_mut() {
            Some(last)
                if (last.time, last.direction) == (time, direction)
                    && last.offset + last.length() as u64 == offset
                    && last.length() < MAX_REQUEST =>
            {
                last.contents.push(event.fingerprint);
            }
            _ => requests.push(Request {
                time,
                direction,
                offset,
                contents: vec![event.fingerprint],
            }),
        }
    }
    Ok(requests)
}

/// A qcow2 image with what the recording read before it wrote there.
fn write_image(path: &Path, requests: &[Request]) -> Result<()> {
    let raw = path.with_extension("raw");
    let image = File::create(&raw)?;
    image.set_len(IMAGE_SIZE.get())?;
    let mut touched = HashSet::new();
    for request in requests {
        for (block, offset) in
            request.data().chunks(BLOCK_SIZE).zip((request.offset..).step_by(BLOCK_SIZE))
        {
            if touched.insert(offset) && request.direction == Direction::Read {
                image.write_all_at(block, offset)?;
            }
        }
    }
    let mut convert = std::process::Command::new("qemu-img");
    output(convert.args(["convert", "-f", "raw", "-O", "qcow2"]).args([&raw, path]))?;
    Ok(std::fs::remove_file(raw)?)
}

/// Returns each read's latency.
fn replay(uri: &str, requests: &[Request], begins_at: Instant) -> Result<Vec<Duration>> {
    let mut client = Client::connect(uri)?;
    let mut latencies = Vec::new();
    let mut buffer = vec![0; MAX_REQUEST];
    for request in requests {
        let due = begins_at + request.time / SPEED_UP;
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        if request.direction == Direction::Write {
            write(&mut client, request.offset, &request.data())?;
            continue;
        }
        let sent = Instant::now();
        client.read(request.offset, &mut buffer[..request.length()])?;
        latencies.push(sent.elapsed());
    }
    Ok(latencies)
}

struct Storm {
    fetched: Bytes,
    mean_latency: Duration,
    slow_latency: Duration,
    /// The images in the page cache, with the cache's blocks and its processes' own memory.
    memory: Bytes,
}

struct Host {
    estate: Estate,
    recordings: Vec<Vec<Request>>,
    images: Vec<String>,
    are_clones: bool,
}

fn name(vm: usize) -> String {
    format!("vm{vm}")
}

impl Host {
    fn start(systems: &[&str], are_clones: bool) -> Result<Self> {
        let sandbox = Sandbox::temporary()?;
        let shared = SharedFolder::mount_with_page_cache(&sandbox)?;
        let estate = Estate::start_on(sandbox, shared, &[Libvirt::V9], |_| Ok(()))?;
        let recordings: Vec<_> =
            systems.iter().map(|name| recording(name)).collect::<Result<_>>()?;
        let mut images = Vec::new();
        if are_clones {
            write_image(&estate.stored("golden.qcow2"), &recordings[0])?;
        }
        for (vm, requests) in (0..VMS).zip(recordings.iter().cycle()) {
            let image = format!("{}.qcow2", name(vm));
            if !are_clones {
                write_image(&estate.stored(&image), requests)?;
            }
            images.push(image);
        }
        Ok(Self { estate, recordings, images, are_clones })
    }

    /// A linked clone gets a new overlay, so that each storm finds the same.
    fn define(&self, cache_mode: &str) -> Result<()> {
        for (vm, image) in self.images.iter().enumerate() {
            virsh(&self.estate.site.hosts[0], &format!("undefine {}", name(vm))).ok();
            if self.are_clones {
                self.estate.add_clone(image, "golden.qcow2")?;
            }
            define(&self.estate, &name(vm), image, cache_mode)?;
        }
        Ok(())
    }

    /// From an empty page cache and an empty cache.
    fn storm(&mut self) -> Result<Storm> {
        self.estate.site.start_plain_caches(CACHE_SIZE)?;
        let Self { estate, recordings, .. } = &*self;
        let host = &estate.site.hosts[0];
        let evict = r#"sync; for file in * .*.kdigest; do [ ! -f "$file" ] || dd if="$file" iflag=nocache count=0 status=none; done"#;
        estate.shell(evict)?;
        let mut latencies = Vec::new();
        let fetched = estate.shared.bytes_read_during(|| {
            let uris = (0..VMS).map(|vm| start(host, &name(vm))).collect::<Result<Vec<_>>>()?;
            let began = Instant::now();
            let vms = uris.iter().zip(recordings.iter().cycle()).zip(0..);
            let replayed = in_parallel(vms, |((uri, requests), vm)| {
                replay(uri, requests, began + START_INTERVAL * vm)
            })?;
            latencies = replayed.concat();
            Ok(())
        })?;
        let memory = self.memory()?;
        for vm in 0..VMS {
            virsh(host, &format!("destroy {}", name(vm)))?;
        }
        latencies.sort();
        let mean_latency = latencies.iter().sum::<Duration>() / latencies.len() as u32;
        Ok(Storm {
            fetched,
            mean_latency,
            slow_latency: latencies[latencies.len() * 99 / 100],
            memory,
        })
    }

    fn memory(&self) -> Result<Bytes> {
        let sum = |text: String| text.split_whitespace().flat_map(str::parse::<u64>).sum::<u64>();
        let in_page_cache =
            sum(self.estate.shell("fincore --bytes --noheadings --output RES $(ls -A)")?);
        let helpers = r#"for process in $(grep -lE '^(kindred-relay|qemu-nbd)$' /proc/[0-9]*/comm); do
            grep '^Pss:' "${process%comm}smaps_rollup"; done"#;
        let site = &self.estate.site;
        let status = output(site.cache(&site.hosts[0])?.args(["status", "--json"]))?;
        let status: serde_json::Value = serde_json::from_str(&status)?;
        ensure!(status["problems"][0].is_null(), "{status}");
        let held = status["used_bytes"].as_u64().context("no size")?;
        Ok(Bytes::new(in_page_cache + held) + Bytes::kib(sum(self.estate.shell(helpers)?)))
    }

    /// With `cache=none`, with the page cache, and attached with `cache=none`.
    fn storms(&mut self) -> Result<[Storm; 3]> {
        // The attached storm comes first, since it alone leaves a full copy's image as it is.
        self.define("none")?;
        self.estate.site.start_plain_caches_with(CACHE_SIZE, &["--digest-rate", "4G"])?;
        attach_all(&self.estate, "--all")?;
        let attached = self.storm()?;
        self.estate.cache("detach --all")?;
        self.define("none")?;
        let direct = self.storm()?;
        self.define("writeback")?;
        Ok([direct, self.storm()?, attached])
    }
}

pub(crate) fn run() -> Result<Vec<Table>> {
    let mut table = Table::new(
        "20 VMs | Read through | From storage | Below the better of the other two | Mean read in ms | Slowest 1% | Host memory",
    );
    let cases = [
        ("Full copies of one system", ONE_SYSTEM, false),
        ("Full copies of three systems", THREE_SYSTEMS, false),
        ("Linked clones", ONE_SYSTEM, true),
    ];
    for (label, systems, are_clones) in cases {
        let storms = Host::start(systems, are_clones)?.storms()?;
        let saved = percent_reduction(storms[0].fetched.min(storms[1].fetched), storms[2].fetched);
        let mut saving = format!("{saved:.0}%");
        if !are_clones {
            saving = table.judge(&saving, "≥ 85%", saved >= 85.0);
        }
        let rows = [
            (label, "No cache", ""),
            ("", "The page cache", ""),
            ("", "Kindred's cache", &*saving),
        ];
        for ((label, cache, saving), storm) in rows.into_iter().zip(storms) {
            let Storm { fetched, mean_latency, slow_latency, memory } = storm;
            let [mean, slow] =
                [mean_latency, slow_latency].map(|latency| latency.as_secs_f64() * 1000.0);
            table.row(format!(
                "{label} | {cache} | {fetched} | {saving} | {mean:.2} | {slow:.1} | {memory}"
            ));
        }
    }
    Ok(vec![table])
}
