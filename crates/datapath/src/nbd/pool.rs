//! Connections to one read-only export, for several threads at once.

use std::io;
use std::sync::Arc;

use model::Block;
use parking_lot::Mutex;
use protocol::store::Extent;

use super::client::{Client, Purpose};
use crate::blocks::BLOCK;
use crate::budget::Budget;

const MAX_CONNECTIONS: usize = 32;

type Connect = Box<dyn Fn(Purpose) -> io::Result<Client> + Send + Sync>;

pub(crate) struct ClientPool {
    pub(crate) size: u64,
    connect: Connect,
    idle: Mutex<Vec<(Purpose, Client)>>,
    connections: Arc<Budget>,
}

impl ClientPool {
    /// It keeps at least its first connection for as long as that works.
    pub(crate) fn new(
        connect: impl Fn(Purpose) -> io::Result<Client> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let first = connect(Purpose::Data)?;
        let limit = if first.allows_many_connections { MAX_CONNECTIONS } else { 1 };
        Ok(Self {
            size: first.size,
            connect: Box::new(connect),
            idle: vec![(Purpose::Data, first)].into(),
            connections: Budget::new(limit),
        })
    }

    fn with_client<T>(
        &self,
        purpose: Purpose,
        mut request: impl FnMut(&mut Client) -> io::Result<T>,
    ) -> io::Result<T> {
        let _connection = self.connections.take(1);
        let spare = {
            let mut idle = self.idle.lock();
            let position = idle.iter().rposition(|(its, _)| *its == purpose);
            position.map(|position| idle.remove(position).1)
        };
        let mut attempt = |mut client: Client| -> io::Result<T> {
            let answer = request(&mut client)?;
            self.idle.lock().push((purpose, client));
            Ok(answer)
        };
        // An idle connection may be to a server that has restarted since, so try a new one if it fails.
        if let Some(client) = spare
            && let Ok(answer) = attempt(client)
        {
            return Ok(answer);
        }
        attempt((self.connect)(purpose)?)
    }

    /// What lies past the end reads as zeroes.
    pub(crate) fn read(&self, first: u64, out: &mut [Block]) -> io::Result<()> {
        let offset = first * BLOCK;
        let out = out.as_flattened_mut();
        let (present, past_the_end) =
            out.split_at_mut(self.size.saturating_sub(offset).min(out.len() as u64) as usize);
        past_the_end.fill(0);
        self.with_client(Purpose::Data, |client| client.read(offset, present))
    }

    pub(crate) fn extents(&self, offset: u64, length: u32) -> io::Result<Vec<Extent>> {
        self.with_client(Purpose::Extents, |client| client.extents(offset, length))
    }
}
