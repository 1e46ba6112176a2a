//! One message on a stream: its length in four bytes, then its encoding.

use std::io;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::{StreamProtocol, request_response};

use super::first_release;
use crate::codec::{self, CodecError, Message};
use crate::peer::{Request, Response};

#[derive(Clone, Default)]
pub(super) struct Framing;

#[derive(Debug)]
pub(super) enum Asked {
    Understood(Box<Request>),
    /// Any request of release 0.1.0. As one to send, it is that release's hello.
    ByFirstRelease,
    /// Most likely it is of a later release.
    NotUnderstood(CodecError),
}

#[derive(Debug)]
pub(super) enum Answered {
    Understood(Box<Response>),
    AsFirstRelease(first_release::Response),
}

impl From<Response> for Answered {
    fn from(response: Response) -> Self {
        Self::Understood(response.into())
    }
}

async fn read<M: Message>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_le_bytes(length);
    codec::check_size::<M>(length as usize).map_err(io::Error::other)?;
    let mut bytes = Vec::new();
    stream.take(length.into()).read_to_end(&mut bytes).await?;
    if bytes.len() < length as usize {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(bytes)
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), message: impl Message) -> io::Result<()> {
    let mut bytes = Vec::new();
    codec::send(&mut bytes, &message)?;
    stream.write_all(&bytes).await
}

fn request_in(bytes: &[u8]) -> Asked {
    match codec::decode::<Request>(bytes) {
        Ok(request) => Asked::Understood(request.into()),
        Err(CodecError::Version { found: first_release::Request::VERSION, .. }) => {
            Asked::ByFirstRelease
        }
        Err(error) => Asked::NotUnderstood(error),
    }
}

fn response_in(bytes: &[u8]) -> Result<Answered, CodecError> {
    if bytes.first() == Some(&first_release::Response::VERSION) {
        return codec::decode(bytes).map(Answered::AsFirstRelease);
    }
    codec::decode::<Response>(bytes).map(Answered::from)
}

impl request_response::Codec for Framing {
    type Protocol = StreamProtocol;
    type Request = Asked;
    type Response = Answered;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Asked> {
        Ok(request_in(&read::<Request>(io).await?))
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Answered> {
        response_in(&read::<Response>(io).await?).map_err(io::Error::other)
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        request: Asked,
    ) -> io::Result<()> {
        match request {
            Asked::Understood(request) => write(io, *request).await,
            Asked::ByFirstRelease => write(io, first_release::Request::Hello).await,
            Asked::NotUnderstood(error) => Err(io::Error::other(error)),
        }
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        response: Answered,
    ) -> io::Result<()> {
        match response {
            Answered::Understood(response) => write(io, *response).await,
            Answered::AsFirstRelease(response) => write(io, response).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn released(text: &str) -> Vec<Vec<u8>> {
        text.lines().map(|line| hex::decode(line).unwrap()).collect()
    }

    #[test]
    fn the_first_release_is_told_by_every_request_and_gets_bytes_that_it_reads() {
        let requests = released(include_str!("../../../../fixtures/0.1.0/wire/peer-request.hex"));
        assert!(requests.iter().all(|bytes| matches!(request_in(bytes), Asked::ByFirstRelease)));
        assert_eq!(codec::encode(&first_release::Request::Hello).unwrap(), requests[0]);

        let responses = released(include_str!("../../../../fixtures/0.1.0/wire/peer-response.hex"));
        let ours = [first_release::Response::Done, first_release::Response::Refused("no".into())];
        assert_eq!(ours.map(|response| codec::encode(&response).unwrap()), responses[..2]);
    }

    #[test]
    fn a_later_releases_field_is_passed_over_and_its_command_is_not_obeyed() {
        let order = |command: &str| {
            let stamp = r#"{"term": {"count": 1, "run": 2}, "number": 3, "urgent": true}"#;
            request_in(format!("\x03J{{\"Order\": [{stamp}, \"{command}\"]}}").as_bytes())
        };
        assert!(matches!(order("Meters"), Asked::Understood(_)));
        assert!(matches!(order("Teleport"), Asked::NotUnderstood(_)));
    }
}
