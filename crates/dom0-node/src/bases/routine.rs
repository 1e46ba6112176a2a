//! The node's routine work for attached disks: journals, definitions, digests and relays.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use protocol::relay::Relay;
use tokio::task::spawn_blocking;
use vmm_bridge::{BaseFindings, BaseReview};

use super::Bases;
use crate::events::{self, Revision};

/// An overlay that is made anew causes no event, so all files are looked at this often.
const FULL_REVIEW_INTERVAL: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// Well below the 30 s that QEMU waits for a relay.
const RELAY_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A younger grant may be of a VM that has started since libvirt was asked.
const MIN_AGE_OF_STALE_GRANT: Duration = Duration::from_secs(50);

struct Routine {
    review: BaseReview,
    full_review_at: Instant,
    /// A warning is logged when its cause appears, and not at every pass.
    warnings: BTreeSet<String>,
}

impl Bases {
    pub(crate) async fn review_forever(self: Arc<Self>, mut revision: Revision) {
        let mut routine = Routine {
            review: BaseReview::default(),
            full_review_at: Instant::now(),
            warnings: BTreeSet::new(),
        };
        loop {
            let bases = self.clone();
            let pass = spawn_blocking(move || (bases.review(&mut routine), routine));
            let Ok((outcome, returned)) = pass.await else { return };
            routine = returned;
            // The node's other calls report a libvirt that is away.
            let pause =
                if outcome.unwrap_or(false) { FULL_REVIEW_INTERVAL } else { RETRY_INTERVAL };
            events::wait_for_event(&mut revision, pause).await;
        }
    }

    /// Returns whether all is settled.
    fn review(self: &Arc<Self>, routine: &mut Routine) -> Result<bool> {
        if routine.full_review_at.elapsed() >= FULL_REVIEW_INTERVAL {
            routine.review.forget();
            routine.full_review_at = Instant::now();
        }
        let BaseFindings { unfinished, has_doubts, resumed, corrected, failures, bases, active } =
            routine.review.run(&self.hypervisor)?;
        let is_settled = unfinished.is_empty() && !has_doubts;
        unfinished.into_iter().for_each(|disk| self.resume_switch(disk));
        for vm in resumed {
            tracing::warn!(%vm, "a change of its disks had left it paused, so it was resumed");
        }
        for vm in corrected {
            tracing::info!(%vm, "its definition was brought into step with its images");
        }
        for (vm, error) in failures {
            if routine.warnings.insert(format!("{vm} {error}")) {
                tracing::warn!(%vm, "its attached disks cannot be looked at: {error}");
            }
        }
        // libvirt calls no hook for the VMs that end with their host.
        for (relay, vm) in Relay::granted_in(&self.sockets.folder()) {
            if !active.contains(&vm)
                && self.hypervisor.is_known_inactive(vm)
                && relay.grant_age(vm) > Some(MIN_AGE_OF_STALE_GRANT)
            {
                relay.revoke(vm)?;
            }
        }
        if !bases.is_empty() {
            // A cache that hangs must not hold up the next clone or journal.
            let sockets = self.sockets.clone();
            std::thread::spawn(move || sockets.digest(bases));
        }
        Ok(is_settled)
    }

    /// Starts again any relay that has been killed. It needs no libvirt.
    pub(crate) fn guard_relays_forever(&self) {
        let mut failing = BTreeSet::new();
        loop {
            std::thread::sleep(RELAY_CHECK_INTERVAL);
            for (relay, vm) in Relay::granted_in(&self.sockets.folder()) {
                // The hook starts the relay of a new grant itself.
                if relay.grant_age(vm).is_some_and(|age| age < RELAY_CHECK_INTERVAL) {
                    continue;
                }
                match relay.start() {
                    Ok(was_down) => {
                        failing.remove(&vm);
                        if was_down {
                            tracing::warn!(%vm, "its relay had ended, and was started again");
                        }
                    }
                    Err(error) if failing.insert(vm) => tracing::warn!(%vm, "{error}"),
                    Err(_) => {}
                }
            }
        }
    }
}
