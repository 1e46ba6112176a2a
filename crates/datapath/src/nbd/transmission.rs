//! Requests and replies. Hits are answered in batches by the thread that reads; all else goes to workers.

use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use model::BLOCK_SIZE;
use parking_lot::Mutex;
use protocol::store::claims::ImageRefusal;
use protocol::store::{Extent, Fault, MAX_BLOCKS, MAX_ZEROED};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::export::{Change, NbdExport};
use super::handshake::Negotiated;
use super::standby::{Reader, Standby};
use super::{
    ALLOCATION_CONTEXT, CHUNK_BLOCK_STATUS, MAX_PAYLOAD, ProtocolError, REQUEST_MAGIC,
    SIMPLE_REPLY_MAGIC, STRUCTURED_REPLY_MAGIC, command, flag, read_u16, read_u32, read_u64,
    require,
};
use crate::blocks::BLOCK;
use crate::budget::{Budget, Permit};
use crate::workers;

/// Larger requests go piece by piece, so that they take no more memory than this.
const MAX_UNSPLIT: u32 = (MAX_BLOCKS as u32 - 1) * BLOCK_SIZE as u32;
const PIECE: u32 = 512 << 10;
const MAX_INLINE_READ: u32 = 512 << 10;
const MAX_IN_FLIGHT: usize = 64;
/// What one connection may always have in flight, however much the others hold. One request may go past it.
const MIN_MEMORY: usize = 256 << 10;
const MAX_MEMORY: usize = 4 << 20;
/// About what a waiting thread takes, with its stack and the allocator's buffers for it.
const WORKER_MEMORY: usize = 36 << 10;
/// Replies to hits are held back until there are this many bytes, or no request is waiting.
const BATCH: usize = 32 << 10;
const REQUEST_SIZE: usize = 28;

const CHUNK_NONE: u16 = 0;
const CHUNK_DATA: u16 = 1;
const CHUNK_ERROR: u16 = 1 << 15 | 1;
const HOLE_OF_ZEROES: u32 = 3;

const EPERM: u32 = 1;
const EIO: u32 = 5;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;

#[derive(Clone, Copy)]
struct Request {
    flags: u16,
    command: u16,
    cookie: u64,
    offset: u64,
    length: u32,
}

impl Request {
    fn read(stream: &mut impl Read) -> io::Result<Self> {
        require(read_u32(stream)? == REQUEST_MAGIC, ProtocolError::BadRequestMagic)?;
        let flags = read_u16(stream)?;
        let command = read_u16(stream)?;
        Ok(Self {
            flags,
            command,
            cookie: read_u64(stream)?,
            offset: read_u64(stream)?,
            length: read_u32(stream)?,
        })
    }

    fn pieces(self, limit: u32) -> impl Iterator<Item = Self> {
        let piece = move |start: u32| Self {
            offset: self.offset + u64::from(start),
            length: limit.min(self.length - start),
            ..self
        };
        (0..self.length).step_by(limit as usize).map(piece)
    }
}

struct Connection {
    stream: UnixStream,
    standby: Standby,
    /// Held while a reply goes out.
    send_lock: Mutex<()>,
    export: Box<dyn NbdExport>,
    structured: bool,
    block_status: bool,
    in_flight: Arc<Budget>,
    memory: Arc<Budget>,
    /// Carries errors to [`serve`], and tells it by closing that the last request has ended.
    failure: mpsc::Sender<io::Error>,
}

/// A request that must wait for storage.
struct SlowRequest {
    request: Request,
    payload: Vec<u8>,
    since: Instant,
    _in_flight: Permit,
    /// `None` for a read under a [`VmBudget`](super::export::VmBudget). That waits for its memory on a worker, so that
    /// the requests behind it are still read and timed.
    memory: Option<Permit>,
}

/// Returns when the client has gone and its last request has ended.
pub(crate) fn serve(
    stream: UnixStream,
    Negotiated { export, structured, block_status }: Negotiated,
) -> io::Result<()> {
    let reader = BufReader::with_capacity(16 << 10, stream.try_clone()?);
    let (failure, failures) = mpsc::channel();
    let in_flight = Budget::new(MAX_IN_FLIGHT);
    Arc::new(Connection {
        standby: Standby::new(&stream)?,
        stream,
        send_lock: Mutex::default(),
        memory: export.memory().part(MIN_MEMORY, MAX_MEMORY),
        export,
        structured,
        block_status,
        in_flight,
        failure,
    })
    .serve_requests(reader);
    // This drains the channel, and so waits until the last thread has dropped the connection.
    failures.iter().reduce(|first, _| first).map_or(Ok(()), Err)
}

impl Connection {
    /// Reads and serves requests, as one thread at a time does. It serves a miss itself if no other request is behind
    /// it, which saves waking a worker.
    fn serve_requests(self: Arc<Self>, mut reader: Reader) {
        loop {
            let slow = match self.next_slow_request(&mut reader) {
                Ok(Some(slow)) => slow,
                Ok(None) => break,
                Err(error) => {
                    self.hang_up(error);
                    break;
                }
            };
            if self.standby.park(&self.stream, reader) {
                let standby_thread = self.clone();
                workers::spawn(move || {
                    if let Some(reader) = standby_thread.standby.wait() {
                        standby_thread.serve_requests(reader);
                    }
                });
            }
            self.run(slow);
            let Some(still_ours) = self.standby.take_back(&self.stream) else { return };
            reader = still_ours;
        }
        self.standby.close(&self.stream);
    }

    fn run(&self, slow: SlowRequest) {
        let _memory = slow
            .memory
            .unwrap_or_else(|| self.memory(WORKER_MEMORY + slow.request.length as usize));
        let reply = self.execute(slow.request, slow.payload, slow.since);
        if let Err(error) = self.send(&reply) {
            self.hang_up(error);
        }
    }

    fn memory(&self, bytes: usize) -> Permit {
        self.export
            .vm_budget()
            .map_or_else(|| self.memory.take(bytes), |vm_budget| vm_budget.take(bytes))
    }

    /// Answers hits and hands misses to workers, up to a miss with no request behind it, which it returns. `None` once
    /// the client has disconnected.
    fn next_slow_request(self: &Arc<Self>, reader: &mut Reader) -> io::Result<Option<SlowRequest>> {
        let mut replies = Vec::new();
        loop {
            if reader.buffer().len() < REQUEST_SIZE || replies.len() >= BATCH {
                self.send_batch(&mut replies)?;
            }
            let request = Request::read(reader)?;
            let rejection = self.validate(request);
            if request.command == command::READ
                && rejection.is_none()
                && self.try_hit(request, &mut replies)
            {
                continue;
            }
            self.send_batch(&mut replies)?;
            let payload_length = if request.command == command::WRITE { request.length } else { 0 };
            require(payload_length <= MAX_PAYLOAD, ProtocolError::WriteTooLong)?;
            match (request.command, rejection) {
                (command::DISCONNECT, _) => return Ok(None),
                (_, Some(errno)) => {
                    io::copy(&mut reader.by_ref().take(payload_length.into()), &mut io::sink())?;
                    replies.extend(self.status_reply(request, Err(errno)));
                }
                (command::READ, None) if request.length > MAX_UNSPLIT => {
                    self.read_in_pieces(request)?
                }
                (command::WRITE, None) if request.length > MAX_UNSPLIT => {
                    self.write_in_pieces(request, reader)?
                }
                _ => {
                    let since = Instant::now();
                    let is_read = request.command == command::READ;
                    let bytes = if is_read { request.length } else { payload_length };
                    let slow = SlowRequest {
                        request,
                        since,
                        _in_flight: self.in_flight.take(1),
                        memory: (!is_read || self.export.vm_budget().is_none())
                            .then(|| self.memory(WORKER_MEMORY + bytes as usize)),
                        payload: payload(reader, payload_length)?,
                    };
                    if reader.buffer().is_empty() {
                        return Ok(Some(slow));
                    }
                    let connection = self.clone();
                    workers::spawn(move || connection.run(slow));
                }
            }
        }
    }

    /// The errno with which to refuse a request, if it is invalid.
    fn validate(&self, Request { flags, command, offset, length, .. }: Request) -> Option<u32> {
        let own_flags = match command {
            command::READ if length <= MAX_PAYLOAD => 0,
            command::WRITE | command::FLUSH | command::TRIM => 0,
            command::WRITE_ZEROES => flag::NO_HOLE,
            command::BLOCK_STATUS if self.block_status && length > 0 => flag::ONE_EXTENT,
            _ => return Some(EINVAL),
        };
        let writes = matches!(command, command::WRITE | command::WRITE_ZEROES);
        let is_outside = command != command::FLUSH
            && offset.checked_add(length.into()).is_none_or(|end| end > self.export.size());
        if flags & !(own_flags | flag::FUA) != 0 {
            Some(EINVAL)
        } else if self.export.is_read_only() && (writes || command == command::TRIM) {
            Some(EPERM)
        } else {
            is_outside.then_some(if writes { ENOSPC } else { EINVAL })
        }
    }

    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let _sending = self.send_lock.lock();
        (&self.stream).write_all(bytes)
    }

    fn send_batch(&self, replies: &mut Vec<u8>) -> io::Result<()> {
        if !replies.is_empty() {
            self.send(replies)?;
        }
        // An idle connection keeps no large buffer.
        if replies.capacity() > 2 * BATCH {
            *replies = Vec::new()
        } else {
            replies.clear()
        }
        Ok(())
    }

    fn hang_up(&self, why: io::Error) {
        self.failure.send(why).ok();
        self.stream.shutdown(std::net::Shutdown::Both).ok();
    }

    /// False once the client has hung up. Its VM may then run elsewhere, so its requests must not be retried.
    fn is_wanted(&self) -> bool {
        let mut watched = [PollFd::new(&self.stream, PollFlags::empty())];
        poll(&mut watched, Some(&Timespec::default())).is_err() || watched[0].revents().is_empty()
    }

    fn try_hit(&self, request: Request, replies: &mut Vec<u8>) -> bool {
        if !(1..=MAX_INLINE_READ).contains(&request.length) {
            return false;
        }
        let start = replies.len();
        self.begin_data(request, true, replies);
        let read =
            |first, blocks: &mut _| self.export.try_read(first, blocks).then_some(()).ok_or(());
        append_range(request, replies, read).inspect_err(|()| replies.truncate(start)).is_ok()
    }

    fn append_data(&self, request: Request, since: Instant, out: &mut Vec<u8>) -> Result<(), u32> {
        append_range(request, out, |first, blocks| {
            self.export.read(first, blocks, since, &|| self.is_wanted())
        })
        .map_err(errno)
    }

    /// Returns the reply.
    fn execute(&self, request: Request, payload: Vec<u8>, since: Instant) -> Vec<u8> {
        let wanted = &|| self.is_wanted();
        let zero = |Request { offset, length, flags, .. }| {
            self.export.change(
                Change::Zeroes {
                    offset,
                    length: length.into(),
                    deallocate: flags & flag::NO_HOLE == 0,
                },
                wanted,
            )
        };
        let outcome = match request.command {
            command::FLUSH => self.export.flush(wanted).map_err(errno),
            _ if request.length == 0 => Ok(()),
            command::READ => {
                let mut reply = Vec::new();
                self.begin_data(request, true, &mut reply);
                match self.append_data(request, since, &mut reply) {
                    Ok(()) => return reply,
                    failure => failure,
                }
            }
            command::BLOCK_STATUS => {
                match self.export.extents(request.offset, request.length, wanted) {
                    Ok(extents) => return block_status(request, &extents),
                    Err(fault) => Err(errno(fault)),
                }
            }
            command::WRITE => self.finish_write(
                request,
                self.export.change(Change::Bytes { offset: request.offset, data: payload }, wanted),
            ),
            _ => self.finish_write(request, request.pieces(MAX_ZEROED as u32).try_for_each(zero)),
        };
        self.status_reply(request, outcome)
    }

    fn finish_write(&self, request: Request, outcome: Result<(), Fault>) -> Result<(), u32> {
        outcome.map_err(errno)?;
        if request.flags & flag::FUA != 0 {
            self.export.flush(&|| self.is_wanted()).map_err(errno)?;
        }
        Ok(())
    }

    fn write_in_pieces(&self, request: Request, reader: &mut impl Read) -> io::Result<()> {
        let mut outcome = Ok(());
        for Request { offset, length, .. } in request.pieces(PIECE) {
            let _permit = self.memory(length as usize);
            let data = payload(reader, length)?;
            outcome = outcome.and_then(|()| {
                self.export.change(Change::Bytes { offset, data }, &|| self.is_wanted())
            });
        }
        self.send(&self.status_reply(request, self.finish_write(request, outcome)))
    }

    fn read_in_pieces(&self, request: Request) -> io::Result<()> {
        // Take the memory before the send lock, because other threads wait for that lock while they hold memory.
        let _permit = self.memory(PIECE as usize);
        let _sending = self.send_lock.lock();
        for piece in request.pieces(PIECE) {
            let is_last = piece.offset + u64::from(piece.length)
                == request.offset + u64::from(request.length);
            let mut out = Vec::new();
            let has_head = self.structured || piece.offset == request.offset;
            if has_head {
                self.begin_data(piece, is_last, &mut out);
            }
            if let Err(errno) = self.append_data(piece, Instant::now(), &mut out) {
                // A simple reply that has begun has no way to report an error.
                require(has_head, ProtocolError::ReadFailedMidway)?;
                return (&self.stream).write_all(&self.status_reply(request, Err(errno)));
            }
            (&self.stream).write_all(&out)?;
        }
        Ok(())
    }

    fn begin_data(&self, request: Request, is_last: bool, out: &mut Vec<u8>) {
        if self.structured {
            begin_chunk(request, CHUNK_DATA, is_last, 8 + request.length, out);
            out.extend(request.offset.to_be_bytes());
        } else {
            simple_reply(request, 0, out);
        }
    }

    /// A reply without data: success, or an errno.
    fn status_reply(&self, request: Request, outcome: Result<(), u32>) -> Vec<u8> {
        let mut out = Vec::new();
        match outcome {
            _ if !self.structured => simple_reply(request, outcome.err().unwrap_or(0), &mut out),
            Ok(()) => begin_chunk(request, CHUNK_NONE, true, 0, &mut out),
            Err(errno) => {
                begin_chunk(request, CHUNK_ERROR, true, 6, &mut out);
                out.extend(errno.to_be_bytes().into_iter().chain([0; 2]));
            }
        }
        out
    }
}

fn payload(reader: &mut impl Read, length: u32) -> io::Result<Vec<u8>> {
    let mut data = vec![0; length as usize];
    reader.read_exact(&mut data).map(|()| data)
}

/// Appends the bytes of the request, which `read` gives as whole blocks.
fn append_range<E>(
    Request { offset, length, .. }: Request,
    out: &mut Vec<u8>,
    read: impl FnOnce(u64, &mut [model::Block]) -> Result<(), E>,
) -> Result<(), E> {
    let start = out.len();
    let skipped = (offset % BLOCK) as usize;
    let length = length as usize;
    out.resize(start + (skipped + length).next_multiple_of(BLOCK_SIZE), 0);
    read(offset / BLOCK, out[start..].as_chunks_mut().0)?;
    out.drain(start..start + skipped);
    out.truncate(start + length);
    Ok(())
}

fn simple_reply(request: Request, errno: u32, out: &mut Vec<u8>) {
    out.extend([SIMPLE_REPLY_MAGIC, errno].map(u32::to_be_bytes).as_flattened());
    out.extend(request.cookie.to_be_bytes());
}

fn begin_chunk(request: Request, kind: u16, is_last: bool, length: u32, out: &mut Vec<u8>) {
    out.extend(STRUCTURED_REPLY_MAGIC.to_be_bytes());
    out.extend([is_last.into(), kind].map(u16::to_be_bytes).as_flattened());
    out.extend(request.cookie.to_be_bytes());
    out.extend(length.to_be_bytes());
}

fn block_status(request: Request, extents: &[Extent]) -> Vec<u8> {
    let limit = if request.flags & flag::ONE_EXTENT == 0 { extents.len() } else { 1 };
    let words = extents
        .iter()
        .take(limit)
        .flat_map(|extent| [extent.length, if extent.is_hole { HOLE_OF_ZEROES } else { 0 }]);
    let body: Vec<u8> =
        [ALLOCATION_CONTEXT].into_iter().chain(words).flat_map(u32::to_be_bytes).collect();
    let mut out = Vec::new();
    begin_chunk(request, CHUNK_BLOCK_STATUS, true, body.len() as u32, &mut out);
    [out, body].concat()
}

fn errno(fault: Fault) -> u32 {
    tracing::warn!("a request failed: {fault}");
    match fault {
        Fault::NoSpace => ENOSPC,
        Fault::ReadOnly
        | Fault::Refused(
            ImageRefusal::Held { .. } | ImageRefusal::Locked | ImageRefusal::GrowingFormat(_),
        ) => EPERM,
        Fault::Refused(ImageRefusal::Fenced { .. } | ImageRefusal::WritesLost) => EIO,
        Fault::OutOfRange | Fault::StaleLease | Fault::NoSuchImage | Fault::Io(_) => EIO,
    }
}
