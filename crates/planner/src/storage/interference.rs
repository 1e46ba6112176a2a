//! Casale's model of two workloads on one device, from what each does there alone.

use model::Service;

/// A write holds up others for half its service time, as the paper found for cached writes.
const WRITE_WEIGHT: f64 = 0.5;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Shared {
    pub together: Service,
    /// Each workload's read and write latency.
    pub latencies_ms: [[f64; 2]; 2],
}

/// How much longer a request of another workload takes for meeting this one's queue.
fn delay_ms(alone: &Service) -> f64 {
    let reads = alone.read_percent / 100.0;
    let backlog = |share: f64, latency_ms: f64| {
        let queue = alone.ios_per_second * share * latency_ms / 1000.0;
        queue * latency_ms / (1.0 + queue)
    };
    backlog(reads, alone.read_latency_ms)
        + WRITE_WEIGHT * backlog(1.0 - reads, alone.write_latency_ms)
}

pub fn predict(alone: [Service; 2]) -> Shared {
    let latencies_ms = [0, 1].map(|own| {
        [alone[own].read_latency_ms, alone[own].write_latency_ms]
            .map(|latency| latency + delay_ms(&alone[1 - own]))
    });
    let mean = |values: [f64; 2], weights: [f64; 2]| {
        (values[0] * weights[0] + values[1] * weights[1])
            / (weights[0] + weights[1]).max(f64::MIN_POSITIVE)
    };
    let rates = alone.map(|service| service.ios_per_second);
    let reads = alone.map(|service| service.ios_per_second * service.read_percent / 100.0);
    let together = Service {
        ios_per_second: mean(rates, rates),
        read_percent: mean(alone.map(|service| service.read_percent), rates),
        read_latency_ms: mean(latencies_ms.map(|[read, _]| read), reads),
        write_latency_ms: mean(
            latencies_ms.map(|[_, write]| write),
            [rates[0] - reads[0], rates[1] - reads[1]],
        ),
    };
    Shared { together, latencies_ms }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_and_a_writer_by_hand() {
        let reader = Service {
            ios_per_second: 300.0,
            read_percent: 100.0,
            read_latency_ms: 10.0,
            write_latency_ms: 0.0,
        };
        let writer = Service {
            ios_per_second: 100.0,
            read_percent: 0.0,
            read_latency_ms: 0.0,
            write_latency_ms: 40.0,
        };
        // Queues of 3 and 4, so service times of 2.5 and 8 ms.
        let expected = Service {
            ios_per_second: 250.0,
            read_percent: 75.0,
            read_latency_ms: 26.0,
            write_latency_ms: 47.5,
        };
        assert_eq!(predict([reader, writer]).together, expected);
    }
}
