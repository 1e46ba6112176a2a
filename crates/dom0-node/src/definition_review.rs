//! Has the host's saved definitions corrected, and logs what was done and what is wrong.

use std::collections::HashSet;

use anyhow::Result;
use vmm_bridge::{Corrected, Correction, Hypervisor};

#[derive(Default)]
pub(crate) struct DefinitionReview {
    /// A warning is logged when its cause appears, and not at every run.
    warnings: HashSet<String>,
}

impl DefinitionReview {
    pub(crate) fn run(&mut self, hypervisor: &Hypervisor) -> Result<()> {
        let mut warnings = HashSet::new();
        for Corrected { vm, outcome } in hypervisor.correct_definitions()? {
            match outcome {
                Ok(corrections) => {
                    for correction in corrections {
                        tracing::info!(%vm, "{}", describe(&correction));
                    }
                }
                Err(error) => {
                    warnings.insert(format!("cannot correct the definition of {vm}: {error}"));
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

fn describe(correction: &Correction) -> String {
    match correction {
        Correction::OwnSocket => {
            "its definition named another VM's socket at the cache, and now names its own"
                .to_owned()
        }
        Correction::LeftTheCache { disk } => {
            format!(
                "disk {disk} is no longer behind the cache, and has its own driver settings again"
            )
        }
        Correction::Flattened { disk } => {
            format!(
                "the image of disk {disk} has no backing file any more, so the disk is detached"
            )
        }
        Correction::PinRecorded { disk } => {
            format!("it is recorded that attach pinned the backing chain of disk {disk}")
        }
    }
}
