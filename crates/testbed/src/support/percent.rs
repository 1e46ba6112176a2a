//! Changes between two measurements, in percent.

use model::Bytes;

pub fn percent_reduction(before: Bytes, after: Bytes) -> f64 {
    100.0 * (1.0 - after.get() as f64 / before.get() as f64)
}

/// Takes two pairs of IOPS and latency, and returns the rise in IOPS and the fall in latency.
pub fn gain(before: [f64; 2], after: [f64; 2]) -> [f64; 2] {
    [100.0 * (after[0] / before[0] - 1.0), 100.0 * (1.0 - after[1] / before[1])]
}
