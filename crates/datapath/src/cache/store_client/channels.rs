//! A session's extra connections to its store. Each carries one write or flush at a time.
//!
//! On the session's own connection, a small write would wait behind every large request of every other disk.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use protocol::store::{Answer, Fault, Holder, ToCache, ToStore};

use crate::link::{Address, Link, LinkReader, LinkWriter, PresharedKey, Socket};

const MAX_IDLE: usize = 32;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a channel rests before another disk may use it. The store hashes a write after it has answered, and no
/// other disk should wait for that.
const REUSE_DELAY: Duration = Duration::from_millis(100);
/// After a channel could not be made, the session's own connection serves for this long.
const DIAL_PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Channel {
    reader: LinkReader,
    writer: LinkWriter,
    _socket: Arc<Socket>,
}

impl Channel {
    pub(super) fn call(
        &mut self,
        call: &ToStore,
        payload: &[&[u8]],
    ) -> io::Result<Result<Answer, Fault>> {
        self.writer.send(call, payload)?;
        match self.reader.receive()? {
            (ToCache::Answer { answer, .. }, _) => Ok(answer),
            _ => Err(io::Error::other("a channel carries only answers")),
        }
    }
}

struct IdleChannel {
    channel: Channel,
    last_user: Holder,
    since: Instant,
}

#[derive(Default)]
struct ChannelPool {
    /// Oldest first.
    idle: Vec<IdleChannel>,
    /// The sockets of all channels, idle or in use.
    sockets: Vec<Weak<Socket>>,
    failed_at: Option<Instant>,
    is_closed: bool,
}

impl ChannelPool {
    fn take_idle(&mut self, holder: Holder) -> Option<Channel> {
        let own = self.idle.iter().rposition(|idle| idle.last_user == holder);
        let is_full = self.idle.len() >= MAX_IDLE;
        let may_take_oldest = is_full || self.idle.first()?.since.elapsed() >= REUSE_DELAY;
        let index = own.or(may_take_oldest.then_some(0))?;
        Some(self.idle.remove(index).channel)
    }
}

pub(super) struct Channels {
    address: Address,
    key: Option<PresharedKey>,
    session: u64,
    pool: Mutex<ChannelPool>,
}

impl Channels {
    pub(super) fn new(address: Address, key: Option<PresharedKey>, session: u64) -> Self {
        Self { address, key, session, pool: Mutex::default() }
    }

    /// An idle channel or a new one. With `None`, the caller uses the session's own connection.
    pub(super) fn take(&self, holder: Holder) -> Option<Channel> {
        let mut pool = self.pool.lock();
        if let Some(channel) = pool.take_idle(holder) {
            return Some(channel);
        }
        if pool.is_closed || pool.failed_at.is_some_and(|at| at.elapsed() < DIAL_PAUSE) {
            return None;
        }
        drop(pool);
        let channel = self.dial().ok();
        if channel.is_none() {
            self.pool.lock().failed_at = Some(Instant::now());
        }
        channel
    }

    fn dial(&self) -> io::Result<Channel> {
        let Link { mut reader, mut writer, socket } =
            Link::dial_channel(&self.address, self.key.as_ref())?;
        let socket = Arc::new(socket);
        let mut pool = self.pool.lock();
        if pool.is_closed {
            return Err(io::ErrorKind::NotConnected.into());
        }
        pool.sockets.retain(|socket| socket.strong_count() > 0);
        pool.sockets.push(Arc::downgrade(&socket));
        drop(pool);
        writer.send(&ToStore::Join { session: self.session }, &[])?;
        // The store says hello on every connection.
        reader.receive::<ToCache>()?;
        socket.allow_silence()?;
        Ok(Channel { reader, writer, _socket: socket })
    }

    pub(super) fn give_back(&self, channel: Channel, last_user: Holder) {
        let mut pool = self.pool.lock();
        if pool.idle.len() >= MAX_IDLE {
            pool.idle.remove(0);
        }
        if !pool.is_closed {
            pool.idle.push(IdleChannel { channel, last_user, since: Instant::now() });
        }
    }

    pub(super) fn close_idle(&self) {
        self.pool.lock().idle.retain(|idle| idle.since.elapsed() < IDLE_TIMEOUT);
    }

    /// Closes every channel, which wakes the calls that wait on them.
    pub(super) fn close(&self) {
        let mut pool = self.pool.lock();
        pool.is_closed = true;
        pool.sockets.iter().filter_map(Weak::upgrade).for_each(|socket| socket.close());
        pool.idle.clear();
    }
}
