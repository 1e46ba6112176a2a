//! The manager's end of the libp2p network.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use futures::future::BoxFuture;
use protocol::identity::{Identity, PeerId};
use protocol::network::{Incoming, Network, Settings};
use protocol::peer::{Request, RequestError, Response};
use tokio::sync::mpsc;

/// This is libp2p, except in tests, whose network loses, delays and doubles messages.
pub(crate) trait Transport: Send + Sync {
    fn ask(&self, node: PeerId, request: Request) -> BoxFuture<'_, Result<Response, RequestError>>;
    /// Closes the connections of peers that are no longer admitted.
    fn review_peers(&self);
}

impl Transport for Network {
    fn ask(&self, node: PeerId, request: Request) -> BoxFuture<'_, Result<Response, RequestError>> {
        Box::pin(self.ask(node, request))
    }

    fn review_peers(&self) {
        self.review_peers();
    }
}

/// What nodes ask of the manager.
pub(crate) struct NodeRequests(pub(super) mpsc::Receiver<Incoming>);

/// Listens on `address`, tells peers the `advertised` one, and lets only those connect that it `admits`.
pub(crate) fn listen(
    identity: Identity,
    address: SocketAddr,
    advertised: IpAddr,
    admits: impl Fn(&PeerId) -> bool + Send + Sync + 'static,
) -> io::Result<(Box<dyn Transport>, NodeRequests)> {
    let (network, incoming) = Network::start(Settings {
        identity,
        listen: Some((address, advertised)),
        bootstrap: None,
        admission: Arc::new(admits),
    })?;
    Ok((Box::new(network), NodeRequests(incoming)))
}
