//! `kindred-guest record`: the multi-layer trace of the SMIO thesis, chapter 3.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use model::{BLOCK_SIZE, Bytes, Direction, Fingerprint};
use rustix::time::{ClockId, clock_gettime};
use workload::{Event, FilePosition, native};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::probe::Probe;
use crate::render;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Write to this new file instead of standard output. On a disk, the trace will hold its own writes
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Stop after this long, instead of on Ctrl-C
    #[arg(long)]
    seconds: Option<u32>,
    /// Memory for blocks that wait to be hashed, from 64 KiB to 1 GiB. When it is full, blocks are dropped
    #[arg(long, value_name = "SIZE", default_value = "32 MiB", value_parser = parse_buffer)]
    buffer: u32,
}

fn parse_buffer(text: &str) -> Result<u32> {
    let size: Bytes = text.parse()?;
    ensure!((Bytes::kib(64)..=Bytes::gib(1)).contains(&size), "choose from 64 KiB to 1 GiB");
    Ok(1 << size.get().ilog2())
}

/// `struct event` in record.c.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Raw {
    time: u64,
    sector: u64,
    file_offset: u64,
    length: u32,
    is_write: u32,
    disk: [u8; 32],
    file_system: u32,
    names_length: u16,
    reaches_root: u16,
    names: [u8; 1280],
    content: [u8; BLOCK_SIZE],
}

pub(crate) fn run(options: &Options, stop: &AtomicBool) -> Result<()> {
    let mut probe = Probe::recorder(options.buffer)?;
    let out: Box<dyn Write> = match &options.output {
        Some(path) => {
            let file = File::options().write(true).create_new(true).mode(0o600).open(path);
            Box::new(file.with_context(|| format!("cannot create {}", path.display()))?)
        }
        None => Box::new(io::stdout().lock()),
    };
    match write_trace(&mut probe, BufWriter::new(out), options.seconds, stop) {
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            Ok(())
        }
        result => result.context("cannot write the trace"),
    }
}

fn write_trace(
    probe: &mut Probe,
    mut out: impl Write,
    seconds: Option<u32>,
    stop: &AtomicBool,
) -> Result<()> {
    let mounts = mount_points(&fs::read_to_string("/proc/self/mountinfo").unwrap_or_default());
    let began = Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default();
    native::write_header(&mut out)?;
    probe.attach()?;
    program::remark(render::RECORDING);
    let deadline = seconds.map(|seconds| Instant::now() + Duration::from_secs(seconds.into()));
    let mut events = 0u64;
    let mut last_round = false;
    while !last_round {
        probe.wait(Duration::from_millis(200));
        last_round = stop.load(Ordering::Relaxed)
            || deadline.is_some_and(|deadline| Instant::now() >= deadline);
        probe.drain(|bytes| {
            let raw = Raw::ref_from_bytes(bytes)
                .ok()
                .context("the probe's event has an unknown layout")?;
            events += 1;
            Ok(native::write_event(&mut out, &event(raw, began, &mounts))?)
        })?;
        out.flush()?;
    }
    let dropped = probe.dropped()?;
    writeln!(out, "# dropped {dropped}")?;
    program::remark(render::recorded(events, dropped));
    Ok(out.flush()?)
}

fn event(raw: &Raw, began: Duration, mounts: &HashMap<u32, String>) -> Event {
    let names = &raw.names[..raw.names.len().min(raw.names_length.into())];
    let file = names.strip_suffix(&[0]).map(|names| {
        let root = if raw.reaches_root == 0 {
            "..."
        } else {
            mounts.get(&raw.file_system).map_or("", String::as_str)
        };
        let parts: Vec<&[u8]> =
            [root.as_bytes()].into_iter().chain(names.rsplit(|&byte| byte == 0)).collect();
        FilePosition { path: parts.join(&b'/'), offset: raw.file_offset }
    });
    Event {
        time: Duration::from_nanos(raw.time).saturating_sub(began),
        direction: if raw.is_write == 0 { Direction::Read } else { Direction::Write },
        disk: raw
            .disk
            .iter()
            .take_while(|&&byte| byte != 0)
            .map(|&byte| char::from(byte))
            .collect(),
        sector: raw.sector,
        length: raw.length,
        file,
        fingerprint: Fingerprint::of(&raw.content[..BLOCK_SIZE.min(raw.length as usize)]),
    }
}

/// Where each file system's root is mounted, by the kernel's device number, without a final slash.
fn mount_points(mountinfo: &str) -> HashMap<u32, String> {
    let mount = |line: &str| {
        let [_, _, device, "/", point, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let (major, minor) = device.split_once(':')?;
        let number = major.parse::<u32>().ok()? << 20 | minor.parse::<u32>().ok()?;
        Some((number, point.trim_end_matches('/').replace("\\040", " ")))
    };
    mountinfo.lines().rev().filter_map(mount).collect()
}
