//! The one task that owns the swarm.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use libp2p::kad::store::MemoryStore;
use libp2p::multiaddr::Protocol;
use libp2p::request_response::{
    self, OutboundFailure, OutboundRequestId, ProtocolSupport, ResponseChannel,
};
use libp2p::swarm::{self, DialError, NetworkBehaviour, SwarmEvent};
use libp2p::{Multiaddr, PeerId, StreamProtocol, Swarm, identify, kad};
use tokio::sync::{mpsc, oneshot};

use super::framing::{Framing, WireRequest, WireResponse};
use super::gate::Gate;
use super::{Admission, Incoming, Settings, first_release, transport};
use crate::greeting::Greeting;
use crate::peer::{Hello, NodeRefusal, Request, RequestError, Response};

const REQUESTS: StreamProtocol = StreamProtocol::new("/kindred/requests/1");
const KADEMLIA: StreamProtocol = StreamProtocol::new("/kindred/kademlia/1");
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

type Reply = oneshot::Sender<Result<WireResponse, RequestError>>;

pub(super) enum SwarmCommand {
    Ask { peer: PeerId, request: WireRequest, reply: Reply },
    ReviewPeers,
}

#[derive(NetworkBehaviour)]
struct Behaviour {
    // It comes first, so that the other behaviours never see a peer that it refuses.
    gate: Gate,
    identify: identify::Behaviour,
    kademlia: kad::Behaviour<MemoryStore>,
    requests: request_response::Behaviour<Framing>,
}

pub(super) struct SwarmTask {
    swarm: Swarm<Behaviour>,
    admission: Admission,
    advertised: Option<IpAddr>,
    bootstrap: Option<(PeerId, Multiaddr)>,
    incoming: mpsc::Sender<Incoming>,
    awaiting_lookup: HashMap<PeerId, Vec<(WireRequest, Reply)>>,
    awaiting_answer: HashMap<OutboundRequestId, (PeerId, Reply)>,
    answering:
        FuturesUnordered<BoxFuture<'static, (ResponseChannel<WireResponse>, Option<Response>)>>,
}

fn multiaddr(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

impl SwarmTask {
    pub(super) fn new(settings: Settings, incoming: mpsc::Sender<Incoming>) -> io::Result<Self> {
        let keypair = settings.identity.keypair();
        let id = settings.identity.id();
        let mut lookups = kad::Config::new(KADEMLIA);
        // Kademlia only finds peers here: it stores no records.
        lookups
            .set_query_timeout(LOOKUP_TIMEOUT)
            .set_record_filtering(kad::StoreInserts::FilterBoth);
        let mut kademlia = kad::Behaviour::with_config(id, MemoryStore::new(id), lookups);
        kademlia.set_mode(Some(if settings.listen.is_some() {
            kad::Mode::Server
        } else {
            kad::Mode::Client
        }));
        let behaviour = Behaviour {
            gate: Gate(settings.admission.clone()),
            // A loopback or bridge address would lead other hosts to themselves.
            identify: identify::Behaviour::new(
                identify::Config::new("kindred".into(), keypair.public())
                    .with_hide_listen_addrs(true),
            ),
            kademlia,
            requests: request_response::Behaviour::new(
                [(REQUESTS, ProtocolSupport::Full)],
                request_response::Config::default().with_request_timeout(REQUEST_TIMEOUT),
            ),
        };
        // With lazy negotiation a request follows its protocol's name at once, which saves a round trip for each.
        let config = swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(IDLE_TIMEOUT)
            .with_substream_upgrade_protocol_override(libp2p::core::upgrade::Version::V1Lazy);
        let mut swarm = Swarm::new(transport::new(&keypair)?, behaviour, id, config);
        if let Some((address, _)) = settings.listen {
            swarm.listen_on(multiaddr(address)).map_err(io::Error::other)?;
        }
        Ok(Self {
            swarm,
            admission: settings.admission,
            advertised: settings.listen.map(|(_, advertised)| advertised),
            bootstrap: settings.bootstrap.map(|(peer, address)| (peer, multiaddr(address))),
            incoming,
            awaiting_lookup: HashMap::new(),
            awaiting_answer: HashMap::new(),
            answering: FuturesUnordered::new(),
        })
    }

    pub(super) async fn run(mut self, mut commands: mpsc::UnboundedReceiver<SwarmCommand>) {
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                Some((channel, response)) = self.answering.next() => {
                    if let Some(response) = response {
                        self.respond(channel, response.into());
                    }
                }
                command = commands.recv() => match command {
                    Some(SwarmCommand::Ask { peer, request, reply }) => self.ask(peer, request, reply),
                    Some(SwarmCommand::ReviewPeers) => self.review_peers(),
                    None => return,
                },
            }
        }
    }

    fn ask(&mut self, peer: PeerId, request: WireRequest, reply: Reply) {
        let known_addresses = match &self.bootstrap {
            Some((bootstrap, address)) if *bootstrap == peer => vec![address.clone()],
            _ => Vec::new(),
        };
        let waiting = self.awaiting_lookup.entry(peer).or_default();
        waiting.push((request, reply));
        if self.swarm.is_connected(&peer) || !known_addresses.is_empty() {
            self.send_waiting(peer, &known_addresses);
        } else if waiting.len() == 1 {
            self.swarm.behaviour_mut().kademlia.get_closest_peers(peer);
        }
    }

    fn send_waiting(&mut self, peer: PeerId, addresses: &[Multiaddr]) {
        for (request, reply) in self.awaiting_lookup.remove(&peer).unwrap_or_default() {
            let id = self.swarm.behaviour_mut().requests.send_request_with_addresses(
                &peer,
                request,
                addresses.to_vec(),
            );
            self.awaiting_answer.insert(id, (peer, reply));
        }
    }

    fn review_peers(&mut self) {
        let non_members: Vec<PeerId> =
            self.swarm.connected_peers().copied().filter(|peer| !(self.admission)(peer)).collect();
        for peer in non_members {
            self.swarm.disconnect_peer_id(peer).ok();
            self.swarm.behaviour_mut().kademlia.remove_peer(&peer);
        }
        // With no neighbour yet there is nothing to do: the first one starts a bootstrap by itself.
        self.swarm.behaviour_mut().kademlia.bootstrap().ok();
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::NewListenAddr { address, .. } => {
                if let (Some(ip), Some(Protocol::Tcp(port))) =
                    (self.advertised, address.iter().last())
                {
                    self.swarm.add_external_address(multiaddr(SocketAddr::new(ip, port)));
                }
            }
            SwarmEvent::ConnectionEstablished { peer_id, .. } => self.send_waiting(peer_id, &[]),
            SwarmEvent::OutgoingConnectionError {
                peer_id: Some(peer),
                error: DialError::WrongPeerId { .. },
                ..
            } if !self.swarm.is_connected(&peer) => {
                for (_, (_, reply)) in
                    self.awaiting_answer.extract_if(|_, (asked, _)| *asked == peer)
                {
                    reply.send(Err(RequestError::WrongPeer)).ok();
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received {
                peer_id,
                info,
                ..
            })) => {
                if let Some(address) = info.listen_addrs.into_iter().next() {
                    self.swarm.behaviour_mut().kademlia.add_address(&peer_id, address);
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Kademlia(
                kad::Event::OutboundQueryProgressed {
                    result: kad::QueryResult::GetClosestPeers(result),
                    ..
                },
            )) => {
                let (Ok(kad::GetClosestPeersOk { key, peers })
                | Err(kad::GetClosestPeersError::Timeout { key, peers })) = result;
                if let Ok(sought) = PeerId::from_bytes(&key) {
                    let found = peers.into_iter().find(|peer| peer.peer_id == sought);
                    self.send_waiting(sought, &found.map(|peer| peer.addrs).unwrap_or_default());
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Requests(event)) => self.on_request_event(event),
            _ => {}
        }
    }

    fn respond(&mut self, channel: ResponseChannel<WireResponse>, response: WireResponse) {
        // A peer that has hung up needs no answer.
        self.swarm.behaviour_mut().requests.send_response(channel, response).ok();
    }

    fn on_request(
        &mut self,
        peer: PeerId,
        wire_request: WireRequest,
        channel: ResponseChannel<WireResponse>,
    ) {
        let (reply, answer) = oneshot::channel();
        match wire_request {
            WireRequest::Current(request) => {
                // When the queue is full the request fails, and its sender tries again.
                if self.incoming.try_send(Incoming { peer, request: *request, reply }).is_ok() {
                    self.answering.push(Box::pin(async move { (channel, answer.await.ok()) }));
                }
            }
            WireRequest::FirstRelease => {
                // Pass a hello on in its place, so that the manager can say why the host is away.
                let hello = Hello { greeting: Greeting::of_first_release(), revision: None };
                self.incoming
                    .try_send(Incoming { peer, request: Request::Hello(hello), reply })
                    .ok();
                let advice = first_release::Response::upgrade_advice(self.bootstrap.is_none());
                self.respond(channel, WireResponse::FirstRelease(advice));
            }
            WireRequest::Undecodable(error) => {
                let release = Greeting::own().release;
                let refusal = NodeRefusal::UnreadableRequest { release, cause: error.to_string() };
                self.respond(channel, Response::Refused(refusal).into());
            }
        }
    }

    fn on_request_event(&mut self, event: request_response::Event<WireRequest, WireResponse>) {
        use request_response::{Event, Message};
        let (id, outcome) = match event {
            Event::Message { peer, message: Message::Request { request, channel, .. }, .. } => {
                return self.on_request(peer, request, channel);
            }
            Event::Message { message: Message::Response { request_id, response }, .. } => {
                (request_id, Ok(response))
            }
            Event::OutboundFailure { peer, request_id, error, .. } => {
                tracing::debug!(%peer, %error, "a request failed");
                let error = match error {
                    OutboundFailure::DialFailure => RequestError::Unreachable,
                    OutboundFailure::UnsupportedProtocols => RequestError::Incompatible,
                    OutboundFailure::ConnectionClosed | OutboundFailure::Io(_) => {
                        RequestError::Closed
                    }
                    OutboundFailure::Timeout => {
                        // The peer may have lost power, and TCP would take many minutes to notice.
                        self.swarm.disconnect_peer_id(peer).ok();
                        RequestError::Timeout
                    }
                };
                (request_id, Err(error))
            }
            Event::InboundFailure { .. } | Event::ResponseSent { .. } => return,
        };
        if let Some((_, reply)) = self.awaiting_answer.remove(&id) {
            reply.send(outcome).ok();
        }
    }
}
