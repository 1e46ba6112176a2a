//! Which VMs read the same data.

use model::{Bytes, HostName, VmName};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::notes::Notes;

model::keywords! {
    /// Whose reads are shown.
    pub(crate) enum Period as "period" {
        Epoch = "epoch",
        Storms = "storms",
    }
}

/// As `kindred sharing --json`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Sharing {
    pub(crate) period: Period,
    pub(crate) vms: Vec<Reader>,
    /// Those with anything in common.
    pub(crate) pairs: Vec<Pair>,
    /// VMs that read alike, largest group first.
    pub(crate) groups: Vec<Vec<VmName>>,
    /// How many VMs that share less are left out.
    pub(crate) not_shown: usize,
    #[serde(flatten)]
    pub(crate) notes: Notes,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Reader {
    pub(crate) name: VmName,
    pub(crate) host: Option<HostName>,
    /// The distinct data that it read.
    pub(crate) read_bytes: Bytes,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Pair {
    pub(crate) vms: [VmName; 2],
    /// Of the blocks that either read, the share that both read.
    pub(crate) similarity: f64,
    /// The 95% margin of error of the similarity.
    pub(crate) margin: f64,
    pub(crate) common_bytes: Bytes,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Groups {
    pub(crate) epoch: u64,
    /// VMs that read alike, largest group first.
    pub(crate) groups: Vec<Vec<VmName>>,
    /// How many VMs there are past the 2,000 that share most.
    pub(crate) not_shown: usize,
    #[serde(flatten)]
    pub(crate) notes: Notes,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct HeatMap {
    #[serde(flatten)]
    pub(crate) groups: Groups,
    /// The rows, with each group's side by side.
    pub(crate) vms: Vec<VmName>,
    /// Base64, a byte for each cell below the diagonal. Row r and column c < r are at r(r-1)/2 + c.
    pub(crate) similarity_percent: String,
}
