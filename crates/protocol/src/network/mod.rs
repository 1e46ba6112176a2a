//! libp2p as Kindred uses it: Noise over TCP, Kademlia to find peers, and one request-response protocol.

mod first_release;
mod framing;
mod gate;
mod swarm_task;
mod transport;

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use libp2p::PeerId;
use tokio::sync::{mpsc, oneshot};

use self::framing::{WireRequest, WireResponse};
use self::swarm_task::{SwarmCommand, SwarmTask};
use crate::identity::Identity;
use crate::peer::{Request, RequestError, Response};

/// Says who may connect. It is asked once the peer has proved its identity, for both directions.
pub type Admission = Arc<dyn Fn(&PeerId) -> bool + Send + Sync>;

pub struct Settings {
    pub identity: Identity,
    /// Where to listen, and the address that other peers are told. `None` only dials.
    pub listen: Option<(SocketAddr, IpAddr)>,
    /// The one peer whose address is given and not looked up.
    pub bootstrap: Option<(PeerId, SocketAddr)>,
    pub admission: Admission,
}

pub struct Incoming {
    pub peer: PeerId,
    pub request: Request,
    pub reply: oneshot::Sender<Response>,
}

/// A handle to the task that owns the swarm. The task ends with the last handle.
#[derive(Clone)]
pub struct Network {
    commands: mpsc::UnboundedSender<SwarmCommand>,
}

impl Network {
    /// Must be called inside a tokio runtime.
    pub fn start(settings: Settings) -> io::Result<(Self, mpsc::Receiver<Incoming>)> {
        if let Some((address, _)) = settings.listen {
            // libp2p would share a port that another of its kind holds, and the two would split the connections.
            TcpListener::bind(address)?;
        }
        let (commands, inbox) = mpsc::unbounded_channel();
        let (requests, incoming) = mpsc::channel(4096);
        tokio::spawn(SwarmTask::new(settings, requests)?.run(inbox));
        Ok((Self { commands }, incoming))
    }

    /// Looks the peer up through Kademlia if there is no connection to it.
    pub async fn ask(&self, peer: PeerId, request: Request) -> Result<Response, RequestError> {
        let is_for_manager = matches!(request, Request::Hello(_) | Request::Join { .. });
        match self.send(peer, WireRequest::Current(request.into())).await {
            Ok(WireResponse::Current(response)) => match *response {
                Response::Refused(refusal) => Err(RequestError::Refused(refusal)),
                response => Ok(response),
            },
            Ok(WireResponse::FirstRelease(_)) => Err(RequestError::Unexpected),
            Err(RequestError::Closed) if is_for_manager && self.is_first_release(peer).await => {
                Err(RequestError::Outdated)
            }
            Err(error) => Err(error),
        }
    }

    /// Release 0.1.0 hangs up on a request that it cannot read, as any release does on a peer that it does not know.
    async fn is_first_release(&self, peer: PeerId) -> bool {
        let answer = self.send(peer, WireRequest::FirstRelease).await;
        matches!(answer, Ok(WireResponse::FirstRelease(response)) if !response.is_upgrade_advice())
    }

    async fn send(&self, peer: PeerId, request: WireRequest) -> Result<WireResponse, RequestError> {
        let (reply, answer) = oneshot::channel();
        self.commands
            .send(SwarmCommand::Ask { peer, request, reply })
            .map_err(|_| RequestError::Closed)?;
        answer.await.map_err(|_| RequestError::Closed)?
    }

    /// Call when admission has changed: closes what is no longer admitted, and looks for new neighbours.
    pub fn review_peers(&self) {
        self.commands.send(SwarmCommand::ReviewPeers).ok();
    }
}

/// This machine's address on the way to `peer`. It consults the routing table and sends nothing.
pub fn local_address_toward(peer: SocketAddr) -> io::Result<IpAddr> {
    let socket = UdpSocket::bind(if peer.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    socket.connect(peer)?;
    Ok(socket.local_addr()?.ip())
}
