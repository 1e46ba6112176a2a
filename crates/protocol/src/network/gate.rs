//! Refuses a peer that is not a member, as soon as Noise has said who they are.

use std::convert::Infallible;
use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm, dummy};
use libp2p::{Multiaddr, PeerId};

use super::Admission;

pub(super) struct Gate(pub(super) Admission);

type HandlerOrDenial = Result<dummy::ConnectionHandler, ConnectionDenied>;

#[derive(Debug, thiserror::Error)]
#[error("not a member of this cluster")]
struct NotAMember;

impl Gate {
    fn admit(&self, peer: PeerId, address: &Multiaddr) -> HandlerOrDenial {
        if (self.0)(&peer) {
            return Ok(dummy::ConnectionHandler);
        }
        tracing::debug!(%peer, %address, "turned away a peer that is not a member");
        Err(ConnectionDenied::new(NotAMember))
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
    ) -> HandlerOrDenial {
        self.admit(peer, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> HandlerOrDenial {
        self.admit(peer, remote)
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        Poll::Pending
    }
}
