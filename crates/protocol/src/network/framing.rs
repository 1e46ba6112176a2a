//! One message on a stream: its length in four bytes, then its encoding.

use std::io;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};

use crate::codec::{self, Message};
use crate::peer::{Request, Response};

#[derive(Clone, Default)]
pub(super) struct Framing;

async fn read<M: Message>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<M> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_le_bytes(length);
    codec::check_size::<M>(length as usize).map_err(io::Error::other)?;
    let mut bytes = Vec::new();
    stream.take(length.into()).read_to_end(&mut bytes).await?;
    codec::decode(&bytes).map_err(io::Error::other)
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), message: impl Message) -> io::Result<()> {
    let mut bytes = Vec::new();
    codec::send(&mut bytes, &message)?;
    stream.write_all(&bytes).await
}

impl request_response::Codec for Framing {
    type Protocol = StreamProtocol;
    type Request = Request;
    type Response = Response;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Request> {
        read(io).await
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Response> {
        read(io).await
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        request: Request,
    ) -> io::Result<()> {
        write(io, request).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        response: Response,
    ) -> io::Result<()> {
        write(io, response).await
    }
}
