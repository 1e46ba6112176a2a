//! `kindred trace`.

use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use model::{Blocks, Bytes, MissRatio};
use serde::Serialize;
use workload::curve::{self, TraceCurves};
use workload::figures::Figures;
use workload::profile::{Bucket, Profile};
use workload::trace::{Format, Trace, TraceError};

use super::read_input;
use crate::terminal::{Output, Page, span};

const BAR_WIDTH: u64 = 40;

#[derive(clap::Args)]
pub(crate) struct Options {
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

#[derive(Serialize)]
struct Description {
    format: Format,
    reads: u64,
    writes: u64,
    read_bytes: Bytes,
    write_bytes: Bytes,
    seconds: Option<f64>,
    interval_seconds: Option<f64>,
    #[serde(flatten)]
    figures: Figures,
    histograms: Histograms,
    #[serde(flatten)]
    misses: Option<Misses>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Misses {
    cache_blocks: Vec<u64>,
    /// One for each of those. They are exact unless `is_sampled`.
    miss_ratios: Vec<f64>,
    sampled_miss_ratios: Vec<f64>,
    is_sampled: bool,
    /// As far as it falls.
    curve: Vec<MissRatio>,
}

impl Misses {
    fn of(curves: &TraceCurves, options: &Options) -> Self {
        let (sizes, best) = (&options.cache_blocks, |size: u64| {
            curves.exact(size).unwrap_or_else(|| curves.sampled(size))
        });
        let point =
            |size: u64| MissRatio { cache_size: Blocks::new(size).bytes(), ratio: best(size) };
        Self {
            cache_blocks: sizes.clone(),
            miss_ratios: sizes.iter().map(|&size| best(size)).collect(),
            sampled_miss_ratios: sizes.iter().map(|&size| curves.sampled(size)).collect(),
            is_sampled: options.sampled,
            curve: MissRatio::trimmed(curve::sizes().map(point).collect()),
        }
    }

    fn show(&self, page: &mut Page) {
        let percent = |ratio: f64| format!("{:>6.2}%", 100.0 * ratio);
        let rows =
            self.cache_blocks.iter().zip(&self.miss_ratios).zip(&self.sampled_miss_ratios).map(
                |((&blocks, &exact), &sampled)| {
                    let exact = if self.is_sampled { String::new() } else { percent(exact) };
                    [
                        blocks.to_string(),
                        Blocks::new(blocks).bytes().to_string(),
                        exact,
                        percent(sampled),
                    ]
                },
            );
        page.table(["CACHE BLOCKS", "SIZE", "MISSES", "MISSES, SAMPLED"], rows);
        let is_drawn = |point: &&MissRatio| {
            point.cache_size.get().is_power_of_two() || self.curve.last() == Some(point)
        };
        let bars = self.curve.iter().filter(is_drawn).map(|point| {
            [
                point.cache_size.to_string(),
                percent(point.ratio),
                "█".repeat((point.ratio * BAR_WIDTH as f64).round() as usize),
            ]
        });
        page.table(["LRU CACHE OF", "MISSES", ""], bars);
    }
}

#[derive(Serialize)]
struct Histograms {
    size_bytes: Vec<Bucket>,
    distance_bytes: Vec<Bucket>,
    latency_microseconds: Vec<Bucket>,
    outstanding_ios: Vec<Bucket>,
}

fn describe(source: impl Read, options: &Options) -> Result<Description, TraceError> {
    let (mut trace, mut profile) = (Trace::open(source)?, Profile::default());
    let mut curves = (!options.cache_blocks.is_empty())
        .then(|| TraceCurves::new(&options.cache_blocks, !options.sampled));
    for request in &mut trace {
        let request = request?;
        profile.add(&request);
        curves.iter_mut().try_for_each(|curves| curves.add(&request))?;
    }
    let (reads, writes) = (profile.totals.reads, profile.totals.writes);
    Ok(Description {
        format: trace.format(),
        reads: reads.requests,
        writes: writes.requests,
        read_bytes: reads.bytes,
        write_bytes: writes.bytes,
        seconds: profile.duration().map(|time| time.as_secs_f64()),
        interval_seconds: profile.interval().map(|time| time.as_secs_f64()),
        figures: profile.figures(),
        histograms: Histograms {
            size_bytes: profile.sizes.buckets(),
            distance_bytes: profile.distances.buckets(),
            latency_microseconds: profile.latencies.buckets(),
            outstanding_ios: profile.outstanding().buckets(),
        },
        misses: curves.map(|curves| Misses::of(&curves, options)),
        warnings: trace.warnings(),
    })
}

pub(super) fn run(options: Options, output: Output) -> Result<()> {
    let description = read_input(&options.file, |source| describe(source, &options))?;
    description
        .warnings
        .iter()
        .for_each(|warning| program::remark(format_args!("warning: {warning}")));
    output.show(&description, |page| show(page, &description))
}

fn show(page: &mut Page, description: &Description) {
    let Description { format, reads, writes, read_bytes, write_bytes, figures, histograms, .. } =
        description;
    let over = description.seconds.map(|time| format!(", over {}", span(time))).unwrap_or_default();
    page.line(format!(
        "Format {format}: {reads} reads of {read_bytes} and {writes} writes of {write_bytes}{over}."
    ));
    let percent = |value: Option<f64>| value.map(|value| format!("{value:.0}%"));
    let rows = [
        ("Outstanding I/Os", figures.outstanding_ios.map(|value| format!("{value:.2}"))),
        ("Size", figures.io_size.map(|size| size.to_string())),
        ("Reads", percent(figures.read_percent)),
        ("Random", percent(figures.random_percent)),
        ("Bandwidth", figures.bandwidth.map(|rate| format!("{rate}/s"))),
    ];
    let heading = match description.interval_seconds {
        Some(interval) if Some(interval) != description.seconds => {
            format!("90TH PERCENTILE OF {} INTERVALS", span(interval))
        }
        _ => "MEAN".to_owned(),
    };
    page.table(
        ["FIGURE", &heading],
        rows.map(|(name, value)| [name.to_owned(), value.unwrap_or("not in the trace".to_owned())]),
    );
    let bytes = |bound: u64| Bytes::new(bound).to_string();
    let time = |bound: u64| format!("{:.1?}", Duration::from_micros(bound));
    histogram(page, ["SIZE UP TO", "REQUESTS"], &histograms.size_bytes, bytes);
    histogram(page, ["JUMP UP TO", "REQUESTS"], &by_sixteens(&histograms.distance_bytes), bytes);
    histogram(page, ["LATENCY UP TO", "REQUESTS"], &histograms.latency_microseconds, time);
    histogram(page, ["OUTSTANDING UP TO", "INTERVALS"], &histograms.outstanding_ios, |n| {
        n.to_string()
    });
    description.misses.iter().for_each(|misses| misses.show(page));
}

/// Distances span forty powers of two, which is too many rows to read.
fn by_sixteens(buckets: &[Bucket]) -> Vec<Bucket> {
    let bound = |bucket: &Bucket| {
        bucket.up_to.checked_ilog2().map_or(0, |power| 1 << power.next_multiple_of(4).clamp(12, 63))
    };
    let joined = buckets.chunk_by(|a, b| bound(a) == bound(b)).map(|same| Bucket {
        up_to: bound(&same[0]),
        count: same.iter().map(|bucket| bucket.count).sum(),
    });
    joined.collect()
}

fn histogram(
    page: &mut Page,
    [bound, unit]: [&str; 2],
    buckets: &[Bucket],
    label: impl Fn(u64) -> String,
) {
    let counts = || buckets.iter().map(|bucket| bucket.count);
    let (all, most) = (counts().sum::<u64>(), counts().max().unwrap_or(1));
    let rows = buckets.iter().map(|&Bucket { up_to, count }| {
        let share = format!("{:>5.1}%", 100.0 * count as f64 / all as f64);
        [label(up_to), count.to_string(), share, "█".repeat((count * BAR_WIDTH / most) as usize)]
    });
    page.table([bound, unit, "SHARE", ""], rows);
}
