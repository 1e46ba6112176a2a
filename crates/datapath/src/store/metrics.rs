//! What the store tells Prometheus.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use program::metrics::Metrics;

use super::Store;
use super::counters::SYNCS;
use crate::blocks::BLOCK;

pub(super) fn gather(store: &Store) -> Result<Metrics> {
    let metrics = Metrics::new("store")?;
    let counts = &store.backend.counters;
    let space = store.registry.space()?;
    let bytes = |blocks: &AtomicU64| blocks.load(Relaxed) * BLOCK;
    metrics.gauge(
        "caches",
        "Caches that are connected.",
        counts.connections.load(Relaxed) as f64,
    )?;
    metrics.counter(
        "disk_read_bytes_total",
        "Read from images.",
        bytes(&counts.blocks_from_disk),
    )?;
    metrics.counter("sent_bytes_total", "Data sent to caches.", bytes(&counts.blocks_sent))?;
    let help = "Calls that failed on the disk, or for lack of space.";
    metrics.counter("failed_calls_total", help, counts.failed_calls.load(Relaxed))?;
    metrics.counter("syncs_total", "Times that an image was synced.", SYNCS.load(Relaxed))?;
    let held = store.backend.content.len() as u64 * BLOCK;
    metrics.gauge("cache_used_bytes", "What its own cache holds.", held as f64)?;
    metrics.gauge("capacity_bytes", "Of the images' file system.", space.capacity.get() as f64)?;
    metrics.gauge("free_bytes", "Of the images' file system.", space.free.get() as f64)?;
    Ok(metrics)
}
