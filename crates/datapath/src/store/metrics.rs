//! What the store tells Prometheus.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use program::metrics::Metrics;

use super::library::Library;
use crate::blocks::BLOCK;

/// Of all images.
pub(super) static SYNCS: AtomicU64 = AtomicU64::new(0);

#[derive(Default)]
pub(super) struct Counts {
    pub(super) connections: AtomicU64,
    pub(super) blocks_from_disk: AtomicU64,
    pub(super) blocks_sent: AtomicU64,
    pub(super) failed_calls: AtomicU64,
}

pub(super) fn gather(library: &Library) -> Result<Metrics> {
    let (metrics, counts, space) = (Metrics::new("store")?, &library.counts, library.space()?);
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
    let held = library.content.len() as u64 * BLOCK;
    metrics.gauge("cache_used_bytes", "What its own cache holds.", held as f64)?;
    metrics.gauge("capacity_bytes", "Of the images' file system.", space.capacity.get() as f64)?;
    metrics.gauge("free_bytes", "Of the images' file system.", space.free.get() as f64)?;
    Ok(metrics)
}
