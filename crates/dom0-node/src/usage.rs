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

struct History {
    last: (Instant, VmCounters),
    /// Cores, and bytes per second.
    rates: VecDeque<[f64; 2]>,
}

#[derive(Default)]
pub(crate) struct Usage(HashMap<VmId, History>);

impl Usage {
    /// Forgets the VMs that are not among `meters`.
    pub(crate) fn record(&mut self, now: Instant, meters: Vec<(VmId, VmCounters)>) {
        let mut before = std::mem::take(&mut self.0);
        for (vm, meter) in meters {
            let mut rates = VecDeque::new();
            if let Some(History { last: (then, last), rates: earlier }) = before.remove(&vm) {
                let seconds = (now - then).as_secs_f64().max(0.001);
                rates = earlier;
                rates.push_front([
                    meter.cpu.saturating_sub(last.cpu).as_secs_f64() / seconds,
                    (meter.network - last.network).get() as f64 / seconds,
                ]);
                rates.truncate(WINDOW);
            }
            self.0.insert(vm, History { last: (now, meter), rates });
        }
    }

    /// The 90th percentiles, or while there are too few samples the medians.
    fn of(&self, vm: VmId) -> [f64; 2] {
        [0, 1].map(|kind| {
            let mut rates: Vec<f64> = self
                .0
                .get(&vm)
                .iter()
                .flat_map(|history| &history.rates)
                .map(|rates| rates[kind])
                .collect();
            rates.sort_by(f64::total_cmp);
            let percentile = if rates.len() < MIN_SAMPLES { 50 } else { 90 };
            rates.get(rates.len().saturating_sub(1) * percentile / 100).copied().unwrap_or(0.0)
        })
    }

    pub(crate) fn complete(&self, inventory: &mut Inventory) {
        for domain in &mut inventory.domains {
            let [cores, bytes] = self.of(domain.id);
            (domain.cpu_used, domain.network_used) =
                ((cores * 100.0).round() / 100.0, Bytes::new(bytes as u64));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_in_cpu_use_does_not_count_and_a_lasting_rise_does() {
        let (mut usage, vm, start, mut meter) =
            (Usage::default(), VmId::from(1), Instant::now(), VmCounters::default());
        let mut second = 0;
        let mut run = |samples: u32, cores: u32| {
            for _ in 0..samples {
                (second, meter.cpu) = (second + 1, meter.cpu + cores * Duration::from_secs(1));
                usage.record(start + Duration::from_secs(second), vec![(vm, meter)]);
            }
            usage.of(vm)[0]
        };
        assert_eq!([run(40, 1), run(3, 8), run(10, 4)], [1.0, 1.0, 4.0]);
    }
}
