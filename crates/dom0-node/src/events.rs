//! Tells the node's parts when libvirt has had an event.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use vmm_bridge::{Event, Hypervisor, LibvirtError};

/// Events come in bursts, and one query after each burst is enough.
pub(crate) const DEBOUNCE: Duration = Duration::from_millis(100);

/// See [`protocol::peer::Hello::revision`].
pub(crate) type Revision = watch::Receiver<Option<u64>>;

pub(crate) fn follow_events(hypervisor: &Hypervisor) -> Result<Revision, LibvirtError> {
    let (sender, revision) = watch::channel(None);
    hypervisor.follow_events(move |event| {
        // The value is random, so that a node that has restarted does not repeat one.
        sender.send_replace((event == Event::Changed).then(rand::random));
    })?;
    Ok(revision)
}

/// Returns soon after an event, or after `longest`.
pub(crate) async fn wait_for_event(revision: &mut Revision, longest: Duration) {
    timeout(longest, revision.changed()).await.ok();
    sleep(DEBOUNCE).await;
}
