//! What `kindred trace` prints.

use std::time::Duration;

use model::text::span;
use model::{Blocks, Bytes, MissRatio};
use workload::profile::Bucket;

use super::figures::cell;
use super::page::Page;
use crate::api::{TraceMisses, TraceReport};

const BAR_WIDTH: u64 = 40;

pub(crate) fn warning(text: &str) -> String {
    format!("warning: {text}")
}

pub(crate) fn trace(page: &mut Page, report: &TraceReport) {
    let TraceReport { format, reads, writes, read_bytes, write_bytes, histograms, .. } = report;
    let over = cell(report.seconds.map(|time| format!(", over {}", span(time))));
    page.line(format!(
        "Format {format}: {reads} reads of {read_bytes} and {writes} writes of {write_bytes}{over}."
    ));
    figures(page, report);
    let bytes = |bound: u64| Bytes::new(bound).to_string();
    let time = |bound: u64| format!("{:.1?}", Duration::from_micros(bound));
    let number = |bound: u64| bound.to_string();
    histogram(page, ["SIZE UP TO", "REQUESTS"], &histograms.size_bytes, bytes);
    histogram(page, ["JUMP UP TO", "REQUESTS"], &by_sixteens(&histograms.distance_bytes), bytes);
    histogram(page, ["LATENCY UP TO", "REQUESTS"], &histograms.latency_microseconds, time);
    histogram(page, ["OUTSTANDING UP TO", "INTERVALS"], &histograms.outstanding_ios, number);
    if let Some(ratios) = &report.misses {
        misses(page, ratios);
    }
}

fn figures(page: &mut Page, report: &TraceReport) {
    let figures = &report.figures;
    let percent = |value: Option<f64>| value.map(|value| format!("{value:.0}%"));
    let rows = [
        ("Outstanding I/Os", figures.outstanding_ios.map(|value| format!("{value:.2}"))),
        ("Size", figures.io_size.map(|size| size.to_string())),
        ("Reads", percent(figures.read_percent)),
        ("Random", percent(figures.random_percent)),
        ("Bandwidth", figures.bandwidth.map(|rate| format!("{rate}/s"))),
    ];
    let rows =
        rows.map(|(name, value)| [name.to_owned(), value.unwrap_or("not in the trace".to_owned())]);
    let heading = match report.interval_seconds {
        Some(interval) if Some(interval) != report.seconds => {
            format!("90TH PERCENTILE OF {} INTERVALS", span(interval))
        }
        _ => "MEAN".to_owned(),
    };
    page.table(["FIGURE", &heading], rows);
}

fn misses(page: &mut Page, misses: &TraceMisses) {
    let percent = |ratio: f64| format!("{:>6.2}%", 100.0 * ratio);
    let ratios = misses.miss_ratios.iter().zip(&misses.sampled_miss_ratios);
    let rows = misses.cache_blocks.iter().zip(ratios).map(|(&blocks, (&exact, &sampled))| {
        [
            blocks.to_string(),
            Blocks::new(blocks).bytes().to_string(),
            cell((!misses.is_sampled).then(|| percent(exact))),
            percent(sampled),
        ]
    });
    page.table(["CACHE BLOCKS", "SIZE", "MISSES", "MISSES, SAMPLED"], rows);
    let is_drawn = |point: &&MissRatio| {
        point.cache_size.get().is_power_of_two() || misses.curve.last() == Some(point)
    };
    let bars = misses.curve.iter().filter(is_drawn).map(|point| {
        let bar = "█".repeat((point.ratio * BAR_WIDTH as f64).round() as usize);
        [point.cache_size.to_string(), percent(point.ratio), bar]
    });
    page.table(["LRU CACHE OF", "MISSES", ""], bars);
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
