//! The control socket, which answers the node, libvirt's hook and the command line.

use std::os::unix::net::UnixStream;

use anyhow::{Result, bail};
use protocol::cache::{ComparisonProgress, Request, Response, Status};
use protocol::greeting::Greeting;
use protocol::store::claims::ImageRefusal;
use protocol::store::{Call, Fault};

use super::VmSockets;
use crate::cache::compare::ImagePair;
use crate::cache::host::{HostCache, OpenError};
use crate::cache::problem::Problem;

pub(crate) fn serve(mut stream: UnixStream, host: &HostCache, vms: &VmSockets) {
    let respond = |request: Request| {
        answer(request, host, vms).unwrap_or_else(|error| Response::Refused(format!("{error:#}")))
    };
    // A client that has gone needs no answer.
    protocol::cache::serve(&mut stream, respond).ok();
}

pub(crate) fn status(host: &HostCache, vms: &VmSockets) -> Status {
    let mut status = host.status();
    status.problems.extend(vms.problems().iter().map(Problem::to_string));
    status
}

fn answer(request: Request, host: &HostCache, vms: &VmSockets) -> Result<Response> {
    match request {
        Request::Status => return Ok(Response::Status(status(host, vms))),
        Request::Release => return Ok(Response::Release(program::RELEASE.to_owned())),
        Request::Greeting => return Ok(Response::Greeting(Greeting::own())),
        Request::Collect => {
            return Ok(Response::Collected { reports: vms.collect(), counters: host.counters() });
        }
        Request::Exports(all_exports) => vms.set_exports(all_exports)?,
        Request::Prepare(exports) => {
            for disk in &exports.disks {
                match host.inspect(&disk.image, exports.tenant.as_ref()) {
                    // The VM itself may still run on the plain file.
                    Ok(_) | Err(OpenError { fault: Fault::Refused(ImageRefusal::Locked), .. }) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            vms.prepare(exports)?;
        }
        Request::Announce(exports, startup) => vms.announce(exports, startup)?,
        Request::StoreReleases => return Ok(Response::StoreReleases(host.store_releases())),
        Request::Digest(bases) => return Ok(Response::Digests(host.bases.digest(&bases))),
        Request::CarryDigests { before, after, changed } => {
            host.bases.carry_digests(&before, &after, &changed)?
        }
        Request::BaseStates => return Ok(Response::BaseStates(host.bases.states())),
        Request::Fenced => return Ok(Response::Fenced(vms.fenced())),
        Request::Compare { image, tenant, original } => {
            if let Some(ComparisonProgress { done, total }) =
                compare(host, ImagePair { image, tenant, original })?
            {
                bail!(
                    "{done} of {total} are compared so far; give the command again within a minute"
                );
            }
        }
        Request::PollComparison { image, tenant, original } => {
            let progress = compare(host, ImagePair { image, tenant, original })?;
            return Ok(progress.map_or(Response::Done, Response::Comparing));
        }
        Request::Quotas(quotas) => vms.set_quotas(quotas)?,
        Request::Usage => return Ok(Response::Usage(host.usage(vms.take_usage()))),
        Request::Holdings => return Ok(Response::Holdings(vms.holdings())),
        Request::Empty => host.empty(),
        Request::Meters => return Ok(Response::Meters(host.meters())),
        Request::Space => return Ok(Response::Space(host.space())),
        Request::Create { export, size } => {
            host.ask_store(&export, |image| Call::Create { image, size: size.get() })?
        }
        Request::Remove { export } => host.ask_store(&export, |image| Call::Remove { image })?,
    }
    Ok(Response::Done)
}

fn compare(host: &HostCache, pair: ImagePair) -> Result<Option<ComparisonProgress>> {
    let export = host.inspect(&pair.image, pair.tenant.as_ref())?;
    host.comparisons.poll(pair, export)
}
