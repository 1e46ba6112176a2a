//! Loads a probe into the kernel and reads what it copies out.

use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{Array, Map, MapData, PerCpuArray, RingBuf};
use aya::programs::RawTracePoint;
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use model::io::Seeks;
use model::sampling::{Level, Method};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::kernel;

/// Constants of the probes, and the kernel symbols whose addresses they hold. Only the recorder has the last.
const SYMBOLS: [(&str, &str); 3] = [
    ("page_offset_base_at", "page_offset_base"),
    ("vmemmap_base_at", "vmemmap_base"),
    ("direct_end_io_at", "iomap_dio_bio_end_io"),
];
/// The recorder's program that takes the completions for which the kernel skipped the first.
const SECOND_LOOK: &str = "second_look";
/// `enum count` in walk.h.
const DROPPED: u32 = 0;
const MADE_UP: u32 = 1;

#[derive(Debug, thiserror::Error)]
#[error(
    "the kernel refused the probe. It needs Linux 5.15 or newer (5.16 to record), \
     not locked down in confidentiality mode"
)]
struct ProbeRefused;

/// The kernel unloads the probe when this is dropped or the process ends.
pub(crate) struct Probe {
    ebpf: Ebpf,
    events: RingBuf<MapData>,
    counts: PerCpuArray<MapData, u64>,
    /// How many events the buffer can hold, at most.
    capacity: usize,
}

impl Probe {
    pub(crate) fn sampler(method: Method, buffer_bytes: u32) -> Result<Self> {
        let object = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/sample.o"));
        Self::load(object, &SYMBOLS[..2], buffer_bytes, method)
    }

    pub(crate) fn recorder(buffer_bytes: u32) -> Result<Self> {
        let object = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/record.o"));
        Self::load(object, &SYMBOLS, buffer_bytes, Method::Content)
    }

    fn load(
        object: &[u8],
        symbols: &[(&str, &str)],
        buffer_bytes: u32,
        method: Method,
    ) -> Result<Self> {
        kernel::check()?;
        let addresses =
            kernel::addresses(&symbols.iter().map(|(_, symbol)| *symbol).collect::<Vec<_>>())?;
        let wake_at_bytes = u64::from(buffer_bytes / 8);
        let uniform = u32::from(method == Method::Uniform);
        let mut loader = EbpfLoader::new();
        loader.map_max_entries("events", buffer_bytes);
        loader
            .override_global("wake_at_bytes", &wake_at_bytes, true)
            .override_global("uniform", &uniform, false);
        for ((constant, _), address) in symbols.iter().zip(&addresses) {
            loader.override_global(constant, address, true);
        }
        let mut ebpf = loader.load(object).context(ProbeRefused)?;
        for (_, program) in ebpf.programs_mut() {
            <&mut RawTracePoint>::try_from(program)?.load().context(ProbeRefused)?;
        }
        let mut take = |name: &str| -> Result<Map> {
            ebpf.take_map(name).with_context(|| format!("the probe has no map {name}"))
        };
        let events = take("events")?.try_into()?;
        let counts = take("counts")?.try_into()?;
        Ok(Self { ebpf, events, counts, capacity: buffer_bytes as usize / model::BLOCK_SIZE })
    }

    /// Each program is named after its tracepoint. They run in the order of attaching, so the second look goes last.
    pub(crate) fn attach(&mut self) -> Result<()> {
        let mut programs: Vec<_> = self.ebpf.programs_mut().collect();
        programs.sort_by_key(|(name, _)| *name == SECOND_LOOK);
        for (name, program) in programs {
            let tracepoint = if name == SECOND_LOOK { "block_rq_complete" } else { name };
            <&mut RawTracePoint>::try_from(program)?.attach(tracepoint).context(ProbeRefused)?;
        }
        Ok(())
    }

    pub(crate) fn set_rate(&mut self, rate: Level) -> Result<()> {
        let map = self.ebpf.map_mut("rate").context("the probe has no rate")?;
        Ok(Array::try_from(map)?.set(0, u32::from(rate.get()), 0)?)
    }

    /// What the sampler has counted for each disk so far.
    pub(crate) fn seeks(&self) -> Result<Vec<(String, Seeks)>> {
        let map = self.ebpf.map("streams").context("the probe counts no seeks")?;
        // `struct streams` in sample.c.
        let disks = aya::maps::HashMap::<_, [u8; 16], [u64; 11]>::try_from(map)?;
        let seeks = disks.iter().flatten().map(|(name, [requests, random, ..])| {
            let name = String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned();
            (name, Seeks { requests, random })
        });
        Ok(seeks.collect())
    }

    /// Returns early when the buffer starts to fill or a signal comes.
    pub(crate) fn wait(&self, timeout: Duration) {
        let timeout = Timespec::try_from(timeout).unwrap_or_default();
        poll(&mut [PollFd::new(&self.events, PollFlags::IN)], Some(&timeout)).ok();
    }

    /// Takes at most one bufferful, so that a busy disk cannot keep the caller here.
    pub(crate) fn drain(&mut self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        for _ in 0..self.capacity {
            let Some(event) = self.events.next() else { break };
            take(&event)?;
        }
        Ok(())
    }

    /// Since the start: blocks that found the buffer full, and requests that were not walked to their end.
    pub(crate) fn dropped(&self) -> Result<u64> {
        let count = |which: u32| -> Result<u64> { Ok(self.counts.get(&which, 0)?.iter().sum()) };
        let programs = self.ebpf.programs().filter(|(name, _)| *name != SECOND_LOOK);
        let skipped: u64 =
            programs.filter_map(|(_, program)| skipped_runs(program.fd().ok()?)).sum();
        Ok(count(DROPPED)? + skipped.saturating_sub(count(MADE_UP)?))
    }
}

/// The kernel skips a program that would interrupt itself, and counts that here.
fn skipped_runs(program: impl AsFd) -> Option<u64> {
    let info =
        std::fs::read_to_string(format!("/proc/self/fdinfo/{}", program.as_fd().as_raw_fd()))
            .ok()?;
    // Foreign text: the kernel's fdinfo of a BPF program.
    info.lines().find_map(|line| line.strip_prefix("recursion_misses:"))?.trim().parse().ok()
}
