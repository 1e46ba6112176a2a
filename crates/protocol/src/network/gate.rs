//! Turns strangers away as soon as Noise has said who they are.

use std::convert::Infallible;
use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm, dummy};
use libp2p::{Multiaddr, PeerId};

use super::Admission;

pub(super) struct Gate(pub(super) Admission);

type Verdict = Result<dummy::ConnectionHandler, ConnectionDenied>;

impl Gate {
    fn judge(&self, peer: PeerId, address: &Multiaddr) -> Verdict {
        if (self.0)(&peer) {
            return Ok(dummy::ConnectionHandler);
        }
        tracing::debug!(%peer, %address, "turned away a peer that is not a member");
        Err(ConnectionDenied::new("not a member of this cluster"))
    }
}

impl NetworkBehaviour for Gate {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        _: &Multiaddr,
        remote: &Multiaddr,
    ) -> Verdict {
        self.judge(peer, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Verdict {
        self.judge(peer, remote)
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}
