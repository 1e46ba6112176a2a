//! Recorded traces as a workload.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::read::MultiGzDecoder;
use model::sampling::{Key, Level};
use model::{BLOCK_SIZE, Bytes};
use workload::{Event, fiu, native};

use super::workloads::{Workload, WorkloadBuilder};

const MAX_TRACE_SIZE: Bytes = Bytes::gib(2);
const MAX_TRACES: usize = 1000;
const MAX_TRACE_SECONDS: u64 = 60 * 86_400;

/// Reads a trace, through gzip if its name ends in `.gz`.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let file = File::open(path)?;
    if path.extension().is_some_and(|extension| extension == "gz") {
        return Ok(model::text::read(MultiGzDecoder::new(file), MAX_TRACE_SIZE)?);
    }
    Ok(model::text::read(file, MAX_TRACE_SIZE)?)
}

pub(crate) fn parse(text: &str) -> Result<Vec<Event>> {
    let is_native = text.trim_start().starts_with("# kindred-trace");
    ensure!(
        !is_native || text.trim_start().lines().next() == Some(native::SIGNATURE),
        "it is from a newer Kindred"
    );
    let parse = |line: &str| -> Result<Option<Event>> {
        Ok(if is_native { native::parse_line(line)? } else { fiu::parse_line(line)? })
    };
    text.lines()
        .zip(1..)
        .filter_map(|(line, number)| {
            parse(line).with_context(|| format!("line {number}")).transpose()
        })
        .collect()
}

/// Each trace is one VM, and all start at the same moment. VMs whose whole traces are alike count as a group.
pub fn replay(paths: &[PathBuf], cache_per_vm: Bytes) -> Result<Workload> {
    ensure!(paths.len() <= MAX_TRACES, "the limit is {MAX_TRACES} traces");
    let mut builder = WorkloadBuilder::new("Traces", (0..paths.len()).collect(), 1);
    for (vm, path) in paths.iter().enumerate() {
        let events = read_text(path).and_then(|text| parse(&text));
        let events = events.with_context(|| path.display().to_string())?;
        let began = events
            .iter()
            .map(|event| event.time)
            .min()
            .with_context(|| format!("{} has no events", path.display()))?;
        for event in events.iter().filter(|event| event.length as usize >= BLOCK_SIZE) {
            ensure!(
                (event.time - began).as_secs() <= MAX_TRACE_SECONDS,
                "{} spans more than the limit of 60 days",
                path.display()
            );
            builder.add(
                (event.time - began).as_secs_f64(),
                vm,
                event.direction,
                Key::new(event.fingerprint, Level::EVERY_BLOCK).content(),
            );
        }
    }
    let mut workload = Workload { cache_per_vm, ..builder.finish() };
    let classes =
        super::engine::whole_run(&workload, model::sampling::Method::Content, Level::EVERY_BLOCK);
    for vm in 0..paths.len() {
        let is_alike =
            |&other: &usize| classes.overlap(&[vm as u32], &[other as u32]).similarity() > 0.2;
        workload.groups[vm] = (0..vm).find(is_alike).map_or(vm, |other| workload.groups[other]);
    }
    Ok(workload)
}
