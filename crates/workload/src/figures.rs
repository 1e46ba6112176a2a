//! BASIL's four figures of a workload, and its bandwidth, as 90th percentiles over intervals.

use std::time::Duration;

use model::Bytes;
use model::io::IoCounts;
use serde::Serialize;

/// The 90th percentiles of a workload. A figure is null where the source does not give it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Figures {
    pub outstanding_ios: Option<f64>,
    pub io_size: Option<Bytes>,
    pub read_percent: Option<f64>,
    pub random_percent: Option<f64>,
    /// The bytes read and written per second.
    pub bandwidth: Option<Bytes>,
}

/// By nearest rank.
pub fn percentile(values: impl IntoIterator<Item = f64>, percent: usize) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    let rank = (values.len() * percent).div_ceil(100).checked_sub(1)?;
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}

/// Each value counts as often as its weight says.
fn weighted_90th(mut values: Vec<(f64, u64)>) -> Option<f64> {
    values.sort_by(|a, b| a.0.total_cmp(&b.0));
    let all: u128 = values.iter().map(|&(_, weight)| u128::from(weight)).sum();
    let mut passed = 0;
    let found = values.into_iter().find(|&(_, weight)| {
        passed += u128::from(weight);
        10 * passed >= 9 * all
    });
    found.map(|(value, _)| (value * 100.0).round() / 100.0)
}

impl Figures {
    /// For size, read share and random share an interval counts by its requests, so a few odd ones in a quiet spell
    /// do not make the figure.
    pub fn of(intervals: &[(Duration, IoCounts)]) -> Self {
        let high = |figure: &dyn Fn(Duration, &IoCounts) -> Option<f64>| {
            weighted_90th(
                intervals
                    .iter()
                    .filter_map(|(length, counts)| Some((figure(*length, counts)?, 1)))
                    .collect(),
            )
        };
        let of_requests = |figure: &dyn Fn(&IoCounts) -> Option<f64>| {
            weighted_90th(
                intervals
                    .iter()
                    .filter_map(|(_, counts)| Some((figure(counts)?, counts.both().requests)))
                    .collect(),
            )
        };
        let bytes = |value: Option<f64>| value.map(|value| Bytes::new(value as u64));
        let lacks_times = intervals.iter().all(|(_, counts)| counts.both().nanoseconds == 0)
            && intervals.iter().any(|(_, counts)| counts.both().requests > 0);
        Self {
            outstanding_ios: high(&|length, counts| Some(counts.both().outstanding(length)))
                .filter(|_| !lacks_times),
            io_size: bytes(of_requests(&|counts| counts.both().mean_size())),
            read_percent: of_requests(&|counts| {
                let all = counts.both().requests;
                (all > 0).then(|| 100.0 * counts.reads.requests as f64 / all as f64)
            }),
            random_percent: of_requests(&|counts| counts.seeks.random_percent()),
            bandwidth: bytes(high(&|length, counts| {
                (!length.is_zero()).then(|| counts.both().bytes.get() as f64 / length.as_secs_f64())
            })),
        }
    }
}

#[cfg(test)]
mod tests {
    use model::Direction;

    use super::*;

    #[test]
    fn one_burst_in_ten_intervals_does_not_count_and_two_do() {
        let interval = |outstanding: u64| {
            let mut counts = IoCounts::default();
            counts.count(Direction::Read, 4096, Duration::from_secs(outstanding), true);
            (Duration::from_secs(1), counts)
        };
        let outstanding = |values: [u64; 10]| Figures::of(&values.map(interval)).outstanding_ios;
        assert_eq!(outstanding([2, 2, 2, 2, 60, 2, 2, 2, 2, 2]), Some(2.0));
        assert_eq!(outstanding([2, 2, 2, 2, 60, 2, 2, 50, 2, 2]), Some(50.0));
        assert_eq!(outstanding([0; 10]), None);
    }

    #[test]
    fn a_few_large_requests_in_quiet_intervals_do_not_make_the_size() {
        let interval = |(requests, bytes): (u64, u64)| {
            let mut counts = IoCounts::default();
            (0..requests).for_each(|_| counts.count(Direction::Write, bytes, Duration::ZERO, true));
            (Duration::from_secs(1), counts)
        };
        assert_eq!(
            Figures::of(&[(2, 1 << 20), (2, 1 << 20), (100, 4096)].map(interval)).io_size,
            Some(Bytes::kib(4))
        );
    }
}
