//! Has the host's saved definitions corrected, and logs what was done and what is wrong.

use std::collections::HashSet;

use anyhow::Result;
use model::VmName;
use vmm_bridge::{CorrectionReport, Hypervisor, LibvirtError};

#[derive(Debug, thiserror::Error)]
#[error("cannot correct the definition of {vm}: {error}")]
struct CorrectionFailed {
    vm: VmName,
    error: LibvirtError,
}

#[derive(Default)]
pub(crate) struct DefinitionReview {
    /// A warning is logged when its cause appears, and not at every run.
    warnings: HashSet<String>,
}

impl DefinitionReview {
    pub(crate) fn run(&mut self, hypervisor: &Hypervisor) -> Result<()> {
        let mut warnings = HashSet::new();
        for CorrectionReport { vm, outcome } in hypervisor.correct_definitions()? {
            match outcome {
                Ok(corrections) => {
                    for correction in corrections {
                        tracing::info!(%vm, "{correction}");
                    }
                }
                Err(error) => {
                    warnings.insert(CorrectionFailed { vm, error }.to_string());
                }
            }
        }
        warnings.extend(hypervisor.definition_problems().iter().map(ToString::to_string));
        for warning in warnings.difference(&self.warnings) {
            tracing::warn!("{warning}");
        }
        self.warnings = warnings;
        Ok(())
    }
}
