//! Keeps a connection to the manager, which never dials, and tells it when libvirt has had an event.

use std::time::Duration;

use protocol::identity::PeerId;
use protocol::network::{Network, RequestError};
use protocol::peer::{Hello, Request, Response};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use vmm_bridge::{Event, Hypervisor, LibvirtError};

const INTERVAL: Duration = Duration::from_secs(2);
/// Events come in bursts, and one look after each is enough.
const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// See [`Hello::revision`].
pub(crate) type Revision = watch::Receiver<Option<u64>>;

pub(crate) fn follow_events(hypervisor: &Hypervisor) -> Result<Revision, LibvirtError> {
    let (sender, revision) = watch::channel(None);
    hypervisor.follow_events(move |event| {
        // At random, so that no later run of the node repeats one.
        sender.send_replace((event == Event::Changed).then(rand::random));
    })?;
    Ok(revision)
}

/// Returns after `longest`, or soon after an event.
pub(crate) async fn wait_for_event(revision: &mut Revision, longest: Duration) {
    timeout(longest, revision.changed()).await.ok();
    sleep(MIN_INTERVAL).await;
}

/// `on_answer` is told each time whether the manager answered.
pub(crate) async fn run(
    network: Network,
    manager: PeerId,
    mut revision: Revision,
    on_answer: impl Fn(bool),
) {
    let mut last = None;
    loop {
        let hello = Hello::new(*revision.borrow_and_update());
        let outcome = network.ask(manager, Request::Hello(hello)).await;
        on_answer(outcome.is_ok());
        match &outcome {
            _ if last.as_ref() == Some(&outcome) => {}
            Ok(Response::Greeting(its)) => tracing::info!("connected to the manager, {its}"),
            Ok(_) => tracing::info!("connected to the manager"),
            Err(RequestError::Outdated) => tracing::warn!(
                "the manager is release 0.1.0, and this node {}; upgrade the manager. This host then needs no new token",
                program::RELEASE
            ),
            Err(RequestError::Closed | RequestError::WrongPeer) => tracing::warn!(
                "the manager hung up; if this lasts, it does not know this node: join again with a new token"
            ),
            Err(error) => tracing::warn!("cannot reach the manager: {error}; trying again"),
        }
        last = Some(outcome);
        wait_for_event(&mut revision, INTERVAL - MIN_INTERVAL).await;
    }
}
