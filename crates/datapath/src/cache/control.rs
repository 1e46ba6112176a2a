//! Answers the node and the command line.

use std::os::unix::net::UnixStream;

use anyhow::{Error, Result};
use protocol::cache::{Request, Response, Status};
use protocol::greeting::Greeting;
use protocol::store::Call;

use super::compare::compare;
use super::host::Host;
use super::vms::Vms;

pub(super) fn serve(mut stream: UnixStream, host: &Host, vms: &Vms) {
    let respond = |request: Request| {
        answer(request, host, vms).unwrap_or_else(|error| Response::Refused(format!("{error:#}")))
    };
    // A client that has gone needs no answer.
    protocol::cache::serve(&mut stream, respond).ok();
}

pub(super) fn status(host: &Host, vms: &Vms) -> Status {
    let mut status = host.status();
    status.problems.extend(vms.problems());
    status
}

fn answer(request: Request, host: &Host, vms: &Vms) -> Result<Response> {
    match request {
        Request::Status => return Ok(Response::Status(status(host, vms))),
        Request::Release => return Ok(Response::Release(program::RELEASE.to_owned())),
        Request::Greeting => return Ok(Response::Greeting(Greeting::own())),
        Request::Collect => {
            return Ok(Response::Collected { reports: vms.collect(), counters: host.counters() });
        }
        Request::Offer(offers) => vms.offer_all(offers)?,
        Request::Prepare(offer) => {
            offer
                .disks
                .iter()
                .try_for_each(|disk| host.open(&disk.image, offer.tenant.as_ref()).map(drop))
                .map_err(Error::msg)?;
            vms.prepare(offer)?;
        }
        Request::Compare { image, tenant, original } => {
            compare(&host.open(&image, tenant.as_ref()).map_err(Error::msg)?, &original)?
        }
        Request::Quotas(quotas) => vms.set_quotas(quotas)?,
        Request::Usage => return Ok(Response::Usage(host.usage(vms.take_use()))),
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
