//! Keeps the agent inside its CPU budget by thinning the sample.

use std::time::Duration;

use model::sampling::Level;

/// Unused budget is saved for this long, so that a short burst is sampled at the full rate.
const SAVINGS_SECONDS: f64 = 30.0;
const WINDOW_SECONDS: f64 = 1.0;

pub(crate) struct Governor {
    wanted: Level,
    rate: Level,
    /// The CPU budget, as a share of one CPU.
    budget: f64,
    saved_seconds: f64,
    window: f64,
    used: f64,
}

impl Governor {
    pub(crate) fn new(wanted: Level, budget: f64) -> Self {
        Self {
            wanted,
            rate: wanted,
            budget,
            saved_seconds: budget * SAVINGS_SECONDS,
            window: 0.0,
            used: 0.0,
        }
    }

    /// Takes the CPU time spent on samples while `elapsed` went by, and gives the rate to use from now.
    pub(crate) fn account(&mut self, elapsed: Duration, used: Duration) -> Level {
        self.window += elapsed.as_secs_f64();
        self.used += used.as_secs_f64();
        if self.window >= WINDOW_SECONDS {
            let allowed = self.budget * std::mem::take(&mut self.window);
            let used = std::mem::take(&mut self.used);
            let max_saved = self.budget * SAVINGS_SECONDS;
            self.saved_seconds = (self.saved_seconds + allowed - used).clamp(0.0, max_saved);
            if self.saved_seconds == 0.0 && used > allowed {
                self.rate = self.rate.thinner((used / allowed).log2().ceil() as u32);
            } else if used < allowed / 4.0 {
                self.rate = self.rate.denser().max(self.wanted);
            }
        }
        self.rate
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs for so many seconds at a load that would take `load` of a CPU at 1 in 64. Returns the CPU seconds used.
    fn run(governor: &mut Governor, seconds: u32, load: f64) -> f64 {
        let second = |_| {
            let used = load * 64.0 / governor.rate.one_in() as f64;
            governor.account(Duration::from_secs(1), Duration::from_secs_f64(used));
            used
        };
        (0..seconds).map(second).sum()
    }

    #[test]
    fn a_burst_keeps_the_rate_and_a_lasting_load_thins_it_until_it_ends() {
        let mut governor = Governor::new(Level::DEFAULT, 0.01);
        run(&mut governor, 5, 0.05);
        assert_eq!(governor.rate, Level::DEFAULT);
        let used = run(&mut governor, 600, 0.05);
        assert!(used <= 6.0, "{used} s is more than 1% of 600 s");
        assert_eq!(governor.rate.one_in(), 512);
        run(&mut governor, 10, 0.0);
        assert_eq!(governor.rate, Level::DEFAULT);
    }
}
