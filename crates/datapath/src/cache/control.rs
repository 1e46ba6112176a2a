//! Answers the node and the command line.

use std::os::unix::net::UnixStream;

use anyhow::{Error, Result, bail};
use protocol::cache::{ComparisonProgress, Request, Response, Status};
use protocol::claims::Refusal;
use protocol::greeting::Greeting;
use protocol::store::{Call, Fault};

use super::compare::Subject;
use super::host::{Host, OpenError};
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
        Request::Exports(offers) => vms.offer_all(offers)?,
        Request::Prepare(offer) => {
            for disk in &offer.disks {
                match host.inspect(&disk.image, offer.tenant.as_ref()) {
                    // The VM itself may still run on the plain file.
                    Ok(_) | Err(OpenError { fault: Fault::Refused(Refusal::Locked), .. }) => {}
                    Err(error) => return Err(Error::msg(error)),
                }
            }
            vms.prepare(offer)?;
        }
        Request::Announce(offer, startup) => vms.announce(offer, startup)?,
        Request::StoreReleases => return Ok(Response::StoreReleases(host.store_releases())),
        Request::Fenced => return Ok(Response::Fenced(vms.fenced())),
        Request::Compare { image, tenant, original } => {
            if let Some(ComparisonProgress { done, total }) =
                compare(host, (image, tenant, original))?
            {
                bail!(
                    "{done} of {total} are compared so far; give the command again within a minute"
                );
            }
        }
        Request::PollComparison { image, tenant, original } => {
            let progress = compare(host, (image, tenant, original))?;
            return Ok(progress.map_or(Response::Done, Response::Comparing));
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

fn compare(host: &Host, subject: Subject) -> Result<Option<ComparisonProgress>> {
    let export = host.inspect(&subject.0, subject.1.as_ref()).map_err(Error::msg)?;
    host.comparisons.poll(subject, export)
}
