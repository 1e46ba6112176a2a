//! A network that loses, delays and doubles what the manager says.

use std::time::Duration;

use futures::future::BoxFuture;
use protocol::identity::PeerId;
use protocol::peer::{Request, RequestError, Response};
use rand::RngExt;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::libvirt::obey;
use super::{NODES, Shared, milliseconds};
use crate::fleet::Transport;

pub(super) struct Lossy(pub(super) Shared);

impl Lossy {
    /// The message outlives its sender, and dies with its receiver's connections.
    fn send(&self, host: usize, request: Request, delay: Duration) -> oneshot::Receiver<Response> {
        let (world, (reply, answer)) = (self.0.clone(), oneshot::channel());
        let life = world.lock().hosts[host].node_life;
        world.lock().under_way += 1;
        tokio::spawn(async move {
            sleep(delay).await;
            let fence = Some(&world.lock().hosts[host])
                .filter(|now| now.is_reachable && now.node_life == life)
                .map(|now| now.fence.clone());
            if let (Some(fence), Request::Order(stamp, command)) = (fence, request) {
                let answer = fence.pass(stamp, command.subject(), || obey(&world, host, command));
                reply.send(answer.unwrap_or_else(Response::Refused)).ok();
            }
            world.lock().under_way -= 1;
        });
        answer
    }
}

impl Transport for Lossy {
    fn ask(&self, node: PeerId, request: Request) -> BoxFuture<'_, Result<Response, RequestError>> {
        Box::pin(async move {
            let host = NODES.iter().position(|known| *known == node).unwrap();
            let (soon, late) = (milliseconds(&self.0, 1..40), milliseconds(&self.0, 100..12_000));
            // Orders that change something meet with more trouble, or few schedules would get as far as one.
            let odds = if matches!(&request, Request::Order(_, command) if command.subject().is_some())
            {
                16
            } else {
                100
            };
            let is_stormy = self.0.lock().is_stormy;
            let luck = if is_stormy { self.0.lock().dice.random_range(0..odds) } else { odds };
            match luck {
                0 => {}
                1 => drop(self.send(host, request, late)),
                2 => drop(self.send(host, request, soon).await),
                _ => {
                    if luck == 3 {
                        drop(self.send(host, request.clone(), late));
                    }
                    return match self.send(host, request, soon).await {
                        Ok(Response::Refused(reason)) => Err(RequestError::Refused(reason)),
                        answer => answer.map_err(|_| RequestError::Closed),
                    };
                }
            }
            sleep(soon).await;
            Err(RequestError::Closed)
        })
    }

    fn review_peers(&self) {}
}
