//! How much CPU and network each VM uses, as a high percentile over a window, so that one sample moves nothing.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use model::inventory::Inventory;
use model::{Bytes, VmId};
use vmm_bridge::VmCounters;

pub(crate) const SAMPLE_INTERVAL: Duration = Duration::from_secs(10);
/// A quarter of an hour.
const WINDOW: usize = 90;
/// Until there are so many, a percentile would only show the VM's boot.
const MIN_SAMPLES: usize = 12;

#[derive(Clone, Copy)]
struct Rates {
    cores: f64,
    bytes_per_second: f64,
}

struct VmHistory {
    last: (Instant, VmCounters),
    /// The newest first.
    rates: VecDeque<Rates>,
}

#[derive(Default)]
pub(crate) struct UsageHistory(HashMap<VmId, VmHistory>);

impl UsageHistory {
    /// Forgets the VMs that are not among `readings`.
    pub(crate) fn record(&mut self, now: Instant, readings: Vec<(VmId, VmCounters)>) {
        let mut before = std::mem::take(&mut self.0);
        for (vm, counters) in readings {
            let mut rates = VecDeque::new();
            if let Some(VmHistory { last: (then, last), rates: earlier }) = before.remove(&vm) {
                let seconds = (now - then).as_secs_f64().max(0.001);
                rates = earlier;
                rates.push_front(Rates {
                    cores: counters.cpu.saturating_sub(last.cpu).as_secs_f64() / seconds,
                    bytes_per_second: (counters.network - last.network).get() as f64 / seconds,
                });
                rates.truncate(WINDOW);
            }
            self.0.insert(vm, VmHistory { last: (now, counters), rates });
        }
    }

    /// The 90th percentile of one rate, or its median while there are too few samples.
    fn percentile(&self, vm: VmId, rate: impl Fn(&Rates) -> f64) -> f64 {
        let history = self.0.get(&vm).into_iter().flat_map(|history| &history.rates);
        let mut samples: Vec<f64> = history.map(rate).collect();
        samples.sort_by(f64::total_cmp);
        let percentile = if samples.len() < MIN_SAMPLES { 50 } else { 90 };
        samples.get(samples.len().saturating_sub(1) * percentile / 100).copied().unwrap_or(0.0)
    }

    pub(crate) fn add_to_inventory(&self, inventory: &mut Inventory) {
        for domain in &mut inventory.domains {
            let cores = self.percentile(domain.id, |rates| rates.cores);
            domain.cpu_used = (cores * 100.0).round() / 100.0;
            let bytes = self.percentile(domain.id, |rates| rates.bytes_per_second);
            domain.network_used = Bytes::new(bytes as u64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_in_cpu_use_does_not_count_and_a_lasting_rise_does() {
        let (mut usage, vm, start, mut counters) =
            (UsageHistory::default(), VmId::from(1), Instant::now(), VmCounters::default());
        let mut second = 0;
        let mut run = |samples: u32, cores: u32| {
            for _ in 0..samples {
                second += 1;
                counters.cpu += cores * Duration::from_secs(1);
                usage.record(start + Duration::from_secs(second), vec![(vm, counters)]);
            }
            usage.percentile(vm, |rates| rates.cores)
        };
        assert_eq!([run(40, 1), run(3, 8), run(10, 4)], [1.0, 1.0, 4.0]);
    }
}
