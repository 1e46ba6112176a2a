//! What the node learns of each guest: its agent's reports, and its use of disks, CPU and network.

pub(crate) mod channels;
pub(crate) mod disk_counts;
pub(crate) mod usage;
