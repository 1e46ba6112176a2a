//! The client's side of the control socket.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use backing::Base;
use backing::survey::DigestState;
use model::inventory::CacheExports;
use model::{Bytes, TenantName, VmId};

use super::{ComparisonProgress, Request, Response, Startup, Status, Version1};
use crate::codec::{self, CodecError, Message};
use crate::greeting::{Feature, Greeting};

const TIMEOUT: Duration = Duration::from_secs(25);

#[derive(Debug, thiserror::Error)]
enum ControlError {
    #[error("no kindred-cache answers for {}: {cause}", socket.display())]
    Unreachable { socket: PathBuf, cause: io::Error },
    #[error("the cache's answer does not fit the question")]
    UnexpectedResponse,
}

/// The sockets of a cache, whose paths all follow from its `--socket`, and the requests that can be sent to it.
#[derive(Debug, Clone)]
pub struct Sockets(pub PathBuf);

impl Sockets {
    pub fn folder(&self) -> PathBuf {
        self.0.with_added_extension("d")
    }

    pub fn control(&self) -> PathBuf {
        self.folder().join("control")
    }

    /// Where relays ask for bases.
    pub fn bases(&self) -> PathBuf {
        self.folder().join("bases")
    }

    pub fn of_vm(&self, vm: VmId) -> PathBuf {
        model::inventory::vm_socket(&self.folder(), vm)
    }

    pub fn status(&self) -> io::Result<Status> {
        match self.ask(&Request::Status)? {
            Response::Status(status) => Ok(status),
            _ => Err(io::Error::other(ControlError::UnexpectedResponse)),
        }
    }

    pub fn greeting(&self) -> io::Result<Greeting> {
        match self.ask_in_version_2(&Request::Greeting, TIMEOUT)? {
            Some(Response::Greeting(greeting)) => Ok(greeting),
            Some(_) => Err(io::Error::other(ControlError::UnexpectedResponse)),
            None => Ok(Greeting::of_first_release()),
        }
    }

    /// Nothing from a cache of release 0.1.0.
    pub fn holdings(&self) -> io::Result<Vec<(VmId, Bytes)>> {
        match self.ask_in_version_2(&Request::Holdings, TIMEOUT)? {
            Some(Response::Holdings(holdings)) => Ok(holdings),
            Some(_) => Err(io::Error::other(ControlError::UnexpectedResponse)),
            None => Ok(Vec::new()),
        }
    }

    /// Nothing from a cache of release 0.1.0.
    pub fn digest(&self, bases: Vec<Base>) -> io::Result<Vec<Option<DigestState>>> {
        match self.ask_in_version_2(&Request::Digest(bases), TIMEOUT)? {
            Some(Response::Digests(states)) => Ok(states),
            Some(_) => Err(io::Error::other(ControlError::UnexpectedResponse)),
            None => Ok(Vec::new()),
        }
    }

    /// None from a cache of release 0.1.0.
    pub fn base_states(&self) -> io::Result<Vec<(PathBuf, DigestState)>> {
        match self.ask_in_version_2(&Request::BaseStates, TIMEOUT)? {
            Some(Response::BaseStates(states)) => Ok(states),
            _ => Ok(Vec::new()),
        }
    }

    /// None from a cache of release 0.1.0.
    pub fn fenced(&self) -> io::Result<Vec<VmId>> {
        match self.ask_in_version_2(&Request::Fenced, TIMEOUT)? {
            Some(Response::Fenced(vms)) => Ok(vms),
            Some(_) => Err(io::Error::other(ControlError::UnexpectedResponse)),
            None => Ok(Vec::new()),
        }
    }

    /// None from a cache of release 0.1.0.
    pub fn store_releases(&self) -> io::Result<Vec<(String, String)>> {
        match self.ask_in_version_2(&Request::StoreReleases, TIMEOUT)? {
            Some(Response::StoreReleases(releases)) => Ok(releases),
            Some(_) => Err(io::Error::other(ControlError::UnexpectedResponse)),
            None => Ok(Vec::new()),
        }
    }

    /// A cache of release 0.1.0 is told nothing.
    pub fn announce(
        &self,
        exports: CacheExports,
        startup: Startup,
        timeout: Duration,
    ) -> io::Result<()> {
        match self.ask_in_version_2(&Request::Announce(exports, startup), timeout)? {
            Some(Response::Refused(reason)) => Err(io::Error::other(reason)),
            _ => Ok(()),
        }
    }

    /// `None` once the two are known to agree. A cache of release 0.1.0 compares only a sample.
    pub fn compare(
        &self,
        image: String,
        tenant: Option<TenantName>,
        original: String,
    ) -> io::Result<Option<ComparisonProgress>> {
        let request = if self.greeting()?.has(Feature::Claims) {
            Request::PollComparison { image, tenant, original }
        } else {
            Request::Compare { image, tenant, original }
        };
        match self.ask(&request)? {
            Response::Comparing(compared) => Ok(Some(compared)),
            _ => Ok(None),
        }
    }

    /// Why the cache does not take the two for equal, if it finds that out within a few seconds.
    pub fn find_difference(
        &self,
        image: String,
        tenant: Option<TenantName>,
        original: String,
    ) -> Option<String> {
        let request = Request::PollComparison { image, tenant, original };
        match self.ask_in_version_2(&request, TIMEOUT) {
            Ok(Some(Response::Refused(reason))) => Some(reason),
            _ => None,
        }
    }

    /// Blocks. A refusal comes back as an error.
    pub fn ask(&self, request: &Request) -> io::Result<Response> {
        self.ask_within(request, TIMEOUT)
    }

    pub fn ask_within(&self, request: &Request, timeout: Duration) -> io::Result<Response> {
        let response = match self.ask_in_version_2(request, timeout)? {
            Some(response) => response,
            None => {
                let bytes = self.exchange(&Version1(request.clone()), timeout)?;
                codec::decode::<Version1<Response>>(&bytes).map_err(io::Error::other)?.0
            }
        };
        match response {
            Response::Refused(reason) => Err(io::Error::other(reason)),
            response => Ok(response),
        }
    }

    /// `None` from a cache of release 0.1.0, which refuses the request unread.
    fn ask_in_version_2(
        &self,
        request: &Request,
        timeout: Duration,
    ) -> io::Result<Option<Response>> {
        match codec::decode(&self.exchange(request, timeout)?) {
            Err(CodecError::Version { found: 1, .. }) => Ok(None),
            decoded => decoded.map(Some).map_err(io::Error::other),
        }
    }

    fn exchange(&self, request: &impl Message, timeout: Duration) -> io::Result<Vec<u8>> {
        let exchange = || {
            let mut stream = UnixStream::connect(self.control())?;
            stream.set_read_timeout(Some(timeout))?;
            stream.set_write_timeout(Some(timeout))?;
            codec::send(&mut stream, request)?;
            codec::receive_bytes::<Response>(&mut stream)
        };
        exchange().map_err(|cause| {
            io::Error::new(
                cause.kind(),
                ControlError::Unreachable { socket: self.0.clone(), cause },
            )
        })
    }
}
