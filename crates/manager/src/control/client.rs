//! The commands' end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail};

use super::{Answer, Envelope, VERSION};
use crate::api::{self, Call, Request};
use crate::home::Home;
use crate::reasons::{CommandError, InputError};

#[derive(Clone, Copy)]
pub(crate) struct Client<'a>(pub(crate) &'a Home);

impl Client<'_> {
    pub(crate) fn call<C: Call>(self, call: C) -> Result<C::Output> {
        let request: Envelope<Request> = Envelope { version: VERSION, body: call.into() };
        let request = serde_json::to_string(&request)? + "\n";
        let stream = self.connect()?;
        let line = exchange(stream, &request).ok().filter(|line| line.ends_with('\n'));
        let line = line.ok_or(CommandError::ManagerStopped)?;
        let answer: Envelope<Answer<C::Output>> =
            serde_json::from_str(&line).context(api::Error::OtherRelease)?;
        match answer.body {
            Answer::Done(result) => Ok(result),
            Answer::BadInput(text) => bail!(InputError::RefusedByManager(text)),
            Answer::Failed(text) => bail!(CommandError::FailedInManager(text)),
        }
    }

    fn connect(self) -> Result<UnixStream> {
        self.0.require_cluster()?;
        let socket = self.0.socket();
        let stream = UnixStream::connect(&socket).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => CommandError::ManagerNotRunning,
            _ => CommandError::ManagerUnreachable { socket, error },
        });
        Ok(stream?)
    }
}

fn exchange(mut stream: UnixStream, request: &str) -> io::Result<String> {
    stream.write_all(request.as_bytes())?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(line)
}
