//! BASIL's model of a datastore: a straight line of read latency against outstanding reads.

use std::time::Duration;

use model::io::IoCounts;
use serde::{Deserialize, Serialize};

use crate::figures::percentile;

/// The paper's two filters. Such I/O is served in another way, and would bend the line.
const MAX_READ_BYTES: f64 = 32.0 * 1024.0;
const MIN_RANDOM_PERCENT: f64 = 10.0;
/// Below this nothing queues, and the line is flat.
const MIN_OUTSTANDING: f64 = 1.0;
const MIN_READS: u64 = 20;
const MIN_CORRELATION: f64 = 0.5;
const MIN_POINTS: usize = 10;
/// A P that is less certain than this is shown, and not planned with.
const MAX_MARGIN: f64 = 0.2;
/// If so many points show no line, a lower bound on P is used instead.
const MIN_POINTS_FOR_LOWER_BOUND: usize = 30;

/// One interval of one datastore.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Point {
    pub outstanding: f64,
    pub latency_ms: f64,
}

impl Point {
    /// From what each of the datastore's disks did, on whichever host. `None` if the interval is filtered out.
    pub fn of(disks: &[(Duration, IoCounts)]) -> Option<Self> {
        let all = disks.iter().fold(IoCounts::default(), |sum, (_, counts)| sum + *counts);
        let outstanding =
            disks.iter().map(|(length, counts)| counts.reads.outstanding(*length)).sum();
        // A disk whose addresses are not seen is taken to be random.
        let random = disks.iter().map(|(_, counts)| {
            counts.reads.requests as f64 * counts.seeks.random_percent().unwrap_or(100.0)
        });
        let is_usable = all.reads.requests >= MIN_READS
            && outstanding >= MIN_OUTSTANDING
            && all.reads.mean_size()? <= MAX_READ_BYTES
            && random.sum::<f64>() / all.reads.requests as f64 >= MIN_RANDOM_PERCENT;
        is_usable.then_some(Self { outstanding, latency_ms: all.reads.latency_ms()? })
    }
}

/// The line of a datastore's read latency against its outstanding reads.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Fit {
    /// BASIL's P: outstanding I/Os per millisecond of latency.
    pub performance: f64,
    /// The latency with no reads outstanding.
    pub idle_latency_ms: f64,
    /// How far off the slope may be, as a share of it, at 95% confidence. Null where the points show no line, and
    /// `performance` is only a lower bound.
    pub margin: Option<f64>,
    /// How many intervals it was fitted to.
    pub points: usize,
}

impl Fit {
    pub fn of(points: &[Point]) -> Option<Self> {
        let line = Self::of_line(points);
        line.filter(Self::is_trusted).or_else(|| Self::lower_bound(points, line)).or(line)
    }

    /// For a steady load, or a device that no load has slowed. No line starts below zero, so none is steeper than the
    /// one from there through the busiest points.
    fn lower_bound(points: &[Point], unsure: Option<Self>) -> Option<Self> {
        let busy = percentile(points.iter().map(|point| point.outstanding), 67)?;
        let busiest = points.iter().filter(|point| point.outstanding >= busy);
        let by_line = unsure.and_then(|line| Some(line.performance / (1.0 + line.margin?)));
        let performance =
            percentile(busiest.map(|point| point.outstanding / point.latency_ms), 50)?
                .max(by_line.unwrap_or(0.0));
        (points.len() >= MIN_POINTS_FOR_LOWER_BOUND && (1e-6..1e9).contains(&performance))
            .then_some(Self {
                performance,
                idle_latency_ms: 0.0,
                margin: None,
                points: points.len(),
            })
    }

    /// The reduced major axis, without the points that a stall has thrown far off. `None` without a rising line.
    fn of_line(points: &[Point]) -> Option<Self> {
        let (slope, intercept) = rough_line(points)?;
        let miss = |point: &Point| (point.latency_ms - intercept - slope * point.outstanding).abs();
        let usual = percentile(points.iter().map(miss), 50)?;
        let is_near = |point: &&Point| miss(point) <= (6.0 * usual).max(0.1 * point.latency_ms);
        let kept: Vec<Point> = points.iter().filter(is_near).copied().collect();
        let (slope, intercept, correlation) =
            line(&kept).filter(|(slope, ..)| (1e-9..1e6).contains(slope))?;
        // Student's t, closely enough from three points on.
        let t = 1.96 + 10.7 / (kept.len() as f64 - 2.0).powf(1.5);
        let by_chance =
            t * ((1.0 - correlation * correlation).max(0.0) / (kept.len() as f64 - 2.0)).sqrt();
        // All the noise may be in either figure, and no number of points tells in which.
        let by_noise = (1.0 / correlation - 1.0).max(0.0);
        Some(Self {
            performance: 1.0 / slope,
            idle_latency_ms: intercept.clamp(0.0, 1e6),
            margin: Some(by_chance + by_noise),
            points: kept.len(),
        })
    }

    pub fn is_trusted(&self) -> bool {
        self.points >= MIN_POINTS && self.margin.is_none_or(|margin| margin <= MAX_MARGIN)
    }
}

/// Slope and intercept through the medians of the lower and the upper third, which no stall can bend.
fn rough_line(points: &[Point]) -> Option<(f64, f64)> {
    let mut sorted = points.to_vec();
    sorted.sort_by(|a, b| a.outstanding.total_cmp(&b.outstanding));
    let middle = |part: &[Point]| {
        percentile(part.iter().map(|point| point.outstanding), 50)
            .zip(percentile(part.iter().map(|point| point.latency_ms), 50))
    };
    let third = sorted.len() / 3;
    let low = middle(&sorted[..third])?;
    let high = middle(&sorted[sorted.len() - third..])?;
    let slope = Some((high.1 - low.1) / (high.0 - low.0)).filter(|slope| slope.is_finite())?;
    Some((
        slope,
        percentile(points.iter().map(|point| point.latency_ms - slope * point.outstanding), 50)?,
    ))
}

/// Slope, intercept and correlation.
fn line(points: &[Point]) -> Option<(f64, f64, f64)> {
    let count = points.len() as f64;
    let sum = |term: &dyn Fn(&Point) -> f64| points.iter().map(term).sum::<f64>();
    let x = sum(&|point| point.outstanding) / count;
    let y = sum(&|point| point.latency_ms) / count;
    let spread = sum(&|point| (point.outstanding - x).powi(2));
    let rise = sum(&|point| (point.latency_ms - y).powi(2));
    let correlation =
        sum(&|point| (point.outstanding - x) * (point.latency_ms - y)) / (spread * rise).sqrt();
    // Both figures are noisy. Least squares would take the noise in the outstanding reads for a flatter line.
    let slope = (rise / spread).sqrt();

    // Under a steady load the points are one blot, and its shape is that of the noise.
    let is_spread_out = points.len() > 2 && (spread / count).sqrt() > 0.03 * x;
    (is_spread_out && correlation >= MIN_CORRELATION).then_some((slope, y - slope * x, correlation))
}

#[cfg(test)]
mod tests {
    use model::Direction;

    use super::*;

    fn points(latency: impl Fn(f64) -> f64) -> Vec<Point> {
        (0..40)
            .map(|n| Point { outstanding: f64::from(n), latency_ms: latency(f64::from(n)) })
            .collect()
    }

    #[test]
    fn a_line_is_found_past_a_stall_and_noise_is_not_trusted() {
        let fit = Fit::of(&points(|n| if n == 30.0 { 400.0 } else { 3.0 + n / 2.0 })).unwrap();
        assert!((fit.performance - 2.0).abs() < 1e-9 && (fit.idle_latency_ms - 3.0).abs() < 1e-9);
        assert!(fit.is_trusted() && fit.points == 39);
        assert_eq!(Fit::of_line(&points(|n| 10.0 + n / 20.0 + 9.0 * (n * n % 7.0))), None);
        assert_eq!(Fit::of_line(&points(|n| 50.0 - n)), None);
    }

    #[test]
    fn without_a_line_p_is_in_time_the_least_that_it_can_be() {
        let steady = [Point { outstanding: 8.0, latency_ms: 4.0 }; 30];
        assert_eq!(Fit::of(&steady[1..]), None);
        let least = |points: &[Point]| Fit::of(points).map(|fit| (fit.performance, fit.margin));
        assert_eq!(least(&steady), Some((2.0, None)));
        assert_eq!(least(&points(|_| 2.0)), Some((16.0, None)));
        assert_eq!(least(&points(|_| 0.0)), None);
    }

    #[test]
    fn noise_in_both_figures_does_not_flatten_the_line() {
        // Least squares gives 1.5 here.
        let noisy = (0..210).map(|n| {
            let [load, across, up] =
                [7, 5, 2].map(|period| f64::from(n % period) - f64::from(period - 1) / 2.0);
            Point { outstanding: 50.0 + load + across, latency_ms: 50.0 + load + 2.8 * up }
        });
        let fit = Fit::of_line(&noisy.collect::<Vec<_>>()).unwrap();
        assert!((fit.performance - 1.0).abs() < 0.02, "{fit:?}");
    }

    #[test]
    fn noise_in_one_figure_alone_is_within_the_margin_however_many_the_points() {
        let jittered = (0..2800).map(|n| {
            let latency_ms = 100.0 + 4.0 * f64::from(n % 7);
            Point { outstanding: latency_ms * (0.88 + 0.06 * f64::from(n % 5)), latency_ms }
        });
        let jittered: Vec<Point> = jittered.collect();
        let (line, planned) = (Fit::of_line(&jittered).unwrap(), Fit::of(&jittered).unwrap());
        assert!(
            line.performance > 1.4 && line.performance / (1.0 + line.margin.unwrap()) < 1.0,
            "{line:?}"
        );
        assert!((planned.performance - 1.0).abs() < 0.13, "{planned:?}");
    }

    #[test]
    fn hosts_add_up_and_large_or_sequential_reads_are_left_out() {
        let disk = |reads: usize, bytes: u64, ms: u64, random: bool| {
            let mut counts = IoCounts::default();
            (0..reads).for_each(|_| {
                counts.count(Direction::Read, bytes, Duration::from_millis(ms), random)
            });
            (Duration::from_secs(1), counts)
        };
        let both = Point::of(&[disk(300, 8192, 10, true), disk(100, 4096, 30, true)]);
        assert_eq!(both, Some(Point { outstanding: 6.0, latency_ms: 15.0 }));
        assert_eq!(Point::of(&[disk(300, 65_536, 10, true)]), None);
        assert_eq!(Point::of(&[disk(300, 4096, 10, false), disk(20, 4096, 10, true)]), None);
    }
}
