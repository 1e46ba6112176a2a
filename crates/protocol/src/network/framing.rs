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
pub(super) enum WireRequest {
    Current(Box<Request>),
    /// Any request of release 0.1.0. As one to send, it is that release's hello.
    FirstRelease,
    /// A request that cannot be decoded, most likely one of a later release.
    Undecodable(CodecError),
}

#[derive(Debug)]
pub(super) enum WireResponse {
    Current(Box<Response>),
    FirstRelease(first_release::Response),
}

impl From<Response> for WireResponse {
    fn from(response: Response) -> Self {
        Self::Current(response.into())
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

fn decode_request(bytes: &[u8]) -> WireRequest {
    match codec::decode::<Request>(bytes) {
        Ok(request) => WireRequest::Current(request.into()),
        Err(CodecError::Version { found: first_release::Request::VERSION, .. }) => {
            WireRequest::FirstRelease
        }
        Err(error) => WireRequest::Undecodable(error),
    }
}

fn decode_response(bytes: &[u8]) -> Result<WireResponse, CodecError> {
    if bytes.first() == Some(&first_release::Response::VERSION) {
        return codec::decode(bytes).map(WireResponse::FirstRelease);
    }
    codec::decode::<Response>(bytes).map(WireResponse::from)
}

impl request_response::Codec for Framing {
    type Protocol = StreamProtocol;
    type Request = WireRequest;
    type Response = WireResponse;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<WireRequest> {
        Ok(decode_request(&read::<Request>(io).await?))
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<WireResponse> {
        decode_response(&read::<Response>(io).await?).map_err(io::Error::other)
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        request: WireRequest,
    ) -> io::Result<()> {
        match request {
            WireRequest::Current(request) => write(io, *request).await,
            WireRequest::FirstRelease => write(io, first_release::Request::Hello).await,
            WireRequest::Undecodable(error) => Err(io::Error::other(error)),
        }
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        response: WireResponse,
    ) -> io::Result<()> {
        match response {
            WireResponse::Current(response) => write(io, *response).await,
            WireResponse::FirstRelease(response) => write(io, response).await,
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
        assert!(
            requests.iter().all(|bytes| matches!(decode_request(bytes), WireRequest::FirstRelease))
        );
        assert_eq!(codec::encode(&first_release::Request::Hello).unwrap(), requests[0]);

        let responses = released(include_str!("../../../../fixtures/0.1.0/wire/peer-response.hex"));
        let ours = [first_release::Response::Done, first_release::Response::Refused("no".into())];
        assert_eq!(ours.map(|response| codec::encode(&response).unwrap()), responses[..2]);
    }

    #[test]
    fn a_later_releases_field_is_passed_over_and_its_command_is_not_obeyed() {
        let order = |command: &str| {
            let stamp = r#"{"term": {"count": 1, "run": 2}, "number": 3, "urgent": true}"#;
            decode_request(format!("\x03J{{\"Order\": [{stamp}, \"{command}\"]}}").as_bytes())
        };
        assert!(matches!(order("Meters"), WireRequest::Current(_)));
        assert!(matches!(order("Teleport"), WireRequest::Undecodable(_)));
    }
}
