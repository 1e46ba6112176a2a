//! The manager's end of the control socket. Only root and the manager's user may call.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::UCred;
use tokio::net::{UnixListener, UnixStream};

use super::{Answer, Envelope, VERSION};
use crate::api::{Error, Request};
use crate::records::Actor;
use crate::service::Service;

const MAX_CALL_BYTES: u64 = 64 << 10;

pub(crate) async fn serve(listener: UnixListener, service: Arc<Service>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = tokio::spawn(answer(stream, service.clone())),
            Err(error) => {
                tracing::warn!("cannot accept on the control socket: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn answer(mut stream: UnixStream, service: Arc<Service>) -> Result<()> {
    let peer = stream.peer_cred()?;
    let mut line = String::new();
    BufReader::new((&mut stream).take(MAX_CALL_BYTES)).read_line(&mut line).await?;
    let body = match run(&line, &peer, &service).await {
        Ok(result) => Answer::Done(result),
        Err(error) if error.is_bad_input() => Answer::BadInput(error.to_string()),
        Err(error) => Answer::Failed(error.to_string()),
    };
    let reply = serde_json::to_string(&Envelope { version: VERSION, body })? + "\n";
    Ok(stream.write_all(reply.as_bytes()).await?)
}

async fn run(line: &str, peer: &UCred, service: &Service) -> Result<Value, Error> {
    // The socket's mode keeps others out too, unless somebody has loosened it.
    if ![0, rustix::process::geteuid().as_raw()].contains(&peer.uid()) {
        return Err(Error::OtherLocalUser);
    }
    if line.len() as u64 >= MAX_CALL_BYTES {
        return Err(Error::CallTooLong);
    }
    let request = decode(line).ok_or(Error::OtherRelease)?;
    request.run(service, &caller(peer)).await
}

fn decode(line: &str) -> Option<Request> {
    let Envelope::<Value> { version, body } = serde_json::from_str(line).ok()?;
    serde_json::from_value(body).ok().filter(|_| version == VERSION)
}

/// Behind sudo, the kernel still knows who logged in.
fn caller(peer: &UCred) -> Actor {
    let login = peer.pid().and_then(|pid| {
        std::fs::read_to_string(format!("/proc/{pid}/loginuid")).ok()?.parse().ok()
    });
    let login = login.filter(|&login| login != u32::MAX && login != peer.uid());
    Actor::Local { user: user_name(peer.uid()), login: login.map(user_name) }
}

fn user_name(uid: u32) -> String {
    match uzers::get_user_by_uid(uid) {
        Some(user) => user.name().to_string_lossy().into_owned(),
        None => format!("uid {uid}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Retry;

    #[test]
    fn a_call_of_another_version_is_not_carried_out() {
        let retry =
            |version: u32| decode(&format!(r#"{{"version": {version}, "body": {{"retry": 7}}}}"#));
        assert!(matches!(retry(VERSION), Some(Request::Retry(Retry(Some(7))))));
        assert!(retry(VERSION - 1).is_none() && retry(VERSION + 1).is_none());
    }
}
