//! `kindred trace`.

use std::io::Read;
use std::path::PathBuf;

use anyhow::Result;
use model::{Blocks, MissRatio};
use workload::curve::{self, TraceCurves};
use workload::profile::Profile;
use workload::trace::{Trace, TraceError};

use super::console::{Console, read_input};
use crate::api::{TraceHistograms, TraceMisses, TraceReport};
use crate::render;

#[derive(clap::Args)]
pub(super) struct Options {
    /// blkparse text, binary blktrace, MSR Cambridge, SYSTOR, CloudPhysics, FIU, block numbers or Kindred's own, plain or
    /// in gzip; - reads standard input
    file: PathBuf,
    /// Also give the miss ratios of LRU caches of so many 4 KiB blocks, and draw the whole curve
    #[arg(long, value_name = "N,N…", value_delimiter = ',', value_parser = clap::value_parser!(u64).range(1..=1 << 40))]
    cache_blocks: Vec<u64>,
    /// Only estimate them, in a few MiB of memory for any trace
    #[arg(long, requires = "cache_blocks")]
    sampled: bool,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let report = read_input(&options.file, |source| describe(source, &options))?;
    for warning in &report.warnings {
        program::remark(render::trace::warning(warning));
    }
    console.show(&report, |page| render::trace::trace(page, &report))
}

fn describe(source: impl Read, options: &Options) -> Result<TraceReport, TraceError> {
    let mut trace = Trace::open(source)?;
    let mut profile = Profile::default();
    let mut curves = (!options.cache_blocks.is_empty())
        .then(|| TraceCurves::new(&options.cache_blocks, !options.sampled));
    for request in &mut trace {
        let request = request?;
        profile.add(&request);
        curves.iter_mut().try_for_each(|curves| curves.add(&request))?;
    }
    let reads = profile.totals.reads;
    let writes = profile.totals.writes;
    Ok(TraceReport {
        format: trace.format(),
        reads: reads.requests,
        writes: writes.requests,
        read_bytes: reads.bytes,
        write_bytes: writes.bytes,
        seconds: profile.duration().map(|time| time.as_secs_f64()),
        interval_seconds: profile.interval().map(|time| time.as_secs_f64()),
        figures: profile.figures(),
        histograms: TraceHistograms {
            size_bytes: profile.sizes.buckets(),
            distance_bytes: profile.distances.buckets(),
            latency_microseconds: profile.latencies.buckets(),
            outstanding_ios: profile.outstanding().buckets(),
        },
        misses: curves.map(|curves| misses(&curves, options)),
        warnings: trace.warnings(),
    })
}

fn misses(curves: &TraceCurves, options: &Options) -> TraceMisses {
    let sizes = &options.cache_blocks;
    let best = |size: u64| curves.exact(size).unwrap_or_else(|| curves.sampled(size));
    let point = |size: u64| MissRatio { cache_size: Blocks::new(size).bytes(), ratio: best(size) };
    TraceMisses {
        cache_blocks: sizes.clone(),
        miss_ratios: sizes.iter().map(|&size| best(size)).collect(),
        sampled_miss_ratios: sizes.iter().map(|&size| curves.sampled(size)).collect(),
        is_sampled: options.sampled,
        curve: MissRatio::trimmed(curve::sizes().map(point).collect()),
    }
}
