//! Keeps a connection to the manager, which never dials, and tells it when libvirt has had an event.

use std::time::Duration;

use protocol::identity::PeerId;
use protocol::network::Network;
use protocol::peer::{Hello, Request, RequestError, Response};

use crate::events::{DEBOUNCE, Revision, wait_for_event};

const INTERVAL: Duration = Duration::from_secs(2);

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
            Ok(Response::Greeting(greeting)) => {
                tracing::info!("connected to the manager, {greeting}")
            }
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
        wait_for_event(&mut revision, INTERVAL - DEBOUNCE).await;
    }
}
