//! What the cache tells Prometheus.

use anyhow::Result;
use program::metrics::Metrics;
use protocol::cache::Status;

pub(super) fn gather(
    Status { size_bytes, used_bytes, counters, problems, .. }: Status,
) -> Result<Metrics> {
    let metrics = Metrics::new("cache")?;
    metrics.gauge("size_bytes", "Memory for blocks.", size_bytes.get() as f64)?;
    metrics.gauge("used_bytes", "What it holds.", used_bytes.get() as f64)?;
    metrics.counter("read_bytes_total", "What clients have read.", counters.read_bytes.get())?;
    metrics.counter(
        "fetched_bytes_total",
        "What came from storage.",
        counters.fetched_bytes.get(),
    )?;
    let help = "Stores out of reach and unusable images. `kindred-cache status` names them.";
    metrics.gauge("problems", help, problems.len() as f64)?;
    Ok(metrics)
}
