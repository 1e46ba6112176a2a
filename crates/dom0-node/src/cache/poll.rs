//! The node's routine work for the cache: collecting its samples, updating its exports, and resuming VMs.

use std::time::Duration;

use anyhow::Result;

use super::LocalCache;
use super::definition_review::DefinitionReview;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// Reading every definition costs more than collecting samples, so it is done less often.
const POLLS_PER_EXPORT_UPDATE: u64 = 5;

impl LocalCache {
    pub(crate) fn poll_forever(&self) {
        let mut answers_in_a_row = 0;
        let mut last_warning = None;
        let mut review = DefinitionReview::default();
        loop {
            answers_in_a_row = if self.collect_samples() { answers_in_a_row + 1 } else { 0 };
            // A cache that has just come back gets its exports at once.
            let is_due = answers_in_a_row % POLLS_PER_EXPORT_UPDATE == 1;
            let updated = if is_due { self.update_and_review(&mut review) } else { Ok(()) };
            let resumed =
                if answers_in_a_row > 0 { self.resume() } else { self.resume_without_cache() };
            if let Err(error) = updated.and(resumed) {
                let warning = format!("{error:#}");
                if last_warning.as_ref() != Some(&warning) {
                    tracing::warn!("{warning}");
                }
                last_warning = Some(warning);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// The exports come first, so that a VM's own socket is there before a corrected definition names it.
    fn update_and_review(&self, review: &mut DefinitionReview) -> Result<()> {
        self.update_exports()?;
        review.run(&self.hypervisor)
    }

    fn resume(&self) -> Result<()> {
        for vm in self.hypervisor.resume_after_cache_errors(&self.sockets.fenced()?)? {
            tracing::warn!(%vm, "it had paused over a disk behind the cache, and is resumed");
        }
        Ok(())
    }

    /// A VM whose disk has moved out of the cache may have migrated to a host that has none.
    fn resume_without_cache(&self) -> Result<()> {
        for vm in self.hypervisor.resume_without_cache()? {
            tracing::warn!(%vm, "it had paused over a disk that was behind the cache, and is resumed");
        }
        Ok(())
    }
}
