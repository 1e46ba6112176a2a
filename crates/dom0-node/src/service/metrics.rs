//! What the node tells Prometheus.

use anyhow::Result;
use program::metrics::Metrics;

use crate::epoch::Totals;

/// Whether each of the programs that the node talks to answers.
pub(crate) struct Reachable {
    pub(crate) manager: bool,
    pub(crate) libvirt: bool,
    pub(crate) cache: bool,
}

pub(crate) fn gather(
    Reachable { manager, libvirt, cache }: Reachable,
    totals: Totals,
) -> Result<Metrics> {
    let metrics = Metrics::new("node")?;
    metrics.gauge("manager_up", "Whether the manager answered the last greeting.", manager)?;
    metrics.gauge(
        "libvirt_up",
        "Whether this host's libvirt answered when last asked.",
        libvirt,
    )?;
    metrics.gauge("cache_up", "Whether a kindred-cache answers on this host.", cache)?;
    metrics.gauge("epoch", "The number of the open epoch.", totals.epoch as f64)?;
    metrics.gauge("members", "Nodes in the open epoch.", totals.members as f64)?;
    metrics.gauge("reporting_vms", "VMs that reported in the last epoch.", totals.vms as f64)?;
    let help = "Samples that this node's range held in the last epoch.";
    metrics.gauge("range_samples", help, totals.range_samples as f64)?;
    metrics.counter("samples_total", "Samples of reads from this host's VMs.", totals.samples)?;
    metrics.counter("dropped_samples_total", "Samples that agents had to drop.", totals.dropped)?;
    metrics.counter("damaged_frames_total", "Reports that could not be read.", totals.damaged)?;
    let help = "Times that another node did not get all of an epoch's samples.";
    metrics.counter("failed_deliveries_total", help, totals.failed_deliveries)?;
    Ok(metrics)
}
