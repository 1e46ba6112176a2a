//! What the demo measured and what its plan predicted, side by side.

use std::fmt;

use model::{Bytes, StormForecast};

use crate::support::percent::percent_reduction;

/// What the storage server read in each of five storms of the same work.
#[derive(Debug)]
pub struct StormSavings {
    pub without_cache: Bytes,
    pub from_empty_caches: Bytes,
    /// The caches have served one storm by now, so their warming is not taken for the plan's saving.
    pub cache_alone: Bytes,
    /// The caches still hold what the first placement left in them.
    pub first_after_plan: Bytes,
    /// The caches have settled on the new placement.
    pub after_plan: Bytes,
    pub forecast: StormForecast,
}

impl StormSavings {
    /// The percentage that the plan prints. It counts only what goes through the caches, so no overlays or digests.
    pub fn reduction_in_plan(&self) -> f64 {
        percent_reduction(self.forecast.fetched_bytes, self.forecast.later_bytes)
    }

    /// The predicted percentage by which `after_plan` is below `cache_alone`.
    pub fn predicted_reduction(&self) -> f64 {
        self.predicted_share(self.forecast.later_bytes)
    }

    /// The same for `first_after_plan`.
    pub fn first_predicted_reduction(&self) -> f64 {
        self.predicted_share(self.forecast.next_bytes)
    }

    /// The bytes that the plan saves by its forecast, over the same whole as the measured saving.
    fn predicted_share(&self, predicted: Bytes) -> f64 {
        let saved = self.forecast.fetched_bytes.get() as f64 - predicted.get() as f64;
        100.0 * saved / self.cache_alone.get() as f64
    }
}

impl fmt::Display for StormSavings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let storms = [
            ("1. No cache", self.without_cache, None),
            ("2. Caches filling", self.from_empty_caches, None),
            ("3. The cache alone", self.cache_alone, None),
            ("4. Caches refilling", self.first_after_plan, Some(self.first_predicted_reduction())),
            ("5. After the plan", self.after_plan, Some(self.predicted_reduction())),
        ];
        writeln!(
            f,
            "{:<20}{:>10}{:>10}{:>10}{:>11}",
            "STORM", "READ", "BELOW 1", "BELOW 3", "PREDICTED"
        )?;
        for (name, read, predicted) in storms {
            write!(f, "{name:<20}{read:>10}")?;
            if read != self.without_cache {
                write!(f, "{:>9.0}%", percent_reduction(self.without_cache, read))?;
            }
            if let Some(predicted) = predicted {
                write!(f, "{:>9.0}%{predicted:>10.0}%", percent_reduction(self.cache_alone, read))?;
            }
            writeln!(f)?;
        }
        writeln!(
            f,
            "PREDICTED is the plan's saving in bytes, over storm 3. Its own {:.0}% leaves out overlays and digests.",
            self.reduction_in_plan()
        )
    }
}
